//! What a user may say about a port, and what it comes to once the defaults are filled in.

mod resolve;
mod trace;

use std::fmt;
use std::sync::Arc;

use strum::{Display, EnumIter, EnumString, IntoStaticStr, VariantNames};

pub use crate::kinds::Kind;
use crate::units::{Bytes, Nanos, QueueSize, Rate};
pub(crate) use resolve::Blueprint;
pub use trace::{RateTrace, TraceError};

/// One egress port. Start from [`PortSettings::default`]; whatever stays `None` gets its default.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PortSettings {
    /// The shaper's rate. With neither this nor a trace, the port is unshaped.
    pub rate: Option<Rate>,
    /// A rate that varies. It takes the place of `rate`.
    pub rate_trace: Option<Arc<RateTrace>>,
    /// The framing that the shaper charges for.
    pub link: Option<LinkType>,
    /// Bytes charged on top of each IP packet. It takes the place of the `link`'s own figure.
    pub overhead: Option<u32>,
    /// The most that the queue holds.
    pub limit: Option<QueueSize>,
    /// A constant delay after the shaper.
    pub delay: Option<Nanos>,
    /// The order in which packets leave.
    pub scheduler: Option<Scheduler>,
    /// The largest IP packet, in bytes.
    pub mtu: u32,
    /// The queue management.
    pub aqm: AqmSettings,
}

impl Default for PortSettings {
    fn default() -> Self {
        Self {
            rate: None,
            rate_trace: None,
            link: None,
            overhead: None,
            limit: None,
            delay: None,
            scheduler: None,
            mtu: 1500,
            aqm: AqmSettings::default(),
        }
    }
}

/// A port's queue management. [`Kind::keys`] says which fields each kind takes.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct AqmSettings {
    /// The algorithm.
    pub kind: Option<Kind>,
    /// The queue to aim for.
    pub target: Option<QueueSize>,
    /// The average below which nothing is dropped.
    pub q_min: Option<QueueSize>,
    /// The average at which the curve ends.
    pub q_max: Option<QueueSize>,
    /// The curve's height, or where an adapter starts it.
    pub p_max: Option<f64>,
    /// The average's weight, per packet.
    pub weight: Option<f64>,
    /// The beta curve's spread, as a share of the widest possible.
    pub theta: Option<f64>,
    /// The beta curve's shape α, in place of `theta`.
    pub alpha: Option<f64>,
    /// The beta curve's shape β, in place of `theta`.
    pub beta: Option<f64>,
    /// The user's own curve: positions from `q_min` (0) to `q_max` (1), each with its probability.
    pub points: Option<Vec<(f64, f64)>>,
    /// The time between an adapter's steps or PIE's updates, or CoDel's interval.
    pub interval: Option<Nanos>,
    /// The adapter's step size while the average is below the target.
    pub gain_below: Option<f64>,
    /// The adapter's step size while the average is above the target.
    pub gain_above: Option<f64>,
    /// The number of TCP flows; estimated if left out.
    pub flows: Option<u32>,
    /// The base round trip; estimated if left out.
    pub rtt: Option<Nanos>,
    /// How drops are spread.
    pub spacing: Option<Spacing>,
    /// How the backlog is counted.
    pub unit: Option<Unit>,
    /// Whether the adapter rests while the link is not congested.
    pub idle_hold: Option<bool>,
    /// The IP bytes that count as one packet.
    pub packet_size: Option<u32>,
    /// Whether to mark ECN-capable packets rather than drop them.
    pub ecn: Option<bool>,
    /// Makes the random drops repeatable.
    pub seed: Option<u64>,
}

/// The order in which packets leave the queue.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr, VariantNames,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Scheduler {
    /// In order of arrival.
    Fifo,
    /// Each flow in turn, and sparse flows first (RFC 8290).
    Fq,
}

/// The framing of a real link.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr, VariantNames,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum LinkType {
    /// Ethernet with its preamble and gap: 38 bytes more, and at least 84.
    Ethernet,
    /// A cable modem, which counts the Ethernet frame: 18 bytes more, and at least 64.
    Docsis,
    /// PPPoE over VDSL2: 30 bytes more, and 65 bytes for every 64.
    PppoePtm,
    /// PPPoE over ADSL with LLC/SNAP: 40 bytes more, and a 53-byte cell for every 48 begun.
    PppoeAtm,
}

/// How a drop probability p becomes drops. `count` is the number of arrivals since the last.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr, VariantNames,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Spacing {
    /// Each packet with probability p.
    Independent,
    /// With p/(1 − count·p), which drops about 2p.
    Uniform,
    /// As `Uniform` after a pause of 1/p packets, which drops about 2p/3.
    Wait,
}

/// How the RED family counts the backlog.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Display, EnumIter, EnumString, IntoStaticStr, VariantNames,
)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Unit {
    /// Bytes divided by `packet_size`.
    Bytes,
    /// Packets, whatever their size.
    Packets,
}

/// The most that a queue holds, not counting the packet being sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// So many packets.
    Packets(u32),
    /// So many IP bytes.
    Bytes(Bytes),
}

/// Settings that have been checked, and what follows from them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Resolved {
    /// The settings with every default filled in. They resolve to themselves.
    ///
    /// Apply later changes to the original settings, so that derived values follow.
    pub settings: PortSettings,
    /// One sentence for each thing that is legal but may surprise.
    pub warnings: Vec<String>,
    /// The queue's limit. On an unshaped port it bounds what waits for the device.
    pub limit: Limit,
    /// The highest rate that the shaper reaches; `None` on an unshaped port.
    pub peak_rate: Option<Rate>,
    /// What is left of the rate, or of a trace's mean, for IP packets of `packet_size` once their
    /// framing is charged; `None` on an unshaped port.
    pub ip_rate: Option<Rate>,
    /// The delay after the shaper.
    pub delay: Nanos,
}

/// A setting that is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{key} = {value} is refused; expected {accepted}")]
#[non_exhaustive]
pub struct SettingsError {
    /// The key as `weir set` spells it, such as `limit` or `aqm.theta`.
    pub key: &'static str,
    /// The value at fault.
    pub value: String,
    /// What would be accepted.
    pub accepted: String,
}

impl SettingsError {
    pub(crate) fn new(
        key: &'static str,
        value: impl fmt::Display,
        accepted: impl Into<String>,
    ) -> Self {
        Self {
            key,
            value: value.to_string(),
            accepted: accepted.into(),
        }
    }
}
