//! `[subscribers]`: an ISP's circuits and sites, from the two files of LibreQoS.
//!
//! `table` cuts the one into rows, and `devices` makes circuits of those. `network` reads the other.

mod devices;
mod entry;
mod network;
mod table;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::path::{self, Path, PathBuf};
use std::sync::{Arc, LazyLock};

use anyhow::{Result, ensure};
use weir_core::classes::{Class, End};
use weir_core::settings::PortSettings;
use weir_core::units::{Bytes, Rate};

pub use self::entry::{Entry, Sqm, Way};
use super::class::{ClassConfig, DEFAULT};
use super::key::{self, Key, table};
use super::refusal::Refusal;
use crate::rights::Rights;
use crate::text;

pub const TABLE: &str = "subscribers";
const LARGEST_DEVICES: Bytes = Bytes(128 << 20);
const LARGEST_NETWORK: Bytes = Bytes(16 << 20);
const MOST_WEIGHT: u32 = 1000;

table! {
    /// The keys as they were given.
    pub struct Keys {
        /// `ShapedDevices.csv`
        devices: Option<PathBuf> = None;
        /// `network.json`
        network: Option<PathBuf> = None;
        /// As a class's.
        port: Option<String> = None;
        /// Whether each circuit is in the metrics.
        metrics: bool = false;
    }
}

pub static KEYS: LazyLock<Vec<Key<Keys>>> = LazyLock::new(|| Keys::declared().collect());

#[derive(Default, PartialEq)]
pub struct Subscribers {
    pub keys: Keys,
    /// The sites, each after its parent, and then the circuits.
    pub entries: Vec<Entry>,
    pub sites: usize,
    /// Each with its file, its place there and what was done about it.
    pub faults: Vec<String>,
    rows: usize,
    comments: usize,
    /// The queues that the circuits need.
    pub queues: Vec<(Rate, Sqm)>,
}

impl fmt::Debug for Subscribers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary())
    }
}

/// A queue is designed for two digits of its rate, so that few are needed however many plans there are.
fn queue_of(way: &Way) -> Option<(Rate, Sqm)> {
    let Rate(rate) = way.rate?;
    let step = 10_u64.pow(rate.ilog10() - 1);
    Some((Rate(rate / step * step), way.sqm))
}

/// Refuses a file that changes while it is read, since that may be half written.
fn read_file(path: &Path, rights: &Rights, limit: Bytes) -> Result<String> {
    let file = rights.open(path, rights.chooser, None)?.file;
    let state = || {
        file.metadata()
            .and_then(|it| Ok((it.len(), it.modified()?)))
    };
    let before = state()?;
    ensure!(
        before.0 <= limit.0,
        "it is larger than the limit of {limit}"
    );
    let text = text::read_from(file.try_clone(), path, limit)?;
    ensure!(
        state()? == before,
        "it is still being written; expected a finished file"
    );
    Ok(text)
}

/// Gives out each name once.
struct Names(HashSet<Arc<str>>);

impl Names {
    /// One that is taken gets a number.
    fn claim(&mut self, name: &str) -> Arc<str> {
        let mut claimed: Arc<str> = name.into();
        let mut number = 2;
        while !self.0.insert(Arc::clone(&claimed)) {
            claimed = format!("{name} ({number})").into();
            // A third of one name jumps, so that thousands of it need not try every number.
            number = self.0.len().max(number + 1);
        }
        claimed
    }
}

impl Subscribers {
    /// Reads a `[subscribers]` table and its files, which are looked for in `folder`.
    pub fn read(
        table: &toml::Table,
        (folder, rights): (&Path, &Rights),
        classes: &[ClassConfig],
    ) -> Result<Self, Refusal> {
        let mut read = Self::default();
        for (name, text) in key::changes(table) {
            key::set(&KEYS, &mut read.keys, &name, &text)?;
        }
        // So that a printed config loads from anywhere.
        for path in [&mut read.keys.devices, &mut read.keys.network]
            .into_iter()
            .flatten()
        {
            let whole = folder.join(&path);
            *path = path::absolute(&whole).unwrap_or(whole);
        }
        let Keys {
            devices, network, ..
        } = read.keys.clone();
        let lacking = "it is missing; expected the path of a ShapedDevices.csv";
        let devices = devices.ok_or_else(|| Refusal::new("devices", "", lacking))?;
        let refuse = |key, path: &Path, error: anyhow::Error| {
            Refusal::new(key, path.display(), format!("{error:#}"))
        };
        let short =
            |path: &Path| text::excerpt(&path.file_name().unwrap_or_default().to_string_lossy());

        let mut sites = network::Sites::default();
        if let Some(path) = &network {
            let text = read_file(path, rights, LARGEST_NETWORK);
            sites = (text.and_then(|it| network::read(&it)))
                .map_err(|it| refuse("network", path, it))?;
            read.faults.extend(
                sites
                    .faults
                    .iter()
                    .map(|it| format!("{}, {it}", short(path))),
            );
        }
        let text = read_file(&devices, rights, LARGEST_DEVICES);
        let circuits = text.and_then(|it| devices::read(&it, &sites.places));
        let circuits = circuits.map_err(|it| refuse("devices", &devices, it))?;
        let file = short(&devices);
        read.faults
            .extend(circuits.faults.iter().map(|it| format!("{file}, {it}")));
        (read.rows, read.comments, read.sites) =
            (circuits.rows, circuits.comments, sites.entries.len());
        read.entries = sites.entries;
        read.entries.extend(circuits.entries);
        read.tell_names_apart(classes);
        let ways = read.circuits().iter().flat_map(|it| &it.ways);
        read.queues = Vec::from_iter(ways.filter_map(queue_of).collect::<HashSet<_>>());
        read.queues.sort_by_key(|&(rate, sqm)| (rate, sqm as u8));
        Ok(read)
    }

    /// A circuit keeps its name before a site does.
    fn tell_names_apart(&mut self, classes: &[ClassConfig]) {
        let taken = classes.iter().map(|it| &*it.name).chain([DEFAULT]);
        let mut names = Names(taken.map(Arc::from).collect());
        names.0.reserve(self.entries.len());
        let (sites, circuits) = self.entries.split_at_mut(self.sites);
        for entry in circuits.iter_mut().chain(sites) {
            if !names.0.insert(Arc::clone(&entry.name)) {
                let (old, new) = (text::excerpt(&entry.name), names.claim(&entry.name));
                self.faults.push(format!(
                    "another class, site or circuit is called {old}; this one is now {}",
                    text::excerpt(&new)
                ));
                entry.name = new;
            }
        }
    }

    pub fn circuits(&self) -> &[Entry] {
        &self.entries[self.sites..]
    }

    /// Adds both directions of every entry to a lane's classes. `queues` has the settings for each of
    /// [`Self::queues`], and the entries' accounts start from `first_account`.
    pub fn add_to(
        &self,
        classes: &mut Vec<Class>,
        queues: &[Arc<PortSettings>],
        first_account: u32,
    ) {
        // So that a site's share of the one above it goes by its size.
        let mut weights = vec![0; self.sites];
        for (place, entry) in self.entries.iter().enumerate().rev() {
            let own = weights.get(place).copied().unwrap_or(1);
            entry.parent.inspect(|&it| weights[it as usize] += own);
        }
        let first = classes.len() as u32;
        classes.reserve_exact(2 * self.entries.len());
        let blank = Class::new("", End::To);
        for (entry, place) in self.entries.iter().zip(0..) {
            classes.extend([End::From, End::To].map(|end| {
                let way = &entry.ways[end as usize];
                let queue = entry
                    .timer
                    .as_ref()
                    .and(queue_of(way))
                    .and_then(|(rate, sqm)| {
                        let key = |&(rate, sqm): &(Rate, Sqm)| (rate, sqm as u8);
                        self.queues
                            .binary_search_by_key(&key(&(rate, sqm)), key)
                            .ok()
                    });
                Class {
                    name: Arc::clone(&entry.name),
                    end,
                    parent: entry.parent.map(|it| first + 2 * it + end as u32),
                    prefixes: Arc::clone(&entry.prefixes),
                    rate: way.rate,
                    floor: way.floor,
                    weight: weights
                        .get(place as usize)
                        .map_or(1, |&it| u32::clamp(it, 1, MOST_WEIGHT)),
                    queue: queue.map(|it| Arc::clone(&queues[it])),
                    timer: entry.timer.clone(),
                    account: first_account + place,
                    ..blank.clone()
                }
            }));
        }
    }

    pub fn summary(&self) -> String {
        let circuits = self.circuits();
        let addresses: usize = circuits.iter().map(|it| it.prefixes.len()).sum();
        let bare = circuits.iter().filter(|it| it.prefixes.is_empty()).count();
        let further = [
            (bare, "circuits with no address"),
            (self.comments, "rows commented out"),
        ];
        let further = further.into_iter().filter(|it| it.0 > 0);
        format!(
            "subscribers: {} circuits with {addresses} addresses or prefixes, from {} rows, under {} sites; {}faults: {}",
            circuits.len(),
            self.rows,
            self.sites,
            String::from_iter(further.map(|(count, what)| format!("{what}: {count}; "))),
            self.faults.len(),
        )
    }
}

/// What a reload does to the circuits, in words. Without `force` it refuses one that takes most away.
pub fn compare(
    old: Option<&Subscribers>,
    new: Option<&Subscribers>,
    force: bool,
) -> Result<String> {
    fn plans(all: Option<&Subscribers>) -> impl Iterator<Item = (&str, impl PartialEq)> {
        all.into_iter().flat_map(|all| {
            all.circuits().iter().map(|it| {
                let site = it.parent.map(|site| &all.entries[site as usize].name);
                (&*it.name, (site, &it.prefixes, &it.ways))
            })
        })
    }
    let (before, mut counts) = (HashMap::<_, _>::from_iter(plans(old)), [0; 3]);
    for (name, plan) in plans(new) {
        counts[before
            .get(name)
            .map_or(0, |it| 1 + usize::from(*it == plan))] += 1;
    }
    let [came, changed, kept] = counts;
    let (all, went) = (before.len(), before.len() - changed - kept);
    ensure!(
        force || 2 * went <= all,
        "{went} of the {all} circuits would go, and {came} would come, so the file may be cut short; if that is meant, use `weir reload --force`"
    );
    Ok(format!(
        "circuits: {came} came, {went} went, {changed} changed and {kept} stayed as they were"
    ))
}
