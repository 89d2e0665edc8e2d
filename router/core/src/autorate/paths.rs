//! Turns round trips to many peers into one delay: that of the line's queue.
//!
//! Each peer has a base, which is its round trip with no queue. Every path crosses the line, so only
//! the delay that all of them have in common can be the line's. That is the least of them.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::stopwatch::{PATIENCE, RoundTrip};
use crate::units::Nanos;

/// A time, for arithmetic.
pub(super) type Seconds = f64;

const MOST_PATHS: usize = 64;
/// A path says nothing until it is this old, since its base is only a guess at first.
const YOUTH: Nanos = Nanos::from_millis(200);
/// A base is the least round trip of one to two such spans.
const MEMORY: Nanos = Nanos::from_secs(30);
/// A queue stands if every round trip of this long has met it.
const STANDING: Nanos = Nanos::from_millis(90);
/// A path that is overtaken by more than this has a queue of its own, and is not heeded for so long.
const OVERTAKEN: (Seconds, Nanos) = (0.01, Nanos::from_secs(2));
/// The weight of a round in a path's jitter.
const JITTER_WEIGHT: f64 = 1.0 / 32.0;
/// In multiples of that jitter: the delay that may be noise, the most that one round counts for, and
/// how near the base it must dip to count. The last two are at least [`GRAIN`].
const NOISE: f64 = 6.0;
const MOST_ZIGZAG: f64 = 4.0;
const DIPS: f64 = 3.0;
const GRAIN: Seconds = 0.002;
/// A rate is measured over up to this time, and as long again as the delay.
const REACH: Seconds = 0.15;

/// The least delay that the answers of one round have shown.
#[derive(Clone, Copy, Debug)]
pub(super) struct Glimpse {
    pub sent: Nanos,
    pub answered: Nanos,
    pub delay: Seconds,
}

impl Glimpse {
    /// When the packet would have come out of the line's queues, if it had been sent straight into them.
    fn exit(&self) -> Seconds {
        self.sent.as_secs_f64() + self.delay
    }
}

/// What the latest glimpses say.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub first: Glimpse,
    /// An earlier one to measure a rate from, if the delay has been as long since.
    pub earliest: Glimpse,
    pub last: Glimpse,
    /// The least delay of all from the first to the last.
    pub standing: Seconds,
    /// How much of a delay may be only jitter.
    pub noise: Seconds,
    /// How much of the bases may really be a queue.
    pub hidden: Seconds,
}

#[derive(Debug)]
struct Path {
    peer: IpAddr,
    /// From when it is heeded, and when it last was.
    trusted: Nanos,
    heeded: Nanos,
    base: Seconds,
    /// Whether the base has held through a drain.
    is_proven: bool,
    /// The least round trip of the span before, and of this one.
    least: [Seconds; 2],
    previous: Seconds,
    /// The least round trip of each of the last rounds in which it was heard. The last is this one's.
    rounds: [Seconds; 3],
    /// How far a round commonly lies outside both its neighbours. A queue moves too smoothly for that.
    jitter: Seconds,
    /// How many rounds it has been heard in.
    age: u32,
}

impl Path {
    fn end_round(&mut self) {
        let [before, middle, after] = self.rounds;
        self.age = self.age.saturating_add(1);
        let zigzag = (middle - middle.clamp(before.min(after), before.max(after))).abs();
        // Bursts make a standing queue waver too, but its dips stay far above the base.
        if self.age > 2
            && least(self.rounds) - self.base
                < DIPS * (self.jitter + zigzag.min(OVERTAKEN.0)) + GRAIN
        {
            let weight = (f64::from(self.age) + 2.0).recip().max(JITTER_WEIGHT);
            // One outage is no jitter.
            self.jitter += weight * (zigzag.min(MOST_ZIGZAG * self.jitter + GRAIN) - self.jitter);
        }
        self.rounds = [middle, after, f64::INFINITY];
    }
}

#[derive(Debug, Default)]
pub(super) struct Paths {
    paths: Vec<Path>,
    glimpses: VecDeque<Glimpse>,
    next_span: Nanos,
    /// When the traffic itself last gave a round trip that was heeded.
    pub traffic_heard: Nanos,
}

impl Paths {
    /// Takes the round trips of one round. Gives a reading if they were news.
    pub fn read(&mut self, trips: &[RoundTrip], now: Nanos) -> Option<Reading> {
        if now >= self.next_span {
            self.next_span = now + MEMORY;
            self.paths.retain(|path| path.least[1].is_finite());
            for path in &mut self.paths {
                path.least = [path.least[1], f64::INFINITY];
            }
        }
        self.glimpses.retain(|it| now - it.answered < PATIENCE);
        let news = Vec::from_iter(trips.iter().filter_map(|trip| self.note(trip)));
        let glimpse = news
            .iter()
            .min_by(|one, other| one.delay.total_cmp(&other.delay));
        let heard = self.paths.iter_mut().filter(|it| it.rounds[2].is_finite());
        heard.for_each(Path::end_round);

        let last = *glimpse?;
        self.glimpses.push_back(last);
        let is_old = |it: &Glimpse| last.answered - it.answered >= STANDING && it.sent < last.sent;
        let older = self.glimpses.iter().rposition(is_old)?;
        let first = self.glimpses[older];
        let witnesses = self.paths.iter().filter(|it| it.heeded >= first.answered);
        let standing = least(self.glimpses.range(older..).map(|it| it.delay));
        // Senders are bursty within a round trip.
        let reach = Nanos::from_secs_f64(REACH + standing);
        let is_alike =
            |it: &&Glimpse| it.delay > standing / 2.0 && last.answered - it.answered < reach;
        let earlier = self.glimpses.range(..older).rev().take_while(is_alike);
        Some(Reading {
            first,
            earliest: earlier.last().copied().unwrap_or(first),
            last,
            standing,
            noise: NOISE * least(witnesses.clone().map(|path| path.jitter)),
            hidden: least(witnesses.map(|path| if path.is_proven { 0.0 } else { path.base })),
        })
    }

    fn note(
        &mut self,
        &RoundTrip {
            peer,
            sent,
            answered,
            is_probe,
        }: &RoundTrip,
    ) -> Option<Glimpse> {
        let time = (answered - sent).as_secs_f64();
        let Some(path) = self.paths.iter_mut().find(|path| path.peer == peer) else {
            self.add(peer, time, answered);
            return None;
        };
        // It takes two to lower a base: the answer to a segment's first copy can pass for the second's.
        let sure = if is_probe {
            time
        } else {
            time.max(path.previous)
        };
        path.least[1] = path.least[1].min(sure);
        path.rounds[2] = path.rounds[2].min(time);
        path.previous = time;
        let delay = (time - path.base).max(0.0);
        let glimpse = Glimpse {
            sent,
            answered,
            delay,
        };
        // The line keeps its packets in order.
        let overtakes = |it: &Glimpse| it.sent >= sent && it.exit() + OVERTAKEN.0 < glimpse.exit();
        if self.glimpses.iter().any(overtakes) {
            path.trusted = answered + OVERTAKEN.1;
        }
        (answered >= path.trusted).then(|| {
            path.heeded = answered;
            self.traffic_heard = if is_probe {
                self.traffic_heard
            } else {
                answered
            };
            glimpse
        })
    }

    fn add(&mut self, peer: IpAddr, time: Seconds, now: Nanos) {
        if self.paths.len() == MOST_PATHS {
            // Those that were never heeded go first, so a flood of peers leaves the others.
            self.paths.sort_by_key(|path| path.heeded);
            self.paths.remove(0);
        }
        let queue = self.glimpses.back().map_or(0.0, |it| it.delay);
        let base = time - queue.min(time);
        self.paths.push(Path {
            peer,
            trusted: now + YOUTH,
            heeded: Nanos::ZERO,
            base,
            is_proven: false,
            least: [f64::INFINITY, base],
            previous: time,
            rounds: [f64::INFINITY; 3],
            jitter: 0.0,
            age: 0,
        });
    }

    /// Measures from the least round trips that have been seen by now.
    pub fn take_up_bases(&mut self) {
        for path in &mut self.paths {
            path.base = least(path.least);
        }
    }

    /// Trusts the bases that a drain has not lowered by more than this, of the paths heard `since` it.
    pub fn prove(&mut self, since: Nanos, tolerance: Seconds) {
        for path in self.paths.iter_mut().filter(|path| path.heeded >= since) {
            path.is_proven = path.base - least(path.least) <= tolerance;
        }
    }

    /// Takes so much delay to be the paths' own. A path that lacks it soon shows that.
    pub fn lengthen(&mut self, by: Seconds) {
        for path in &mut self.paths {
            (path.least, path.is_proven) = ([path.base + by; 2], false);
        }
        self.take_up_bases();
        self.glimpses.clear();
    }
}

fn least(times: impl IntoIterator<Item = Seconds>) -> Seconds {
    times.into_iter().fold(f64::INFINITY, f64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_peers_takes_no_more_memory_and_leaves_the_old_witness() {
        let (mut paths, mut reading) = (Paths::default(), None);
        for round in 0..400 {
            let answered = Nanos::from_millis(100 + 50 * u64::from(round));
            let trip = |peer: u32, millis| RoundTrip {
                peer: peer.to_be_bytes().into(),
                sent: answered - Nanos::from_millis(millis),
                answered,
                is_probe: false,
            };
            let strangers =
                (1..if round < 10 { 0 } else { 200 }).map(|it| trip(1000 * round + it, 80));
            let old = trip(0, if round < 300 { 30 } else { 70 });
            reading = paths.read(&Vec::from_iter(strangers.chain([old])), answered);
            assert!(paths.paths.len() <= MOST_PATHS && paths.glimpses.len() <= 61);
        }
        assert!((reading.unwrap().standing - 0.04).abs() < 1e-6);
    }
}
