//! A drop curve as a fixed-point table: straight pieces, short where the curve bends.

use super::action::Probability;
use super::thresholds::Thresholds;
use crate::units::Nanos;

/// A queue length in the worker is a number of packets times this.
pub(super) const ONE_PACKET: f64 = (1 << 28) as f64;

const GUIDE_CELLS: usize = 2048;
/// A slope is a change of probability per unit of length, times 2 to this power.
const SLOPE_BITS: u32 = 44;

/// How far a piece may stray from the curve at its three inner quarters. The table is promised to
/// be within 1e-4, and within 2% from 1e-6 up.
const ABSOLUTE_ERROR: f64 = 4e-5;
const RELATIVE_ERROR: f64 = 0.006;
const NEGLIGIBLE_ERROR: f64 = 2e-9;

#[derive(Clone, Copy, Debug)]
struct Piece {
    // Both are counted from the curve's start.
    from: u64,
    to: u64,
    base: u64,
    slope: u64,
}

/// One of a row of equal stretches of the curve.
#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    /// The first piece that reaches into it, so that no search is needed.
    first: u32,
    /// The curve is nowhere higher within it. The largest value stands for 1.
    ceiling: u32,
}

/// The drop probability against the average queue, as the worker reads it.
#[derive(Clone, Debug)]
pub struct DropCurve {
    start: u64,
    span: u64,
    guide: Box<[Cell; GUIDE_CELLS]>,
    cell_bits: u32,
    pieces: Box<[Piece]>,
}

impl DropCurve {
    /// From the probability at each position between the thresholds, 0 to 1.
    pub(crate) fn between(thresholds: Thresholds, probability: impl Fn(f64) -> f64) -> Self {
        Self::new(&[thresholds.q_min, thresholds.q_max], |average| {
            probability(thresholds.position(average).clamp(0.0, 1.0))
        })
    }

    /// From the probability at each average. It must be smooth between neighbouring `corners`.
    pub(crate) fn new(corners: &[f64], probability: impl Fn(f64) -> f64) -> Self {
        Self::through(&Self::outline(corners, probability))
    }

    /// The points of such a curve. Finding them is most of the work.
    pub(crate) fn outline(corners: &[f64], probability: impl Fn(f64) -> f64) -> Vec<(f64, f64)> {
        let point = |average| (average, probability(average));
        let width = corners[corners.len() - 1] - corners[0];
        let shortest = (width / 8192.0).clamp(4.0 / ONE_PACKET, 1.0 / 256.0);
        let mut points = vec![point(corners[0])];
        for pair in corners.windows(2) {
            let stretch = [pair[0], pair[0].midpoint(pair[1]), pair[1]].map(point);
            subdivide(stretch, shortest, &point, &mut points);
        }
        points
    }

    /// Straight lines through points in rising order: 0 before the first and 1 from the last on.
    pub(crate) fn through(points: &[(f64, f64)]) -> Self {
        let start = fixed(points[0].0);
        let mut pieces = Vec::with_capacity(points.len());
        let (mut from, mut base) = (0, Probability::new(points[0].1).0);
        for &(average, probability) in &points[1..] {
            let to = fixed(average) - start;
            // Rounding in the formula must not make the table fall.
            let top = Probability::new(probability).0.max(base);
            if to > from {
                let slope = (u128::from(top - base) << SLOPE_BITS) / u128::from(to - from);
                pieces.push(Piece {
                    from,
                    to,
                    base,
                    slope: u64::try_from(slope).unwrap_or(u64::MAX),
                });
            }
            (from, base) = (to, top);
        }

        let span = from;
        let cell_bits = (u64::BITS - span.leading_zeros()).saturating_sub(GUIDE_CELLS.ilog2());
        let mut curve = Self {
            start,
            span,
            guide: Box::new([Cell::default(); GUIDE_CELLS]),
            cell_bits,
            pieces: pieces.into(),
        };
        let mut first = 0;
        for cell in 0..GUIDE_CELLS {
            let from = (cell as u64) << cell_bits;
            while (curve.pieces.get(first)).is_some_and(|piece| piece.to <= from) {
                first += 1;
            }
            let ceiling = curve.interpolate(first, from + (1 << cell_bits));
            curve.guide[cell] = Cell {
                first: first as u32,
                ceiling: u32::try_from(ceiling.0).unwrap_or(u32::MAX),
            };
        }
        curve
    }

    /// The averages, in packets, up to which nothing is dropped and from which everything is.
    pub fn range(&self) -> (f64, f64) {
        (
            self.start as f64 / ONE_PACKET,
            (self.start + self.span) as f64 / ONE_PACKET,
        )
    }

    /// The drop probability at an average of so many packets, before any spacing.
    pub fn probability(&self, average: f64) -> f64 {
        self.lookup(fixed(average)).as_f64()
    }

    #[inline]
    pub(super) fn lookup(&self, average: u64) -> Probability {
        if average <= self.start {
            return Probability::ZERO;
        }
        let offset = average - self.start;
        match self.cell(offset) {
            Some(cell) => self.interpolate(cell.first as usize, offset),
            None => Probability::ONE,
        }
    }

    /// For a curve that is drawn in multiples of `unit`.
    pub(crate) fn at_multiple(&self, wait: Nanos, unit: Nanos) -> Probability {
        let multiple = u128::from(wait.0) * ONE_PACKET as u128 / u128::from(unit.0.max(1));
        self.lookup(multiple.try_into().unwrap_or(u64::MAX))
    }

    /// A quick test that is true only if `draw` is above the curve. It settles most packets.
    #[inline]
    pub(super) fn is_surely_below(&self, average: u64, draw: Probability) -> bool {
        let cell = self.cell(average.wrapping_sub(self.start));
        cell.is_some_and(|cell| u64::from(cell.ceiling) < draw.0)
    }

    #[inline]
    fn cell(&self, offset: u64) -> Option<&Cell> {
        self.guide.get((offset >> self.cell_bits) as usize)
    }

    /// `index` is at or before the piece that holds `offset`.
    #[inline]
    fn interpolate(&self, mut index: usize, offset: u64) -> Probability {
        while let Some(piece) = self.pieces.get(index) {
            if offset < piece.to {
                let rise =
                    (u128::from(offset - piece.from) * u128::from(piece.slope)) >> SLOPE_BITS;
                return Probability(piece.base + rise as u64);
            }
            index += 1;
        }
        Probability::ONE
    }
}

fn fixed(packets: f64) -> u64 {
    (packets * ONE_PACKET).round() as u64
}

/// Adds the points after `left`, up to and including `right`, that keep close to the curve.
fn subdivide(
    [left, middle, right]: [(f64, f64); 3],
    shortest: f64,
    point: &impl Fn(f64) -> (f64, f64),
    points: &mut Vec<(f64, f64)>,
) {
    // The middle alone would be fooled by an S that is symmetric about it.
    let lower = point(left.0.midpoint(middle.0));
    let upper = point(middle.0.midpoint(right.0));
    let strays = |(share, (_, exact)): (f64, (f64, f64))| {
        let allowed = (exact * RELATIVE_ERROR).clamp(NEGLIGIBLE_ERROR, ABSOLUTE_ERROR);
        (left.1 + share * (right.1 - left.1) - exact).abs() > allowed
    };
    let quarters = [(0.25, lower), (0.5, middle), (0.75, upper)];
    if right.0 - left.0 > shortest && quarters.into_iter().any(strays) {
        subdivide([left, lower, middle], shortest, point, points);
        subdivide([middle, upper, right], shortest, point, points);
    } else {
        points.push(right);
    }
}
