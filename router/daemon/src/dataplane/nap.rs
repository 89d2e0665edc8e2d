//! Decides when a worker may sleep through arrivals, as a NIC moderates its interrupts.
//!
//! Such a sleep is a nap. The XDP program notes when frames come meanwhile, so each meets its queue
//! as of that time. It ends the nap for a sparse packet, or when many wait: see `ebpf/src/nap.rs`.
//!
//! A nap lasts until the next bunch, or for one bunch on a link with room while frames keep coming.
//! One that catches only the answers to what was just sent holds up their sender, so after a few of
//! those the worker listens again.

use weir_core::units::Nanos;

use crate::sys::waiting::Arrivals;

/// Naps that wait for no departure begin once frames have cut so many short sleeps in a row.
const STREAK: u32 = 16;
/// They go on while their score is above zero.
const FIRST_SCORE: u32 = 3;
const BEST_SCORE: u32 = 16;
/// Once they have failed, they are not tried for as long as so many would take.
const RESPITE: u64 = 128;

/// How long some ports can do without their arrivals.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    most: Nanos,
    /// Whether any of them sends in bunches. If none does, there is no nap.
    bunches: bool,
}

impl Patience {
    pub const NONE: Self = Self::up_to(Nanos::ZERO);
    pub const ANY: Self = Self::up_to(Nanos::MAX);
    pub const OF_DELAY_LINE: Self = Self::up_to(Nanos::from_micros(100));

    const fn up_to(most: Nanos) -> Self {
        let bunches = false;
        Self { most, bunches }
    }

    pub fn of_shaper(most: Nanos) -> Self {
        let bunches = true;
        Self { most, bunches }
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            most: self.most.min(other.most),
            bunches: self.bunches | other.bunches,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Nap {
    pub length: Nanos,
    /// Whether it is taken in the hope of arrivals, and not until a departure.
    is_a_guess: bool,
}

#[derive(Debug, Default)]
pub struct Napper {
    /// The last two times at which frames came.
    arrivals: [Nanos; 2],
    streak: u32,
    score: u32,
    respite_until: Nanos,
}

impl Napper {
    #[inline]
    pub fn note_arrival(&mut self, now: Nanos) {
        self.arrivals = [self.arrivals[1], now];
    }

    /// The nap to take in place of a `pause` in which the worker would wake for every frame.
    pub fn nap(&mut self, now: Nanos, pause: Nanos, patience: Patience) -> Option<Nap> {
        let most = patience.most;
        if !patience.bunches || most == Nanos::ZERO {
            return None;
        }
        let nap = |length, is_a_guess| Some(Nap { length, is_a_guess });
        // A bunch lasts for its lead and up to one packet more.
        if pause <= most + most {
            return nap(pause, false);
        }
        let [before, last] = self.arrivals;
        self.streak = match now - before < most {
            true => self.streak.saturating_add(1),
            false => 0,
        };
        if self.score == 0 && now >= self.respite_until && self.streak >= STREAK {
            self.score = FIRST_SCORE;
        }
        nap(most, true).filter(|_| self.score > 0 && now - last < most)
    }

    /// Judges a nap that began at `start` and ran its length, by what came during it.
    ///
    /// It has saved a wake-up only if frames came at several times. And if they all came early, they
    /// were probably answers to what was last sent, whose senders now wait for the worker.
    pub fn judge(&mut self, nap: Nap, start: Nanos, came: Option<Arrivals>) {
        if !nap.is_a_guess {
            return;
        }
        let part = |parts| Nanos(nap.length.0 / parts);
        let has_paid = |it: Arrivals| it.last - it.first > part(16) && it.last - start > part(2);
        self.score = match came.is_some_and(has_paid) {
            true => (self.score + 2).min(BEST_SCORE),
            false => self.score.saturating_sub(1),
        };
        if self.score == 0 {
            self.respite_until = start + Nanos(RESPITE * nap.length.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUNCH: Nanos = Nanos::from_millis(1);
    const SECOND: Nanos = Nanos::from_secs(1);

    /// A second on a link with room. `next` gives the time of the next frame, from that of the last
    /// and from when that was sent. Gives the wake-ups and the frames.
    fn second(next: impl Fn(Nanos, Nanos) -> Nanos) -> (u32, u32) {
        let (mut napper, mut now, mut due) = (Napper::default(), SECOND, SECOND);
        let (mut wakes, mut frames) = (0, 0);
        while now < SECOND + SECOND {
            let (start, first) = (now, due);
            let nap = napper.nap(now, Nanos::MAX, Patience::of_shaper(BUNCH));
            now = nap.map_or(due, |nap| now + nap.length);
            let mut came = None;
            while due <= now {
                came = Some(Arrivals { first, last: due });
                (due, frames) = (next(due, now), frames + 1);
            }
            came.inspect(|_| napper.note_arrival(now));
            nap.inspect(|&nap| napper.judge(nap, start, came));
            wakes += 1;
        }
        (wakes, frames)
    }

    #[test]
    fn few_frames_get_a_wake_up_each_and_many_share_one() {
        let every = |micros| second(|last, _| last + Nanos::from_micros(micros));
        assert_eq!(every(5000), (201, 201));
        let (wakes, frames) = every(100);
        assert!(wakes < 1020 && frames > 10_000, "{wakes} for {frames}");
    }

    #[test]
    fn a_sender_that_waits_for_each_answer_is_hardly_slowed() {
        let (_, frames) = second(|_, sent| sent + Nanos::from_micros(100));
        assert!(frames > 9700, "{frames} of 10,000");
    }

    #[test]
    fn only_ports_that_bunch_let_a_worker_nap_until_a_departure() {
        let nap = |other: Patience, first: Patience| {
            let nap = Napper::default().nap(SECOND, BUNCH, first.and(other));
            nap.map(|nap| nap.length)
        };
        let line = Patience::of_shaper(BUNCH);
        assert_eq!(nap(Patience::ANY, line), Some(BUNCH));
        assert_eq!(nap(Patience::OF_DELAY_LINE, line), None);
        assert_eq!(nap(Patience::of_shaper(Nanos::ZERO), line), None);
        assert_eq!(nap(Patience::ANY, Patience::ANY), None);
    }
}
