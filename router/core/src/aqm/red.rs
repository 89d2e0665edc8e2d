//! What the whole RED family does with a packet: move the average, read the curve, space the drops.

use super::curve::ONE_PACKET;
use super::{Action, DropCurve, Probability};
use crate::kinds::{Link, RedDesign};
use crate::settings::{Spacing, Unit};
use crate::units::{Nanos, Rate};

const WEIGHT_BITS: u32 = 62;
/// The fraction bits of the factors that multiply a time.
const TIME_BITS: u32 = 20;
const HALVING_BITS: u32 = 56;

/// Senders that answer marks keep the curve below this. Above it marks give way to drops.
const OVERLOAD: Probability = Probability::new(0.25);

/// Turns a backlog or a wait into the curve's packets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    per_unit: i64,
    per_nano: u64,
}

impl Scale {
    /// The queue that a packet has waited through.
    #[inline]
    fn of_wait(self, wait: Nanos) -> i64 {
        let length = (u128::from(wait.0) * u128::from(self.per_nano)) >> TIME_BITS;
        capped(length.try_into().ok())
    }

    pub fn packets_in(self, wait: Nanos) -> f64 {
        self.of_wait(wait) as f64 / ONE_PACKET
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Red {
    pub curve: DropCurve,
    pub scale: Scale,
    weight: i64,
    /// How often the average halves in an idle nanosecond.
    halvings: u64,
    lenient: bool,
    spacing: Spacing,
    unit: Unit,
    /// The rate that the curve was drawn for, and the scale at that rate.
    reference: (Rate, Scale),
    /// For thresholds given as delays: the rate below which they stop following a trace.
    least_rate: Option<Rate>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    /// Never negative. The sign only spares the update a branch.
    average: i64,
    since_signal: u32,
}

impl State {
    pub fn average(self) -> f64 {
        self.average as f64 / ONE_PACKET
    }
}

impl Red {
    pub fn new(design: &RedDesign, weight: f64, link: &Link) -> Self {
        let per_nano = link.packets_per_second() / 1e9;
        let scale = Scale {
            per_unit: match design.unit {
                Unit::Bytes => (ONE_PACKET / f64::from(link.packet_size)).round() as i64,
                Unit::Packets => ONE_PACKET as i64,
            },
            per_nano: (per_nano * ONE_PACKET * f64::from(1 << TIME_BITS)).round() as u64,
        };
        let halvings = -(-weight).ln_1p() * std::f64::consts::LOG2_E * per_nano;
        Self {
            curve: design.variant.curve(),
            scale,
            weight: (weight * (1_u64 << WEIGHT_BITS) as f64) as i64,
            halvings: (halvings * (1_u64 << HALVING_BITS) as f64) as u64,
            lenient: design.variant.is_lenient(),
            spacing: design.spacing,
            unit: design.unit,
            reference: (link.rate, scale),
            least_rate: (design.follows_down_to)
                .map(|share| Rate((link.rate.0 as f64 * share).ceil() as u64)),
        }
    }

    /// Keeps the curve true to its delays, or to its packets, as a trace moves the rate.
    pub fn follow(&mut self, rate: Rate) {
        let (reference, scale) = self.reference;
        let drawn_for = self.least_rate.map_or(reference, |least| rate.max(least));
        let scaled = |factor: u64, by: Rate| {
            let factor = u128::from(factor) * u128::from(by.0) / u128::from(drawn_for.0.max(1));
            i64::try_from(factor).unwrap_or(i64::MAX)
        };
        self.scale = Scale {
            per_unit: scaled(scale.per_unit as u64, reference),
            per_nano: scaled(scale.per_nano, rate) as u64,
        };
    }

    /// Judges a packet that arrives at a single queue.
    #[inline(always)]
    pub fn on_arrival(
        &self,
        state: &mut State,
        (packets, bytes): (u32, u64),
        random: &mut fastrand::Rng,
    ) -> Action {
        let backlog = match self.unit {
            Unit::Bytes => bytes as i64,
            Unit::Packets => packets.into(),
        };
        let length = capped(backlog.checked_mul(self.scale.per_unit));
        move_average(state, length, self.weight);
        self.judge(state, length, self.lenient, random)
    }

    /// Judges a packet that leaves one of several `flows`, by its own flow's waits.
    #[inline]
    pub fn on_departure(
        &self,
        state: &mut State,
        wait: Nanos,
        flows: u32,
        random: &mut fastrand::Rng,
    ) -> Action {
        // A flow sees only its share of the packets, and its average must forget as fast in time.
        let weight = capped(self.weight.checked_mul(flows.into()));
        let length = self.scale.of_wait(wait);
        move_average(state, length, weight.min(1 << WEIGHT_BITS));
        // Drops take no time here, so a lagging average alone would empty the flow's queue at once.
        self.judge(state, length, true, random)
    }

    /// Moves the average that an adapter reads, when each flow has its own for verdicts.
    #[inline]
    pub fn note_wait(&self, state: &mut State, wait: Nanos) {
        move_average(state, self.scale.of_wait(wait), self.weight);
    }

    /// Decays the average as if the link had sent packets from an empty queue for so long.
    #[inline]
    pub fn rest(&self, state: &mut State, idle: Nanos) {
        if state.average != 0 {
            let halvings = u128::from(idle.0) * u128::from(self.halvings);
            state.average = halve(state.average as u64, halvings) as i64;
        }
    }

    #[inline]
    pub fn probability(&self, state: State) -> Probability {
        self.curve.lookup(state.average as u64)
    }

    #[inline(always)]
    fn judge(
        &self,
        state: &mut State,
        length: i64,
        lenient: bool,
        random: &mut fastrand::Rng,
    ) -> Action {
        let draw = Probability::draw(random);
        if self.spacing == Spacing::Independent {
            if self.curve.is_surely_below(state.average as u64, draw) {
                return Action::Pass;
            }
            std::hint::cold_path();
        }
        let judged = if lenient {
            state.average.min(length)
        } else {
            state.average
        };
        let probability = self.curve.lookup(judged as u64);
        let signal = match self.spacing {
            Spacing::Independent => draw < probability,
            Spacing::Uniform => spaced(&mut state.since_signal, probability, draw, 1),
            Spacing::Wait => spaced(&mut state.since_signal, probability, draw, 2),
        };
        match (signal, probability > OVERLOAD) {
            (false, _) => Action::Pass,
            (true, false) => Action::Signal,
            (true, true) => Action::Drop,
        }
    }
}

/// The largest value in place of one that overflowed.
#[inline]
fn capped(value: Option<i64>) -> i64 {
    value.unwrap_or_else(|| {
        std::hint::cold_path();
        i64::MAX
    })
}

#[inline]
fn move_average(state: &mut State, length: i64, weight: i64) {
    let step = (i128::from(length - state.average) * i128::from(weight)) >> WEIGHT_BITS;
    state.average += step as i64;
}

/// Signals with probability p/(`end` − count·p), and never while count·p is below `end` − 1.
#[inline]
fn spaced(count: &mut u32, probability: Probability, draw: Probability, end: u64) -> bool {
    const ONE: u64 = Probability::ONE.0;
    if probability == Probability::ZERO {
        *count = 0;
        return false;
    }
    *count = count.saturating_add(1);
    // Neither product overflows: each has one factor below 2³² and the other at most 2³².
    let left = (end * ONE).saturating_sub(u64::from(*count) * probability.0);
    let signal = probability.0 == ONE || (left <= ONE && (draw.0 * left) >> 32 < probability.0);
    if signal {
        *count = 0;
    }
    signal
}

/// `value` halved so many times, a number with [`HALVING_BITS`] of fraction.
fn halve(value: u64, halvings: u128) -> u64 {
    const ONE: u64 = 1 << 32;
    const LN_2: u64 = (std::f64::consts::LN_2 * ONE as f64) as u64;
    let whole = halvings >> HALVING_BITS;
    if whole >= 64 {
        return 0;
    }
    let fraction = u64::from((halvings >> (HALVING_BITS - 32)) as u32);
    let x = (fraction * LN_2) >> 32;
    // Six terms of the series for e^−x, which is then within 2e-5.
    let factor = (1..=6).rfold(ONE, |rest, term| ONE - ((x * rest) >> 32) / term);
    ((u128::from(value >> whole) * u128::from(factor)) >> 32) as u64
}
