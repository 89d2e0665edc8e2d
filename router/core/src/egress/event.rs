//! What became of a packet.

use strum::{Display, EnumCount, EnumIter, IntoStaticStr};

use super::dual_counts::DualQueue;
use crate::units::Nanos;

/// Why a frame was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum DropReason {
    /// The AQM chose it.
    Aqm,
    /// The queue was at its limit.
    QueueFull,
    /// The queue and the delay line together held as many frames as the port has room for.
    NoRoom,
    /// The port gave back everything it held.
    Reset,
    /// The line lost it, as `loss` or a trace asked.
    Loss,
    /// It was an acknowledgement that a later one made redundant, under `ack_filter`.
    AckFilter,
}

/// What became of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It left the queue as it came.
    Sent,
    /// It left the queue with a congestion mark from this AQM.
    Marked,
    /// It was dropped.
    Dropped(DropReason),
}

/// A packet leaving the queue, or being dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// When, by the link's clock. The delay line comes after.
    pub time: Nanos,
    /// Its IP bytes.
    pub size: u32,
    /// The other packets in the queue.
    pub backlog: u32,
    /// How long it was in the queue.
    pub delay: Nanos,
    /// What became of it.
    pub verdict: Verdict,
    /// The queue that it went to the link from, under `scheduler = "dual"`.
    pub queue: Option<DualQueue>,
}
