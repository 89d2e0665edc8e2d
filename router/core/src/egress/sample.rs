//! What a port has done so far, and what became of each packet.

use strum::{Display, EnumCount, EnumIter, IntoStaticStr};

use super::estimate::Traffic;
use crate::aqm::{Probability, Scale, red};
use crate::units::{Nanos, Rate};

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
}

/// The queue's length, and its history as integrals over time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backlog {
    pub packets: u32,
    pub bytes: u64,
    pub integral: u128,
    pub squared_integral: u128,
    pub until: Nanos,
}

impl Backlog {
    pub fn empty(now: Nanos) -> Self {
        Self {
            packets: 0,
            bytes: 0,
            integral: 0,
            squared_integral: 0,
            until: now,
        }
    }

    /// Brings the integrals up to `now`. Call it before the length changes.
    #[inline]
    pub fn age(&mut self, now: Nanos) {
        if now > self.until {
            // Ten million packets would have to stand still for half an hour to wrap this.
            let area = (now.0 - self.until.0).wrapping_mul(self.packets.into());
            self.integral += u128::from(area);
            self.squared_integral += u128::from(area) * u128::from(self.packets);
            self.until = now;
        }
    }

    #[inline]
    pub fn add(&mut self, size: u32, now: Nanos) {
        self.age(now);
        self.packets += 1;
        self.bytes += u64::from(size);
    }

    #[inline]
    pub fn remove(&mut self, size: u32, now: Nanos) {
        self.age(now);
        self.packets -= 1;
        self.bytes -= u64::from(size);
    }
}

/// A running total of queue delays. It wraps, so only differences mean anything.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Waits {
    total: u64,
    count: u64,
}

impl Waits {
    /// `count` is the weight of what is added, and `total` the sum of its weighted waits.
    #[inline]
    pub fn add(&mut self, count: u32, total: Nanos) {
        self.total = self.total.wrapping_add(total.0);
        self.count += u64::from(count);
    }

    pub fn mean_since(&self, earlier: &Self) -> Nanos {
        let count = self.count.wrapping_sub(earlier.count).max(1);
        Nanos(self.total.wrapping_sub(earlier.total) / count)
    }
}

/// A port at one moment. Every count runs from the port's start.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Sample {
    /// When it was taken.
    pub time: Nanos,
    /// Frames offered: those sent, dropped, queued and in the delay line.
    pub arrivals: u64,
    /// Frames sent.
    pub sent_packets: u64,
    /// Their IP bytes.
    pub sent_bytes: u64,
    /// Packets that the AQM marked in place of dropping them.
    pub marks: u64,
    /// Packets in the queue.
    pub backlog_packets: u32,
    /// Their IP bytes.
    pub backlog_bytes: u64,
    /// Frames that have left the queue and not yet been sent.
    pub in_delay_line: u32,
    /// The integral of `backlog_packets` over nanoseconds.
    pub backlog_integral: u128,
    /// The integral of its square.
    pub backlog_squared_integral: u128,
    /// The time for which the link had nothing to send.
    pub idle: Nanos,
    /// The rate now; `None` on an unshaped port.
    pub rate: Option<Rate>,
    pub(crate) started: Nanos,
    pub(crate) dropped: [u64; DropReason::COUNT],
    pub(crate) red: Option<red::State>,
    pub(crate) probability: Option<Probability>,
    pub(crate) scale: Option<Scale>,
    /// The waits of all packets but those of sparse flows.
    pub(crate) bulk: Waits,
    pub(crate) traffic: Traffic,
}

impl Sample {
    pub(crate) fn at_start(started: Nanos) -> Self {
        Self {
            time: started,
            started,
            ..Self::default()
        }
    }

    /// Frames dropped for one reason.
    pub fn drops(&self, reason: DropReason) -> u64 {
        self.dropped[reason as usize]
    }

    /// Frames dropped for any reason.
    pub fn total_drops(&self) -> u64 {
        self.dropped.iter().sum()
    }

    /// The RED family's moving average in packets, decayed to the sample's time.
    pub fn average(&self) -> Option<f64> {
        self.red.map(red::State::average)
    }

    /// The drop probability before any spacing. CoDel has none, nor has PIE with flow queueing.
    pub fn drop_probability(&self) -> Option<f64> {
        self.probability.map(Probability::as_f64)
    }
}
