//! How much of the link a flow has lately had, beside the others.
//!
//! Round robin is fair only among flows that have frames waiting. At a short target most have
//! none, and equal drops would then favour the short round trips, as in a single queue.

use crate::units::Nanos;

/// A flow's bytes are forgotten over 2 to this power nanoseconds, about a quarter of a second.
const MEMORY_BITS: u32 = 28;
/// The usual usage is a mean over about 2 to this power bytes sent.
const MEAN_BITS: u32 = 16;
const RATIO_BITS: u32 = 8;
const EVEN: u64 = 1 << RATIO_BITS;

/// The bytes that one flow has lately sent.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usage {
    bytes: u64,
    at: Nanos,
}

impl Usage {
    /// Forgets what is old at `now`.
    #[inline]
    pub fn age(&mut self, now: Nanos) {
        let passed = (now - std::mem::replace(&mut self.at, now)).0;
        // A terabit a second leaves under 2³⁵ bytes here, so the product fits.
        self.bytes -= (self.bytes * passed.min(1 << MEMORY_BITS)) >> MEMORY_BITS;
    }
}

/// The usage of the flow that a typical byte belongs to.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Usual(u64);

impl Usual {
    /// Counts a frame that was sent.
    #[inline]
    pub fn add(&mut self, usage: &mut Usage, size: u32) {
        usage.bytes += u64::from(size);
        let gap = usage.bytes.cast_signed() - self.0.cast_signed();
        let weight = i64::from(size.min(1 << MEAN_BITS));
        self.0 = self.0.saturating_add_signed((gap * weight) >> MEAN_BITS);
    }

    /// A frame's wait times the square of its flow's usage over the usual, with that frame counted.
    /// The ratio is at most 2, and at most 1 for a flow that keeps no other waiting.
    #[inline]
    pub fn weigh(self, wait: Nanos, usage: Usage, size: u32, is_alone: bool) -> Nanos {
        let ratio = ((usage.bytes + u64::from(size)) << RATIO_BITS) / self.0.max(1);
        let ratio = ratio.min(if is_alone { EVEN } else { 2 * EVEN });
        Nanos(wait.0.saturating_mul(ratio * ratio) >> (2 * RATIO_BITS))
    }
}
