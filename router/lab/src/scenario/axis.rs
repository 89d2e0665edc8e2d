//! One key of `[sweep]`, and the places in the scenario that it sets.

use toml::{Table, Value};
use weir_core::settings::Kind;

use super::fault::Fault;
use super::file::{File, TrafficKind};

/// The most runs in one scenario: AQMs × points of the sweep × repeats.
pub const MOST_RUNS: usize = 10_000;

use weir_daemon::text;

/// Keys that describe the sweep as a whole.
const FIXED: [&str; 5] = ["format", "name", "description", "repeats", "sweep"];
const LISTS: [&str; 5] = ["aqm", "traffic", "change", "hop", "class"];

#[derive(Debug)]
pub struct Axis {
    pub key: String,
    pub values: Vec<Value>,
    /// Dotted paths, with an index for an entry of a list.
    targets: Vec<String>,
}

impl Axis {
    /// The axes of `sweep`, whose keys may be quoted or dotted.
    pub(super) fn all(sweep: &Table, scenario: &Table) -> Result<Vec<Self>, Fault> {
        let mut axes: Vec<Self> = Vec::new();
        for (key, values) in leaves(sweep) {
            let axis = Self::new(key, values, scenario)?;
            // If two swept keys set the same value, the later would win, and yet the results would be
            // labelled with both.
            let overlaps = |other: &&Self| axis.targets.iter().any(|target| other.sets(target));
            if let Some(other) = axes.iter().find(overlaps) {
                let (key, other) = (&axis.key, &other.key);
                let message = format!("cannot sweep {key}: {other} sets the same key");
                return Err(Fault::new(format!("sweep.{key}"), message));
            }
            axes.push(axis);
        }
        Ok(axes)
    }

    fn new(key: String, values: &Value, scenario: &Table) -> Result<Self, Fault> {
        let refuse =
            |why: &str| Fault::new(format!("sweep.{key}"), format!("cannot sweep {key}: {why}"));
        let values = values.as_array().filter(|values| !values.is_empty());
        let values = values
            .ok_or_else(|| refuse("expected a list of values, such as [10, 100]"))?
            .clone();
        if values.len() > MOST_RUNS {
            return Err(refuse(&format!(
                "one scenario may have at most {} runs",
                MOST_RUNS
            )));
        }
        let targets = targets(&key, scenario).map_err(|why| refuse(&why))?;
        let axis = Self {
            key,
            values,
            targets,
        };
        for (choice, value) in axis.values.iter().enumerate() {
            let refuse =
                |why: &str| Fault::new(axis.path(choice), format!("{} = {value}: {why}", axis.key));
            if axis.values[..choice].contains(value) {
                return Err(refuse(
                    "it is listed twice; use `repeats` to run a point again",
                ));
            }
            let mut trial = scenario.clone();
            axis.apply(choice, &mut trial);
            trial
                .try_into::<File>()
                .map_err(|error| refuse(error.message()))?;
        }
        Ok(axis)
    }

    /// The path of one of its values in the file.
    pub fn path(&self, choice: usize) -> String {
        format!("sweep.{}.{choice}", self.key)
    }

    pub fn sets(&self, path: &str) -> bool {
        self.targets.iter().any(|target| target == path)
    }

    pub fn apply(&self, choice: usize, scenario: &mut Table) {
        for target in &self.targets {
            set(scenario, target, &self.values[choice]);
        }
    }
}

fn leaves(table: &Table) -> Vec<(String, &Value)> {
    let mut found = Vec::new();
    for (key, value) in table {
        match value.as_table().map(leaves) {
            Some(below) => found.extend(
                below
                    .into_iter()
                    .map(|(rest, leaf)| (format!("{key}.{rest}"), leaf)),
            ),
            None => found.push((key.clone(), value)),
        }
    }
    found
}

/// `LIST.NAME.KEY` is the key of one entry, known by its name or its number from 1. `LIST.KEY` is
/// that of every entry that takes it.
fn targets(key: &str, scenario: &Table) -> Result<Vec<String>, String> {
    let (head, rest) = key.split_once('.').unwrap_or((key, ""));
    if FIXED.contains(&head) {
        return Err("it is the same for the whole scenario".into());
    }
    if !LISTS.contains(&head) {
        return Ok(vec![key.to_owned()]);
    }
    let entries = scenario
        .get(head)
        .and_then(Value::as_array)
        .map_or(&[][..], Vec::as_slice);
    let names: Vec<_> = entries
        .iter()
        .enumerate()
        .map(|(index, entry)| name(head, entry, index))
        .collect();
    let one = names.iter().enumerate().find_map(|(index, name)| {
        let key = [name, &(index + 1).to_string()]
            .iter()
            .find_map(|name| rest.strip_prefix(*name)?.strip_prefix('.'))?;
        Some(format!("{head}.{index}.{key}"))
    });
    if let Some(target) = one {
        return Ok(vec![target]);
    }
    if let Some((unknown, _)) = rest
        .split_once('.')
        .filter(|&(first, _)| !["set", "aqm", "to", "from"].contains(&first))
    {
        return Err(format!(
            "no [[{head}]] is called {unknown:?}; {}",
            text::expected_one_of(unknown, &names)
        ));
    }
    let takers = entries
        .iter()
        .enumerate()
        .filter(|(_, entry)| !rest.is_empty() && takes(head, entry, rest));
    let all: Vec<_> = takers
        .map(|(index, _)| format!("{head}.{index}.{rest}"))
        .collect();
    if all.is_empty() {
        return Err(format!("no [[{head}]] here takes the key `{rest}`"));
    }
    Ok(all)
}

/// What the results call an entry, or else its number.
fn name(list: &str, entry: &Value, index: usize) -> String {
    let word = |key| entry.get(key)?.as_str().map(str::to_owned);
    word("name").unwrap_or_else(|| match list {
        "traffic" => traffic_kind(entry).default_name(index),
        _ => word("kind").unwrap_or_else(|| (index + 1).to_string()),
    })
}

fn traffic_kind(entry: &Value) -> TrafficKind {
    let kind = entry.get("kind").cloned();
    kind.and_then(|kind| kind.try_into().ok())
        .unwrap_or_default()
}

fn takes(list: &str, entry: &Value, key: &str) -> bool {
    let kind = entry.get("kind").and_then(Value::as_str);
    match (list, kind) {
        ("aqm", _) if key == "qdisc" || entry.get("qdisc").is_some() => entry.get(key).is_some(),
        ("aqm", _) if ["kind", "scheduler"].contains(&key) => true,
        // An unknown kind is refused later, on its own line.
        ("aqm", Some(kind)) => kind
            .parse::<Kind>()
            .ok()
            .is_none_or(|kind| kind.keys().contains(&key)),
        ("traffic", _) => super::setup::traffic_takes(traffic_kind(entry), key),
        _ => true,
    }
}

fn set(table: &mut Table, path: &str, value: &Value) {
    let Some((key, rest)) = path.split_once('.').filter(|_| !table.contains_key(path)) else {
        table.insert(path.to_owned(), value.clone());
        return;
    };
    match table.entry(key).or_insert_with(|| Table::new().into()) {
        Value::Table(inner) => set(inner, rest, value),
        Value::Array(entries) => {
            if let Some((index, rest)) = rest.split_once('.')
                && let Some(Value::Table(entry)) = index
                    .parse()
                    .ok()
                    .and_then(|index: usize| entries.get_mut(index))
            {
                set(entry, rest, value);
            }
        }
        // A table in place of a plain value is then refused like any other wrong type.
        plain => *plain = Table::from_iter([(rest.to_owned(), value.clone())]).into(),
    }
}
