//! A scenario as it is written. A key that a sweep could supply is optional here.

use serde::{Deserialize, Serialize};
use toml::Table;
use weir_core::units::{Bytes, Nanos, Rate};

use super::fault::Fault;

/// The version of the scenario format.
const FORMAT: u32 = 1;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct File {
    #[serde(rename = "format")]
    _format: u32,
    pub name: Option<String>,
    pub description: String,
    pub duration: Option<Nanos>,
    pub warmup: Nanos,
    pub repeats: u32,
    pub seed: u32,
    pub generator: Generator,
    pub packet_size: Bytes,
    pub rtt: Nanos,
    pub access_rate: Option<Rate>,
    pub bottleneck: Table,
    pub hop: Vec<Table>,
    pub class: Vec<Table>,
    pub aqm: Vec<Table>,
    pub traffic: Vec<Traffic>,
    pub change: Vec<TimedChange>,
    pub sweep: Table,
}

impl Default for File {
    fn default() -> Self {
        Self {
            _format: FORMAT,
            name: None,
            description: String::new(),
            duration: None,
            warmup: Nanos::ZERO,
            repeats: 1,
            seed: 1,
            generator: Generator::Builtin,
            packet_size: Bytes(1500),
            rtt: Nanos::from_millis(20),
            access_rate: None,
            bottleneck: Table::new(),
            hop: Vec::new(),
            class: Vec::new(),
            aqm: Vec::new(),
            traffic: Vec::new(),
            change: Vec::new(),
            sweep: Table::new(),
        }
    }
}

impl File {
    /// Comes before the keys are read, since another format's would be refused as unknown.
    pub(super) fn check_format(table: &Table) -> Result<(), Fault> {
        match table.get("format").and_then(toml::Value::as_integer) {
            Some(format) if format != i64::from(FORMAT) => Err(Fault::new(
                "format",
                format!("this weir reads format {FORMAT}, not {format}"),
            )),
            _ => Ok(()),
        }
    }

    /// Checks what no sweep can change.
    pub(super) fn check(&self) -> Result<(), Fault> {
        let (path, message) = if self.repeats == 0 {
            (
                "repeats",
                "repeats = 0 would run nothing; expected 1 or more",
            )
        } else if self.aqm.is_empty() {
            (
                "aqm",
                "there is no AQM to run; add an [[aqm]] with kind = \"dbetared\", for example",
            )
        } else if self.traffic.is_empty() {
            (
                "traffic",
                "there is no traffic; add a [[traffic]] with flows = 10, for example",
            )
        } else {
            return Ok(());
        };
        Err(Fault::new(path, message))
    }
}

/// One `[[traffic]]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Traffic {
    pub name: Option<String>,
    pub kind: TrafficKind,
    pub flows: Option<u32>,
    pub start: Nanos,
    pub stop: Option<Nanos>,
    pub direction: Direction,
    pub rtt: Option<Nanos>,
    pub access_rate: Option<Rate>,
    pub ecn: bool,
    pub congestion: Option<String>,
    pub spread: Option<Nanos>,
    pub size: Option<Bytes>,
    pub every: Option<Nanos>,
    pub arrivals: Option<Arrivals>,
    pub rate: Option<Rate>,
    pub server: Option<String>,
    pub client: Option<String>,
    pub first_hop: Option<usize>,
    pub last_hop: Option<usize>,
}

/// Each change is a request to the router. A rate trace can go faster.
pub const SHORTEST_PERIOD: Nanos = Nanos::from_millis(10);

/// One `[[change]]`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TimedChange {
    pub at: Option<Nanos>,
    pub every: Option<Nanos>,
    pub set: Table,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum TrafficKind {
    #[default]
    Tcp,
    Short,
    Udp,
    Prague,
    Command,
}

impl TrafficKind {
    /// What a group of this kind is called if it has no `name`.
    pub fn default_name(self, index: usize) -> String {
        format!("{self} {}", index + 1)
    }
}

/// What makes the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Generator {
    Builtin,
    Iperf3,
}

/// The way that a group's data goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// From a sender to the receiver, through the queue that is measured.
    #[default]
    Forward,
    Reverse,
}

/// How short transfers are spaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Arrivals {
    Poisson,
    Periodic,
}
