//! The paths by which a program can name each item, through re-exports within and between crates.

use std::collections::{BTreeMap, HashMap};

use rustdoc_types::{Attribute, Crate, Id, Item, ItemEnum, ItemKind};

/// An item, by the index of the crate that defines it.
pub type Key = (usize, Id);

/// One way to name something. The least of an item's names stands for it in a listing.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    /// The item, or a module or re-export on the way, is `#[doc(hidden)]`.
    pub hidden: bool,
    /// The path begins in another crate than the item's own.
    borrowed: bool,
    pub path: String,
}

pub struct Names<'a> {
    crates: &'a [Crate],
    /// Other crates know an item by where it is defined, which may be a private module.
    definitions: HashMap<(&'a [String], ItemKind), Key>,
    /// Sorted.
    pub items: BTreeMap<Key, Vec<Name>>,
    pub modules: Vec<Name>,
    /// Re-exports of what is no item of these crates, with their sources.
    pub foreign: Vec<(Name, &'a str)>,
}

pub fn is_hidden(item: &Item) -> bool {
    (item.attrs).contains(&Attribute::Other("#[doc(hidden)]".into()))
}

impl<'a> Names<'a> {
    pub fn of(crates: &'a [Crate]) -> Self {
        let definitions = crates.iter().enumerate().flat_map(|(home, each)| {
            let own = each.paths.iter().filter(|(_, item)| item.crate_id == 0);
            own.map(move |(&id, item)| ((&item.path[..], item.kind), (home, id)))
        });
        let mut names = Self {
            crates,
            definitions: definitions.collect(),
            items: BTreeMap::new(),
            modules: Vec::new(),
            foreign: Vec::new(),
        };
        for (home, each) in crates.iter().enumerate() {
            let root = each.index[&each.root].name.clone().unwrap_or_default();
            names.visit((home, each.root), root, false, &[]);
        }
        names.items.values_mut().for_each(|all| all.sort());
        names
    }

    /// What one crate's id refers to, if one of these crates has it.
    pub fn find(&self, (home, id): Key) -> Option<Key> {
        let key = match self.crates[home].paths.get(&id) {
            Some(item) if item.crate_id != 0 => {
                *self.definitions.get(&(&item.path[..], item.kind))?
            }
            _ => (home, id),
        };
        self.crates[key.0].index.contains_key(&key.1).then_some(key)
    }

    fn item(&self, (home, id): Key) -> &'a Item {
        &self.crates[home].index[&id]
    }

    /// `within` holds the modules on the way, outermost first.
    fn visit(&mut self, key: Key, path: String, hidden: bool, within: &[Key]) {
        let item = self.item(key);
        let name = Name {
            hidden: hidden || is_hidden(item),
            borrowed: within.first().is_some_and(|root| root.0 != key.0),
            path,
        };
        if let ItemEnum::Module(_) = item.inner {
            self.visit_contents(key, &name, within);
            self.modules.push(name);
        } else {
            self.items.entry(key).or_default().push(name);
        }
    }

    fn visit_contents(&mut self, key: Key, name: &Name, within: &[Key]) {
        let ItemEnum::Module(module) = &self.item(key).inner else {
            return;
        };
        if within.contains(&key) {
            return;
        }
        let (home, within) = (key.0, &[within, &[key]].concat());
        let index = &self.crates[home].index;
        for child in module.items.iter().filter_map(|id| index.get(id)) {
            let hidden = name.hidden || is_hidden(child);
            let inside = |last: &str| format!("{}::{last}", name.path);
            match (&child.inner, &child.name) {
                (ItemEnum::Use(export), _) => {
                    let mut name = Name {
                        hidden,
                        ..name.clone()
                    };
                    match export.id.and_then(|id| self.find((home, id))) {
                        Some(source) if export.is_glob => {
                            self.visit_contents(source, &name, within);
                        }
                        Some(source) => self.visit(source, inside(&export.name), hidden, within),
                        None => {
                            name.path = inside(&export.name);
                            self.foreign.push((name, &export.source));
                        }
                    }
                }
                (ItemEnum::Module(module), _) if module.is_stripped => {}
                (_, Some(last)) => self.visit((home, child.id), inside(last), hidden, within),
                (_, None) => {}
            }
        }
    }
}
