//! Every fact about the crates that a program can rely on, a line for each.
//!
//! `public-api` spells the items. It sees one crate at a time, so each is given to it with one name
//! for every item. Further lines tell what it leaves out: the other names, and what may not grow.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::Write;

use anyhow::Result;
use rustdoc_types::{Attribute, Crate, Id, Item, ItemEnum, StructKind, VariantKind};

use super::line::{self, EXHAUSTIVE, REQUIRED, UNNAMED};
use super::names::{Key, Names, is_hidden};

/// rustdoc shows these, but a program cannot name them.
const UNSTABLE_TRAITS: [&str; 4] = [
    "Freeze",
    "StructuralPartialEq",
    "TrivialClone",
    "UnsafeUnpin",
];

#[derive(Default)]
pub struct Listing {
    /// Each line, and whether it is hidden. A hidden line keeps an old promise and makes no new one.
    lines: BTreeMap<String, bool>,
    /// For every path to an item, the one that the lines use.
    pub names: BTreeMap<String, String>,
}

impl Listing {
    pub fn of(crates: &[Crate]) -> Result<Self> {
        let names = Names::of(crates);
        let mut listing = Self::default();
        for module in &names.modules {
            listing.add(format!("pub mod {}", module.path), module.hidden);
        }
        for (name, source) in &names.foreign {
            listing.add(format!("pub use {} = {source}", name.path), name.hidden);
        }
        let mut chosen = unnamed_types(crates);
        let mut hidden = BTreeSet::new();
        for (&key, all) in &names.items {
            let first = &all[0].path;
            for name in all {
                listing.add(format!("pub use {} = {first}", name.path), name.hidden);
                listing.names.insert(name.path.clone(), first.clone());
            }
            chosen.insert(key, first.clone());
            hidden.extend(all[0].hidden.then(|| first.clone()));
        }

        let mut lines = Vec::new();
        for (home, each) in crates.iter().enumerate() {
            lines.extend(spell(&flatten(each, home, &names, &chosen))?);
        }
        let unnamed = chosen.values().filter(|name| name.starts_with(UNNAMED));
        hidden.extend(unnamed.cloned());
        listing.add_spelt(&lines, hidden);
        Ok(listing)
    }

    /// A line about one of the `hidden` items is hidden too, as is an `impl` that mentions one. But a
    /// type with no name is offered once an offered signature has it.
    fn add_spelt(&mut self, lines: &[(String, bool)], mut hidden: BTreeSet<String>) {
        let mut before = usize::MAX;
        while hidden.len() < before {
            before = hidden.len();
            for (line, marked) in lines {
                let is_impl = line.starts_with("impl") || line.starts_with("unsafe impl");
                let subject = line::subject(line);
                let about = line::paths(if is_impl { line } else { &subject });
                let mut about = about.flat_map(line::ancestors);
                let is_hidden = *marked || about.any(|path| hidden.contains(path));
                self.add(line.clone(), is_hidden);
                let offered = line::paths(line).filter(|_| !is_hidden);
                for path in offered.filter(|path| path.starts_with(UNNAMED)) {
                    hidden.remove(path);
                }
            }
        }
    }

    fn add(&mut self, line: String, hidden: bool) {
        *self.lines.entry(line).or_insert(true) &= hidden;
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        self.lines.keys().map(String::as_str)
    }

    /// What a release of this code would promise. That an item has its own name goes unsaid.
    pub fn documented(&self) -> impl Iterator<Item = &str> {
        let is_plain = |line: &str| {
            let export = line.strip_prefix("pub use ");
            (export.and_then(|export| export.split_once(" = ")))
                .is_some_and(|(new, old)| new == old)
        };
        (self.all()).filter(move |line| !self.lines[*line] && !is_plain(line))
    }
}

/// Every type and trait, as it is called if no path leads to it.
fn unnamed_types(crates: &[Crate]) -> BTreeMap<Key, String> {
    let mut types = BTreeMap::new();
    for (home, each) in crates.iter().enumerate() {
        for item in each.index.values().filter(|item| item.crate_id == 0) {
            use ItemEnum::{Enum, Struct, Trait, TypeAlias, Union};
            if let Enum(_) | Struct(_) | Trait(_) | TypeAlias(_) | Union(_) = item.inner {
                let name = item.name.as_deref().unwrap_or_default();
                types.insert((home, item.id), format!("{UNNAMED}{name}"));
            }
        }
    }
    types
}

/// The crate with all its items in a nameless root, each called by its whole chosen path.
fn flatten(original: &Crate, home: usize, names: &Names, chosen: &BTreeMap<Key, String>) -> Crate {
    let mut flat = original.clone();
    for (&id, item) in &mut flat.paths {
        let ours = names.find((home, id)).and_then(|key| chosen.get(&key));
        // The private modules in which other crates define their items change with their versions.
        item.path = match (ours, &item.path[..]) {
            (Some(path), _) => vec![path.clone()],
            (_, [first, module, .., last]) if ["core", "alloc", "std"].contains(&&**first) => {
                vec!["std".into(), module.clone(), last.clone()]
            }
            (_, [first, .., last]) => vec![first.clone(), last.clone()],
            _ => continue,
        };
    }
    let own = || chosen.iter().filter(|(key, _)| key.0 == home);
    for ((_, id), path) in own() {
        (flat.index.entry(*id)).and_modify(|item| item.name = Some(path.clone()));
    }
    flat.index.entry(flat.root).and_modify(|root| {
        root.name = None;
        if let ItemEnum::Module(module) = &mut root.inner {
            module.items = own().map(|(key, _)| key.1).collect();
        }
    });
    flat
}

/// The lines of a flat crate, and whether each lies under a `#[doc(hidden)]`.
fn spell(flat: &Crate) -> Result<Vec<(String, bool)>> {
    let mut file = tempfile::NamedTempFile::new()?;
    file.write_all(&serde_json::to_vec(flat)?)?;
    let builder = public_api::Builder::from_rustdoc_json(file.path());
    // Unsorted, an item comes after the one that it lies in.
    let api = builder.omit_blanket_impls(true).sorted(false).build()?;

    let mut lines = Vec::new();
    let (mut marked, mut blocks) = (HashMap::new(), HashMap::new());
    for public in api.items() {
        let Some(parent) = public.parent_id() else {
            continue;
        };
        let item = &flat.index[&public.id()];
        let hidden = is_hidden(item) || marked.get(&parent) == Some(&true);
        marked.insert(item.id, hidden);
        let text = public.to_string();
        match (&item.inner, &flat.index[&parent].inner) {
            (ItemEnum::Impl(block), _) => {
                let says_something = match &block.trait_ {
                    Some(of) => !UNSTABLE_TRAITS.iter().any(|name| of.path.ends_with(name)),
                    None => text.starts_with("impl<"),
                };
                blocks.insert(item.id, text.clone());
                if says_something && !block.is_negative {
                    lines.push((text, hidden));
                }
            }
            // The trait settles all of an `impl` but its types.
            (inner, ItemEnum::Impl(block)) if block.trait_.is_some() => {
                if let ItemEnum::AssocType { .. } = inner {
                    lines.push((format!("{} {{ {text} }}", blocks[&parent]), hidden));
                }
            }
            _ => {
                let path = line::subject(&text);
                let limits = limits(flat, item, &path);
                lines.extend(
                    limits
                        .into_iter()
                        .map(|(line, part)| (line, hidden || part)),
                );
                lines.push((declaration(item, text), hidden));
            }
        }
    }
    Ok(lines)
}

/// An item's line, without what a type that has private fields is free to change.
fn declaration(item: &Item, text: String) -> String {
    let ItemEnum::Struct(_) = item.inner else {
        return text;
    };
    let text = text.replace("#[non_exhaustive] ", "");
    match text.rsplit_once("(_") {
        Some((head, fields)) if !fields.contains("pub ") => head.to_owned(),
        _ => text,
    }
}

/// The lines that adding to an item would break, and whether each names a hidden member.
fn limits(flat: &Crate, item: &Item, path: &str) -> Vec<(String, bool)> {
    let with_members = |head: String, ids: &[Id]| {
        let members = || ids.iter().map(|id| &flat.index[id]);
        let names = BTreeSet::from_iter(members().filter_map(|each| each.name.as_deref()));
        let names = Vec::from_iter(names).join(", ");
        (format!("{head} {{{names}}}"), members().any(is_hidden))
    };
    let all = |fields: &[Option<Id>]| fields.iter().copied().collect::<Option<Vec<_>>>();
    let (kind, members) = match &item.inner {
        ItemEnum::Trait(declared) => {
            let mut required = declared.items.clone();
            required.retain(|id| match &flat.index[id].inner {
                ItemEnum::Function(function) => !function.has_body,
                ItemEnum::AssocConst { value, .. } => value.is_none(),
                ItemEnum::AssocType { type_, .. } => type_.is_none(),
                _ => false,
            });
            let required = with_members(format!("{REQUIRED}{path}"), &required);
            let as_object = (declared.is_dyn_compatible).then(|| (format!("dyn {path}"), false));
            return [required].into_iter().chain(as_object).collect();
        }
        ItemEnum::Enum(declared) => ("enum", Some(declared.variants.clone())),
        ItemEnum::Struct(declared) => match &declared.kind {
            StructKind::Unit => ("unit struct", Some(Vec::new())),
            StructKind::Tuple(fields) => ("struct", all(fields)),
            StructKind::Plain {
                fields,
                has_stripped_fields,
            } => ("struct", (!has_stripped_fields).then(|| fields.clone())),
        },
        ItemEnum::Variant(declared) => match &declared.kind {
            VariantKind::Struct { fields, .. } => ("variant", Some(fields.clone())),
            // Its own line has its fields.
            VariantKind::Plain | VariantKind::Tuple(_) => return Vec::new(),
        },
        _ => return Vec::new(),
    };
    let members = members.filter(|_| !item.attrs.contains(&Attribute::NonExhaustive));
    Vec::from_iter(members.map(|ids| with_members(format!("{EXHAUSTIVE}{kind} {path}"), &ids)))
}
