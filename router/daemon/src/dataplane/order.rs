//! What the control thread asks of a worker.
//!
//! An order carries all the memory that it needs, and comes back holding whatever it replaced, so
//! the worker neither allocates nor frees.

use std::sync::Arc;

use hdrhistogram::Histogram;
use strum::{EnumCount, EnumIter, IntoStaticStr};
use weir_core::egress::{Sample, Update};
use weir_core::units::Nanos;

use super::pacing::Stalls;
use super::spill::Spill;
pub use super::tap::{TraceQueue, Traced};
use super::usage::{MOST_PICKS, Pick};
use crate::sys::xsk::Progress;

pub enum Order {
    /// Swap in a port's new tables and settings.
    Update { port: usize, update: Box<Update> },
    /// Take note of a port's link and of its share of the pool.
    Terms { port: usize, terms: Admission },
    /// Give a port room beyond its share. It must hold no frame.
    Spill { port: usize, spill: Spill },
    /// Start or stop recording each packet.
    Trace(Option<Arc<TraceQueue>>),
    /// Add to this report.
    Report(Box<Report>),
    /// End the loop.
    Stop,
}

#[doc(hidden)]
pub use Admission as Terms;

/// Which frames a port's queue may be offered. By default, none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Admission {
    pub up: bool,
    pub mtu: u32,
    /// The most buffers that it may hold.
    pub share: usize,
}

/// Why the dataplane dropped a frame. A queue has its own reasons.
#[derive(Clone, Copy, Debug, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Loss {
    /// The port holds its whole share of the pool, and its spill is full too.
    NoFrames,
    LinkDown,
    /// Longer than the port's MTU, and it cannot be fragmented.
    TooBig,
    /// The worker that owns the port is behind.
    WorkerBusy,
    /// The driver took it and did not send it.
    Driver,
    /// It came in through this port while the worker was behind.
    ReceiveOverrun,
}

/// Counts for one port that add up across workers and rebuilds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub received: u64,
    pub losses: [u64; Loss::COUNT],
    /// The times that the kernel found no buffer to receive into.
    pub fill_ring_empty: u64,
    pub transmit_errors: u64,
}

impl Tally {
    #[inline]
    pub fn lose(&mut self, loss: Loss, frames: u64) {
        self.losses[loss as usize] += frames;
    }

    /// Frames that were meant for this port's queue and never reached it.
    pub fn refused(&self) -> u64 {
        let reasons = [
            Loss::NoFrames,
            Loss::LinkDown,
            Loss::TooBig,
            Loss::WorkerBusy,
        ];
        reasons.iter().map(|&loss| self.losses[loss as usize]).sum()
    }

    pub fn add(&mut self, other: Self) {
        self.received += other.received;
        self.fill_ring_empty += other.fill_ring_empty;
        self.transmit_errors += other.transmit_errors;
        for (total, more) in self.losses.iter_mut().zip(other.losses) {
            *total += more;
        }
    }
}

/// What the workers have to tell. It goes to each in turn.
#[derive(Default)]
pub struct Report {
    pub ports: Vec<PortReport>,
    /// By worker, since the start.
    pub stalls: Vec<Stalls>,
    /// Where the pool's buffers are now.
    pub buffers: Buffers,
}

impl Report {
    pub fn new(ports: usize, workers: usize) -> Box<Self> {
        let port = |_| PortReport {
            tally: Tally::default(),
            sending: Progress::default(),
            sample: Sample::default(),
            delays: delay_histogram(),
            dual_delays: [delay_histogram(), delay_histogram()],
            was_unattended: false,
            picks: Vec::with_capacity(MOST_PICKS),
        };
        Box::new(Self {
            ports: (0..ports).map(port).collect(),
            stalls: vec![Stalls::default(); workers],
            buffers: Buffers::default(),
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Buffers {
    pub free: usize,
    pub in_rings: usize,
    pub held: usize,
    /// Frames that wait outside the pool, and the bytes that have been used for such.
    pub spilled: usize,
    pub spill_bytes: usize,
}

pub struct PortReport {
    /// Since the start.
    pub tally: Tally,
    /// Since the sockets were last bound.
    pub(crate) sending: Progress,
    pub sample: Sample,
    /// Queue delays in nanoseconds, since the last report. The reader must empty it.
    pub delays: Histogram<u64>,
    /// The same for each queue of the dual queue.
    pub(crate) dual_delays: [Histogram<u64>; 2],
    /// Whether frames have gone past it or grown stale for want of a worker. The reader resets it.
    pub(crate) was_unattended: bool,
    /// The reader must empty it.
    pub(crate) picks: Vec<Pick>,
}

/// An empty histogram of delays, good to 1% from a microsecond to an hour.
pub fn delay_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 3_600_000_000_000, 2).expect("these bounds are valid")
}

/// Whether two delays are sure to fall in one bucket of that histogram.
///
/// The histogram keeps a value's top eight bits. So two delays that differ only in the bits below
/// those, which is what their XOR shows, are one value to it.
#[inline]
pub fn shares_bucket(one: Nanos, other: Nanos) -> bool {
    one.0 ^ other.0 <= one.0 >> 8
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_that_share_a_bucket_are_one_value_to_the_histogram() {
        let histogram = delay_histogram();
        let mut shared = 0;
        for one in (0..4000).chain((0..2000).map(|step| 5_000_000 + 997 * step)) {
            for other in [one + 1, one + one / 300, one + one / 100] {
                if shares_bucket(Nanos(one), Nanos(other)) {
                    assert!(histogram.equivalent(one, other), "{one} and {other}");
                    shared += u32::from(one != other);
                }
            }
        }
        assert!(shared > 2000, "{shared}");
    }
}
