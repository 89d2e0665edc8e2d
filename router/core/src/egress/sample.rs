//! What a port has done so far.

use strum::EnumCount;

use super::backlog::Waits;
use super::dual_counts::{DualQueue, QueueCounts};
use super::estimate::Traffic;
use super::event::DropReason;
use super::l4s::Unsteered;
use super::line::Impaired;
use super::queue::Queue;
use crate::aqm::{Probability, QueueView, Reading, Scale};
use crate::units::{Nanos, Rate};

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
    /// Packets that the line reordered, copied or corrupted.
    pub impaired: Impaired,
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
    pub(crate) aqm: Reading,
    /// The waits of all packets but those of sparse flows.
    pub(crate) bulk: Waits,
    pub(crate) unsteered: Unsteered,
    pub(crate) dual: Option<[QueueCounts; 2]>,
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

    /// Adds the counts of another worker's part of the same port. The AQM's state stays this one's.
    #[doc(hidden)]
    pub fn add(&mut self, other: &Self) {
        macro_rules! add {
            ($($($field:ident).+),*) => { $(self.$($field).+ += other.$($field).+;)* };
        }
        add!(
            arrivals,
            sent_packets,
            sent_bytes,
            marks,
            backlog_packets,
            backlog_bytes
        );
        add!(in_delay_line, backlog_integral, backlog_squared_integral);
        add!(impaired.reordered, impaired.duplicated, impaired.corrupted);
        for (total, more) in self.dropped.iter_mut().zip(other.dropped) {
            *total += more;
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

    /// One of the two queues, while the scheduler is `dual`.
    pub fn queue(&self, which: DualQueue) -> Option<QueueCounts> {
        self.dual.map(|both| both[which as usize])
    }

    /// The share of that queue's packets that the AQM now signals. The L4S queue also marks by
    /// each packet's own wait.
    pub fn queue_probability(&self, which: DualQueue) -> Option<f64> {
        let classic = self.dual.and(self.aqm.probability)?;
        Some(match which {
            DualQueue::L4s => self.aqm.lasting.unwrap_or(classic).coupled().as_f64(),
            DualQueue::Classic => classic.as_f64(),
        })
    }

    /// The RED family's moving average in packets, decayed to the sample's time.
    pub fn average(&self) -> Option<f64> {
        self.aqm.average.map(Scale::packets)
    }

    /// The drop probability before any spacing. CoDel has none, nor has PIE with flow queueing.
    pub fn drop_probability(&self) -> Option<f64> {
        self.aqm.probability.map(Probability::as_f64)
    }
}

impl<F> Queue<F> {
    /// Its own part of a sample. The backlog is as it was `until` then, and the link has been
    /// `idle` for so long.
    pub(super) fn sample(&self, view: QueueView, until: Nanos, idle: Nanos) -> Sample {
        let (rule, mut memory, mut backlog) = (&self.settings.rule, self.memory, self.backlog);
        backlog.age(until);
        rule.on_idle(&mut memory, idle);
        Sample {
            time: view.now,
            arrivals: self.dropped.iter().sum::<u64>() + u64::from(backlog.packets),
            marks: self.marks,
            backlog_packets: backlog.packets,
            backlog_bytes: backlog.bytes,
            backlog_integral: backlog.integral,
            backlog_squared_integral: backlog.squared_integral,
            dropped: self.dropped,
            aqm: rule.read(&mut memory, view),
            bulk: self.bulk,
            unsteered: self.unsteered,
            traffic: self.classifier.traffic(view.now),
            ..Sample::default()
        }
    }
}
