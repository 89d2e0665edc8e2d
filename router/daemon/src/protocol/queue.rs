//! What any queue has: a name, and figures of its delay.

use serde::{Deserialize, Serialize};
use weir_core::egress::{DualQueue, Sample};

/// What a queue is called. Answers of different kinds are matched by it.
pub(crate) fn label(interface: &str, direction: Option<&str>) -> String {
    match direction {
        Some("ingress") => format!("{interface} ingress"),
        _ => interface.into(),
    }
}

/// One queue of a dual queue. Its packets count in the port's figures too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QueueStats {
    /// `l4s` or `classic`.
    pub name: String,
    /// Packets that were sorted into it.
    pub arrived_packets: u64,
    /// Packets that left it for the link.
    pub sent_packets: u64,
    /// Their IP bytes.
    pub sent_bytes: u64,
    /// Those of them that were marked.
    pub marks: u64,
    /// Packets that the AQM dropped.
    pub aqm_drops: u64,
    /// Those of them that were ECN-capable, which is a sign of overload.
    pub ecn_drops: u64,
    /// Packets that were dropped for lack of room.
    pub overflow_drops: u64,
    /// Packets in it.
    pub backlog_packets: u64,
    /// Their IP bytes.
    pub backlog_bytes: u64,
    /// The classic probability, or the one that is coupled to it, from 0 to 1.
    pub probability: f64,
    /// How long packets waited in it.
    pub queue_delay: DelayStats,
}

impl QueueStats {
    pub(crate) fn new(which: DualQueue, sample: &Sample, queue_delay: DelayStats) -> Option<Self> {
        let counts = sample.queue(which)?;
        Some(Self {
            name: which.to_string(),
            arrived_packets: counts.arrivals,
            sent_packets: counts.sent_packets,
            sent_bytes: counts.sent_bytes,
            marks: counts.marks,
            aqm_drops: counts.aqm_drops,
            ecn_drops: counts.ecn_drops,
            overflow_drops: counts.overflow_drops,
            backlog_packets: counts.backlog_packets.into(),
            backlog_bytes: counts.backlog_bytes,
            probability: sample.queue_probability(which)?,
            queue_delay,
        })
    }

    /// Packets dropped for any reason.
    pub fn dropped(&self) -> u64 {
        self.aqm_drops + self.overflow_drops
    }
}

/// The distribution of queue delay.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DelayStats {
    /// Since the router started.
    pub total: Percentiles,
    /// Over the last second or so.
    pub recent: Percentiles,
    /// The sum of every delay since the start; `total.count` is their number.
    pub sum_ms: f64,
    /// A cumulative histogram since the start, by rising bound.
    pub buckets: Vec<DelayBucket>,
}

/// A summary of some packets' delays. All zero if there were none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Percentiles {
    /// How many packets.
    pub count: u64,
    /// The mean.
    pub mean_ms: f64,
    /// The median.
    pub p50_ms: f64,
    /// The 90th percentile.
    pub p90_ms: f64,
    /// The 99th percentile.
    pub p99_ms: f64,
    /// The longest.
    pub max_ms: f64,
}

/// One step of a cumulative histogram.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DelayBucket {
    /// The upper bound.
    pub le_ms: f64,
    /// Packets that waited no longer than that.
    pub count: u64,
}
