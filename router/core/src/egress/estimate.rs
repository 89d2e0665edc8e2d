//! Estimates the number of flows and their base round trip from one direction, in fixed memory.

use super::event::Verdict;
use crate::packet::Segment;
use crate::units::Nanos;

const COUNTERS: usize = 8192;
/// An epoch is 2²⁹ ns, a little over half a second.
const EPOCH_BITS: u32 = 29;
/// A flow counts for this many epochs after it was seen, long enough to sit out a few timeouts.
const WINDOW: usize = 10;
/// A flow counts once it has been seen in two epochs at most this far apart. Shorter ones are over
/// before they could answer a drop.
const RETURN_WITHIN: u32 = 64;
/// A packet that is not TCP belongs to a bulk flow if it is larger than this.
const BULK_SIZE: u32 = 256;

const PROBES: usize = 1024;
const PROBE_LIFETIME: Nanos = Nanos::from_secs(3);
const TIMINGS: usize = 32;
/// One hiccup on the path can delay a whole set of timings, so a lower estimate stands this long.
const LOWEST_STANDS: Nanos = Nanos::from_secs(5);

/// The estimates at one moment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    counters_hit: u32,
    pub rtt: Option<Nanos>,
}

impl Traffic {
    /// Linear counting (Whang et al.): allows for flows that hit the same counter.
    pub fn flows(&self) -> Option<f64> {
        let share = f64::from(self.counters_hit.min(COUNTERS as u32 - 1)) / COUNTERS as f64;
        (self.counters_hit > 0).then(|| -(COUNTERS as f64) * (-share).ln_1p())
    }
}

#[derive(Debug)]
pub(super) struct Estimator {
    census: Census,
    timer: RoundTripTimer,
}

impl Estimator {
    /// One that is not to be used takes no memory.
    pub fn new(is_usable: bool) -> Self {
        let [counters, probes] = if is_usable {
            [COUNTERS, PROBES]
        } else {
            [0; 2]
        };
        Self {
            census: Census {
                counters: vec![Counter::default(); counters].into(),
                epochs: [(0, 0); WINDOW],
            },
            timer: RoundTripTimer {
                probes: vec![Probe::default(); probes].into(),
                timings: [Nanos::ZERO; TIMINGS],
                taken: 0,
                lowest: (Nanos::MAX, Nanos::ZERO),
            },
        }
    }

    #[inline(never)]
    pub fn arrival(&mut self, hash: u32, segment: Option<Segment>, size: u32, now: Nanos) {
        if segment.map_or(size > BULK_SIZE, |segment| segment.payload > 0) {
            self.census.see(hash, now);
        }
        if let Some(segment) = segment {
            self.timer.arrival(hash, segment, now);
        }
    }

    #[inline(never)]
    pub fn outcome(&mut self, hash: u32, segment: Segment, verdict: Verdict, now: Nanos) {
        self.timer.outcome(hash, segment, verdict, now);
    }

    pub fn traffic(&self, now: Nanos) -> Traffic {
        Traffic {
            counters_hit: self.census.count(now),
            rtt: self.timer.estimate(now),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Counter {
    last_seen: Option<u32>,
    counted: bool,
}

/// Counts the flows of the last few seconds.
#[derive(Debug)]
struct Census {
    counters: Box<[Counter]>,
    /// Each recent epoch, and how many counted flows were last seen in it.
    epochs: [(u32, u32); WINDOW],
}

fn epoch(now: Nanos) -> u32 {
    (now.0 >> EPOCH_BITS) as u32
}

impl Census {
    fn see(&mut self, hash: u32, now: Nanos) {
        let epoch = epoch(now);
        let counter = &mut self.counters[hash as usize % COUNTERS];
        let Some(last) = (counter.last_seen.replace(epoch)).filter(|&last| last != epoch) else {
            return;
        };
        let earlier = &mut self.epochs[last as usize % WINDOW];
        if counter.counted && earlier.0 == last {
            earlier.1 = earlier.1.saturating_sub(1);
        }
        counter.counted = epoch.wrapping_sub(last) <= RETURN_WITHIN;
        let current = &mut self.epochs[epoch as usize % WINDOW];
        if current.0 != epoch {
            *current = (epoch, 0);
        }
        current.1 += u32::from(counter.counted);
    }

    fn count(&self, now: Nanos) -> u32 {
        let is_recent = |then: u32| epoch(now).wrapping_sub(then) < WINDOW as u32;
        let recent = self.epochs.iter().filter(|(then, _)| is_recent(*then));
        recent.map(|(_, flows)| flows).sum()
    }
}

/// What a flow's sender is expected to do next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Unused,
    /// A SYN has left; the next packet answers its answer.
    Opening,
    /// A mark on this byte or a later one will be news to the sender.
    Ready(u32),
    /// Such a mark has left; CWR answers it.
    Marked,
    /// This byte was dropped, and the receiver has nothing yet to show the hole.
    Lost(u32),
    /// A later packet has left; the retransmission answers it.
    Missed(u32),
}

#[derive(Clone, Copy, Debug, Default)]
struct Probe {
    flow: u32,
    stage: Stage,
    since: Nanos,
}

/// Times from a packet leaving the queue to the sender's answer arriving at it, which is the round
/// trip without this queue's delay.
#[derive(Debug)]
struct RoundTripTimer {
    probes: Box<[Probe]>,
    timings: [Nanos; TIMINGS],
    taken: usize,
    /// The lowest estimate from a recent set of timings, and until when it stands.
    lowest: (Nanos, Nanos),
}

fn is_at_or_after(sequence: u32, other: u32) -> bool {
    sequence.wrapping_sub(other) as i32 >= 0
}

impl RoundTripTimer {
    /// The flow's probe, unless another flow is using it.
    fn probe(&mut self, flow: u32, now: Nanos) -> Option<&mut Probe> {
        let probe = &mut self.probes[flow as usize % PROBES];
        let is_timing = !matches!(probe.stage, Stage::Unused | Stage::Ready(_));
        let expired = is_timing && now - probe.since > PROBE_LIFETIME;
        if expired || (probe.flow != flow && !is_timing) {
            probe.flow = flow;
            probe.stage = Stage::Unused;
        }
        (probe.flow == flow).then_some(probe)
    }

    fn arrival(&mut self, flow: u32, segment: Segment, now: Nanos) {
        let Some(probe) = self.probe(flow, now) else {
            return;
        };
        if segment.flags & Segment::SYN != 0 {
            return;
        }
        let reduced = segment.flags & Segment::CWR != 0;
        let covers = |byte: u32| byte.wrapping_sub(segment.sequence) < segment.payload;
        let ready = Stage::Ready(segment.sequence);
        let (answered, next) = match probe.stage {
            Stage::Opening => (true, ready),
            Stage::Marked if reduced => (true, ready),
            Stage::Missed(byte) if covers(byte) => (true, Stage::Unused),
            // A timeout, which says nothing of the path.
            Stage::Lost(byte) if covers(byte) => (false, Stage::Unused),
            Stage::Unused | Stage::Ready(_) if reduced => (false, ready),
            stage => (false, stage),
        };
        probe.stage = next;
        let timing = now - probe.since;
        if answered && timing > Nanos::ZERO {
            self.timings[self.taken % TIMINGS] = timing;
            self.taken += 1;
            if self.taken.is_multiple_of(TIMINGS)
                && let Some(latest) = self.low_quantile()
                && (latest <= self.lowest.0 || now > self.lowest.1)
            {
                self.lowest = (latest, now + LOWEST_STANDS);
            }
        }
    }

    fn outcome(&mut self, flow: u32, segment: Segment, verdict: Verdict, now: Nanos) {
        let Some(probe) = self.probe(flow, now) else {
            return;
        };
        let sequence = segment.sequence;
        probe.stage = match (probe.stage, verdict) {
            (_, Verdict::Sent | Verdict::Marked) if segment.flags & Segment::SYN != 0 => {
                Stage::Opening
            }
            (Stage::Lost(_) | Stage::Missed(_), Verdict::Dropped(_)) => return,
            (_, Verdict::Dropped(_)) if segment.payload > 0 => Stage::Lost(sequence),
            (Stage::Lost(byte), _) if is_at_or_after(sequence, byte) => Stage::Missed(byte),
            (Stage::Ready(byte), Verdict::Marked) if is_at_or_after(sequence, byte) => {
                Stage::Marked
            }
            _ => return,
        };
        probe.since = now;
    }

    fn estimate(&self, now: Nanos) -> Option<Nanos> {
        let (lowest, until) = self.lowest;
        let latest = self.low_quantile()?;
        Some(if now > until {
            latest
        } else {
            latest.min(lowest)
        })
    }

    /// A sender can answer late for many reasons, and early for few.
    fn low_quantile(&self) -> Option<Nanos> {
        let mut timings = self.timings;
        let timings = &mut timings[..self.taken.min(TIMINGS)];
        timings.sort_unstable();
        timings.get(timings.len() / 8).copied()
    }
}
