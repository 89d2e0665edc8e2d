//! The drop curve, in a form that survives extreme shapes.
//!
//! With α = 0.002 the fixed point can lie 10⁻⁴⁰⁰ of the way up the curve, and with β = 0.002 as
//! near its end. No `f64` tells such a point from the threshold, so places on the curve are logits
//! and probabilities are logarithms.

use statrs::function::beta::{beta_reg, ln_beta};

use super::root;
use super::settings::{Red, Shape};

/// The logit that stands for an end of the curve. Every accepted setting has its roots inside it.
const END: f64 = 1e7;
/// Below this, the first term of the incomplete beta function's series is exact in `f64`.
const SERIES_BELOW: f64 = 1e-30;
/// Nearer the end than this, `1 - z` has lost too many digits to be worked out from `z`.
const MIRROR_BELOW: f64 = 1e-6;

/// A place on the curve: the fraction `z` of the way along it, and the `rest`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    z: f64,
    rest: f64,
    ln_z: f64,
    ln_rest: f64,
}

impl Place {
    fn from_logit(logit: f64) -> Self {
        let ln_sum = (-logit.abs()).exp().ln_1p();
        let (ln_z, ln_rest) = (logit.min(0.0) - ln_sum, (-logit).min(0.0) - ln_sum);
        Self {
            z: ln_z.exp(),
            rest: ln_rest.exp(),
            ln_z,
            ln_rest,
        }
    }

    fn logit(self) -> f64 {
        self.ln_z - self.ln_rest
    }

    /// Where `function` turns from negative to positive, between two places.
    pub fn zero_between(low: Self, high: Self, function: impl Fn(Self) -> f64) -> Self {
        let value = |logit| (function(Self::from_logit(logit)), f64::NAN);
        Self::from_logit(root::rising(low.logit(), high.logit(), 0.0, value))
    }

    /// The limit at the curve's upper end, from below.
    pub fn end() -> Self {
        Self::from_logit(END)
    }
}

/// Drop probability against the average queue, where it is neither 0 nor 1.
#[derive(Clone, Copy, Debug)]
pub(super) struct Curve {
    pub start: f64,
    pub end: f64,
    q_max: f64,
    p_max: f64,
    shape: Shape,
    /// ln B(α, β), for a beta shape.
    ln_norm: f64,
}

impl Curve {
    pub fn new(red: &Red) -> Self {
        let (end, ln_norm) = match red.shape {
            Shape::Beta { alpha, beta } => (red.q_max, ln_beta(alpha, beta)),
            Shape::Gentle => (2.0 * red.q_max, 0.0),
        };
        Self {
            start: red.q_min,
            end,
            q_max: red.q_max,
            p_max: red.p_max,
            shape: red.shape,
            ln_norm,
        }
    }

    fn width(&self) -> f64 {
        self.end - self.start
    }

    /// The place of a queue length strictly between `start` and `end`.
    pub fn place(&self, queue: f64) -> Place {
        let z = (queue - self.start) / self.width();
        let rest = (self.end - queue) / self.width();
        Place {
            z,
            rest,
            ln_z: z.ln(),
            ln_rest: rest.ln(),
        }
    }

    pub fn queue(&self, place: Place) -> f64 {
        (self.start + place.z * self.width()).min(self.end)
    }

    pub fn probability(&self, place: Place) -> f64 {
        match self.shape {
            Shape::Beta { alpha, beta } => self.p_max * self.incomplete_beta(alpha, beta, place),
            Shape::Gentle => self.gentle(place).0,
        }
    }

    fn incomplete_beta(&self, alpha: f64, beta: f64, place: Place) -> f64 {
        let first_term = |power: f64, ln_x: f64| (power * ln_x - self.ln_norm).exp() / power;
        let value = if alpha == 1.0 && beta == 1.0 {
            place.z
        } else if place.z < SERIES_BELOW {
            first_term(alpha, place.ln_z)
        } else if place.rest < SERIES_BELOW {
            1.0 - first_term(beta, place.ln_rest)
        } else if place.rest < MIRROR_BELOW {
            1.0 - beta_reg(beta, alpha, place.rest)
        } else {
            beta_reg(alpha, beta, place.z)
        };
        value.clamp(0.0, 1.0)
    }

    /// Gentle RED's probability, and its rise per packet.
    fn gentle(&self, place: Place) -> (f64, f64) {
        let (past_start, first_leg) = (place.z * self.width(), self.q_max - self.start);
        if past_start <= first_leg {
            let rise = self.p_max / first_leg;
            (rise * past_start, rise)
        } else {
            let rise = (1.0 - self.p_max) / self.q_max;
            (self.p_max + rise * (past_start - first_leg), rise)
        }
    }

    /// ln(dp/dq).
    pub fn ln_rise(&self, place: Place) -> f64 {
        match self.shape {
            Shape::Beta { alpha, beta } => {
                (alpha - 1.0) * place.ln_z + (beta - 1.0) * place.ln_rest - self.ln_norm
                    + (self.p_max / self.width()).ln()
            }
            Shape::Gentle => self.gentle(place).1.ln(),
        }
    }

    /// d(ln p)/d(logit), which is finite even where dp/dq is not.
    fn growth(&self, place: Place, ln_probability: f64) -> f64 {
        (self.ln_rise(place) + place.ln_z + place.ln_rest - ln_probability).exp() * self.width()
    }

    /// Where the curve meets a probability that does not rise with the queue, if it ever does.
    ///
    /// `wanted` gives the logarithm of that probability at a queue length, and its derivative.
    pub fn meets(&self, wanted: impl Fn(f64) -> (f64, f64)) -> Option<Place> {
        if self.probability(Place::end()).ln() <= wanted(self.end).0 {
            return None;
        }
        let guess = match self.shape {
            Shape::Beta { alpha, beta } => (alpha / beta).ln(),
            Shape::Gentle => 0.0,
        };
        Some(Place::from_logit(root::rising(-END, END, guess, |logit| {
            let place = Place::from_logit(logit);
            let ln_probability = self.probability(place).ln();
            let (ln_wanted, per_packet) = wanted(self.queue(place));
            let packets_per_logit = self.width() * place.z * place.rest;
            let derivative = self.growth(place, ln_probability) - per_packet * packets_per_logit;
            (ln_probability - ln_wanted, derivative)
        })))
    }

    /// 3J − 2h of Proposition 11, times z(1 − z): positive where the map is convex.
    ///
    /// It changes sign at most once, from positive to negative, and only if β < 1 (docs/model.md).
    pub fn convexity(&self, place: Place) -> f64 {
        match self.shape {
            Shape::Beta { alpha, beta } if beta < 1.0 => {
                let growth = self.growth(place, self.probability(place).ln());
                3.0 * growth - 2.0 * ((alpha - 1.0) * place.rest - (beta - 1.0) * place.z)
            }
            _ => 1.0,
        }
    }

    /// Where, from `low` to `high`, the map's slope is greatest.
    pub fn end_of_convexity(&self, low: Place, high: Place) -> Place {
        if self.convexity(high) >= 0.0 {
            return high;
        }
        Place::zero_between(low, high, |place| -self.convexity(place))
    }
}
