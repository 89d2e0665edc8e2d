//! The algorithms that a user can name. Each turns its keys into a [`Design`].
//!
//! This is the control thread's side, which may allocate and use floats. What the worker runs for
//! each packet is in [`crate::aqm`].

mod abetared;
mod ared;
mod betared;
mod codel;
mod curve;
mod dbetared;
pub(crate) mod dbetared_fast;
mod gentle_red;
mod improved_ared;
mod ired;
mod keys;
mod nlred;
mod pie;
mod red;
mod red_e;
#[cfg(test)]
mod tests;

use strum::{Display, EnumIter, EnumString, IntoStaticStr, VariantNames};

use crate::aqm::{Codel, DropCurve, Pie};
use crate::controller::AqmState;
use crate::settings::{SettingsError, Spacing, Unit};
use crate::units::Nanos;
pub(crate) use keys::{Keys, Link};

/// A queue management algorithm.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    Display,
    EnumIter,
    EnumString,
    IntoStaticStr,
    VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
#[non_exhaustive]
pub enum Kind {
    /// Drops only when the queue is full.
    DropTail,
    /// RED with the beta distribution's curve.
    BetaRed,
    /// BetaRED that adapts p_max.
    ABetaRed,
    /// BetaRED that adapts a virtual target.
    DBetaRed,
    /// weir's own adapter on the beta curve, which settles sooner and suits small targets.
    #[strum(serialize = "dbetared-fast")]
    DBetaRedFast,
    /// Random Early Detection.
    Red,
    /// RED that rises to 1 at twice `q_max`.
    #[strum(serialize = "gentle-red")]
    GentleRed,
    /// Adaptive RED.
    Ared,
    /// Adaptive RED with bounds from the TCP model, and an adaptive weight.
    #[strum(serialize = "improved-ared")]
    ImprovedAred,
    /// RED with a quadratic curve.
    NlRed,
    /// I-RED: quadratic, then linear.
    IRed,
    /// RED with an exponential curve.
    #[strum(serialize = "red-e")]
    RedE,
    /// RED with the user's own curve.
    Curve,
    /// Controlled Delay (RFC 8289).
    Codel,
    /// Proportional Integral controller Enhanced (RFC 8033).
    Pie,
}

type Build = fn(&mut Keys) -> Result<Design, SettingsError>;

impl Kind {
    /// Its own keys, those it shares with its family, and its constructor.
    fn definition(self) -> (&'static [&'static str], &'static [&'static str], Build) {
        const RED: &[&str] = keys::RED_FAMILY;
        match self {
            Self::DropTail => (&[], &[], |_| Ok(Design::DropTail)),
            Self::BetaRed => (betared::KEYS, RED, betared::build),
            Self::ABetaRed => (abetared::KEYS, RED, abetared::build),
            Self::DBetaRed => (dbetared::KEYS, RED, dbetared::build),
            Self::DBetaRedFast => (dbetared_fast::KEYS, RED, dbetared_fast::build),
            Self::Red => (red::KEYS, RED, red::build),
            Self::GentleRed => (red::KEYS, RED, gentle_red::build),
            Self::Ared => (ared::KEYS, RED, ared::build),
            Self::ImprovedAred => (improved_ared::KEYS, RED, improved_ared::build),
            Self::NlRed => (red::KEYS, RED, nlred::build),
            Self::IRed => (red::KEYS, RED, ired::build),
            Self::RedE => (red_e::KEYS, RED, red_e::build),
            Self::Curve => (curve::KEYS, RED, curve::build),
            Self::Codel => (codel::KEYS, &[], codel::build),
            Self::Pie => (pie::KEYS, &[], pie::build),
        }
    }

    /// The names of the [`AqmSettings`](crate::settings::AqmSettings) that it takes, `kind` aside.
    pub fn keys(self) -> Vec<&'static str> {
        let (own, shared, _) = self.definition();
        [own, shared].concat()
    }

    pub(crate) fn design(self, keys: &mut Keys) -> Result<Design, SettingsError> {
        let taken = self.keys();
        let is_taken = |key: &str| {
            taken
                .iter()
                .any(|&name| key.strip_prefix("aqm.") == Some(name))
        };
        if let Some((key, value)) = keys.aqm.given().find(|(key, _)| !is_taken(key)) {
            let accepted = match taken[..] {
                [] => format!("no key but kind, as {self} uses none"),
                _ => format!("a key that {self} uses: {}", taken.join(", ")),
            };
            return Err(SettingsError::new(key, value, accepted));
        }
        if is_taken("aqm.ecn") {
            keys.aqm.ecn.get_or_insert(true);
        }
        if is_taken("aqm.packet_size") {
            keys.aqm.packet_size = Some(keys.link.packet_size);
        }
        self.definition().2(keys)
    }
}

/// A kind with its settings checked.
pub(crate) enum Design {
    DropTail,
    Red(RedDesign),
    Codel(Codel),
    Pie(Pie),
}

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
    /// The AQM's drops and marks.
    pub signals: u64,
    /// The share of it in which the link was sending.
    pub busy: f64,
    pub flows: Option<f64>,
    pub rtt: Option<Nanos>,
}

impl Interval {
    /// Whether the link had room to spare, and the AQM gave no signal.
    pub fn is_idle(&self) -> bool {
        self.signals == 0 && self.busy < 0.9
    }
}

/// What sets one RED variant apart from the others.
pub(crate) trait Variant: Send {
    /// The curve as it stands now.
    fn curve(&self) -> DropCurve;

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

    /// Whether the curve is read at the queue itself whenever that is below the average.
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
