//! A cap that several workers hold together.
//!
//! They share its clock. A worker books a stretch of that with one atomic step, and spreads the bytes
//! of this lease evenly until the stretch ends. The stretches never overlap, so the cap holds. What one
//! worker does not book is left to the others. Each books in proportion to its classes that wait.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::egress::shaper::Clock;
use crate::units::{Nanos, Rate};

/// The workers' leases together last for this long, or for so many full packets.
const ROUND: Nanos = Nanos::from_millis(2);
const ROUND_PACKETS: u64 = 16;

/// On a cache line of its own.
#[derive(Debug, Default)]
#[repr(align(64))]
pub(crate) struct SharedCap {
    booked_until: AtomicU64,
    /// The sum of the workers' claims.
    claims: AtomicU32,
}

#[derive(Debug)]
pub(super) struct Lease {
    shared: Arc<SharedCap>,
    pace: Clock,
    round: u64,
    claim: u32,
    /// The bytes that are left of it.
    left: i64,
}

impl Lease {
    pub fn new(shared: Arc<SharedCap>, rate: Rate, full_size: u32) -> Self {
        Self {
            shared,
            pace: Clock::at_rate(rate),
            round: (rate.bytes_in(ROUND).0).max(ROUND_PACKETS * u64::from(full_size)),
            claim: 0,
            left: 0,
        }
    }

    /// Takes bytes that `cap` has been charged for. If they use it up, it is renewed for so many
    /// waiting classes, and `cap` gets the new pace.
    #[inline]
    pub fn spend(&mut self, sent: u32, cap: &mut Clock, waiting: u32, now: Nanos) {
        self.left -= i64::from(sent);
        if self.left > 0 {
            return;
        }
        // The packet is paced as part of the new lease, though the old one has paid for some of it.
        let paid = u64::from(sent) - self.left.unsigned_abs();
        let claims = self.stake(waiting.max(1));
        let share = self.round * u64::from(self.claim) / u64::from(claims);
        let bytes = share.max(self.left.unsigned_abs() + 1) as u32;
        let end = |booked: u64| booked.max(now.0) + self.pace.time_of(bytes).0;
        let booked = (self.shared.booked_until).update(Relaxed, Relaxed, end);
        *cap = Clock::spreading(bytes + paid as u32, now..Nanos(end(booked)));
        cap.charge(sent);
        self.left += i64::from(bytes);
    }

    /// Changes this worker's claim, and gives the sum of all.
    pub fn stake(&mut self, claim: u32) -> u32 {
        let more = claim.wrapping_sub(std::mem::replace(&mut self.claim, claim));
        (self.shared.claims.fetch_add(more, Relaxed)).wrapping_add(more)
    }
}
