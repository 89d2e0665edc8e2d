//! The early marks of L4S (RFC 9331), which flow queueing and the dual queue share.

use crate::aqm::Probability;
use crate::units::{Nanos, Rate};

/// The ramp of RFC 9332, appendix A, and the step in its middle.
const RAMP_START: Nanos = Nanos::from_micros(800);
const RAMP_WIDTH: Nanos = Nanos::from_micros(400);
const STEP: Nanos = Nanos::from_millis(1);
/// A flow that answers marks keeps its waits under this many steps.
const STEPS_IN_CHECK: u64 = 4;

/// The waits at which L4S packets are marked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Threshold {
    /// What the link spends on a packet of full size.
    full_size: u32,
    /// The time of two such packets. A shorter wait is no sign of a queue.
    least: Nanos,
}

impl Threshold {
    pub fn new(rate: Rate, full_size: u32) -> Self {
        let bit_nanos = 2 * 8 * u64::from(full_size) * Nanos::from_secs(1).0;
        Self {
            full_size,
            least: Nanos(bit_nanos / rate.0.max(1)),
        }
    }

    /// A rate trace has moved to this rate.
    pub(super) fn follow(&mut self, rate: Rate) {
        *self = Self::new(rate, self.full_size);
    }

    /// The wait beyond which flow queueing marks. No flow can help waiting for a packet of each of
    /// the `others` that it takes turns with.
    #[inline]
    pub(super) fn step(self, others: u32) -> Nanos {
        STEP.max(Nanos(u64::from(others.max(2)) * self.least.0 / 2))
    }

    /// The share of packets with this wait that the dual queue marks.
    #[inline]
    pub(super) fn ramp(self, wait: Nanos) -> Probability {
        let climbed = (wait - RAMP_START.max(self.least)).min(RAMP_WIDTH);
        Probability(climbed.0 * Probability::ONE.0 / RAMP_WIDTH.0)
    }

    /// Whether the marks are holding a flow that waits so long. If not, it is the AQM's business.
    #[inline]
    pub(super) fn holds(self, wait: Nanos, others: u32) -> bool {
        wait.0 < self.step(others).0 + (STEPS_IN_CHECK - 1) * self.step(0).0
    }
}

/// What an adapter must leave out, or it would take the short L4S waits and the many L4S marks
/// for signs that its curve is too strict.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Unsteered {
    /// L4S packets that left with a wait that the marks held.
    pub packets: u64,
    /// L4S marks.
    pub marks: u64,
}
