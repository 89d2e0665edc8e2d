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
    /// A circuit's name for people.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    /// A circuit's round trip, from weir to its devices and back, as last measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rtt_ms: Option<f64>,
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
    /// Packets dropped or lost in each second of that time.
    pub drops_per_s: f64,
}

/// What classes are sorted by. But for the name, the highest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum ClassOrder {
    /// Both directions together, lately
    Rate,
    /// The same since the start
    Bytes,
    /// The longer of the two directions' waits, lately
    Delay,
    /// Drops a second, lately
    Drops,
    /// The round trip
    Rtt,
    /// The name
    Name,
}

/// Which classes to list.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, clap::Args)]
#[serde(default)]
pub struct ClassQuery {
    /// Put the highest first [default: the order of the files]
    #[arg(long, value_name = "FIGURE")]
    pub sort: Option<ClassOrder>,
    /// Only those with this text in their name, or the circuit with this address
    #[arg(long, value_name = "TEXT")]
    pub filter: Option<String>,
    /// Only those right below this class or site
    #[arg(long, value_name = "NAME")]
    pub parent: Option<String>,
    /// Only subscribers' circuits
    #[arg(long)]
    pub circuits: bool,
    /// Leave out the first so many
    #[arg(long, value_name = "N", default_value_t = 0, hide_default_value = true)]
    pub offset: usize,
    /// List at most so many [default: 100, or all with --json]
    #[arg(long, value_name = "N")]
    pub limit: Option<usize>,
}

/// The answer to a [`ClassQuery`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClassPage {
    /// Those of the page.
    pub classes: Vec<ClassStats>,
    /// How many there are on all pages.
    pub total: usize,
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
