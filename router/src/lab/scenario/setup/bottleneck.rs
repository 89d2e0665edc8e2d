//! The bottleneck of one run, from its start through every timed change. Its keys are a port's, so
//! the router's own code judges them.

use std::path::Path;

use serde::{Serialize, Serializer};
use weir_core::settings::{Kind, Limit, Resolved};
use weir_core::units::{Nanos, QueueSize, Rate};

use crate::config::{self, ASSUMED_MTU, PortConfig, Refusal};
use crate::lab::scenario::Fault;
use crate::lab::scenario::file::File;
use crate::lab::topology::Dumbbell;

type Keys = Vec<(String, String)>;

/// A live change of the bottleneck.
#[derive(Debug, Serialize)]
pub struct Change {
    pub at: Nanos,
    #[serde(serialize_with = "as_map")]
    pub set: Keys,
}

fn as_map<S: Serializer>(keys: &Keys, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(keys.iter().map(|(key, value)| (key, value)))
}

pub struct Bottleneck {
    pub name: String,
    pub kind: Kind,
    pub opening: Keys,
    pub effective: toml::Table,
    /// The contents of its rate trace, if it has one.
    pub trace: Option<Vec<u8>>,
    pub changes: Vec<Change>,
    pub peak_rate: Rate,
    pub peak_limit: QueueSize,
    pub warnings: Vec<String>,
}

impl Bottleneck {
    /// `duration` is the run's, before scaling.
    pub(super) fn new(
        file: &File,
        aqm: usize,
        seed: u64,
        duration: Nanos,
        scale: impl Fn(Nanos) -> Nanos,
        folder: &Path,
    ) -> Result<Self, Fault> {
        let place = |key: &str| match key.strip_prefix("aqm.") {
            Some(key) => format!("aqm.{aqm}.{key}"),
            None if file.aqm[aqm].contains_key(key) => format!("aqm.{aqm}.{key}"),
            None => format!("bottleneck.{key}"),
        };
        let (name, mut opening) = opening(file, aqm, folder)?;
        let blank = PortConfig::new(Dumbbell::BOTTLENECK);
        let kind = kind_of(&step(&blank, &opening, place)?.1);
        add_defaults(&mut opening, kind, file, seed);
        let (mut port, resolved) = step(&blank, &opening, place)?;
        let mut effective = port
            .effective(ASSUMED_MTU)
            .map_err(|refusal| fault(&refusal, place))?;
        effective.retain(|key, _| !["interface", "delay"].contains(&key));
        // Another machine may keep the same trace elsewhere.
        let trace = port
            .get("rate_trace")
            .and_then(|path| std::fs::read(path).ok());
        if let Some(given) = file.bottleneck.get("rate_trace") {
            effective.insert("rate_trace".into(), given.clone());
        }

        let mut states = vec![resolved];
        let mut changes = Vec::new();
        let mut timed: Vec<_> = file.change.iter().enumerate().collect();
        timed.sort_by_key(|(_, change)| change.at);
        for (index, change) in timed {
            let place = |key: &str| format!("change.{index}.set.{key}");
            let Some(at) = change.at.filter(|&at| at < duration) else {
                let message = format!("a change needs `at`, a time before the end at {duration}");
                return Err(Fault::new(format!("change.{index}.at"), message));
            };
            if change.set.is_empty() {
                let message = "this changes nothing; add set = { rate = \"10mbit\" }, for example";
                return Err(Fault::new(format!("change.{index}.set"), message));
            }
            let mut set = port_keys(&change.set, folder, place)?;
            let kind = kind_of(&step(&port, &set, place)?.1);
            if states.last().is_some_and(|before| kind_of(before) != kind) {
                let mut fresh = set.clone();
                add_defaults(&mut fresh, kind, file, seed);
                set.extend(
                    fresh
                        .split_off(set.len())
                        .into_iter()
                        .filter(|(key, _)| port.get(key).is_none()),
                );
            }
            let (next, resolved) = step(&port, &set, place)?;
            port = next;
            states.push(resolved);
            changes.push(Change { at: scale(at), set });
        }

        let name = name.unwrap_or_else(|| kind.to_string());
        let warnings = states.iter().flat_map(|state| &state.warnings);
        Ok(Self {
            warnings: warnings
                .map(|warning| format!("{name}: {warning}"))
                .collect(),
            name,
            kind,
            opening,
            effective,
            trace,
            changes,
            peak_rate: states
                .iter()
                .filter_map(|state| state.peak_rate)
                .max()
                .unwrap_or_default(),
            peak_limit: peak_limit(&states),
        })
    }
}

/// The AQM's name, if it has one, and the keys of the bottleneck and the AQM together.
fn opening(file: &File, index: usize, folder: &Path) -> Result<(Option<String>, Keys), Fault> {
    let mut keys = port_keys(&file.bottleneck, folder, |key| format!("bottleneck.{key}"))?;
    if let Some((key, _)) = keys
        .iter()
        .find(|(key, _)| key.split('.').next() == Some("aqm"))
    {
        return Err(Fault::new(
            format!("bottleneck.{key}"),
            "an AQM and its keys go in an [[aqm]] of their own",
        ));
    }
    if !keys
        .iter()
        .any(|(key, _)| key == "rate" || key == "rate_trace")
    {
        return Err(Fault::new(
            "bottleneck",
            "the bottleneck has no rate; add rate = \"50mbit\" under [bottleneck], for example",
        ));
    }
    let mut name = None;
    for (key, value) in config::changes(&file.aqm[index]) {
        match key.as_str() {
            "name" => name = Some(value),
            "scheduler" => keys.push((key, value)),
            _ => keys.push((format!("aqm.{key}"), value)),
        }
    }
    Ok((name, keys))
}

fn port_keys(
    table: &toml::Table,
    folder: &Path,
    place: impl Fn(&str) -> String,
) -> Result<Keys, Fault> {
    let check = |(key, value): (String, String)| match key.as_str() {
        "delay" => Err(Fault::new(
            place(&key),
            "the lab sets the delays itself; give `rtt`, at the top or in a [[traffic]]",
        )),
        "interface" => Err(Fault::new(
            place(&key),
            "the lab makes its own interfaces; remove this key",
        )),
        "rate_trace" => Ok((key, folder.join(value).to_string_lossy().into_owned())),
        _ => Ok((key, value)),
    };
    config::changes(table).into_iter().map(check).collect()
}

/// The AQM counts in the scenario's packets and draws from the run's seed, unless told otherwise.
fn add_defaults(keys: &mut Keys, kind: Kind, file: &File, seed: u64) {
    for (word, value) in [("packet_size", file.packet_size.0), ("seed", seed)] {
        let key = format!("aqm.{word}");
        if kind.keys().contains(&word) && keys.iter().all(|(given, _)| *given != key) {
            keys.push((key, value.to_string()));
        }
    }
}

/// The port after these changes.
fn step(
    port: &PortConfig,
    keys: &Keys,
    place: impl Fn(&str) -> String,
) -> Result<(PortConfig, Resolved), Fault> {
    let port = port
        .with_changes(keys)
        .map_err(|refusal| fault(&refusal, &place))?;
    let resolved = port
        .resolve(ASSUMED_MTU)
        .map_err(|refusal| fault(&refusal, &place))?;
    if resolved.peak_rate.is_none() {
        return Err(Fault::new(
            place("rate"),
            "the bottleneck must have a rate, such as \"50mbit\"",
        ));
    }
    Ok((port, resolved))
}

fn fault(refusal: &Refusal, place: impl Fn(&str) -> String) -> Fault {
    Fault::new(place(&refusal.key), refusal.to_string())
}

fn kind_of(resolved: &Resolved) -> Kind {
    resolved
        .settings
        .aqm
        .kind
        .expect("a shaped port resolves to some kind")
}

/// The limit that can hold the most frames, and never less than the handshakes need.
fn peak_limit(states: &[Resolved]) -> QueueSize {
    const SMALLEST_PACKET: u64 = 64;
    let limits = states
        .iter()
        .map(|state| state.limit)
        .chain([Limit::Packets(1000)]);
    let sized = limits.map(|limit| match limit {
        Limit::Packets(packets) => (packets.into(), QueueSize::Packets(packets.into())),
        Limit::Bytes(bytes) => (bytes.0 / SMALLEST_PACKET, QueueSize::Bytes(bytes)),
    });
    sized
        .max_by_key(|&(frames, _)| frames)
        .expect("the chain is never empty")
        .1
}
