//! The link's clock: when it will have finished what it has been given.

use std::sync::Arc;

use crate::settings::RateTrace;
use crate::units::{Nanos, Rate};

/// The most time that the link makes up for after its caller was late.
const MOST_CATCH_UP: Nanos = Nanos::from_millis(100);
/// A byte at one bit per second, in nanoseconds.
const BYTE_NANOS: u128 = 8_000_000_000;

#[derive(Clone, Debug)]
pub(crate) enum Pace {
    Unshaped,
    Constant(Rate),
    Trace(Arc<RateTrace>),
}

impl Pace {
    pub fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Unshaped, Self::Unshaped) => true,
            (Self::Constant(one), Self::Constant(other)) => one == other,
            (Self::Trace(one), Self::Trace(other)) => Arc::ptr_eq(one, other),
            _ => false,
        }
    }
}

/// Times are kept with 64 bits of fraction. So remainders add up, there is no division for a
/// packet, and rounding gains less than a nanosecond in 2⁶⁴ bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    free_at: u128,
    per_byte: u128,
}

impl Clock {
    /// When the next packet may leave.
    #[inline]
    pub fn free_at(&self) -> Nanos {
        Nanos((self.free_at >> 64) as u64)
    }

    /// Spends the time of so many bytes.
    #[inline]
    pub fn charge(&mut self, bytes: u32) {
        // A byte takes under 2⁹⁷ units even at one bit per second, so the product fits.
        self.free_at += u128::from(bytes) * self.per_byte;
    }
}

#[derive(Debug)]
pub(super) struct Shaper {
    /// Whoever charges it must then call [`Shaper::cross`], if it has run past a change.
    pub clock: Clock,
    rate: Rate,
    /// When a trace's rate next changes.
    rate_until: Nanos,
    trace_began: Nanos,
    /// How far the clock of an empty link may stay behind, to make up for a late caller.
    credit: Nanos,
    idle: Nanos,
}

impl Shaper {
    pub fn new(pace: &Pace, now: Nanos) -> Self {
        let mut shaper = Self {
            clock: Clock {
                free_at: fixed(now),
                per_byte: 0,
            },
            rate: Rate(0),
            rate_until: Nanos::MAX,
            trace_began: now,
            credit: Nanos::ZERO,
            idle: Nanos::ZERO,
        };
        shaper.change_pace(pace, 0, now);
        shaper
    }

    /// When the next packet may leave.
    #[inline]
    pub fn free_at(&self) -> Nanos {
        self.clock.free_at()
    }

    /// The packet in progress then delays the next by no more than `full_size` bytes at the new pace.
    pub fn change_pace(&mut self, pace: &Pace, full_size: u32, now: Nanos) {
        self.trace_began = now;
        self.credit = Nanos::ZERO;
        self.rate_until = Nanos::MAX;
        match pace {
            Pace::Unshaped => self.set_rate(Rate(0)),
            Pace::Constant(rate) => self.set_rate(*rate),
            Pace::Trace(trace) => {
                // Makes the next packet look up its place in the trace.
                self.rate_until = Nanos::ZERO;
                self.set_rate(trace.peak());
            }
        }
        self.idle += now - self.free_at();
        let latest = fixed(now) + u128::from(full_size) * self.clock.per_byte;
        self.clock.free_at = self.clock.free_at.clamp(fixed(now), latest);
    }

    /// The last moment up to `now` at which the present rate holds.
    #[inline]
    pub fn steady_until(&self, now: Nanos) -> Nanos {
        now.min(self.rate_until - Nanos(1))
    }

    /// Whether the clock has run past a change in the trace.
    #[inline]
    pub fn is_past_change(&self) -> bool {
        self.free_at() >= self.rate_until
    }

    /// Sends what the last packet had left at the change at the rates that come after it.
    pub fn cross(&mut self, trace: &RateTrace) {
        let beyond = self.free_at() - self.rate_until;
        let owed = u128::from(beyond.0) * u128::from(self.rate.0);
        self.seek(trace, self.rate_until, owed);
    }

    /// Takes up the trace's rate after the clock has jumped, and skips a stretch of no rate.
    pub fn rejoin(&mut self, trace: &RateTrace) {
        self.seek(trace, self.free_at(), 0);
    }

    fn seek(&mut self, trace: &RateTrace, from: Nanos, nanobits: u128) {
        let done = trace.finish(from - self.trace_began, nanobits);
        let (rate, until) = trace.stretch_at(done);
        self.clock.free_at = fixed(self.trace_began + done);
        self.rate_until = self.trace_began + until;
        self.set_rate(rate);
    }

    /// The time within the trace.
    pub fn played(&self, now: Nanos) -> Nanos {
        now - self.trace_began
    }

    /// Gives up whatever the link is behind by beyond the most that it makes up for.
    #[inline]
    pub fn bound_lag(&mut self, now: Nanos) -> bool {
        let too_late = now - self.free_at() > MOST_CATCH_UP;
        if too_late {
            self.clock.free_at = fixed(now - MOST_CATCH_UP);
        }
        too_late
    }

    /// The queue ran dry while the caller was `late`. Packets that came in that time have not been
    /// seen yet, and would have kept the link busy, so they may use the time that it lost.
    pub fn ran_dry(&mut self, now: Nanos, late: Nanos) {
        self.credit = late.min(now - self.free_at());
    }

    /// The link has used all the time that it had.
    #[inline]
    pub fn caught_up(&mut self) {
        self.credit = Nanos::ZERO;
    }

    /// A packet has come to an empty queue. Gives the time for which the link was idle.
    #[inline]
    pub fn resume(&mut self, now: Nanos) -> Nanos {
        let idle = self.idle_before(now);
        if idle > Nanos::ZERO {
            // Credit is for traffic that was held up, and lapses as it turns out that there is none.
            self.credit = self.credit - idle;
            self.clock.free_at = fixed(now - self.credit);
            self.idle += idle;
        }
        idle
    }

    /// How long the link has been idle, if its queue is empty.
    #[inline]
    pub fn idle_before(&self, now: Nanos) -> Nanos {
        now - self.free_at() - self.credit
    }

    /// All idle time up to the last arrival.
    pub fn idle(&self) -> Nanos {
        self.idle
    }

    /// A rate of zero stands for an unshaped port, on which bytes take no time.
    fn set_rate(&mut self, rate: Rate) {
        self.rate = rate;
        // Rounding up keeps a whole number of nanoseconds from coming out just short.
        self.clock.per_byte = match rate.0 {
            0 => 0,
            rate => (BYTE_NANOS << 64).div_ceil(rate.into()),
        };
    }
}

#[inline]
fn fixed(time: Nanos) -> u128 {
    u128::from(time.0) << 64
}
