//! Everything that the model says about one setting, and where it should not be believed.

use super::map::{Core, FixedPoint, Map};
use super::orbit::{Behaviour, Orbit};
use super::theorems::Condition;

/// With fewer packets in flight than this, a flow recovers by timeout, which the model lacks.
const SMALLEST_WINDOW: f64 = 4.0;
/// Above this weight the average forgets within a round trip, and the map's time step is too long.
const HEAVIEST_WEIGHT: f64 = 0.9;

/// How much is known about the fixed point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stability {
    /// Every orbit reaches it, by the theorem of this name.
    Global(&'static str),
    /// Orbits that start near it reach it. For the others, nothing is proved.
    Local,
    /// It repels its neighbours.
    Unstable,
    /// There is none, or an adapter keeps moving it, or the weight is too heavy for the model.
    NotShown,
}

/// A way in which a setting is outside what the model describes.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Limit {
    /// Each flow has only so many packets in flight.
    SmallWindow(f64),
    /// The weight per round trip is this heavy.
    HeavyWeight(f64),
}

impl std::fmt::Display for Limit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::SmallWindow(window) => write!(
                f,
                "each flow has only {window:.1} packets in flight; under about {SMALLEST_WINDOW}, \
                 real TCP waits for timeouts, which the model lacks, and keeps a shorter queue"
            ),
            Self::HeavyWeight(weight) => write!(
                f,
                "the weight is {weight:.3} per round trip; above {HEAVIEST_WEIGHT} the average \
                 forgets within one step of the model, which then predicts swings that real TCP \
                 does not show"
            ),
        }
    }
}

/// The model's answer for one setting.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Analysis {
    /// See [`Map::core`].
    pub core: Option<Core>,
    /// See [`Map::fixed_point`].
    pub fixed_point: Option<FixedPoint>,
    /// The verdict on the fixed point.
    pub stability: Stability,
    /// The orbit from the middle of the core.
    pub orbit: Orbit,
    /// An orbit that never settles, although `orbit` does.
    pub rival: Option<Orbit>,
    /// The paper's propositions and theorems, in its order.
    pub conditions: Vec<Condition>,
    /// Whether the Li–Yorke test proves cycles of every period; `None` where it does not apply.
    pub li_yorke: Option<bool>,
    /// Reasons to doubt all of the above.
    pub limits: Vec<Limit>,
}

impl Analysis {
    /// Whether the orbits and the eigenvalue say anything about real TCP.
    pub fn has_verdict(&self) -> bool {
        !self
            .limits
            .iter()
            .any(|limit| matches!(limit, Limit::HeavyWeight(_)))
    }
}

impl Map {
    /// Works out the fixed point, its stability and the long-run behaviour.
    pub fn analyse(&self) -> Analysis {
        let fixed_point = self.fixed_point();
        let conditions = self.conditions();
        let proof = conditions
            .iter()
            .find(|condition| condition.sufficient && condition.holds);
        let stability = match (fixed_point, proof) {
            (None, _) => Stability::NotShown,
            _ if self.red().weight > HEAVIEST_WEIGHT => Stability::NotShown,
            (_, Some(proof)) => Stability::Global(proof.name),
            (Some(point), None) if point.eigenvalue > -1.0 => Stability::Local,
            _ => Stability::Unstable,
        };
        let orbit = self.typical_orbit();
        let rival = fixed_point
            .filter(|_| stability == Stability::Local && orbit.behaviour == Behaviour::Settles)
            .and_then(|point| self.rival_orbit(point.queue));
        Analysis {
            core: self.core(),
            fixed_point,
            stability,
            orbit,
            rival,
            conditions,
            li_yorke: self.li_yorke(),
            limits: self.limits(),
        }
    }

    /// The packets sent in one round trip at the fixed point, or at `q_max` if there is none.
    ///
    /// This is the exponent between a weight per packet and a weight per round trip.
    pub fn packets_per_round_trip(&self) -> f64 {
        let queue = self
            .fixed_point()
            .map_or(self.red().q_max, |point| point.queue);
        self.network().pipe() + queue
    }

    /// The ways in which these settings are outside what the model describes.
    pub fn limits(&self) -> Vec<Limit> {
        let window = self.packets_per_round_trip() / self.network().flows;
        let weight = self.red().weight;
        let small = (window < SMALLEST_WINDOW).then_some(Limit::SmallWindow(window));
        let heavy = (weight > HEAVIEST_WEIGHT).then_some(Limit::HeavyWeight(weight));
        small.into_iter().chain(heavy).collect()
    }
}
