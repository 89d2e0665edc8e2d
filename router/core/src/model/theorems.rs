//! The conditions of Amigó et al. for global stability, and their test for Li–Yorke chaos.
//!
//! On the core the map's slope rises and then, if β < 1, may fall. Its values at the core's ends
//! and at the turn therefore decide every "for all x" in the theorems, with no sampling.
//!
//! Departures, argued in docs/model.md:
//! - Theorems 7 and 8 are used only if the minimum is the map's only extremum on the core.
//! - Bounds on the weight and the slope are strict, so that no end of the core is on a cycle.
//!
//! Across the core the map's slope turns at most once. Write I for I_z(α, β), and take derivatives
//! by z.
//!
//! - The slope rises where the map is convex. By Eq. 47 and 48 that is where 3J − 2h > 0, with J =
//!   I′/I and h = I″/I′ = (α − 1)/z − (β − 1)/(1 − z).
//! - If β ≥ 1, that holds everywhere, and there is no turn. It also holds wherever h ≤ 0, since J
//!   is positive.
//! - That leaves β < 1 and h > 0. There, 3J − 2h has the sign of u = 3I′/(2h) − I.
//! - With r = z/(1 − z), the derivative u′ has the sign of (α − 1)(α + 2) + 2(α − 1)(1 − β)·r − (1
//!   − β)(2 + β)·r².
//! - As r grows, that quadratic changes sign at most once, from plus to minus. u does not start
//!   below 0, so the same is true of u.

use super::map::Map;
use super::settings::Shape;
use super::shape::Place;

/// A bound counts as met only with this relative room, which is far above rounding error.
const ROOM: f64 = 1e-9;

/// One of the paper's results, and whether these settings meet its conditions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Condition {
    /// As the paper numbers it, such as "Theorem 6(a)".
    pub name: &'static str,
    /// What it asks, in words.
    pub asks: &'static str,
    /// Whether that is so.
    pub holds: bool,
    /// Whether that is enough for every orbit to reach the fixed point.
    pub sufficient: bool,
}

/// What the theorems ask about a map. All are false where there is nothing to ask them of.
#[derive(Default)]
struct Facts {
    invariant: bool,
    rising: bool,
    falling: bool,
    minimum_before: bool,
    minimum_after: bool,
    /// f′(θ_l+) > −1.
    mild_start: bool,
    /// f′(θ_r−) > −1.
    mild_end: bool,
    convex: bool,
    convex_by_shape: bool,
    /// The first bound of Eq. 42 to 46: f(θ_l) < θ_r.
    below_top: bool,
    /// The second bounds of Eq. 42, 43 and 46.
    bound_42: bool,
    bound_43: bool,
    bound_46: bool,
}

impl Facts {
    fn of(map: &Map) -> Option<Self> {
        let (red, buffer) = (map.red(), map.network().buffer);
        let (low_place, high_place) = map.core_places()?;
        let (low, high) = (map.curve.queue(low_place), map.curve.queue(high_place));
        let (alpha, beta) = match red.shape {
            Shape::Beta { alpha, beta } => (alpha, beta),
            // Gentle RED's map is plain RED's as long as the core ends by q_max.
            Shape::Gentle if high <= red.q_max => (1.0, 1.0),
            Shape::Gentle => return None,
        };
        let convex_until = if alpha <= beta {
            alpha / (alpha + beta)
        } else {
            (alpha + 2.0) / (alpha + beta + 4.0)
        };
        let shape = Self {
            convex: map.curve.convexity(high_place) > 0.0,
            convex_by_shape: (high - red.q_min) / (red.q_max - red.q_min) <= convex_until,
            ..Self::default()
        };
        let Some(point) = map.fixed_point() else {
            return Some(shape);
        };

        let turn = map.curve.end_of_convexity(low_place, high_place);
        let (first, greatest) = (map.slope_at(low_place), map.slope_at(turn));
        let last = map.slope_at(high_place);
        let one_minimum = first < 0.0 && last >= 0.0;
        // (A1 − A2)⁺: the queue that is left at the core's upper end.
        let left = map.response_at(high_place);
        let weight_under = |above: f64, below: f64| red.weight * below < above * (1.0 - ROOM);
        let m = 2.0 / point.critical_weight;
        let (past_low, past_left) = (point.queue - low, point.queue - left);

        let below_top = weight_under(high - low, buffer - low);
        let bound_42 = weight_under(high - low, high - left);
        // Those two keep the ends' images inside the core. What remains is each local extremum.
        let stays_inside = |place| {
            (low..high).contains(&map.blend(map.curve.queue(place), map.response_at(place)))
        };
        let minimum = (first < 0.0 && greatest > 0.0)
            .then(|| Place::zero_between(low_place, turn, |place| map.slope_at(place)));
        let maximum = (greatest > 0.0 && last < 0.0)
            .then(|| Place::zero_between(turn, high_place, |place| -map.slope_at(place)));
        Some(Self {
            invariant: below_top
                && bound_42
                && minimum.into_iter().chain(maximum).all(stays_inside),
            rising: first >= 0.0 && last >= 0.0,
            falling: greatest <= 0.0,
            minimum_before: one_minimum && point.eigenvalue >= 0.0,
            minimum_after: one_minimum && point.eigenvalue < 0.0,
            mild_start: first > ROOM - 1.0,
            mild_end: last > ROOM - 1.0,
            below_top,
            bound_42,
            bound_43: weight_under(past_low, past_left),
            bound_46: weight_under(past_low + (low - left).max(0.0) / m, past_left),
            ..shape
        })
    }
}

impl Map {
    /// Propositions 1, 11 and 12 and Theorems 3 to 10, in the paper's order.
    pub fn conditions(&self) -> Vec<Condition> {
        let facts = Facts::of(self).unwrap_or_default();
        let monotone = facts.falling && facts.mild_start && facts.below_top && facts.bound_42;
        let unimodal = facts.minimum_after && facts.mild_start && facts.below_top;
        let lemma = |name, asks, holds| Condition {
            name,
            asks,
            holds,
            sufficient: false,
        };
        let proof = |name, asks, holds| Condition {
            name,
            asks,
            holds,
            sufficient: true,
        };
        let proofs = [
            proof("Theorem 6(a)", "the map rises on the core", facts.rising),
            proof(
                "Theorem 6(b)",
                "it falls, with slope above -1, and the weight meets Eq. 42",
                monotone && facts.mild_end,
            ),
            proof(
                "Theorem 7",
                "its one minimum is before the fixed point, and the weight meets Eq. 44",
                facts.minimum_before && facts.below_top,
            ),
            // Part (b) asks for a fixed point at or below (A1 − A2)⁺, which cannot be.
            proof(
                "Theorem 8",
                "its one minimum is after it, slope above -1, and the weight meets Eq. 43",
                unimodal && facts.bound_43,
            ),
            proof(
                "Theorem 9",
                "it is convex, falls, starts with slope above -1, and the weight meets Eq. 42",
                monotone && facts.convex,
            ),
            proof(
                "Theorem 10",
                "as Theorem 8, but convex and with the wider bound of Eq. 46",
                unimodal && facts.convex && facts.bound_46,
            ),
        ];
        let attracts_core = proofs.iter().any(|proof| proof.holds);
        let mut conditions = vec![
            lemma("Proposition 1", "there is a core", self.core().is_some()),
            lemma(
                "Theorem 3",
                "there is a fixed point",
                self.fixed_point().is_some(),
            ),
            lemma("Theorem 4", "orbits never leave the core", facts.invariant),
            lemma(
                "Theorem 5",
                "its ends are no cycle, and one of Theorems 6 to 10 holds within it",
                facts.invariant && attracts_core,
            ),
        ];
        conditions.extend(proofs);
        conditions.extend([
            lemma(
                "Proposition 11",
                "the map is convex on the core",
                facts.convex,
            ),
            lemma(
                "Proposition 12",
                "alpha and beta alone show that it is",
                facts.convex_by_shape,
            ),
        ]);
        conditions
    }

    /// Whether f³(x₀) ≥ x₀ > f(x₀) > f²(x₀) at x₀ = θ_r/(1 − w), which proves cycles of every period.
    ///
    /// `None` if the map is not continuous or x₀ is past the buffer.
    pub(super) fn li_yorke(&self) -> Option<bool> {
        let high = self.curve.queue(self.place_holding(0.0)?);
        let keep = 1.0 - self.red().weight;
        let start = high / keep;
        (start <= self.network().buffer).then(|| self.next(keep * high) >= start)
    }
}
