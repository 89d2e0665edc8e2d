//! What a member of the RED family makes of its keys, and how it adapts.

use std::sync::Arc;

use super::state::AqmState;
use crate::aqm::DropCurve;
use crate::settings::{Spacing, Unit};
use crate::units::Nanos;

/// The papers' time between two steps of an adapter.
pub(crate) const DEFAULT_INTERVAL: Nanos = Nanos::from_millis(500);

/// A member of the RED family: an average, a curve, a spacing, and perhaps an adapter.
pub(crate) struct RedDesign {
    pub variant: Box<dyn Variant>,
    /// The queue that it aims for, in packets, where it has one.
    pub target: Option<f64>,
    pub weight: f64,
    pub spacing: Spacing,
    pub unit: Unit,
    /// For thresholds given as delays: the share of the rate down to which they follow a trace.
    pub follows_down_to: Option<f64>,
}

/// What an adapter learns of the interval that has just ended. Queue lengths are in packets.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Interval {
    pub length: Nanos,
    /// The moving average at its end.
    pub average: f64,
    /// The mean over time of the queue that bulk packets wait through.
    pub mean: f64,
    /// The AQM's drops and marks, without those of L4S.
    pub signals: u64,
    /// Whether L4S flows, which keep their own queue short, sent most of the packets.
    pub is_l4s: bool,
    /// The share of it in which the link was sending.
    pub busy: f64,
    pub flows: Option<f64>,
    pub rtt: Option<Nanos>,
}

impl Interval {
    /// Whether the link had room to spare or was left to L4S, and the AQM gave no signal.
    pub fn is_idle(&self) -> bool {
        self.signals == 0 && (self.busy < 0.9 || self.is_l4s)
    }
}

/// A curve that is drawn in multiples of a threshold.
pub(crate) struct Stretched {
    pub curve: Arc<DropCurve>,
    /// In packets.
    pub target: f64,
    /// The threshold, in targets.
    pub stretch: f64,
}

/// What sets one RED variant apart from the others.
pub(crate) trait Variant: Send {
    /// The curve as it stands now.
    fn curve(&self) -> DropCurve;

    /// What the worker reads in place of that, if one curve serves for every step.
    fn stretched(&self) -> Option<Stretched> {
        None
    }

    /// Takes one step. The curve is built again if [`Variant::report`] then shows a change.
    fn adapt(&mut self, _seen: &Interval) {}

    /// Whether `idle_hold` skips the step.
    fn rests(&self, seen: &Interval) -> bool {
        seen.is_idle()
    }

    /// Writes whatever it adapts.
    fn report(&self, _state: &mut AqmState) {}

    /// Carries on from the state that the same kind had reached under earlier settings.
    fn resume(&mut self, _earlier: &AqmState) {}

    /// Whether it lets bursts through: the curve is read at the queue itself whenever that is below
    /// the average.
    fn is_lenient(&self) -> bool {
        false
    }

    /// Whether the worker should estimate the flows and their round trip.
    fn needs_estimates(&self) -> bool {
        false
    }
}

/// A variant that adapts nothing is just its curve.
impl Variant for DropCurve {
    fn curve(&self) -> DropCurve {
        self.clone()
    }
}
