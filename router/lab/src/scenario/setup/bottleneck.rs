//! The bottleneck of one run, from its start through every timed change. Its keys are a port's, so
//! the router's own code judges them.

use std::path::Path;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use weir_core::settings::{Kind, Limit, PortSettings, Resolved};
use weir_core::units::{Nanos, QueueSize, Rate};
use weir_daemon::config::{self, ASSUMED_MTU, PortConfig, Refusal};

use super::{contender, schedule};
use crate::qdisc::Qdisc;
use crate::scenario::fault::Fault;
use crate::scenario::file::{File, TimedChange};
use crate::topology::Dumbbell;

type Keys = Vec<(String, String)>;

/// A live change of the bottleneck.
#[derive(Debug)]
pub struct Change {
    pub at: Nanos,
    pub set: Keys,
}

#[derive(Debug)]
pub struct Bottleneck {
    pub name: String,
    pub kind: Kind,
    pub qdisc: Option<Qdisc>,
    pub front: Option<Keys>,
    pub opening: Keys,
    /// In order of time, with each turn of those that repeat.
    pub changes: Vec<Change>,
    /// For the record: its keys at the start with every default, and each `[[change]]` once. A
    /// trace has the scenario's name for it, since another machine may keep it elsewhere.
    pub effective: toml::Table,
    pub recorded_changes: Vec<Value>,
    /// A digest of each rate trace that it plays.
    pub traces: Vec<Vec<u8>>,
    pub peak_rate: Rate,
    pub peak_limit: QueueSize,
    /// Whether jitter or a trace ever adds to the port's delay.
    pub varies_delay: bool,
    pub warnings: Vec<String>,
}

impl Bottleneck {
    /// `duration` is the run's, before scaling. `delay` is the one that the lab gives the port.
    pub(super) fn new(
        file: &File,
        aqm: usize,
        seed: u64,
        (duration, delay): (Nanos, Nanos),
        scale: impl Fn(Nanos) -> Nanos,
        folder: &Path,
    ) -> Result<Self, Fault> {
        let place = |key: &str| match key.strip_prefix("aqm.") {
            Some(key) => format!("aqm.{aqm}.{key}"),
            None if file.aqm[aqm].contains_key(key) => format!("aqm.{aqm}.{key}"),
            None => format!("bottleneck.{key}"),
        };
        let defaults = [("packet_size", file.packet_size.0), ("seed", seed)];
        contender::check(file, aqm)?;
        let (name, mut opening) = opening(file, aqm, folder)?;
        let blank = PortConfig::new(Dumbbell::BOTTLENECK);
        let blank = (blank.with_changes(&[("delay", delay.to_string()), ("bunch", "0s".into())]))
            .map_err(|refusal| Fault::new("rtt", refusal.to_string()))?;
        let (mut port, resolved) = step(&blank, &mut opening, defaults, place)?;
        let kind = kind_of(&resolved);
        let qdisc = contender::qdisc(file, aqm, &resolved)?;
        let front = contender::front(file, aqm)?;
        let name = name
            .or_else(|| file.aqm[aqm].get("rate").map(config::value_text))
            .or_else(|| Some(qdisc.as_ref()?.kind().into()))
            .or_else(|| port.get("aqm.kind"))
            .unwrap_or_else(|| "default".into());
        let mut effective = port
            .effective(ASSUMED_MTU)
            .map_err(|refusal| fault(&refusal, place))?;
        let is_the_labs = |key: &str| {
            let is_given = file.bottleneck.contains_key(key);
            ["interface", "delay", "bunch"].contains(&key) && !is_given
        };
        effective.retain(|key, _| !is_the_labs(key));
        drop_later_defaults(&mut effective, "", &resolved.settings);
        // Its default follows from keys that are recorded, and version 0.1.0 did not have it.
        if let (None, Some(toml::Value::Table(aqm))) =
            (port.get("aqm.l4s"), effective.get_mut("aqm"))
        {
            aqm.remove("l4s");
        }
        if let Some(given) = file.bottleneck.get("rate_trace") {
            effective.insert("rate_trace".into(), given.clone());
        }
        if let Some(given) = file.aqm[aqm].get("qdisc") {
            effective.retain(|key, _| ["rate", "overhead"].contains(&key));
            effective.insert("qdisc".into(), given.clone());
        }
        if front.is_some() {
            effective.insert("in_front".into(), file.aqm[aqm].clone().into());
        }
        let mut traces = Vec::from_iter(trace_digest(&opening));

        let mut states = vec![resolved];
        let (mut changes, mut recorded_changes) = (Vec::new(), Vec::new());
        for (at, index) in schedule::turns(&file.change, duration)? {
            let change = &file.change[index];
            let place = |key: &str| format!("change.{index}.set.{key}");
            let mut set = port_keys(&change.set, folder, place)?;
            let (next, resolved) = step(&port, &mut set, defaults, place)?;
            port = next;
            states.push(resolved);
            if change.at == Some(at) {
                recorded_changes.push(record(change, &set, &scale));
                traces.extend(trace_digest(&set));
            }
            changes.push(Change { at: scale(at), set });
        }

        let warnings = states.iter().flat_map(|state| &state.warnings);
        Ok(Self {
            warnings: warnings
                .map(|warning| format!("{name}: {warning}"))
                .collect(),
            name,
            kind,
            qdisc,
            front,
            opening,
            changes,
            effective,
            recorded_changes,
            traces,
            peak_rate: states
                .iter()
                .filter_map(|state| state.peak_rate)
                .max()
                .unwrap_or_default(),
            peak_limit: peak_limit(&states),
            varies_delay: states.iter().any(|state| state.line_holds > delay),
        })
    }
}

/// Leaves out each key that is at a fixed default, but for those that version 0.1.0 recorded.
/// Otherwise a new key would change every fingerprint, and no stored sweep would resume.
fn drop_later_defaults(table: &mut toml::Table, path: &str, settings: &PortSettings) {
    const RECORDED: [&str; 6] = [
        "aqm.kind",
        "aqm.gain_below",
        "aqm.gain_above",
        "aqm.unit",
        "aqm.idle_hold",
        "aqm.ecn",
    ];
    table.retain(|word, value| {
        let name = format!("{path}{word}");
        if let toml::Value::Table(inner) = value {
            drop_later_defaults(inner, &format!("{name}."), settings);
        }
        let declared = PortSettings::keys().iter().find(|key| key.name == name);
        let is_default =
            declared.is_some_and(|key| key.text(settings).is_some() && !key.is_changed(settings));
        !is_default || RECORDED.contains(&&*name)
    });
}

/// A `[[change]]` whose keys came to `set`, as the results show it.
fn record(change: &TimedChange, set: &Keys, scale: impl Fn(Nanos) -> Nanos) -> Value {
    let mut record = json!({
        "at": change.at.map(&scale),
        "set": Value::from_iter(set.iter().cloned()),
    });
    if let Some(given) = change.set.get("rate_trace") {
        record["set"]["rate_trace"] = json!(given);
    }
    if let Some(every) = change.every {
        record["every"] = json!(scale(every));
    }
    record
}

fn trace_digest(keys: &Keys) -> Option<Vec<u8>> {
    let (_, path) = keys.iter().find(|(key, _)| key == "rate_trace")?;
    Some(Sha256::digest(std::fs::read(path).ok()?).to_vec())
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
    // A scenario names its kind, so that it means the same if weir's default kind changes.
    if !["kind", "qdisc"]
        .iter()
        .any(|key| file.aqm[index].contains_key(*key))
    {
        return Err(Fault::new(
            format!("aqm.{index}"),
            "this AQM has no `kind`; add kind = \"codel\", for example, or \"default\" for weir's own choice",
        ));
    }
    let mut name = None;
    for (key, value) in config::changes(&file.aqm[index]) {
        match key.as_str() {
            "name" => name = Some(value),
            // weir's queue stays idle then, and this only lets the other keys be checked.
            "qdisc" => keys.push(("aqm.kind".into(), "droptail".into())),
            "rate" => keys.push(("aqm.kind".into(), "droptail".into())),
            _ if contender::is_in_front(file, index) => {}
            _ => keys.push((contender::port_key(&key), value)),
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
        "rate_trace" => Ok((key, config::in_folder(folder, &value))),
        _ => Ok((key, value)),
    };
    config::changes(table).into_iter().map(check).collect()
}

/// The port after these changes. Those of the AQM's `defaults` that its kind takes and it would
/// lack are added to them.
fn step(
    port: &PortConfig,
    keys: &mut Keys,
    defaults: [(&str, u64); 2],
    place: impl Fn(&str) -> String,
) -> Result<(PortConfig, Resolved), Fault> {
    let refuse = |refusal| fault(&refusal, &place);
    let port = port.with_changes(keys).map_err(refuse)?;
    if port.follows_line() {
        return Err(Fault::new(
            place("rate"),
            "the bottleneck is the line itself; put rate = \"auto\" in an [[aqm]], which then runs in front of it",
        ));
    }
    if !port.is_shaped() {
        return Err(Fault::new(
            place("rate"),
            "the bottleneck must have a rate, such as \"50mbit\"",
        ));
    }
    // Resolve the port only if it names no kind. It lacks the scenario's packet size so far, and
    // at the wrong size sound thresholds might be refused.
    let kind = match port.get("aqm.kind").and_then(|kind| kind.parse().ok()) {
        Some(kind) => kind,
        None => kind_of(&port.resolve(ASSUMED_MTU).map_err(refuse)?),
    };
    let mut lacking: Keys = defaults
        .into_iter()
        .filter(|(word, _)| kind.keys().contains(word))
        .map(|(word, value)| (format!("aqm.{word}"), value.to_string()))
        .filter(|(key, _)| port.get(key).is_none())
        .collect();
    // A port's own seed, once given, is the AQM's too.
    let [_, (_, seed)] = defaults;
    if port.get("seed").is_some() {
        lacking.retain(|(key, _)| key != "aqm.seed");
    } else if port.settings(ASSUMED_MTU).is_impaired() {
        lacking.push(("seed".into(), seed.to_string()));
    }
    let port = port.with_changes(&lacking).map_err(refuse)?;
    keys.extend(lacking);
    let resolved = port.resolve(ASSUMED_MTU).map_err(refuse)?;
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
