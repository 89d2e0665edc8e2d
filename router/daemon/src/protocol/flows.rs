//! Who is using each queue.

use serde::{Deserialize, Serialize};

/// The heaviest users of every queue, over the last second or two.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Flows {
    /// The time that the figures cover. It is near 0 in the first answer, which starts the count.
    pub window_s: f64,
    /// The share of the packets that were counted. The rates make up for the rest.
    pub counted: f64,
    /// One for each queue that has carried anything in that time.
    pub ports: Vec<PortFlows>,
    /// The hosts that have used most since the start.
    #[doc(hidden)]
    #[serde(default)]
    pub totals: Vec<HostTotal>,
    /// With subscribers, the same of the addresses on their side that no circuit has.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unknown: Vec<HostTotal>,
}

/// What one host has used since the start, as estimated from some of the packets.
#[doc(hidden)]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HostTotal {
    /// Its address, behind the NAT if there is one.
    pub name: String,
    /// In host mode, the port that it is on this machine's side of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub interface: Option<String>,
    /// IP bytes.
    pub sent_bytes: u64,
    /// IP bytes.
    pub received_bytes: u64,
}

/// The heaviest users of one queue, heaviest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortFlows {
    /// The port's interface.
    pub interface: String,
    /// In host mode, `egress` or `ingress`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    /// The hosts that send.
    pub sources: Vec<Usage>,
    /// The hosts that receive.
    pub destinations: Vec<Usage>,
    /// The flows.
    pub flows: Vec<Usage>,
}

impl PortFlows {
    /// `wan0`, or `wan0 ingress`.
    pub fn label(&self) -> String {
        super::queue::label(&self.interface, self.direction.as_deref())
    }
}

/// What a host or a flow has had of a queue.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// A host's address, or a flow as a trace spells it.
    pub name: String,
    /// For a flow that this machine translates, the host behind the NAT.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inside: Option<String>,
    /// IP bits sent, in each second.
    pub rate_bps: f64,
    /// The mean time in the queue of the packets that were sent.
    pub delay_ms: f64,
    /// Packets dropped in each second, for any reason.
    pub drops_per_s: f64,
    /// Packets marked in each second.
    pub marks_per_s: f64,
}
