//! The socket's messages as they were released. `docs/socket.md` says what each field means.
#![allow(deprecated)]

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::protocol::current::{self, read_changes, write_changes};
use crate::protocol::{CapturedFrame, Change, DelayStats, Flows, QueueStats, label};

/// Turns a message into its like of another release, as crossing the socket would.
pub(super) fn recast<T: DeserializeOwned>(message: &impl Serialize) -> serde_json::Result<T> {
    serde_json::from_value(serde_json::to_value(message)?)
}

/// What a client asks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub enum Request {
    Stats,
    Show,
    Set {
        port: String,
        #[serde(serialize_with = "write_changes", deserialize_with = "read_changes")]
        changes: Vec<(String, String)>,
    },
    Reload,
    Curve {
        port: String,
    },
    Flows,
    Trace,
    Capture {
        #[serde(default)]
        snap_length: Option<NonZeroU32>,
    },
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        recast(&current::Request::parse(line)?).map_err(|error| format!("bad request: {error}"))
    }
}

/// What the router answers: an object with a single field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub enum Response {
    Ok { warnings: Vec<String> },
    Error(String),
    Stats(Box<Stats>),
    Config(String),
    Curve(Vec<(f64, f64)>),
    Flows(Flows),
}

/// One packet, as it left a queue or was dropped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct TraceRecord {
    pub time_ns: u64,
    pub port: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    pub flow: String,
    pub size: u32,
    pub backlog: u64,
    pub delay_ns: u64,
    pub verdict: String,
    pub lost: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frame: Option<CapturedFrame>,
}

/// The whole router at one instant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct Stats {
    pub version: String,
    pub mode: String,
    pub uptime_s: f64,
    pub ports: Vec<PortStats>,
    pub workers: Vec<WorkerStats>,
    pub pool: PoolStats,
    pub rebuilds: u64,
    pub trace_lost: u64,
}

impl Stats {
    pub fn port(&self, label: &str) -> Option<&PortStats> {
        self.ports.iter().find(|port| port.label() == label)
    }
}

/// One forwarding thread.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct WorkerStats {
    pub cpu: usize,
    pub stalls: u64,
    pub longest_stall_ms: f64,
}

/// The frame pool, in frames.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct PoolStats {
    pub total: u64,
    pub free: u64,
    pub in_rings: u64,
    pub held: u64,
    pub memory_bytes: u64,
    pub kernel_bytes: u64,
    pub spilled: u64,
    pub spill_bytes: u64,
}

/// One port. All but `received_packets`, `passed` and `fill_ring_empty` are about its egress.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct PortStats {
    pub interface: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    pub up: bool,
    pub xdp_mode: String,
    pub copy_mode: String,
    #[serde(default)]
    pub offload: String,
    pub rate_bps: Option<u64>,
    pub received_packets: u64,
    pub passed: BTreeMap<String, u64>,
    pub fill_ring_empty: u64,
    pub transmit_errors: u64,
    pub arrived_packets: u64,
    pub sent_packets: u64,
    pub sent_bytes: u64,
    pub marks: u64,
    pub drops: BTreeMap<String, u64>,
    pub impaired: BTreeMap<String, u64>,
    pub backlog_packets: u64,
    pub backlog_bytes: u64,
    pub delayed_packets: u64,
    pub backlog_integral: f64,
    pub backlog_squared_integral: f64,
    pub queue_delay: DelayStats,
    pub aqm: Option<AqmStats>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub queues: Vec<QueueStats>,
}

impl PortStats {
    pub fn is_ingress(&self) -> bool {
        self.direction.as_deref() == Some("ingress")
    }
    pub fn label(&self) -> String {
        label(&self.interface, self.direction.as_deref())
    }
    pub fn dropped(&self) -> u64 {
        self.drops.values().sum()
    }
}

/// The state of a shaped port's queue discipline. What a kind does not have is None.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[deprecated = "it gains no new fields or requests; use the JSON of the control socket"]
pub struct AqmStats {
    pub kind: String,
    pub scheduler: String,
    pub limit_packets: f64,
    pub target_packets: Option<f64>,
    pub target_ms: Option<f64>,
    pub average_packets: Option<f64>,
    pub drop_probability: Option<f64>,
    pub p_max: Option<f64>,
    pub virtual_target_packets: Option<f64>,
    pub weight: Option<f64>,
    pub estimated_flows: Option<f64>,
    pub estimated_rtt_ms: Option<f64>,
}

impl Change {
    /// The readings were taken `seconds` apart.
    #[deprecated = "it takes the deprecated `PortStats`"]
    pub fn between(before: &PortStats, now: &PortStats, seconds: f64) -> Self {
        let counters = |port: &PortStats| current::PortStats {
            sent_bytes: port.sent_bytes,
            marks: port.marks,
            drops: port.drops.clone(),
            backlog_integral: port.backlog_integral,
            queue_delay: port.queue_delay.clone(),
            ..Default::default()
        };
        counters(now).since(&counters(before), seconds)
    }
}
