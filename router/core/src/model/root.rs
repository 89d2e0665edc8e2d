//! Finds where a rising function crosses zero.

/// Newton's method is given up for plain bisection after this many steps.
const NEWTON_STEPS: usize = 40;
/// Enough further steps for bisection to reach the precision below from any bracket.
const BISECTION_STEPS: usize = 70;
const PRECISION: f64 = 1e-13;

/// The zero of `function` between `low`, where it is negative, and `high`, where it is not.
///
/// `function` gives its value and its derivative, or NaN for a derivative that it does not know.
/// The bracket may span many orders of magnitude, so it is halved on a scale that is logarithmic
/// far from zero.
pub(super) fn rising(
    mut low: f64,
    mut high: f64,
    guess: f64,
    function: impl Fn(f64) -> (f64, f64),
) -> f64 {
    let mut x = guess.max(low).min(high);
    for step in 0..NEWTON_STEPS + BISECTION_STEPS {
        let (value, derivative) = function(x);
        if value < 0.0 {
            low = x;
        } else {
            high = x;
        }
        let tolerance = PRECISION * (1.0 + x.abs());
        let newton = x - value / derivative;
        if high - low <= tolerance || (derivative.is_finite() && (newton - x).abs() <= tolerance) {
            break;
        }
        x = if step < NEWTON_STEPS && low < newton && newton < high {
            newton
        } else {
            low.asinh().midpoint(high.asinh()).sinh()
        };
    }
    x
}
