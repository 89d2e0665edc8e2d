//! One direction of a line: what it has carried, and the rate that it is given.

use std::collections::VecDeque;

use strum::{EnumCount, EnumIter, IntoStaticStr};

use super::paths::{Reading, Seconds};
use super::stopwatch::PATIENCE;
use crate::egress::{DropReason, Framing, Sample};
use crate::settings::PortSettings;
use crate::units::{Nanos, Rate};

/// The bounds where `rate_min` and `rate_max` are not given. No load reaches the second.
const SLOWEST: Rate = Rate(200_000);
const UNSHAPED: Rate = Rate::from_mbit(100_000);
/// Under this rate a direction is idle, unless its queue is in use.
const IDLE: Rate = Rate(150_000);
/// How far back the load is judged.
const LATELY: Nanos = Nanos::from_millis(500);
/// Packets that are smaller on average are mostly acknowledgements.
const ACKS: f64 = 200.0;
/// The queue is in use while the link is idle for less than this share of the time.
const SLACK: f64 = 0.1;

/// The share of the capacity that is left unused at first, up and down.
const MARGINS: [f64; 2] = [0.03, 0.055];
/// A download's bursts move here only as fast as the line brings more than leaves. So its margin
/// also has room for one more packet in this time.
const BURSTS: Seconds = 0.045;
const WIDEST_MARGIN: f64 = 0.2;
/// The error of a measured rate on a line with no jitter.
const ERROR: f64 = 0.03;
/// The least weight of a measurement in the capacity, and the weight of one in the unrest.
const WEIGHT: f64 = 0.2;
/// The unrest at the first measurement, and that below which the search rests, for up to so long.
const FIRST_UNREST: f64 = 0.06;
const CALM: (f64, Seconds) = (0.04, 3.0);
/// The pace of the search, as a logarithm a second: at least, for each unit of unrest, for each unit
/// that it has risen, and at most.
const LEAST_PACE: f64 = 0.002;
const PACE_BY_UNREST: f64 = 1.5;
const PACE_BY_RISE: f64 = 3.0;
const MOST_PACE: f64 = 1.2;

/// Why the rate last changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, EnumCount, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    /// No queue has been seen yet.
    #[default]
    Start,
    /// A queue stands in the line, and is being let out.
    Drain,
    /// It went to what the line had delivered.
    Delivered,
    /// The line was clear and weir's queue was in use, so it rose.
    Search,
    /// A lower rate left the delay as it was, so it went back.
    Restored,
}

/// What has been decided for one direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Steering {
    /// The rate to send at.
    pub rate: Rate,
    /// The same between drains, once the line has been measured.
    pub usual: Option<Rate>,
    /// What the line last delivered while a queue stood in it.
    pub capacity: Option<Rate>,
    /// Why the rate last changed.
    pub reason: Reason,
}

/// Running totals at one time. Bits are those that the shaper charges for.
#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    time: Nanos,
    sent: f64,
    arrived: f64,
    packets: f64,
    idle: Seconds,
    /// Drops and marks.
    signals: f64,
}

/// What is believed of a direction. Rates are in bits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Belief {
    /// `None` until a queue has been seen.
    found: Option<Found>,
    /// How far the capacity has lately moved between two measurements, as a logarithm.
    unrest: f64,
    /// How long the queue must still be in use before the search goes on.
    rest: Nanos,
}

#[derive(Clone, Copy, Debug)]
struct Found {
    capacity: f64,
    rate: f64,
}

#[derive(Debug)]
pub(super) struct Way {
    is_download: bool,
    framing: Framing,
    mtu: u32,
    /// The least and the most rate, if it is steered.
    bounds: Option<[f64; 2]>,
    history: VecDeque<Totals>,
    pub belief: Belief,
    /// The rate while a queue is let out of the line.
    pub drain: Option<f64>,
    pub reason: Reason,
}

impl Way {
    pub fn new(is_download: bool) -> Self {
        Self {
            is_download,
            framing: Framing::new(None, None),
            mtu: 1500,
            bounds: None,
            history: VecDeque::new(),
            belief: Belief::default(),
            drain: None,
            reason: Reason::Start,
        }
    }

    pub fn configure(&mut self, port: &PortSettings) {
        let most = port
            .rate_max
            .unwrap_or(UNSHAPED.max(port.rate_min.unwrap_or_default()));
        let least = port.rate_min.unwrap_or(SLOWEST.min(most));
        if !port.follows_line {
            (self.belief, self.drain, self.reason) = Default::default();
        }
        self.bounds = (port.follows_line).then_some([least, most].map(|rate| rate.0 as f64));
        (self.framing, self.mtu) = (Framing::new(port.link, port.overhead), port.mtu);
    }

    pub fn is_steered(&self) -> bool {
        self.bounds.is_some()
    }

    pub fn is_download(&self) -> bool {
        self.is_download
    }

    pub fn note(&mut self, sample: &Sample) {
        let queued = u64::from(sample.backlog_packets);
        let delayed = u64::from(sample.in_delay_line);
        let lost = sample.total_drops() - sample.drops(DropReason::AckFilter);
        let full = f64::from(self.framing.charge(self.mtu));
        // The cost of framing is close to a straight line between the smallest packet and the largest.
        let small = f64::from(self.framing.charge(40));
        let slope = (full - small) / f64::from(self.mtu - 40);
        let bits = |packets: u64, bytes: u64| {
            8.0 * (packets as f64 * (small - 40.0 * slope) + bytes as f64 * slope)
        };
        let sent = bits(sample.sent_packets, sample.sent_bytes) + 8.0 * full * delayed as f64;
        // The bytes of drops are not counted. An AQM drops mostly full packets.
        let held = bits(queued, sample.backlog_bytes) + 8.0 * full * lost as f64;
        self.history.push_back(Totals {
            time: sample.time,
            sent,
            arrived: sent + held,
            packets: sample.sent_packets as f64,
            idle: sample.idle.as_secs_f64(),
            signals: (lost + sample.marks) as f64,
        });
        while (self.history.get(1)).is_some_and(|it| sample.time - it.time > PATIENCE + LATELY) {
            self.history.pop_front();
        }
    }

    fn now(&self) -> Nanos {
        self.history.back().map_or(Nanos::ZERO, |it| it.time)
    }

    /// How much a total has grown between two times.
    fn gain(&self, total: fn(&Totals) -> f64, from: Nanos, to: Nanos) -> f64 {
        let at = |time: Nanos| {
            let next = self.history.partition_point(|it| it.time <= time);
            match (
                self.history.get(next.saturating_sub(1)),
                self.history.get(next),
            ) {
                (Some(before), Some(after)) if next > 0 => {
                    let part = (time - before.time).0 as f64 / (after.time - before.time).0 as f64;
                    total(before) + part * (total(after) - total(before))
                }
                (nearest, _) => nearest.map_or(0.0, total),
            }
        };
        at(to) - at(from)
    }

    /// The rate on the line between two times: what was put on it, or for a download what came off it.
    pub fn carried(&self, from: Nanos, to: Nanos) -> f64 {
        let bits = match self.is_download {
            true => self.gain(|it| it.arrived, from, to),
            false => self.gain(|it| it.sent, from, to),
        };
        bits / (to - from).max(Nanos(1)).as_secs_f64()
    }

    fn carried_lately(&self) -> f64 {
        self.carried(self.now() - LATELY, self.now())
    }

    /// Whether weir's queue has kept the link busy over the last `span`.
    pub fn is_full(&self, span: Nanos) -> bool {
        let (from, now) = (self.now() - span, self.now());
        let has_sent = self.gain(|it| it.sent, from, now) > 0.0;
        has_sent && self.gain(|it| it.idle, from, now) < SLACK * span.as_secs_f64()
    }

    /// Whether weir's queue has asked any sender to slow down over the last `span`.
    pub fn has_signalled(&self, span: Nanos) -> bool {
        self.gain(|it| it.signals, self.now() - span, self.now()) > 0.0
    }

    pub fn is_loaded(&self) -> bool {
        self.carried_lately() > IDLE.0 as f64 || self.is_full(LATELY)
    }

    /// How hard it has pressed on the line, where 1 is its capacity. `None` if it cannot have made a
    /// queue.
    pub fn pressure(&self, onset: Nanos) -> Option<f64> {
        let (from, now) = (onset - LATELY, self.now());
        let size = self.gain(|it| it.sent, from, now) / 8.0 / self.gain(|it| it.packets, from, now);
        let before = self.carried(onset - Nanos::from_millis(200), onset);
        let share = (self.belief.found).map(|it| before.max(self.carried_lately()) / it.capacity);
        let is_suspect = self.is_loaded() && (size > ACKS || share.is_some_and(|it| it > 0.5));
        is_suspect.then(|| share.unwrap_or(size / f64::from(self.mtu)))
    }

    /// What the line has delivered, if its queue has stood all through the reading.
    pub fn delivered(&self, reading: &Reading) -> f64 {
        let (first, last) = (reading.earliest, reading.last);
        // What was sent between the two packets has crossed the bottleneck between their answers.
        let span = (last.sent - first.sent).as_secs_f64() + last.delay - first.delay;
        let rate = match self.is_download {
            true => self.carried(first.answered, self.now()),
            false => self.gain(|it| it.sent, first.sent, last.sent) / span.max(0.01),
        };
        rate.max(IDLE.0 as f64)
    }

    /// How long the line's queue is by now, if the line delivers so much.
    pub fn queue_now(&self, Reading { last, .. }: &Reading, delivered: f64) -> Seconds {
        let since = self.gain(|it| it.sent, last.sent, self.now()) / delivered;
        (last.delay + since - (self.now() - last.sent).as_secs_f64()).max(0.0)
    }

    /// How long a full packet takes on the line, as far as that is known.
    pub fn packet_time(&self) -> Seconds {
        let capacity = self.belief.found.map(|it| it.capacity);
        let rate = capacity.unwrap_or(self.carried_lately());
        let is_sending_data = self.pressure(self.now()).is_some();
        f64::from(8 * self.mtu * u32::from(is_sending_data)) / rate.max(IDLE.0 as f64)
    }

    fn margin(&self) -> f64 {
        let [up, down] = MARGINS;
        match self.is_download {
            true => (down + self.packet_time() / BURSTS).min(WIDEST_MARGIN),
            false => up,
        }
    }

    /// Goes to what the line has delivered, from what was believed `before` the queue. Jitter may
    /// have falsified that by the share `doubt`.
    pub fn settle(&mut self, before: Belief, delivered: f64, doubt: f64) {
        let (capacity, unrest) = before.found.map_or((delivered, FIRST_UNREST), |earlier| {
            // A difference counts for as much as it exceeds the measurement's error.
            let change = (delivered / earlier.capacity).ln();
            let weight = change.powi(2) / (change.powi(2) + (ERROR + doubt).powi(2));
            let step = change * weight.max(WEIGHT);
            let unrest = before.unrest + WEIGHT * (step.abs() - before.unrest);
            (earlier.capacity * step.exp(), unrest)
        });
        let rate = self.bounded(capacity * (1.0 - self.margin()));
        self.belief = Belief {
            found: Some(Found { capacity, rate }),
            unrest,
            // Each search ends in a queue, so a line that has been steady is left alone for longer.
            rest: Nanos::from_secs_f64(CALM.1 * (1.0 - unrest / CALM.0)),
        };
    }

    /// Rises for so long: slowly at first, and ever faster.
    pub fn search(&mut self, time: Nanos) {
        let left = self.belief.rest - time;
        let time = time - std::mem::replace(&mut self.belief.rest, left);
        let Some(Found { capacity, rate }) = self.belief.found else {
            return;
        };
        let rise = ((rate / capacity).ln() + self.margin()).max(0.0);
        let pace = LEAST_PACE + PACE_BY_UNREST * self.belief.unrest + PACE_BY_RISE * rise;
        let risen = self.bounded(rate * (pace.min(MOST_PACE) * time.as_secs_f64()).exp());
        if risen > rate {
            self.belief.found = Some(Found {
                capacity,
                rate: risen,
            });
            self.reason = Reason::Search;
        }
    }

    pub fn bounded(&self, rate: f64) -> f64 {
        (self.bounds).map_or(rate, |[least, most]| rate.clamp(least, most))
    }

    pub fn steering(&self) -> Option<Steering> {
        let [_, most] = self.bounds?;
        // Whole kilobits read better.
        let rounded = |rate: f64| Rate((rate / 1e3).round() as u64 * 1000);
        let bounded = |rate| Rate(self.bounded(rounded(rate).0 as f64) as u64);
        let usual = self.belief.found.map(|it| it.rate);
        Some(Steering {
            rate: bounded(self.drain.or(usual).unwrap_or(most)),
            usual: usual.map(bounded),
            capacity: self.belief.found.map(|it| rounded(it.capacity)),
            reason: self.reason,
        })
    }
}
