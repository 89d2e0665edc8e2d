//! Steers the rates of one line.
//!
//! A delay that stands is only a suspicion. It is put to a trial: one direction goes below what the
//! line has delivered, for long enough to let the queue out. If the delay falls, the queue was real
//! and that direction keeps the delivered rate. If not, it gets its rate back and the other is tried.
//! A delay that neither can lower belongs to the path.

use super::paths::{Paths, Reading, Seconds};
use super::stopwatch::{PATIENCE, RoundTrip};
use super::way::{Belief, Reason, Steering, Way};
use crate::egress::Sample;
use crate::settings::PortSettings;
use crate::units::{Nanos, Rate};

/// The delay that counts as no queue, besides jitter and half a packet each way.
const CLEAR: Seconds = 0.002;
/// A drain is meant to last this long, and holds back a share of the rate within these bounds.
const DRAIN_TIME: Seconds = 0.2;
const DEPTHS: (f64, f64) = (0.2, 0.5);
const LONGEST_DRAIN: Seconds = 2.0;
/// A delay has answered a trial if it fell to this share, and is flat if it varied by less than this.
const FALLEN: f64 = 2.0 / 3.0;
const FLAT: f64 = 0.25;
/// A direction that carries this share of its capacity is as suspect as any can be.
const FULL_PRESSURE: f64 = 0.97;
/// A download answers a change only after its senders' round trip, which is taken to be this.
const SENDERS_LAG: Nanos = Nanos::from_millis(100);
/// With a fixed rate, a queue of this much more is reported once it has stood for so long.
const NOTICED: (Seconds, Nanos) = (0.02, Nanos::from_secs(3));
/// A delay that stays even may be a longer route, up to this.
const LONGEST_DETOUR: Seconds = 0.1;
/// A loaded line that has given no reading for this long has no signal.
const SILENCE: Nanos = Nanos::from_secs(5);
/// The rate rises only while the latest reading is younger than this.
const FRESH: Nanos = Nanos::from_millis(300);

/// A direction that is suspected of a delay.
#[derive(Clone, Copy, Debug)]
struct Charge {
    way: usize,
    /// What was believed before this direction was first tried, and when that was.
    before: Belief,
    since: Nanos,
    /// Whether the other direction has been tried in vain.
    is_last: bool,
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    charge: Charge,
    /// The delay that is to go, and what the line delivered under it.
    delay: Seconds,
    delivered: f64,
    /// How the delay has ranged since.
    lowest: Seconds,
    highest: Seconds,
    /// The rate that lets the queue out, and until when.
    drain: f64,
    ends: Nanos,
}

/// Follows one line. Its two directions are always in the order upload, download.
#[derive(Debug)]
pub struct Follower {
    paths: Paths,
    ways: [Way; 2],
    trial: Option<Trial>,
    now: Nanos,
    reading: Option<Reading>,
    /// Since when the line has been loaded with no reading.
    silent_since: Nanos,
    /// Since when a long delay has stood, and the least and the most that it has been.
    long: Option<(Nanos, Seconds, Seconds)>,
}

impl Default for Follower {
    fn default() -> Self {
        Self {
            paths: Paths::default(),
            ways: [false, true].map(Way::new),
            trial: None,
            now: Nanos::ZERO,
            reading: None,
            silent_since: Nanos::ZERO,
            long: None,
        }
    }
}

impl Follower {
    /// Takes up each direction's settings. One that stays automatic keeps what it has found.
    pub fn configure(&mut self, ports: [&PortSettings; 2]) {
        for (way, port) in self.ways.iter_mut().zip(ports) {
            way.configure(port);
        }
        self.trial
            .take_if(|trial| !self.ways[trial.charge.way].is_steered());
    }

    /// Takes one round: a sample of each direction that weir sees, and the round trips since the last.
    pub fn step(&mut self, now: Nanos, samples: [Option<&Sample>; 2], trips: &[RoundTrip]) {
        let elapsed = now - std::mem::replace(&mut self.now, now);
        for (way, sample) in self.ways.iter_mut().zip(samples) {
            sample.inspect(|sample| way.note(sample));
        }
        let reading = self.paths.read(trips, now);
        if reading.is_some() || !self.is_loaded() {
            self.silent_since = now;
        }
        if let Some(reading) = reading {
            self.reading = Some(reading);
            let is_long = reading.standing > self.threshold(&reading) + NOTICED.0;
            let (since, least, most) = self.long.unwrap_or((now, f64::INFINITY, 0.0));
            let delay = reading.standing;
            self.long = is_long.then_some((since, least.min(delay), most.max(delay)));
        }
        match (self.trial, reading) {
            (Some(trial), _) => self.pursue(trial, reading),
            (None, Some(reading)) if reading.standing > self.threshold(&reading) => {
                self.accuse(&reading, None, false);
            }
            (None, _) => self.search(elapsed),
        }
        // A trial's outcome is measured from the bases with which it began.
        if self.trial.is_none() {
            self.paths.take_up_bases();
        }
    }

    fn threshold(&self, reading: &Reading) -> Seconds {
        let packets: Seconds = self.ways.iter().map(Way::packet_time).sum();
        CLEAR + packets / 2.0 + reading.noise
    }

    /// Whether the latest answers have met no queue.
    fn is_clear(&self) -> bool {
        (self.reading).is_some_and(|reading| {
            self.now - reading.last.answered < FRESH
                && reading.last.delay <= self.threshold(&reading)
        })
    }

    fn search(&mut self, elapsed: Nanos) {
        if self.is_clear() {
            let full = self.ways.iter_mut().filter(|way| way.is_full(elapsed));
            full.for_each(|way| way.search(elapsed.min(FRESH)));
        }
    }

    /// The direction that has pressed hardest, among those that `is_eligible` accepts.
    fn suspect(&self, reading: &Reading, is_eligible: impl Fn(usize) -> bool) -> Option<usize> {
        let pressure = |way: usize| {
            let pressure = self.ways[way].pressure(reading.first.sent);
            pressure
                .filter(|_| is_eligible(way))
                .map(|it| it.min(FULL_PRESSURE))
        };
        match [0, 1].map(pressure) {
            [None, None] => None,
            // In doubt it is the upload, whose trial is quicker and surer.
            [up, down] => Some(usize::from(down > up)),
        }
    }

    /// Begins a trial, if there is a suspect besides the one just `tried`.
    fn accuse(&mut self, reading: &Reading, tried: Option<usize>, is_last: bool) {
        let is_eligible = |way: usize| self.ways[way].is_steered() && tried != Some(way);
        let Some(way) = self.suspect(reading, is_eligible) else {
            return;
        };
        let charge = Charge {
            way,
            before: self.ways[way].belief,
            since: self.now,
            is_last,
        };
        self.begin(charge, reading);
    }

    /// Begins a trial, or begins it anew, from what this reading shows.
    fn begin(&mut self, charge: Charge, reading: &Reading) {
        let slack = self.threshold(reading) - reading.noise;
        let way = &mut self.ways[charge.way];
        let (delay, delivered) = (reading.last.delay, way.delivered(reading));
        let to_hold = way.queue_now(reading, delivered) + reading.hidden + slack;
        let depth = (to_hold / DRAIN_TIME).clamp(DEPTHS.0, DEPTHS.1);
        let drain = way.bounded(delivered * (1.0 - depth));
        let span = reading.last.answered - reading.earliest.answered;
        way.settle(charge.before, delivered, reading.noise / span.as_secs_f64());
        (way.drain, way.reason) = (Some(drain), Reason::Drain);
        self.trial = Some(Trial {
            charge,
            delay,
            delivered,
            lowest: delay,
            highest: delay,
            drain,
            ends: self.now + Nanos::from_secs_f64((to_hold / depth).min(LONGEST_DRAIN)),
        });
    }

    fn pursue(&mut self, mut trial: Trial, reading: Option<Reading>) {
        if let Some(reading) = &reading {
            trial.lowest = trial.lowest.min(reading.last.delay);
            trial.highest = trial.highest.max(reading.standing);
            if reading.hidden == 0.0 && self.is_clear() {
                trial.ends = trial.ends.min(self.now);
            }
        }
        self.trial = Some(trial).filter(|_| self.now < trial.ends + PATIENCE);
        let way = &mut self.ways[trial.charge.way];
        // To the nearest round.
        if self.now + Nanos(super::ROUND.0 / 2) >= trial.ends && way.drain.take().is_some() {
            way.reason = Reason::Delivered;
        }
        let Some(reading) = reading else { return };
        let lag = if way.is_download() {
            SENDERS_LAG
        } else {
            Nanos::ZERO
        };
        if reading.first.sent >= trial.ends + lag {
            return self.judge(trial, &reading);
        }
        // The line may change again, and the first measurement may have caught it changing.
        let (delivered, threshold) = (way.delivered(&reading), self.threshold(&reading));
        let has_shrunk = delivered < trial.drain * (1.0 - DEPTHS.0)
            && reading.standing > trial.delay / FALLEN + threshold;
        let has_grown =
            delivered > trial.delivered * (1.0 + DEPTHS.0) && reading.standing > threshold;
        if (has_shrunk || has_grown) && self.now - trial.charge.since < PATIENCE {
            self.begin(trial.charge, &reading);
        }
    }

    /// Ends a trial by the round trips that came after it.
    fn judge(&mut self, trial: Trial, reading: &Reading) {
        let (left, threshold) = (reading.standing, self.threshold(reading));
        self.trial = None;
        // If both directions hold a queue, what one lets out can move on to the other.
        if left <= threshold || trial.lowest < trial.delay * FALLEN {
            self.paths.prove(trial.ends, threshold);
            if left > threshold {
                self.accuse(reading, Some(trial.charge.way), false);
            }
            return;
        }
        // At `rate_min` it could not go below the line, so nothing has been shown.
        if trial.drain >= trial.delivered {
            return;
        }
        let way = &mut self.ways[trial.charge.way];
        (way.belief, way.reason) = (trial.charge.before, Reason::Restored);
        if !trial.charge.is_last {
            self.accuse(reading, Some(trial.charge.way), true);
        }
        let is_flat = trial.highest - trial.lowest < threshold + FLAT * left;
        if self.trial.is_none() && is_flat {
            self.paths.lengthen(left);
        }
    }

    /// What each automatic direction should do now.
    pub fn steering(&self) -> [Option<Steering>; 2] {
        self.ways.each_ref().map(Way::steering)
    }

    /// Whether either direction carries more than a trickle.
    pub fn is_loaded(&self) -> bool {
        self.ways.iter().any(Way::is_loaded)
    }

    /// Whether it is too soon to step it only now and then.
    pub fn is_busy(&self) -> bool {
        self.trial.is_some() || self.is_loaded()
    }

    /// Whether probes must do more than keep their bases: the traffic is silent, or it shows a delay
    /// that a second witness should confirm.
    pub fn is_in_doubt(&self) -> bool {
        let is_well_seen = self.now - self.paths.traffic_heard < super::ROUND;
        !(is_well_seen && self.is_clear()) || self.trial.is_some()
    }

    /// The delay of the line's queue, if it has been measured lately.
    pub fn delay(&self) -> Option<Nanos> {
        let reading = self
            .reading
            .filter(|it| self.now - it.last.answered < PATIENCE);
        Some(Nanos::from_secs_f64(reading?.standing))
    }

    /// Whether the line is in use and nothing answers.
    pub fn has_no_signal(&self) -> bool {
        self.now - self.silent_since >= SILENCE
    }

    /// A direction in which a long queue stands outside weir, and what the line delivers there.
    pub fn queue_elsewhere(&self) -> Option<(usize, Rate)> {
        self.delay()?;
        let (since, least, most) = self.long?;
        let is_queue = most - least > NOTICED.0 || most > LONGEST_DETOUR;
        let is_empty = |way: usize| {
            is_queue && self.now - since >= NOTICED.1 && !self.ways[way].has_signalled(NOTICED.1)
        };
        let way = self.suspect(&self.reading?, is_empty)?;
        let rate = self.ways[way].carried(self.now - NOTICED.1, self.now);
        Some((way, Rate((rate / 1e4) as u64 * 10_000)))
    }
}
