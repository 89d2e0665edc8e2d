//! What releases made public and weir itself no longer uses.

use crate::egress::{Egress, Gatherer};
use crate::units::Nanos;

// No frame is ever pinned, so it does not matter whether one may move.
impl<F> Unpin for Egress<F> {}

impl<F> Egress<F> {
    /// Whether a caller that sleeps no longer than this `time` need not wake for arrivals.
    #[deprecated = "set `bunch`, and sleep for as long"]
    pub fn gathers_within(&self, time: Nanos) -> bool {
        self.lead() > Nanos::ZERO && time <= self.lead()
    }
}

impl<F> Gatherer<F> {
    /// When to send what it has, which is now: the segments of a bunch leave the port together.
    #[deprecated = "send what is gathered after each `Egress::advance`"]
    pub fn due(&mut self, now: Nanos, _deadline: Nanos) -> Nanos {
        now
    }
}
