//! A cap that several workers hold together.
//!
//! They share its clock, and each adds to that what it has sent, with one atomic step. The further the
//! clock is ahead of the time, the slower they all go, until together they just keep to the cap. Each
//! goes at a pace in proportion to its classes that wait, and what it leaves unused speeds the others up.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::egress::shaper::Clock;
use crate::units::{Nanos, Rate};

/// The clock of a cap that is in full use is this far ahead, or so many full packets for each worker.
const LEAD: Nanos = Nanos::from_millis(2);
const LEAD_PACKETS: u32 = 4;
/// A worker adds to the clock whenever it has sent for this long, so that they seldom meet there.
const STEP: Nanos = Nanos::from_micros(125);
/// The most that a worker goes below its share. One that is late finds the clock very far ahead.
const SLOWEST: u64 = 8;

/// On a cache line of its own.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct SharedCap {
    pub rate: Option<Rate>,
    used_until: AtomicU64,
    /// The sum of the workers' claims.
    claims: AtomicU32,
}

impl SharedCap {
    pub fn new(rate: Option<Rate>) -> Arc<Self> {
        Arc::new(Self {
            rate,
            ..Self::default()
        })
    }
}

/// One worker's hold on a [`SharedCap`].
#[derive(Debug)]
pub(super) struct Lease {
    shared: Arc<SharedCap>,
    pace: Clock,
    lead: Nanos,
    claim: u32,
    /// The bytes that have yet to be added to the clock, and how many make a step.
    untold: u32,
    step: u64,
}

impl Lease {
    /// `None` for a branch that has no cap.
    pub fn new(shared: &Arc<SharedCap>, workers: u32, full_size: u32) -> Option<Self> {
        let rate = shared.rate?;
        let pace = Clock::at_rate(rate);
        Some(Self {
            shared: Arc::clone(shared),
            pace,
            lead: LEAD.max(pace.time_of(LEAD_PACKETS * workers * full_size)),
            claim: 0,
            untold: 0,
            step: rate.bytes_in(STEP).0,
        })
    }

    /// Takes note of bytes that `cap` is about to be charged for, and sets its pace for so many
    /// waiting classes.
    #[inline]
    pub fn spend(&mut self, sent: u32, cap: &mut Clock, waiting: u32, now: Nanos) {
        self.untold += sent;
        if u64::from(self.untold) >= self.step {
            self.tell(cap, waiting.max(1), now);
        }
    }

    #[inline(never)]
    fn tell(&mut self, cap: &mut Clock, claim: u32, now: Nanos) {
        let taken = self.pace.time_of(std::mem::take(&mut self.untold));
        let add = |until: u64| until.max(now.0) + taken.0;
        let ahead = Nanos(self.shared.used_until.update(Relaxed, Relaxed, add)) - now;
        let ahead = u128::from(ahead.0.min(SLOWEST * self.lead.0));
        let own = u128::from(self.lead.0) * u128::from(claim);
        let all = ahead * u128::from(self.stake(claim));
        cap.slow_to(&self.pace, all, own);
    }

    /// Changes this worker's claim, and gives the sum of all.
    pub fn stake(&mut self, claim: u32) -> u32 {
        let more = claim.wrapping_sub(std::mem::replace(&mut self.claim, claim));
        (self.shared.claims.fetch_add(more, Relaxed)).wrapping_add(more)
    }
}

/// The cap outlives a change of classes.
impl Drop for Lease {
    fn drop(&mut self) {
        self.stake(0);
    }
}
