//! weir's own adapter on the beta curve, for a single queue or the dual queue.
//!
//! The curve keeps one shape and is stretched, so its centre, the virtual target, moves by ratios
//! and a step is as large for a small target as for a big one.

use std::sync::OnceLock;

use super::betared::Shape;
use super::design::{Interval, RedDesign, Variant};
use super::keys::Keys;
use super::state::AqmState;
use crate::aqm::DropCurve;
use crate::settings::{SettingsError, Spacing};
use crate::units::Nanos;

pub(super) const KEYS: &[&str] = &["theta", "interval", "idle_hold"];

const TARGET: Nanos = Nanos::from_millis(5);
const INTERVAL: Nanos = Nanos::from_millis(100);
/// The average's time constant, which lets a burst through.
const AVERAGE_MEMORY: Nanos = Nanos::from_millis(100);
const THETA: f64 = 0.125;
/// Where the virtual target lies between 0 and the curve's end.
pub(crate) const MEAN: f64 = 0.25;

/// The virtual target's start and bounds, in targets. TCP settles on the curve's lower tail. At the
/// start, a few flows lose a packet as their wait nears the target, and wait less for most of their
/// sawtooth.
const START: f64 = 2.2;
pub(crate) const LEAST: f64 = 0.5;
const MOST: f64 = 8.0;
/// In buffers. Farther out, the curve would leave a full queue unmanaged.
const FARTHEST: f64 = 1.5;

/// The gain per second. A few flows give rare signals and a sawtooth that lasts seconds, which the
/// adapter must average and not chase. So the gain grows with the rate of signals.
const LEAST_GAIN: f64 = 0.3;
const MOST_GAIN: f64 = 3.0;
const GAIN_PER_SIGNAL: f64 = 0.03;
/// The rate of signals is smoothed over this many seconds.
const SIGNAL_MEMORY: f64 = 0.7;
/// The largest step, as a logarithm.
const MOST_STEP: f64 = 0.4;

/// After this long without a signal, a short queue is the senders' own choice. Raising the curve
/// would not lengthen it, and would leave the next load unmanaged.
const PATIENCE: Nanos = Nanos::from_secs(2);

/// TCP that has backed off still fills this much of the link. With less, the load has gone.
pub(super) const BACKED_OFF: f64 = 0.5;

struct Fast {
    target: f64,
    buffer: f64,
    shape: Shape,
    /// The curve at its widest, which is costly to find and is only narrowed at each step.
    outline: OnceLock<Vec<(f64, f64)>>,
    /// The virtual target, in targets.
    stretch: f64,
    signals_per_second: f64,
    since_signal: Nanos,
}

pub(super) fn build(keys: &mut Keys) -> Result<RedDesign, SettingsError> {
    let (target, shape) = read(keys)?;
    let mut variant = Fast {
        target,
        buffer: keys.link.buffer,
        shape,
        outline: OnceLock::new(),
        stretch: START,
        signals_per_second: 0.0,
        since_signal: Nanos::MAX,
    };
    variant.stretch_to(START);
    complete(keys, variant)
}

/// The target in packets, and the curve's shape.
pub(super) fn read(keys: &mut Keys) -> Result<(f64, Shape), SettingsError> {
    let target = keys.target(TARGET)?;
    keys.theta(THETA);
    let (shape, _) = Shape::from_theta(keys, MEAN);
    keys.adapter(INTERVAL)?;
    Ok((target, shape))
}

pub(super) fn complete(
    keys: &mut Keys,
    variant: impl Variant + 'static,
) -> Result<RedDesign, SettingsError> {
    let weight = keys.weight_for(AVERAGE_MEMORY);
    keys.red(variant, weight, Spacing::Independent)
}

/// The virtual target's upper bound, in targets.
pub(crate) fn most_stretch(target: f64, buffer: f64) -> f64 {
    MOST.min(FARTHEST * buffer / target)
}

impl Fast {
    fn stretch_to(&mut self, stretch: f64) {
        self.stretch = stretch.clamp(LEAST, most_stretch(self.target, self.buffer));
    }
}

impl Variant for Fast {
    fn curve(&self) -> DropCurve {
        let end = MOST * self.target / MEAN;
        let probability = |average: f64| self.shape.cumulative((average / end).min(1.0));
        let widest = (self.outline).get_or_init(|| DropCurve::outline(&[0.0, end], probability));
        let narrow = |&(average, probability): &_| (average * self.stretch / MOST, probability);
        DropCurve::through(&Vec::from_iter(widest.iter().map(narrow)))
    }

    fn adapt(&mut self, seen: &Interval) {
        let seconds = seen.length.as_secs_f64();
        let memory = (-seconds / SIGNAL_MEMORY).exp();
        // The cap keeps one burst of drops, as at the end of slow start, from passing for many flows.
        let rate = (seen.signals as f64 / seconds).min(MOST_GAIN / GAIN_PER_SIGNAL);
        self.signals_per_second = memory * self.signals_per_second + (1.0 - memory) * rate;
        self.since_signal = match seen.signals {
            0 => self.since_signal + seen.length,
            _ => Nanos::ZERO,
        };

        let shortfall = 1.0 - seen.mean / self.target;
        if shortfall > 0.0 && self.since_signal > PATIENCE {
            return;
        }
        let gain = match seen.is_idle() {
            true => LEAST_GAIN,
            false => (GAIN_PER_SIGNAL * self.signals_per_second).clamp(LEAST_GAIN, MOST_GAIN),
        };
        let step = ((gain * seconds).min(0.5) * shortfall).clamp(-MOST_STEP, MOST_STEP);
        self.stretch_to(self.stretch * step.exp());
    }

    /// The trough of a sawtooth is idle too. Leaving it out would make the queue seem too long.
    fn rests(&self, seen: &Interval) -> bool {
        seen.is_idle() && (seen.busy < BACKED_OFF || self.since_signal > PATIENCE)
    }

    fn report(&self, state: &mut AqmState) {
        state.p_max = Some(1.0);
        state.virtual_target = Some(self.stretch * self.target);
    }

    fn is_lenient(&self) -> bool {
        true
    }

    fn resume(&mut self, earlier: &AqmState) {
        if let (Some(virtual_target), Some(target)) = (earlier.virtual_target, earlier.target) {
            self.stretch_to(virtual_target / target);
        }
    }
}
