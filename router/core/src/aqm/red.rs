//! What the whole RED family does with a packet: move the average, read the curve, space the drops.

use std::sync::Arc;

use fastrand::Rng;

use super::action::{Action, Probability};
use super::average::Forgetting;
use super::curve::DropCurve;
use super::family::{Family, Pressure, QueueView, Reading};
use super::scale::{Gauge, RedParameters, capped};
use crate::settings::{Spacing, Unit};
use crate::units::{Nanos, Rate};

/// The lasting probability forgets over 2 to this power nanoseconds, about half a second.
const LASTING_BITS: u32 = 29;

#[derive(Clone, Debug)]
pub(crate) struct Red {
    /// Shared, so that a worker can copy the rule for a class with no allocation.
    curve: Arc<DropCurve>,
    gauge: Gauge,
    forgetting: Forgetting,
    lenient: bool,
    spacing: Spacing,
    unit: Unit,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    average: i64,
    since_signal: u32,
    /// Under the dual queue: the probability's mean over time, with 16 more bits, and as of when.
    lasting: i64,
    lasting_at: Nanos,
}

impl State {
    /// Moves the mean on to `now`, as if `probability` had held since it last moved.
    #[inline]
    fn lasting_until(&mut self, probability: Probability, now: Nanos) -> Probability {
        let passed = now - std::mem::replace(&mut self.lasting_at, now);
        let gap = i128::from(probability.0 << 16) - i128::from(self.lasting);
        self.lasting +=
            ((gap * i128::from(passed.0.min(1 << LASTING_BITS))) >> LASTING_BITS) as i64;
        Probability(self.lasting as u64 >> 16)
    }
}

impl Red {
    pub fn new(curve: DropCurve, given: &RedParameters) -> Self {
        Self {
            curve: Arc::new(curve),
            gauge: Gauge::new(given),
            forgetting: Forgetting::new(given),
            lenient: given.lenient,
            spacing: given.spacing,
            unit: given.unit,
        }
    }

    #[inline(always)]
    fn judge(&self, state: &mut State, length: i64, lenient: bool, random: &mut Rng) -> Action {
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
        match (signal, probability > Probability::OVERLOAD) {
            (false, _) => Action::Pass,
            (true, false) => Action::Signal,
            (true, true) => Action::Drop,
        }
    }
}

impl Family for Red {
    type State = State;

    /// A single queue is judged here, by its length.
    #[inline(always)]
    fn on_arrival(&self, state: &mut State, queue: QueueView, random: &mut Rng) -> Action {
        if queue.flows.is_some() {
            return Action::Pass;
        }
        let backlog = match self.unit {
            Unit::Bytes => queue.bytes as i64,
            Unit::Packets => queue.port_packets.into(),
        };
        let length = capped(backlog.checked_mul(self.gauge.scale.per_unit));
        self.forgetting.add(&mut state.average, length);
        self.judge(state, length, self.lenient, random)
    }

    /// One of several flows is judged here, by its own waits.
    #[inline(always)]
    fn on_departure(
        &self,
        state: &mut State,
        wait: Nanos,
        queue: QueueView,
        random: &mut Rng,
    ) -> Action {
        let Some(flows) = queue.flows else {
            return Action::Pass;
        };
        let length = self.gauge.scale.of_wait(wait);
        self.forgetting.among(flows).add(&mut state.average, length);
        // Dropping the last packet would only leave the link idle.
        if queue.port_packets == 0 {
            return Action::Pass;
        }
        // Drops take no time here, so a lagging average alone would empty the flow's queue at once.
        self.judge(state, length, true, random)
    }

    #[inline(always)]
    fn on_bypass(&self, state: &mut State, queue: QueueView, random: &mut Rng) -> Option<Action> {
        if queue.flows.is_some() {
            self.on_bulk(state, Nanos::ZERO, Action::Pass);
        }
        Some(self.on_arrival(state, queue, random))
    }

    /// The curve is read leniently, for the same reason as under flow queueing.
    ///
    /// A curve is steep, so it is near 0 for most of TCP's sawtooth and then leaps. Coupled to that,
    /// L4S flows would be marked too seldom, and take several times their share.
    #[inline]
    fn pressure(&self, state: &mut State, delay: Nanos, now: Nanos) -> Pressure {
        let length = self.gauge.scale.of_wait(delay);
        self.forgetting.add(&mut state.average, length);
        let probability = self.curve.lookup(state.average.min(length) as u64);
        Pressure {
            now: probability,
            lasting: state.lasting_until(probability, now),
        }
    }

    #[inline]
    fn on_idle(&self, state: &mut State, idle: Nanos) {
        self.forgetting.idle(&mut state.average, idle);
    }

    #[inline]
    fn on_flow_start(&self, state: &mut State) {
        *state = State::default();
    }

    #[inline]
    fn on_bulk(&self, state: &mut State, wait: Nanos, _: Action) {
        self.forgetting
            .add(&mut state.average, self.gauge.scale.of_wait(wait));
    }

    fn follow(&mut self, rate: Rate) {
        self.gauge.follow(rate);
    }

    fn read(&self, state: &mut State, queue: QueueView) -> Reading {
        let probability = self.curve.lookup(state.average as u64);
        Reading {
            probability: Some(probability),
            lasting: Some(state.lasting_until(probability, queue.now)),
            average: Some(state.average),
            scale: Some(self.gauge.scale),
        }
    }

    #[inline]
    fn judges_flows_arrivals(&self) -> bool {
        false
    }

    #[inline]
    fn ignores_departures(&self) -> bool {
        true
    }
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
