//! The default queue's AQM: `dbetared-fast` under flow queueing.
//!
//! A drop is for a sender whose queue stands, and who has had time to answer the last one. Whoever
//! has had most of the link is asked first. The adapter looks for the shortest queue that keeps the
//! link full.

use std::sync::{Arc, Mutex, PoisonError};

use fastrand::Rng;

use super::betared::Shape;
use super::dbetared_fast::{self, BACKED_OFF};
use super::design::{Interval, RedDesign, Stretched, Variant};
use super::keys::Keys;
use super::state::AqmState;
use crate::aqm::{
    Action, DropCurve, Family, Forgetting, Gauge, Probability, QueueView, Reading, RedParameters,
    Scale,
};
use crate::settings::SettingsError;
use crate::units::{Nanos, Rate};

#[cfg(test)]
mod tests;

/// How long the queue of a flow that has never been signalled may stand.
const LONGEST: Nanos = Nanos::from_millis(200);
/// While the queue stands, each pause is shorter than the last by this part of it.
const PAUSE_DIVISOR: u64 = 8;
/// The virtual target is at most so many targets, and so is what a flow's own lag adds to it.
const MOST_TARGETS: u32 = 2;
const SHARE_BITS: u32 = 8;

/// The worker's half.
#[derive(Clone, Debug)]
pub(crate) struct Patient {
    /// In multiples of a flow's threshold, so that every step and every queue shares it.
    curve: Arc<DropCurve>,
    gauge: Gauge,
    forgetting: Forgetting,
    /// The virtual target and the target, as lengths.
    lengths: [i64; 2],
    /// How long the busiest flow may wait at the present rate, and how much longer for the square
    /// of the turns that a flow is behind.
    threshold: Nanos,
    per_turn: Nanos,
    /// How long a queue may stand, as a share of the time since the flow's last signal.
    patience: u64,
    longest_patience: Nanos,
    longest_pause: Nanos,
    full_size: u32,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct State {
    /// While the flow's queue stands, when it may next be signalled. Otherwise zero.
    due: Nanos,
    /// When it last was, or zero, and how long it was given to answer.
    signalled: Nanos,
    pause: Nanos,
    /// The port's, and only shown: the bulk packets' mean wait, and the share of them that is signalled.
    wait: i64,
    share: i64,
}

impl Patient {
    pub(super) fn new(drawn: Stretched, given: &RedParameters) -> Self {
        let Stretched {
            curve,
            target,
            stretch,
        } = drawn;
        let longest = |share: f64| Nanos::from_secs_f64(LONGEST.as_secs_f64() * share.min(1.0));
        let mut rule = Self {
            curve,
            gauge: Gauge::new(given),
            forgetting: Forgetting::new(given),
            lengths: [stretch * target, target].map(Scale::length),
            threshold: Nanos::ZERO,
            per_turn: Nanos::ZERO,
            patience: (PATIENCE * stretch * f64::from(1 << SHARE_BITS)) as u64,
            full_size: given.packet_size,
            longest_patience: longest(stretch),
            // Where many flows keep the link full, a needless drop costs nothing, except downstream.
            longest_pause: longest(match given.is_downstream {
                true => 1.0,
                false => stretch,
            }),
        };
        rule.follow(given.rate);
        rule
    }

    #[inline(never)]
    fn judge_standing(
        &self,
        state: &mut State,
        (wait, threshold): (Nanos, Nanos),
        (now, size): (Nanos, u32),
        random: &mut Rng,
    ) -> Action {
        let gap = (state.signalled != Nanos::ZERO).then(|| now - state.signalled);
        if state.due == Nanos::ZERO {
            // Rare signals mean a long round trip or a large window, and so a costly mistake.
            let patience = gap.map_or(LONGEST, |gap| {
                Nanos(gap.0.saturating_mul(self.patience) >> SHARE_BITS).min(self.longest_patience)
            });
            state.due = (now + patience).max(state.signalled + state.pause + Nanos(1));
            if now < state.due {
                return Action::Pass;
            }
        }
        let probability = self.curve.at_multiple(wait, threshold);
        if Probability::draw(random) >= probability {
            return Action::Pass;
        }
        // Only a queue that has stood since the last signal is due just as the pause ends.
        let is_unanswered = state.due == state.signalled + state.pause;
        let is_overload =
            is_unanswered && state.pause == Nanos::ZERO && probability > Probability::OVERLOAD;
        // The chance goes by the byte: losing a ping inside a VPN would slow nothing down.
        if !is_overload && random.u32(..self.full_size) >= size {
            return Action::Pass;
        }
        let before = match is_unanswered {
            true => state.pause,
            false => gap.map_or(self.longest_pause, |gap| gap.min(self.longest_pause)),
        };
        state.pause = before - Nanos(before.0 / PAUSE_DIVISOR) - self.threshold;
        (state.signalled, state.due) = (now, now + state.pause);
        match is_overload {
            true => Action::Drop,
            false => Action::Signal,
        }
    }
}

impl Family for Patient {
    type State = State;

    #[inline(always)]
    fn on_arrival(&self, _: &mut State, _: QueueView, _: &mut Rng) -> Action {
        Action::Pass
    }

    #[inline(always)]
    fn on_departure(
        &self,
        state: &mut State,
        wait: Nanos,
        queue: QueueView,
        random: &mut Rng,
    ) -> Action {
        let threshold =
            self.threshold + Nanos(self.per_turn.0.saturating_mul(queue.lag.pow(2).into()));
        // Dropping the port's last packet would only leave the link idle.
        if wait <= threshold || queue.port_packets == 0 {
            state.due = Nanos::ZERO;
            return Action::Pass;
        }
        if queue.now < state.due {
            return Action::Pass;
        }
        self.judge_standing(state, (wait, threshold), (queue.now, queue.size), random)
    }

    #[inline(always)]
    fn on_bypass(&self, state: &mut State, _: QueueView, _: &mut Rng) -> Option<Action> {
        self.on_bulk(state, Nanos::ZERO, Action::Pass);
        Some(Action::Pass)
    }

    #[inline]
    fn on_idle(&self, state: &mut State, idle: Nanos) {
        self.forgetting.idle(&mut state.wait, idle);
        self.forgetting.idle(&mut state.share, idle);
    }

    #[inline]
    fn on_bulk(&self, state: &mut State, wait: Nanos, action: Action) {
        let signal = Probability::ONE.0.cast_signed() * i64::from(action != Action::Pass);
        self.forgetting.add(&mut state.wait, wait.0.cast_signed());
        self.forgetting.add(&mut state.share, signal);
    }

    #[inline]
    fn judges_flows_arrivals(&self) -> bool {
        false
    }

    fn follow(&mut self, rate: Rate) {
        self.gauge.follow(rate);
        let [threshold, target] = self.lengths.map(|length| self.gauge.scale.wait_for(length));
        self.threshold = threshold;
        self.per_turn =
            Nanos(target.0 / u64::from(QueueView::MOST_LAG.pow(2)) * u64::from(MOST_TARGETS));
    }

    fn read(&self, state: &mut State, _: QueueView) -> Reading {
        Reading {
            probability: Some(Probability(state.share.cast_unsigned())),
            lasting: None,
            average: Some(self.gauge.scale.of_wait(Nanos(state.wait.cast_unsigned()))),
            scale: Some(self.gauge.scale),
        }
    }
}

/// The share of its time for which a link in use may be idle.
const IDLE_ALLOWED: f64 = 0.01;
/// The size of a step that follows a second without one.
const GAIN: f64 = 0.35;
/// The virtual target's start and its lower bound, in targets.
const START: f64 = 0.25;
const LEAST: f64 = 0.125;
/// [`Patient::patience`] while the virtual target is the target. It moves with that.
const PATIENCE: f64 = 0.5;

/// The control thread's half.
struct Adapter {
    target: f64,
    shape: Shape,
    curve: Arc<DropCurve>,
    /// The virtual target, in targets.
    stretch: f64,
    /// The seconds since the last step, and those of them in which the link was idle.
    elapsed: f64,
    idle: f64,
}

pub(super) fn build(keys: &mut Keys) -> Result<RedDesign, SettingsError> {
    let (target, shape) = dbetared_fast::read(keys)?;
    let mut adapter = Adapter {
        target,
        shape,
        curve: shared_curve(shape),
        stretch: START,
        elapsed: 0.0,
        idle: 0.0,
    };
    adapter.stretch_to(START);
    dbetared_fast::complete(keys, adapter)
}

/// Nearly every queue has the same shape, and drawing it takes far longer than the rest of a design.
fn shared_curve(shape: Shape) -> Arc<DropCurve> {
    static LAST: Mutex<Option<(Shape, Arc<DropCurve>)>> = Mutex::new(None);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    last.take_if(|(drawn, _)| *drawn != shape);
    Arc::clone(
        &last
            .get_or_insert_with(|| (shape, Arc::new(curve_from(1.0, shape))))
            .1,
    )
}

/// It rises from 0 at the threshold to 1 at twice that.
fn curve_from(threshold: f64, shape: Shape) -> DropCurve {
    let probability = |at: f64| shape.cumulative((at / threshold - 1.0).clamp(0.0, 1.0));
    DropCurve::new(&[threshold, 2.0 * threshold], probability)
}

impl Adapter {
    /// Less than a packet is only the wait for the one in progress.
    fn stretch_to(&mut self, stretch: f64) {
        self.stretch = stretch
            .max(LEAST)
            .max(1.0 / self.target)
            .min(MOST_TARGETS.into());
    }
}

impl Variant for Adapter {
    /// That of a flow which is behind no other.
    fn curve(&self) -> DropCurve {
        curve_from(self.stretch * self.target, self.shape)
    }

    fn stretched(&self) -> Option<Stretched> {
        Some(Stretched {
            curve: Arc::clone(&self.curve),
            target: self.target,
            stretch: self.stretch,
        })
    }

    /// Idle time is the AQM's doing only if it follows a signal, so a step waits for the next one.
    fn adapt(&mut self, seen: &Interval) {
        self.elapsed += seen.length.as_secs_f64();
        self.idle += (1.0 - seen.busy) * seen.length.as_secs_f64();
        if seen.signals == 0 {
            return;
        }
        let [idle, elapsed] = [&mut self.idle, &mut self.elapsed].map(std::mem::take);
        let factor = (idle / elapsed / IDLE_ALLOWED).midpoint(1.0);
        let trust = (GAIN * elapsed.sqrt()).min(1.0);
        self.stretch_to(self.stretch * factor.powf(trust));
    }

    fn rests(&self, seen: &Interval) -> bool {
        seen.signals == 0 && seen.busy < BACKED_OFF
    }

    fn report(&self, state: &mut AqmState) {
        state.p_max = Some(1.0);
        state.virtual_target = Some(self.stretch * self.target);
    }

    fn resume(&mut self, earlier: &AqmState) {
        if let (Some(virtual_target), Some(target)) = (earlier.virtual_target, earlier.target) {
            self.stretch_to(virtual_target / target);
        }
    }
}
