//! A line of a listing, as text: the paths in it, what it is about, and how it is stored.

use std::collections::{BTreeMap, BTreeSet};

/// Begins the line that names all the fields or variants of an exhaustive type.
pub const EXHAUSTIVE: &str = "exhaustive ";
/// Begins the line that names what an `impl` of a trait must have.
pub const REQUIRED: &str = "required ";
/// Stands for the path of a type that a program can get hold of but cannot name.
pub const UNNAMED: &str = "unnamed::";

fn is_in_path(letter: char) -> bool {
    letter.is_alphanumeric() || matches!(letter, '_' | ':')
}

/// The paths of our own items in a line.
pub fn paths(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(|letter| !is_in_path(letter));
    let ours = words.filter(|word| word.starts_with("weir_") || word.starts_with(UNNAMED));
    ours.map(|path| path.trim_end_matches(':'))
}

/// The path itself, then the paths of what it lies in.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |path| Some(path.rsplit_once("::")?.0))
}

/// The line with each item under the name that `names` gives for it. The path that a `use` or `mod`
/// line offers stays, since it is the point of that line.
pub fn rename(line: &str, names: &BTreeMap<String, String>) -> String {
    let kept = match line.split_once(" = ") {
        Some((offer, _)) if line.starts_with("pub use ") => offer.len(),
        _ if line.starts_with("pub mod ") => line.len(),
        _ => 0,
    };
    let mut renamed = line[..kept].to_owned();
    for piece in line[kept..].split_inclusive(|letter| !is_in_path(letter)) {
        let known = (paths(piece).flat_map(ancestors)).find_map(|path| names.get_key_value(path));
        match known {
            Some((old, new)) => renamed.extend([new, &piece[old.len()..]]),
            None => renamed.push_str(piece),
        }
    }
    renamed
}

/// The path of the item that a line is about. That of an `impl` is its type's.
pub fn subject(line: &str) -> String {
    let mut depth = 0_usize;
    let without_arrows = line.replace("->", "");
    let outside_brackets = without_arrows.chars().filter(|&letter| {
        depth += usize::from(letter == '<');
        let outside = depth == 0;
        depth = depth.saturating_sub(usize::from(letter == '>'));
        outside
    });
    let bare: String = outside_brackets.collect();
    let implementor = bare.split_once(" for ").map_or("", |(_, rest)| rest);
    let first = [implementor, &bare, line]
        .into_iter()
        .flat_map(paths)
        .next();
    first.unwrap_or_default().to_owned()
}

/// The line up to its braces, and the names between them.
pub fn members(line: &str) -> Option<(&str, BTreeSet<&str>)> {
    let (head, names) = line.strip_suffix('}')?.split_once('{')?;
    let names = names.split([',', ' ']).filter(|name| !name.is_empty());
    Some((head, names.collect()))
}

/// The text of a listing's file. It has a type's plain `impl`s on one line, which halves it.
pub fn write<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    let mut traits = BTreeMap::<_, Vec<_>>::new();
    let mut stored = Vec::new();
    for line in lines {
        match plain_impl(line) {
            Some((one, implementor)) => traits.entry(implementor).or_default().push(one),
            None => stored.push(format!("{line}\n")),
        }
    }
    let folded = (traits.iter()).map(|(of, all)| format!("impl {} for {of}\n", all.join(" & ")));
    stored.extend(folded);
    stored.sort_by_cached_key(|line| subject(line));
    stored.concat()
}

/// The reverse of [`write()`].
pub fn read(text: &str) -> BTreeSet<String> {
    let unfold = |line: &str| match plain_impl(line) {
        Some((all, of)) => {
            Vec::from_iter(all.split(" & ").map(|one| format!("impl {one} for {of}")))
        }
        None => vec![line.to_owned()],
    };
    text.lines().flat_map(unfold).collect()
}

fn plain_impl(line: &str) -> Option<(&str, &str)> {
    let parts = line.strip_prefix("impl ")?.split_once(" for ");
    parts.filter(|(_, implementor)| paths(implementor).next().is_some())
}
