//! A key: how its value is read, refused and printed. Files, flags and `set` all come through here.

use std::path::Path;

use weir_core::settings::{self, Fallback, PortSettings};

use super::document::value_text;
use super::refusal::Refusal;
use super::value::{self, Value};
use crate::text;

/// The value that resets a key, or a whole table.
const DEFAULT: &str = "default";
const EMPTY_TABLE: &str = "{}";

/// What the manual says of a key, in Markdown.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyHelp {
    /// As `weir set` spells it, such as `aqm.theta`.
    pub name: String,
    /// What it accepts.
    pub values: String,
    /// What holds while it is not given.
    pub default: String,
    /// What it means.
    pub meaning: String,
}

/// A key that sets a field of `T`, or of a table inside it.
pub struct Key<T> {
    pub about: KeyHelp,
    pub read: Reader<T>,
    pub write: Writer<T>,
    pub reset: Box<dyn Fn(&mut T) + Send + Sync>,
}

/// The error says what would be accepted.
type Reader<T> = Box<dyn Fn(&mut T, &str) -> Result<(), String> + Send + Sync>;
/// None if the key is not set.
type Writer<T> = Box<dyn Fn(&T) -> Option<toml::Value> + Send + Sync>;

impl<T: Default + 'static> Key<T> {
    /// The key for a field, whose type says how it is spelt. `derived` tells the user what stands
    /// in for a default that has no value.
    pub fn of<V: Value + Clone + 'static>(
        name: &str,
        meaning: &str,
        derived: Option<&str>,
        get: fn(&T) -> &V,
        get_mut: fn(&mut T) -> &mut V,
    ) -> Self {
        let default = get(&T::default()).write();
        let default = default.map(|value| format!("`{}`", value_text(&value)));
        Self {
            about: KeyHelp {
                name: name.into(),
                values: V::values(),
                default: default.unwrap_or(derived.unwrap_or("none").into()),
                meaning: meaning.trim().into(),
            },
            read: Box::new(move |into, text| V::read(text).map(|value| *get_mut(into) = value)),
            write: Box::new(move |from| get(from).write()),
            reset: Box::new(move |of| get_mut(of).clone_from(get(&T::default()))),
        }
    }

    /// The key for one that the core declares, in the settings that `T` holds.
    pub fn declared(
        declared: &'static settings::Key<PortSettings>,
        get: fn(&T) -> &PortSettings,
        get_mut: fn(&mut T) -> &mut PortSettings,
    ) -> Self {
        Self {
            about: KeyHelp {
                name: declared.name.clone(),
                values: declared.values.clone(),
                default: match &declared.default {
                    None => "none".into(),
                    Some(Fallback::Value(value)) => format!("`{value}`"),
                    Some(Fallback::Derived(how)) => (*how).into(),
                },
                meaning: declared.help.clone(),
            },
            read: Box::new(move |into, text| {
                value::read_field(declared.field(get_mut(into)), text)
            }),
            write: Box::new(move |from| value::write_field(declared.field(&mut get(from).clone()))),
            reset: Box::new(move |of| declared.field(get_mut(of)).clear()),
        }
    }

    /// The same key, seen from the table that has `T` as its `table`.
    pub fn within<Outer: 'static>(
        mut self,
        table: &str,
        get: fn(&Outer) -> &T,
        get_mut: fn(&mut Outer) -> &mut T,
    ) -> Key<Outer> {
        self.about.name = format!("{table}.{}", self.about.name);
        Key {
            about: self.about,
            read: Box::new(move |outer, text| (self.read)(get_mut(outer), text)),
            write: Box::new(move |outer| (self.write)(get(outer))),
            reset: Box::new(move |outer| (self.reset)(get_mut(outer))),
        }
    }
}

impl<T> Key<T> {
    pub fn name(&self) -> &str {
        &self.about.name
    }

    /// The value as `weir set` would take it, if the key is set.
    pub fn text(&self, from: &T) -> Option<String> {
        (self.write)(from).as_ref().map(value_text)
    }
}

/// Makes a struct, its default and its list of [`Key`]s from one declaration.
///
/// The doc comment of `name: Type = default;` is the key's help. A field under `tables` is another
/// such struct, and one under `lists` is read elsewhere.
macro_rules! table {
    (
        $(#[$meta:meta])*
        pub struct $Table:ident {
            $($(#[doc = $help:literal])+ $key:ident: $Value:ty = $default:expr $(, derived $how:literal)?;)*
        }
        $(tables { $($(#[$inner_meta:meta])+ $inner:ident: $Inner:ty;)* })?
        $(lists { $($(#[$list_meta:meta])+ $list:ident: $List:ty;)* })?
    ) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq)]
        pub struct $Table {
            $($(#[doc = $help])+ pub $key: $Value,)*
            $($($(#[$inner_meta])+ pub $inner: $Inner,)*)?
            $($($(#[$list_meta])+ pub $list: $List,)*)?
        }

        impl Default for $Table {
            fn default() -> Self {
                Self {
                    $($key: $default,)*
                    $($($inner: <$Inner>::default(),)*)?
                    $($($list: Vec::new(),)*)?
                }
            }
        }

        impl $Table {
            pub(super) fn declared() -> impl Iterator<Item = $crate::config::key::Key<Self>> {
                let own = [$(
                    $crate::config::key::Key::<Self>::of::<$Value>(
                        stringify!($key),
                        concat!($($help),+),
                        None$(.or(Some($how)))?,
                        |table| &table.$key,
                        |table| &mut table.$key,
                    )
                ),*];
                own.into_iter()$($(.chain(<$Inner>::declared().map(|key| {
                    key.within::<Self>(stringify!($inner), |table| &table.$inner, |table| &mut table.$inner)
                })))*)?
            }
        }
    };
}
pub(super) use table;

/// Gives the key called `name` the value that `text` spells.
pub fn set<T>(keys: &[Key<T>], into: &mut T, name: &str, text: &str) -> Result<(), Refusal> {
    let text = text.trim();
    let named = keys.iter().filter(|key| is_within(key.name(), name));
    let mut named = named.peekable();
    let outcome = match named.peek() {
        None => Err(unknown(keys, name)),
        Some(_) if text.eq_ignore_ascii_case(DEFAULT) => {
            named.for_each(|key| (key.reset)(into));
            Ok(())
        }
        Some(key) if key.name() == name => (key.read)(into, text),
        Some(_) if text == EMPTY_TABLE => Ok(()),
        Some(key) => Err(format!(
            "this is a table; expected one of its keys, such as `{}`",
            key.name()
        )),
    };
    outcome.map_err(|reason| Refusal::new(name, text, reason))
}

/// Whether `name` is `path` itself, or a key at any depth of the table `path`.
pub fn is_within(name: &str, path: &str) -> bool {
    (name.strip_prefix(path)).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// The value of a key that names a file, so that a relative path starts from `folder`.
pub fn in_folder(folder: &Path, text: &str) -> String {
    if text.trim().eq_ignore_ascii_case(DEFAULT) {
        return text.to_owned();
    }
    folder.join(text.trim()).to_string_lossy().into_owned()
}

/// The keys that are set, as nested tables.
pub fn to_table<'a, T: 'a>(keys: impl Iterator<Item = &'a Key<T>>, from: &T) -> toml::Table {
    fn insert(table: &mut toml::Table, name: &str, value: toml::Value) {
        let Some((inner, rest)) = name.split_once('.') else {
            table.insert(name.into(), value);
            return;
        };
        if let toml::Value::Table(inner) = table.entry(inner).or_insert(toml::Table::new().into()) {
            insert(inner, rest, value);
        }
    }
    let mut root = toml::Table::new();
    for key in keys {
        if let Some(value) = (key.write)(from) {
            insert(&mut root, key.name(), value);
        }
    }
    root
}

/// The table that a dotted key is in, and its name there.
pub fn split(name: &str) -> (&str, &str) {
    name.rsplit_once('.').unwrap_or(("", name))
}

fn unknown<T>(keys: &[Key<T>], name: &str) -> String {
    let mut names: Vec<_> = keys.iter().map(Key::name).collect();
    let (table, word) = split(name);
    let table = text::closest(table, names.iter().map(|known| split(known).0)).unwrap_or_default();
    let beside = names.iter().filter(|known| split(known).0 == table);
    let beside: Vec<_> = beside.map(|known| split(known).1).collect();
    // The right word in the wrong table is as common as a wrong word.
    let words = || names.iter().map(|known| split(known).1);
    let meant = (words().find(|known| *known == word))
        .or_else(|| text::closest(word, beside.iter().copied()))
        .or_else(|| text::closest(word, words()));
    // Several tables may have the word. Those under the one that was named come first.
    let outermost = table.split('.').next().unwrap_or_default();
    names.sort_by_key(|known| !is_within(known, outermost));
    let beside = beside.join(", ");
    match names.iter().find(|known| Some(split(known).1) == meant) {
        Some(meant) => format!("unknown key; did you mean `{meant}`? Expected one of {beside}"),
        None => format!("unknown key; expected one of {beside}"),
    }
}

/// Splits a command line's `KEY=VALUE`.
pub fn parse_change(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((key, value)) => Ok((key.trim().to_owned(), value.to_owned())),
        None => Err("expected KEY=VALUE with no space around the sign, such as rate=20mbit".into()),
    }
}

/// A TOML table as the `KEY=VALUE` pairs that say the same, with dots for the tables inside it.
pub fn changes(table: &toml::Table) -> Vec<(String, String)> {
    let pairs = |(key, value): (&String, &toml::Value)| match value {
        toml::Value::Table(inner) if !inner.is_empty() => changes(inner)
            .into_iter()
            .map(|(name, text)| (format!("{key}.{name}"), text))
            .collect(),
        _ => vec![(key.clone(), value_text(value))],
    };
    table.iter().flat_map(pairs).collect()
}
