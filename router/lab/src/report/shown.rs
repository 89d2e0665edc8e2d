//! What the report shows of the results, and in which units.

use strum::IntoEnumIterator;

use crate::plot::Axis;
use crate::results::{Cell, Metric};

/// The metrics that have something to say in this scenario.
pub(super) fn measured(cells: &[Cell]) -> Vec<Metric> {
    let telling = |metric: &Metric| {
        let mut estimates = cells.iter().filter_map(|cell| cell.estimate(*metric));
        estimates.any(|estimate| *metric != Metric::MarkRate || estimate.mean > 0.0)
            || *metric == Metric::Settling && cells.iter().any(Cell::never_settled)
    };
    Metric::iter().filter(telling).collect()
}

/// The unit in which the report shows a metric, and the factor that leads there.
pub(super) fn shown_unit(metric: Metric) -> (&'static str, f64) {
    match metric {
        Metric::DropRate | Metric::MarkRate => ("%", 100.0),
        _ => (metric.unit(), 1.0),
    }
}

pub(super) fn axis(metric: Metric) -> Axis {
    Axis::new(metric.label(), shown_unit(metric).0).measured()
}

/// The items in order, without repeats.
pub(super) fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut kept = Vec::new();
    for item in items {
        if !kept.contains(&item) {
            kept.push(item);
        }
    }
    kept
}
