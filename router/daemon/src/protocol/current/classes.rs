//! What each class has done, and where a packet would go.

use serde::{Deserialize, Serialize};

/// One class, over all the ports that it acts on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClassStats {
    /// As in the config, or `default`.
    pub name: String,
    /// The class above it.
    pub parent: Option<String>,
    /// Its packets to the end that it matches.
    pub to: ClassWayStats,
    /// Those from that end.
    pub from: ClassWayStats,
}

impl ClassStats {
    /// Each direction with its name.
    pub fn ways(&self) -> [(&'static str, &ClassWayStats); 2] {
        [("to", &self.to), ("from", &self.from)]
    }
}

/// One direction of a class, with the classes below it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClassWayStats {
    /// Packets sent.
    pub sent_packets: u64,
    /// IP bytes sent.
    pub sent_bytes: u64,
    /// Packets dropped or lost.
    pub drops: u64,
    /// Packets marked.
    pub marks: u64,
    /// The sum of the sent packets' waits in the queue.
    pub delay_sum_ms: f64,
    /// Packets in the queue.
    pub backlog_packets: u64,
    /// IP bits a second, over the last half second to one.
    pub rate_bps: f64,
    /// The mean wait over that time.
    pub delay_ms: f64,
}

/// The classes that one port would give a packet, each with `to` or `from`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Placing {
    /// `wan0`, or `wan0 ingress`.
    pub port: String,
    /// The one that it is queued in.
    pub queued: (String, String),
    /// The one that impairs it.
    pub impaired: Option<(String, String)>,
}
