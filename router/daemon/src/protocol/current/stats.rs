//! The answer to `stats`. Counters only grow, so any two readings give rates and means.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::classes::ClassStats;
use crate::protocol::{Change, DelayStats, QueueStats, label};

/// The whole router at one instant.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// weir's version.
    pub version: String,
    /// `router` or `bridge`.
    pub mode: String,
    /// When this reading was taken, since the router started.
    pub uptime_s: f64,
    /// In the order of the config. In host mode the arriving directions follow.
    pub ports: Vec<PortStats>,
    /// In the order of the config, and then the default class and the sites. None if the config has none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub classes: Vec<ClassStats>,
    /// One for each CPU in use.
    pub workers: Vec<WorkerStats>,
    /// Where the frames are.
    pub pool: PoolStats,
    /// How often the sockets were rebuilt because an interface changed.
    pub rebuilds: u64,
    /// Trace records that a reader was too slow for.
    pub trace_lost: u64,
}

impl Stats {
    /// The port with this [label](PortStats::label).
    pub fn port(&self, label: &str) -> Option<&PortStats> {
        self.ports.iter().find(|port| port.label() == label)
    }
}

/// One forwarding thread.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct WorkerStats {
    /// The CPU that it is pinned to.
    pub cpu: usize,
    /// How often it ran more than 1 ms late.
    pub stalls: u64,
    /// The worst of those.
    pub longest_stall_ms: f64,
}

/// The frame pool, in frames.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PoolStats {
    /// All of them.
    pub total: u64,
    /// Unused.
    pub free: u64,
    /// Lent to the kernel, to receive into or to send.
    pub in_rings: u64,
    /// In queues and delay lines.
    pub held: u64,
    /// The memory that they all take.
    pub memory_bytes: u64,
    /// About what the kernel takes besides, for the sockets.
    pub kernel_bytes: u64,
    /// Frames that wait in ordinary memory, beyond their ports' shares. They are not in `total`.
    pub spilled: u64,
    /// The memory that has been used for those, which is not given back.
    pub spill_bytes: u64,
}

/// One port. All but `received_packets`, `passed` and `fill_ring_empty` are about its egress.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PortStats {
    /// The interface's name.
    pub interface: String,
    /// In host mode, `egress` or `ingress`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    /// Whether the interface exists and has a carrier.
    pub up: bool,
    /// The code of each [`Warning`](super::Warning) that stands. A later router may have more codes.
    pub warnings: Vec<String>,
    /// `native` or `generic`, as really attached.
    pub xdp_mode: String,
    /// `zero-copy` or `copy`, as really bound.
    pub copy_mode: String,
    /// `whole` if super-packets are carried whole, and `off` if the kernel cuts them up first.
    #[serde(default)]
    pub offload: String,
    /// The shaper's rate now, in bits per second. None if the port is unshaped.
    pub rate_bps: Option<u64>,
    /// What an automatic rate has found.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auto: Option<AutoStats>,
    /// Packets that came in through this port.
    pub received_packets: u64,
    /// Packets that came in through this port and were left to the kernel, by reason.
    pub passed: BTreeMap<String, u64>,
    /// The times that the kernel found no buffer to receive into on this port.
    pub fill_ring_empty: u64,
    /// Attempts to send that the kernel refused.
    pub transmit_errors: u64,
    /// Packets offered to this port's queue.
    pub arrived_packets: u64,
    /// Packets sent.
    pub sent_packets: u64,
    /// IP bytes sent.
    pub sent_bytes: u64,
    /// Packets marked with ECN instead of dropped.
    pub marks: u64,
    /// Packets dropped, by reason.
    pub drops: BTreeMap<String, u64>,
    /// Packets that were `reordered`, `duplicated` or `corrupted`. Lost ones are among `drops`.
    pub impaired: BTreeMap<String, u64>,
    /// Packets in the queue.
    pub backlog_packets: u64,
    /// IP bytes in the queue.
    pub backlog_bytes: u64,
    /// Packets in the delay line.
    pub delayed_packets: u64,
    /// The integral of `backlog_packets` over time, in packet-seconds.
    pub backlog_integral: f64,
    /// The integral of its square.
    pub backlog_squared_integral: f64,
    /// How long packets waited in the queue.
    pub queue_delay: DelayStats,
    /// None if the port is unshaped.
    pub aqm: Option<AqmStats>,
    /// Each of the two queues under the scheduler `dual`. Otherwise there are none.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub queues: Vec<QueueStats>,
}

impl PortStats {
    /// Whether this is what arrives by a port, in host mode.
    pub fn is_ingress(&self) -> bool {
        self.direction.as_deref() == Some("ingress")
    }

    /// The interface's name, and for what arrives by it `wan0 ingress`.
    pub fn label(&self) -> String {
        label(&self.interface, self.direction.as_deref())
    }

    /// Packets dropped for any reason.
    pub fn dropped(&self) -> u64 {
        self.drops.values().sum()
    }

    /// What the port has done since a reading of `seconds` ago.
    pub fn since(&self, before: &Self, seconds: f64) -> Change {
        let gain = |counter: fn(&Self) -> u64| counter(self).saturating_sub(counter(before));
        let waited_ms = self.queue_delay.sum_ms - before.queue_delay.sum_ms;
        let packets = gain(|port| port.queue_delay.total.count);
        Change {
            throughput_mbit: gain(|port| port.sent_bytes) as f64 * 8e-6 / seconds,
            queue_packets: (self.backlog_integral - before.backlog_integral) / seconds,
            delay_ms: (packets > 0).then(|| waited_ms / packets as f64),
            drops: gain(Self::dropped),
            marks: gain(|port| port.marks),
        }
    }
}

/// The state of an automatic rate. Both directions of a line have the same delay and probes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AutoStats {
    /// Why the rate last changed.
    pub reason: String,
    /// How often it has changed, by reason.
    pub changes: BTreeMap<String, u64>,
    /// What the line last delivered while a queue stood in it.
    pub line_rate_bps: Option<u64>,
    /// What the line's queues add to a round trip, if that has been measured lately.
    pub line_delay_ms: Option<f64>,
    /// The addresses that probes go to.
    pub probed: Vec<String>,
    /// Probes sent.
    pub probes: u64,
}

impl AutoStats {
    /// Whether the line has never been seen to hold a queue.
    pub fn is_unmeasured(&self) -> bool {
        self.line_rate_bps.is_none()
    }
}

/// The state of a shaped port's queue discipline. What a kind does not have is None.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AqmStats {
    /// As in the config.
    pub kind: String,
    /// `fifo`, `fq` or `dual`.
    pub scheduler: String,
    /// The queue's limit, in packets of `packet_size` at the present rate.
    pub limit_packets: f64,
    /// The target, likewise.
    pub target_packets: Option<f64>,
    /// The target as a delay.
    pub target_ms: Option<f64>,
    /// The moving average of the queue.
    pub average_packets: Option<f64>,
    /// The probability of an early drop or mark now, from 0 to 1.
    pub drop_probability: Option<f64>,
    /// The top of the curve, as adapted.
    pub p_max: Option<f64>,
    /// Where the adapter has centred the curve.
    pub virtual_target_packets: Option<f64>,
    /// The average's weight per packet, as adapted.
    pub weight: Option<f64>,
    /// The number of flows, as estimated from the traffic.
    pub estimated_flows: Option<f64>,
    /// The round trip without this queue, likewise.
    pub estimated_rtt_ms: Option<f64>,
}
