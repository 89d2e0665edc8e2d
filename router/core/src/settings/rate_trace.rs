//! A link rate that varies with time.

mod series;

use self::series::Series;
use crate::units::{Nanos, Rate, Share};

pub(super) const MAX_RATE: Rate = Rate::from_mbit(1_000_000);

/// What one Mahimahi delivery opportunity carries.
const OPPORTUNITY_BITS: u128 = 1500 * 8;
const NANOS_PER_SECOND: u128 = 1_000_000_000;
/// A delay target follows the mean rate over this much of what comes next, since the rate of a
/// single millisecond says little about how long a queue will take.
const OUTLOOK: Nanos = Nanos::from_millis(100);
const LATEST: Nanos = Nanos::from_secs(365 * 24 * 3600);

/// Why some points are not a trace.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
#[non_exhaustive]
pub struct TraceError {
    /// The point at fault, counted from 0, where there is one.
    pub index: Option<usize>,
    cause: &'static str,
}

fn refuse<T>(index: Option<usize>, cause: &'static str) -> Result<T, TraceError> {
    Err(TraceError { index, cause })
}

/// What a trace adds to a port's own `delay` and `loss`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conditions {
    /// The delay.
    pub delay: Nanos,
    /// The share of packets that are lost.
    pub loss: Share,
}

/// A checked series of rates, counted from the moment at which a port starts to play it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RateTrace {
    /// Its area is what has been carried, in billionths of a bit.
    rates: Series,
    /// For a trace that repeats: its length, and what one round carries.
    round: Option<(Nanos, u128)>,
    delays: Series,
    losses: Series,
}

impl RateTrace {
    /// The most points or opportunities in a trace.
    pub const MAX_POINTS: usize = 10_000_000;

    /// Each rate holds from its time until the next, the first from the start and the last for ever.
    pub fn from_points(points: &[(Nanos, Rate)]) -> Result<Self, TraceError> {
        TraceBuilder::of(points)?.holding()
    }

    /// Like [`RateTrace::from_points`], but it starts again after `length`, which is past the last time.
    pub fn repeating(points: &[(Nanos, Rate)], length: Nanos) -> Result<Self, TraceError> {
        TraceBuilder::of(points)?.repeating(length)
    }

    /// Mahimahi's form: at each time the link may deliver 1500 bytes, and after the last it repeats.
    ///
    /// The opportunities at one time are spread evenly over the gap that leads up to it.
    pub fn from_opportunities(times: &[Nanos]) -> Result<Self, TraceError> {
        Self::from_each_opportunity(times.iter().copied())
    }

    /// The same, for times that are not all in memory.
    #[doc(hidden)]
    pub fn from_each_opportunity(times: impl Iterator<Item = Nanos>) -> Result<Self, TraceError> {
        let (mut builder, mut times) = (TraceBuilder::default(), times.peekable());
        let (mut start, mut count, mut at_zero) = (Nanos::ZERO, 0, 0);
        while let Some(end) = times.next() {
            builder.advance(end)?;
            count += 1;
            match times.peek() {
                Some(&next) if next == end => continue,
                _ if end == Nanos::ZERO => at_zero = count,
                next => {
                    // Time zero of one round is the last instant of the round before.
                    count += if next.is_none() { at_zero } else { 0 };
                    let rate =
                        count * OPPORTUNITY_BITS * NANOS_PER_SECOND / u128::from((end - start).0);
                    let rate = rate.clamp(1, MAX_RATE.0.into());
                    builder.rates.change(start, rate as u64);
                }
            }
            (start, count) = (end, 0);
        }
        let last = builder.last_index()?;
        if start == Nanos::ZERO {
            return refuse(
                last,
                "the trace takes no time; expected a last time above zero",
            );
        }
        Ok(builder.build(Some(start)))
    }

    /// The same with only one round, after which its mean rate holds.
    pub fn once(mut self) -> Self {
        let rate = self.mean();
        if let Some((length, _)) = self.round.take() {
            self.rates.push(length, rate.0);
        }
        self
    }

    /// The same with a delay and a loss, each of which holds from its time until the next.
    pub fn with_conditions(mut self, mut conditions: Vec<(Nanos, Conditions)>) -> Self {
        conditions.sort_by_key(|&(start, _)| start);
        (self.delays, self.losses) = Default::default();
        for (start, Conditions { delay, loss }) in conditions {
            self.delays.change(start, delay.0);
            self.losses.change(start, loss.billionths());
        }
        self
    }

    /// The highest rate.
    pub fn peak(&self) -> Rate {
        Rate(self.rates.peak)
    }

    /// The mean rate over the stretch that the trace describes; if that is zero, its last rate.
    pub fn mean(&self) -> Rate {
        let last = self.rates.last;
        let (length, carried) = self.round.unwrap_or((last.start, last.area));
        match carried.checked_div(length.0.into()) {
            None | Some(0) => Rate(last.value),
            Some(rate) => Rate(rate as u64),
        }
    }

    /// The mean rate from the start until `time`; at the very start, the first rate.
    pub fn mean_until(&self, time: Nanos) -> Rate {
        let mean = self.carried_by(time).checked_div(time.0.into());
        mean.map_or(self.rate_at(time), |rate| Rate(rate as u64))
    }

    /// Whether it starts again at its end.
    pub fn repeats(&self) -> bool {
        self.round.is_some()
    }

    /// The rate at `time`.
    pub fn rate_at(&self, time: Nanos) -> Rate {
        self.stretch_at(time).0
    }

    /// The delay and the loss at `time`.
    pub fn conditions_at(&self, time: Nanos) -> Conditions {
        let (_, within) = self.split(time);
        Conditions {
            delay: Nanos(self.delays.at(within).0.value),
            loss: Share::from_billionths(self.losses.at(within).0.value),
        }
    }

    /// The longest delay and the highest loss.
    pub fn worst(&self) -> Conditions {
        Conditions {
            delay: Nanos(self.delays.peak),
            loss: Share::from_billionths(self.losses.peak),
        }
    }

    /// The rate at `time`, and when it next changes.
    pub(crate) fn stretch_at(&self, time: Nanos) -> (Rate, Nanos) {
        let (_, within) = self.split(time);
        let (step, next) = self.rates.at(within);
        let end = match (next, self.round) {
            (Some(next), _) => time + (next - within),
            (None, Some((length, _))) => time + (length - within),
            (None, None) => Nanos::MAX,
        };
        (Rate(step.value), end)
    }

    /// The rate that a delay target follows from `time` until the next change.
    pub(crate) fn outlook(&self, time: Nanos) -> Rate {
        let carried = self.carried_by(time + OUTLOOK) - self.carried_by(time);
        Rate((carried / u128::from(OUTLOOK.0)) as u64)
    }

    /// When the link is free and running again, if it has so many billionths of a bit to send at `time`.
    pub(crate) fn finish(&self, time: Nanos, nanobits: u128) -> Nanos {
        let goal = self.carried_by(time) + nanobits;
        let (rounds_take, goal) = match self.round {
            Some((length, carried)) => (goal / carried * u128::from(length.0), goal % carried),
            None => (0, goal),
        };
        // A step of zero rate has carried as much as the one after it, so it is never the one found.
        let (step, _) = self.rates.find(|_, carried| carried <= goal);
        let within = u128::from(step.start.0) + (goal - step.area) / u128::from(step.value);
        Nanos(u64::try_from(rounds_take + within).unwrap_or(u64::MAX))
    }

    fn split(&self, time: Nanos) -> (u64, Nanos) {
        match self.round {
            Some((length, _)) => (time.0 / length.0, Nanos(time.0 % length.0)),
            None => (0, time),
        }
    }

    /// What it has carried by `time`, in billionths of a bit.
    pub(crate) fn carried_by(&self, time: Nanos) -> u128 {
        let (rounds, within) = self.split(time);
        let per_round = self.round.map_or(0, |(_, carried)| carried);
        u128::from(rounds) * per_round + self.rates.at(within).0.area_by(within)
    }
}

/// Makes a [`RateTrace`] point by point, so that no list of the points is needed.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct TraceBuilder {
    rates: Series,
    delays: Series,
    losses: Series,
    points: usize,
    latest: Nanos,
}

impl TraceBuilder {
    fn of(points: &[(Nanos, Rate)]) -> Result<Self, TraceError> {
        let mut builder = Self::default();
        for &(time, rate) in points {
            builder.push(time, rate)?;
        }
        Ok(builder)
    }

    /// The rate from `time` on. The first holds from the start.
    pub fn push(&mut self, time: Nanos, rate: Rate) -> Result<(), TraceError> {
        let index = self.points;
        if index > 0 && time == self.latest {
            return refuse(
                Some(index),
                "the time is the same as the one before; expected rising times",
            );
        }
        self.advance(time)?;
        if rate > MAX_RATE {
            return refuse(
                Some(index),
                "the rate is too high; expected at most 1000gbit",
            );
        }
        match index {
            0 => self.rates.push(Nanos::ZERO, rate.0),
            _ => self.rates.change(time, rate.0),
        }
        Ok(())
    }

    /// The delay from the last point on.
    pub fn delay(&mut self, delay: Nanos) {
        self.delays.change(self.latest, delay.0);
    }

    /// The same for the loss.
    pub fn loss(&mut self, loss: Share) {
        self.losses.change(self.latest, loss.billionths());
    }

    /// Whether the last rate is zero, and some other is not.
    pub fn ends_in_an_outage(&self) -> bool {
        self.rates.last.value == 0 && self.rates.peak > 0
    }

    /// The trace whose last rate holds for ever.
    pub fn holding(self) -> Result<RateTrace, TraceError> {
        let last = self.last_index()?;
        if self.rates.last.value == 0 {
            return refuse(
                last,
                "the last rate holds for ever and is zero; expected a last rate above zero",
            );
        }
        Ok(self.build(None))
    }

    /// The trace that starts again after `length`.
    pub fn repeating(self, length: Nanos) -> Result<RateTrace, TraceError> {
        let last = self.last_index()?;
        if length <= self.latest {
            return refuse(
                last,
                "the time is not before the end; expected a longer trace",
            );
        }
        if self.rates.peak == 0 {
            return refuse(last, "every rate is zero; expected one above zero");
        }
        Ok(self.build(Some(length)))
    }

    fn build(self, length: Option<Nanos>) -> RateTrace {
        RateTrace {
            round: length.map(|length| (length, self.rates.last.area_by(length))),
            rates: self.rates,
            delays: self.delays,
            losses: self.losses,
        }
    }

    fn last_index(&self) -> Result<Option<usize>, TraceError> {
        match self.points {
            0 => refuse(None, "the trace is empty; expected at least one point"),
            points => Ok(Some(points - 1)),
        }
    }

    /// Counts a point at `time`.
    fn advance(&mut self, time: Nanos) -> Result<(), TraceError> {
        let cause = if self.points == RateTrace::MAX_POINTS {
            "the trace is too long; expected at most ten million points"
        } else if time < self.latest {
            "the time is earlier than the one before; expected rising times"
        } else if time > LATEST {
            "the time is over a year; expected times counted from the start of the trace"
        } else {
            (self.points, self.latest) = (self.points + 1, time);
            return Ok(());
        };
        refuse(Some(self.points), cause)
    }
}
