//! BetaRED: Algorithm 1 of Giménez et al., "New RED-type TCP-AQM algorithms based on beta
//! distribution drop functions". With α and β given directly, Eq. 23 of Amigó et al., "Internet
//! congestion control: from stochastic to dynamical models".
//!
//! Departure: `q_max` defaults to at most ten times the target, not to the whole buffer.

use statrs::function::{beta::beta_reg, erf::erfc};

use super::design::RedDesign;
use super::keys::Keys;
use crate::aqm::{DropCurve, Thresholds};
use crate::settings::{SettingsError, Spacing};

pub(super) const KEYS: &[&str] = &["q_min", "q_max", "p_max", "theta", "alpha", "beta"];

/// The values that the paper settles on.
pub(super) const THETA: f64 = 0.1;
pub(super) const WEIGHT: f64 = 0.1;

/// A beta distribution.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Shape {
    alpha: f64,
    beta: f64,
}

impl Shape {
    /// Eq. 5, with σ = θ·√(μ(1−μ)).
    pub fn new(mean: f64, theta: f64) -> Self {
        let (alpha, beta) = crate::beta::shapes(mean, theta);
        Self { alpha, beta }
    }

    /// Reads `theta`, and warns if the curve would leap from `q_min`.
    pub fn from_theta(keys: &mut Keys, mean: f64) -> (Self, f64) {
        let theta = keys.theta(THETA);
        let shape = Self::new(mean, theta);
        if shape.alpha < 1.0 - 1e-9 {
            keys.warn(format!(
                "aqm.theta = {theta} gives the shape alpha = {:.3}; below 1 the curve leaps at \
                 q_min and drops from a nearly empty queue, so lower theta or q_max",
                shape.alpha
            ));
        }
        (shape, theta)
    }

    /// Eq. 7.
    pub fn curve(self, thresholds: Thresholds, p_max: f64) -> DropCurve {
        DropCurve::between(thresholds, |z| p_max * self.cumulative(z))
    }

    /// I_z(α, β).
    pub fn cumulative(self, z: f64) -> f64 {
        let Self { alpha, beta } = self;
        if alpha.min(beta) < 2e4 {
            return beta_reg(alpha, beta, z);
        }
        // statrs stops its continued fraction too soon for so narrow a peak. The normal
        // distribution with a term for the skew is then within 1e-5.
        let total = alpha + beta;
        let deviation = (alpha * beta / (total + 1.0)).sqrt() / total;
        let skew = 2.0 * (beta - alpha) / ((total + 2.0) * total * deviation);
        let x = ((z - alpha / total) / deviation).clamp(-40.0, 40.0);
        erfc(-(x - skew * (x * x - 1.0) / 6.0) / std::f64::consts::SQRT_2) / 2.0
    }
}

pub(super) fn build(keys: &mut Keys) -> Result<RedDesign, SettingsError> {
    let given = given_shape(keys)?;
    let (target, thresholds) = keys.beta_thresholds()?;
    let shape = match given {
        Some(shape) => shape,
        None => Shape::from_theta(keys, thresholds.position(target)).0,
    };
    keys.aim_at(thresholds.at(shape.alpha / (shape.alpha + shape.beta)));
    let curve = shape.curve(thresholds, keys.p_max(1.0));
    keys.red(curve, WEIGHT, Spacing::Independent)
}

fn given_shape(keys: &Keys) -> Result<Option<Shape>, SettingsError> {
    match (keys.aqm.alpha, keys.aqm.beta, keys.aqm.theta) {
        (None, None, _) => Ok(None),
        (Some(alpha), None, _) => Err(SettingsError::new("aqm.alpha", alpha, "beta beside it")),
        (None, Some(beta), _) => Err(SettingsError::new("aqm.beta", beta, "alpha beside it")),
        (Some(_), Some(_), Some(theta)) => Err(SettingsError::new(
            "aqm.theta",
            theta,
            "either theta, or alpha and beta",
        )),
        (Some(alpha), Some(beta), None) => Ok(Some(Shape { alpha, beta })),
    }
}
