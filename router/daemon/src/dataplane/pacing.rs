//! Decides when a worker spins and when it sleeps, and notices when it ran late.

use weir_core::units::Nanos;

use crate::config::Poll;
use crate::sys::waiting::monotonic;

/// Running later than this counts as a stall.
const STALL: Nanos = Nanos::from_millis(1);
/// A sleep and the wake-up after it cost about this much, so a shorter wait is spun away.
const WORTH_SLEEPING: Nanos = Nanos::from_micros(10);
/// Bounds a sleep, so that the kernel's timeout cannot overflow.
const LONGEST_SLEEP: Nanos = Nanos::from_secs(60);

/// The time since the router started.
#[derive(Clone, Copy)]
pub struct Clock(Nanos);

impl Clock {
    pub fn start() -> Self {
        Self(monotonic())
    }

    #[inline]
    pub fn now(self) -> Nanos {
        self.at(monotonic())
    }

    /// For a time by the kernel's monotonic clock.
    #[inline]
    pub(crate) fn at(self, monotonic: Nanos) -> Nanos {
        monotonic - self.0
    }
}

/// The times that a worker ran late.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stalls {
    pub count: u64,
    pub longest: Nanos,
}

impl Stalls {
    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.longest = self.longest.max(other.longest);
    }
}

pub struct Pacer {
    poll: Poll,
    /// When the next pass should start, at the latest.
    due: Nanos,
    last_arrival: Nanos,
    /// A moving average of the time between passes that found frames.
    arrival_gap: Nanos,
    pub stalls: Stalls,
}

impl Pacer {
    pub fn new(poll: Poll) -> Self {
        Self {
            poll,
            due: Nanos::MAX,
            last_arrival: Nanos::ZERO,
            arrival_gap: STALL,
            stalls: Stalls::default(),
        }
    }

    /// Takes note of a pass that started at `now`, and says how long to sleep before the next.
    #[inline]
    pub fn pause(&mut self, now: Nanos, had_arrivals: bool, deadline: Nanos) -> Option<Nanos> {
        let late = now - self.due;
        if late > STALL {
            self.stalls.add(Stalls {
                count: 1,
                longest: late,
            });
        }
        self.due = now;
        let quiet = now - self.last_arrival;
        if had_arrivals {
            self.arrival_gap = Nanos((7 * self.arrival_gap.0 + quiet.min(STALL).0) / 8);
            self.last_arrival = now;
            return None;
        }
        let frame_is_near = self.arrival_gap.max(quiet) < WORTH_SLEEPING;
        if self.poll == Poll::Busy || frame_is_near || deadline - now < WORTH_SLEEPING {
            return None;
        }
        let pause = (deadline - now).min(LONGEST_SLEEP);
        self.due = now + pause;
        Some(pause)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn micros(count: u64) -> Nanos {
        Nanos::from_micros(count)
    }

    #[test]
    fn it_sleeps_until_a_far_departure_and_spins_for_a_near_one() {
        let mut pacer = Pacer::new(Poll::Adaptive);
        assert_eq!(
            pacer.pause(micros(1000), false, micros(1500)),
            Some(micros(500))
        );
        assert_eq!(pacer.pause(micros(1500), false, micros(1502)), None);
        assert_eq!(
            Pacer::new(Poll::Busy).pause(micros(1000), false, Nanos::MAX),
            None
        );
    }

    #[test]
    fn it_spins_between_close_arrivals_and_sleeps_once_they_stop() {
        let mut pacer = Pacer::new(Poll::Adaptive);
        for pass in 0..100 {
            pacer.pause(micros(2 * pass), true, Nanos::MAX);
        }
        assert_eq!(pacer.pause(micros(200), false, Nanos::MAX), None);
        assert!(pacer.pause(micros(300), false, Nanos::MAX).is_some());
    }

    #[test]
    fn a_late_wake_up_is_a_stall_and_a_long_sleep_is_not() {
        let mut pacer = Pacer::new(Poll::Adaptive);
        pacer.pause(micros(100), false, micros(50_000));
        pacer.pause(micros(50_100), false, micros(60_000));
        pacer.pause(micros(63_000), false, Nanos::MAX);
        assert_eq!(
            pacer.stalls,
            Stalls {
                count: 1,
                longest: micros(3000)
            }
        );
    }
}
