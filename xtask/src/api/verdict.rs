//! Compares today's listing with the releases'.

use std::collections::{BTreeMap, BTreeSet};

use super::line::{self, EXHAUSTIVE, REQUIRED, UNNAMED};
use super::listing::Listing;

pub const EXCEPTIONS: &str = "docs/compatibility.md";
pub const ADDITIONS: &str = "xtask/src/api/additions.txt";

#[derive(Default)]
pub struct Promises {
    /// The lines of each release, by the name of its folder of fixtures.
    pub releases: BTreeMap<String, BTreeSet<String>>,
    /// Pairs of a release and the path of an item that cannot be as it was there.
    pub exceptions: BTreeSet<(String, String)>,
    /// What has been made public on purpose since the last release: paths, or whole lines.
    pub additions: BTreeSet<String>,
}

/// Reads the manual's rows that begin with a release, a module and some of its items, in backticks.
pub fn exceptions(manual: &str) -> BTreeSet<(String, String)> {
    let mut exceptions = BTreeSet::new();
    for row in manual.lines().filter(|row| row.starts_with("| `")) {
        let cells = Vec::from_iter(row.split('|').map(|cell| cell.trim_matches([' ', '`'])));
        if let [_, release, module, items, ..] = cells[..] {
            let paths = items.split("`, `").map(|item| format!("{module}::{item}"));
            exceptions.extend(paths.map(|path| (release.to_owned(), path)));
        }
    }
    exceptions
}

pub fn additions(list: &str) -> BTreeSet<String> {
    let is_entry = |line: &&str| !line.is_empty() && !line.starts_with("//");
    list.lines().filter(is_entry).map(str::to_owned).collect()
}

impl Promises {
    /// A paragraph for each rule that is broken: the remedy, then the lines.
    pub fn faults(&self, today: &Listing) -> Vec<String> {
        let mut faults = Vec::new();
        let mut report = |remedy: String, lines: Vec<String>| {
            if !lines.is_empty() {
                faults.push(format!("{remedy}:\n  {}", lines.join("\n  ")));
            }
        };

        let mut idle = self.exceptions.clone();
        for (release, lines) in &self.releases {
            let mut broken = broken(lines, today);
            broken.retain(|line| {
                let exception = (release.clone(), line::subject(line));
                idle.remove(&exception);
                !self.exceptions.contains(&exception)
            });
            let remedy = "Put them back, in the crate's `released` if nothing else needs them. rustdoc \
                          shows no auto traits of a #[doc(hidden)] type, so hide only its re-export";
            report(
                format!("These held in {release}, and no longer do. {remedy}"),
                broken,
            );
        }
        let idle = idle
            .iter()
            .map(|(release, path)| format!("{release}: {path}"));
        report(
            format!("These excuse nothing. Take them out of {EXCEPTIONS}"),
            idle.collect(),
        );

        let old = self.releases.values().flatten();
        let renamed = BTreeSet::from_iter(old.clone().map(|old| line::rename(old, &today.names)));
        let known = BTreeSet::from_iter(old.flat_map(|old| line::paths(old)));
        let released = BTreeSet::from_iter(renamed.iter().map(|line| line::subject(line)));
        let mut idle = self.additions.clone();
        let (mut unlisted, mut exhaustive) = (Vec::new(), Vec::new());
        for line in today.documented().filter(|line| !renamed.contains(*line)) {
            let subject = line::subject(line);
            let is_old = released.contains(&subject);
            if line.starts_with("pub use ") && known.contains(&*subject)
                || is_old && (line.starts_with(REQUIRED) || line.starts_with(EXHAUSTIVE))
                || is_old && is_auto_trait(line)
            {
                continue;
            }
            if line.starts_with(EXHAUSTIVE) {
                exhaustive.push(line.to_owned());
                continue;
            }
            // A new type's path covers its members. A module's or a released type's covers nothing.
            let is_new = |path: &&str| !released.contains(*path);
            let is_item = |path: &&str| {
                *path == subject || today.names.contains_key(*path) || path.starts_with(UNNAMED)
            };
            let paths = line::ancestors(&subject).filter(is_new).filter(is_item);
            match paths
                .chain([line])
                .find(|entry| self.additions.contains(*entry))
            {
                Some(entry) => drop(idle.remove(entry)),
                None => unlisted.push(line.to_owned()),
            }
        }
        let remedy =
            "Make them pub(crate) or #[doc(hidden)], or if an embedder needs them, enter them in";
        report(
            format!("These are newly public. {remedy} {ADDITIONS}"),
            unlisted,
        );
        let remedy = "Hide them, or make them #[non_exhaustive]";
        report(
            format!("These are new, and could never grow. {remedy}"),
            exhaustive,
        );
        let idle = idle.into_iter().collect();
        report(
            format!("These are not new public items. Take them out of {ADDITIONS}"),
            idle,
        );
        faults
    }
}

/// The compiler gives these, so gaining one is nobody's choice.
fn is_auto_trait(line: &str) -> bool {
    let names = ["Send", "Sync", "Unpin", "UnwindSafe", "RefUnwindSafe"];
    let (head, _) = line.split_once(" for ").unwrap_or_default();
    (head.rsplit_once("::")).is_some_and(|(_, name)| names.contains(&name))
}

/// The lines of a release that are not true today.
fn broken(release: &BTreeSet<String>, today: &Listing) -> Vec<String> {
    let lines = BTreeSet::from_iter(today.all());
    let required = lines.iter().filter(|line| line.starts_with(REQUIRED));
    let required = BTreeMap::from_iter(required.filter_map(|line| line::members(line)));
    let holds = |old: &String| {
        let line = line::rename(old, &today.names);
        match line::members(&line) {
            // A trait may come to ask for less.
            Some((head, before)) if line.starts_with(REQUIRED) => {
                required.get(head).is_some_and(|now| now.is_subset(&before))
            }
            // A function may become `const`, and an `impl` lose its bounds.
            _ => {
                let as_const = line.replacen("pub fn ", "pub const fn ", 1);
                let unbounded = line
                    .split_once(" where ")
                    .filter(|_| line.starts_with("impl"));
                let mut forms = [&*line, &as_const]
                    .into_iter()
                    .chain(unbounded.map(|(head, _)| head));
                forms.any(|form| lines.contains(form))
            }
        }
    };
    let mut broken = Vec::from_iter(release.iter().filter(|line| !holds(line)).cloned());
    broken.sort_by_cached_key(|line| line::subject(line));
    broken
}
