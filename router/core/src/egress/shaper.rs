//! The third stage: the link's clock, which says when it will have finished what it has been given.
//!
//! Departure times are virtual and keep the remainder of every division, so the rate does not
//! drift.

mod bunch;
mod burst;
mod debt;
mod framing;

use std::sync::Arc;

use crate::settings::{Conditions, RateTrace};
use crate::units::{Bytes, Nanos, Rate};
use bunch::Bunch;
pub(super) use bunch::FOR_SUPER_PACKETS;
use burst::{BYTE_NANOS, Burst};
pub(super) use debt::Debt;
pub(crate) use framing::Framing;

/// The most time that the link makes up for after its caller was late.
pub(super) const MOST_CATCH_UP: Nanos = Nanos::from_millis(100);

#[derive(Clone, Debug)]
pub(crate) enum Pace {
    Unshaped,
    Constant(Rate),
    /// The trace starts from the top whenever the number changes.
    Trace(Arc<RateTrace>, u64),
}

impl Pace {
    fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Unshaped, Self::Unshaped) => true,
            (Self::Constant(one), Self::Constant(other)) => one == other,
            (Self::Trace(one, play), Self::Trace(other, other_play)) => {
                Arc::ptr_eq(one, other) && play == other_play
            }
            _ => false,
        }
    }
}

#[derive(Debug)]
pub(crate) struct Settings {
    pub pace: Pace,
    /// What the link spends on a packet of full size.
    pub full_size: u32,
    pub burst: Bytes,
    pub bunch: Nanos,
}

/// Times are kept with 64 bits of fraction. So remainders add up, there is no division for a
/// packet, and rounding gains less than a nanosecond in 2⁶⁴ bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Clock {
    free_at: u128,
    per_byte: u128,
}

impl Clock {
    /// A rate of zero stands for an unshaped port, on which bytes take no time.
    pub fn at_rate(rate: Rate) -> Self {
        // Rounding up keeps a whole number of nanoseconds from coming out just short.
        let per_byte = match rate.0 {
            0 => 0,
            rate => (BYTE_NANOS << 64).div_ceil(rate.into()),
        };
        Self {
            free_at: 0,
            per_byte,
        }
    }

    /// Makes a byte take `times` ÷ `over` as long as on the `fastest` clock, but no less time.
    pub fn slow_to(&mut self, fastest: &Self, times: u128, over: u128) {
        const UNIT: u32 = 16;
        // At most a million times, so that a charge still fits.
        let factor = ((times << UNIT) / over).clamp(1 << UNIT, 1 << (20 + UNIT));
        self.per_byte = (fastest.per_byte >> UNIT)
            .saturating_mul(factor)
            .min(1 << 97);
    }

    #[inline]
    pub fn time_of(&self, bytes: u32) -> Nanos {
        Nanos(((u128::from(bytes) * self.per_byte) >> 64) as u64)
    }

    #[inline]
    pub fn bring_up_to(&mut self, time: Nanos) {
        self.free_at = self.free_at.max(fixed(time));
    }

    #[inline]
    pub fn hold_back_to(&mut self, time: Nanos) {
        self.free_at = self.free_at.min(fixed(time));
    }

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
    settings: Settings,
    /// Whoever charges it must then call [`Shaper::cross`], if it has run past a change.
    pub clock: Clock,
    /// It pays for packets before the clock does.
    pub burst: Burst,
    pub bunch: Bunch,
    rate: Rate,
    /// What a full packet takes at that rate.
    packet_time: Nanos,
    /// When a trace's rate next changes.
    rate_until: Nanos,
    trace_began: Nanos,
    /// How far the clock of an empty link may stay behind, to make up for a late caller.
    credit: Nanos,
    idle: Nanos,
}

impl Shaper {
    pub fn new(settings: Settings, now: Nanos) -> Self {
        let mut shaper = Self {
            burst: Burst::full(settings.burst.0),
            settings,
            clock: Clock {
                free_at: fixed(now),
                per_byte: 0,
            },
            bunch: Bunch::default(),
            rate: Rate(0),
            packet_time: Nanos::ZERO,
            rate_until: Nanos::MAX,
            trace_began: now,
            credit: Nanos::ZERO,
            idle: Nanos::ZERO,
        };
        shaper.change_pace(now);
        shaper.fit_bunch(now);
        shaper
    }

    /// When the link will have finished what it has been given.
    #[inline]
    pub fn free_at(&self) -> Nanos {
        self.clock.free_at()
    }

    /// Whether a packet may leave at this time.
    #[inline]
    pub fn is_open(&self, at: Nanos) -> bool {
        self.free_at() - at <= self.bunch.lead
    }

    /// When the caller should look in again, if packets wait.
    #[inline]
    pub fn next_bunch(&mut self) -> Nanos {
        let free_at = self.free_at();
        self.bunch.next(free_at)
    }

    #[inline]
    pub fn fit_bunch(&mut self, now: Nanos) {
        (self.bunch).fit(self.settings.bunch, self.packet_time, now);
    }

    /// Swaps its settings for `other`.
    pub fn apply(&mut self, other: &mut Settings, now: Nanos) {
        std::mem::swap(&mut self.settings, other);
        if self.settings.burst != other.burst {
            self.burst = Burst::full(self.settings.burst.0);
        }
        if !self.settings.pace.is_same(&other.pace) {
            self.change_pace(now);
        }
        self.time_a_packet();
        self.fit_bunch(now);
    }

    #[inline]
    pub fn is_unshaped(&self) -> bool {
        matches!(self.settings.pace, Pace::Unshaped)
    }

    /// The packet in progress then delays the next by no more than a full one takes at the new pace.
    fn change_pace(&mut self, now: Nanos) {
        self.trace_began = now;
        self.credit = Nanos::ZERO;
        self.rate_until = Nanos::MAX;
        match &self.settings.pace {
            Pace::Unshaped => self.set_rate(Rate(0)),
            Pace::Constant(rate) => self.set_rate(*rate),
            Pace::Trace(trace, _) => {
                // Makes the next packet look up its place in the trace.
                self.rate_until = Nanos::ZERO;
                self.set_rate(trace.peak());
            }
        }
        self.idle += now - self.free_at();
        let ahead = now + self.bunch.lead;
        let latest = fixed(ahead) + u128::from(self.settings.full_size) * self.clock.per_byte;
        self.clock.free_at = self.clock.free_at.clamp(fixed(now), latest);
        self.rejoin();
    }

    /// Whether the clock has run past a change in the trace.
    #[inline]
    pub fn is_past_change(&self) -> bool {
        self.free_at() >= self.rate_until
    }

    /// Corrects the clock after a charge has taken it past a change in the trace.
    ///
    /// The whole packet was charged at the old rate, but the bits that were unsent at the change go
    /// at the new one. If 1 ms of it was left and the rate halves, it ends 2 ms after the change.
    pub fn cross(&mut self) {
        let beyond = self.free_at() - self.rate_until;
        let unsent = u128::from(beyond.0) * u128::from(self.rate.0);
        self.seek(self.rate_until, unsent);
    }

    /// Takes up the trace's rate after the clock has jumped, and skips a stretch of no rate.
    pub fn rejoin(&mut self) {
        self.seek(self.free_at(), 0);
    }

    /// Sets the clock to when the trace has sent so many billionths of a bit, starting at `from`.
    fn seek(&mut self, from: Nanos, nanobits: u128) {
        let Pace::Trace(trace, _) = &self.settings.pace else {
            return;
        };
        let done = trace.finish(from - self.trace_began, nanobits);
        let (rate, until) = trace.stretch_at(done);
        self.clock.free_at = fixed(self.trace_began + done);
        self.rate_until = self.trace_began + until;
        self.set_rate(rate);
    }

    /// The rate at `now`; `None` on an unshaped port.
    pub fn rate_at(&self, now: Nanos) -> Option<Rate> {
        match &self.settings.pace {
            Pace::Unshaped => None,
            Pace::Constant(rate) => Some(*rate),
            Pace::Trace(trace, _) => Some(trace.rate_at(now - self.trace_began)),
        }
    }

    /// The delay and the loss that a trace adds `at` some time.
    pub fn conditions_at(&self, at: Nanos) -> Conditions {
        match &self.settings.pace {
            Pace::Unshaped | Pace::Constant(_) => Conditions::default(),
            Pace::Trace(trace, _) => trace.conditions_at(at - self.trace_began),
        }
    }

    /// Under a trace, the rate that the AQM should expect from here on.
    pub fn outlook(&self) -> Option<Rate> {
        match &self.settings.pace {
            Pace::Unshaped | Pace::Constant(_) => None,
            Pace::Trace(trace, _) => Some(trace.outlook(self.free_at() - self.trace_began)),
        }
    }

    /// Gives up whatever the link is behind by beyond the most that it makes up for, and says
    /// whether the clock jumped.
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
            if self.burst.is_used() {
                self.save_up(idle);
            }
            // Credit is for traffic that was held up, and lapses as it turns out that there is none.
            self.credit = self.credit - idle;
            self.clock.free_at = fixed(now - self.credit);
            self.idle += idle;
        }
        idle
    }

    /// Adds to the burst what the link could have sent since it became free.
    #[cold]
    fn save_up(&mut self, idle: Nanos) {
        let since = self.free_at() - self.trace_began;
        self.burst.save(match &self.settings.pace {
            Pace::Trace(trace, _) => trace.carried_by(since + idle) - trace.carried_by(since),
            _ => u128::from(idle.0) * u128::from(self.rate.0),
        });
    }

    /// How long the link has been idle, if its queue is empty.
    #[inline]
    pub fn idle_before(&self, now: Nanos) -> Nanos {
        now - self.free_at() - self.credit
    }

    /// What the link carries in so long, at its present rate.
    pub fn bytes_in(&self, time: Nanos) -> Bytes {
        self.rate.bytes_in(time)
    }

    fn time_a_packet(&mut self) {
        self.packet_time = self.clock.time_of(self.settings.full_size);
    }

    /// The present rate, which is zero on an unshaped port.
    #[inline]
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// All idle time up to the last arrival.
    pub fn idle(&self) -> Nanos {
        self.idle
    }

    fn set_rate(&mut self, rate: Rate) {
        (self.rate, self.clock.per_byte) = (rate, Clock::at_rate(rate).per_byte);
        self.time_a_packet();
    }
}

#[inline]
fn fixed(time: Nanos) -> u128 {
    u128::from(time.0) << 64
}
