//! Repeats taken together.

use serde::Serialize;
use serde_json::{Map, Value};
use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use super::metric::Metric;
use super::record::{Results, Run};

/// The repeats of one AQM at one point of the sweep that did not fail. There is at least one.
#[derive(Clone, Debug)]
pub struct Cell<'a> {
    pub aqm: &'a str,
    pub kind: &'a str,
    pub point: &'a Map<String, Value>,
    pub runs: Vec<&'a Run>,
}

impl Cell<'_> {
    /// Its AQM and its point of the sweep, in words.
    pub fn label(&self) -> String {
        self.runs[0].label()
    }

    pub fn is_doubtful(&self) -> bool {
        self.runs.iter().any(|run| run.is_doubtful())
    }

    /// In any of its runs.
    pub(crate) fn never_settled(&self) -> bool {
        (self.runs.iter().flat_map(|run| &run.metrics)).any(|metrics| metrics.never_settled())
    }

    pub fn estimate(&self, metric: Metric) -> Option<Estimate> {
        if metric == Metric::Settling && self.never_settled() {
            return None;
        }
        let values = self
            .runs
            .iter()
            .filter_map(|run| metric.of(run.metrics.as_ref()?));
        Estimate::of(&values.collect::<Vec<_>>())
    }
}

impl Results {
    /// The runs that did not fail, with repeats taken together, in the order of the sweep.
    pub fn cells(&self) -> Vec<Cell<'_>> {
        let mut cells: Vec<Cell> = Vec::new();
        for run in self.runs.iter().filter(|run| run.metrics.is_some()) {
            match cells
                .iter_mut()
                .find(|cell| cell.aqm == run.aqm && *cell.point == run.point)
            {
                Some(cell) => cell.runs.push(run),
                None => cells.push(Cell {
                    aqm: &run.aqm,
                    kind: &run.kind,
                    point: &run.point,
                    runs: vec![run],
                }),
            }
        }
        cells
    }
}

/// A mean, and how far to trust it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Estimate {
    pub mean: f64,
    /// Half the width of the 95% confidence interval, by Student's t. One value gives none.
    pub ci95: Option<f64>,
}

impl Estimate {
    pub fn of(values: &[f64]) -> Option<Self> {
        let count = values.len() as f64;
        let t = StudentsT::new(0.0, 1.0, count - 1.0).ok();
        (!values.is_empty()).then(|| Self {
            mean: values.mean(),
            ci95: t.map(|t| t.inverse_cdf(0.975) * values.std_dev() / count.sqrt()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interval_follows_the_t_table() {
        // The deviation is 2, and the table gives 4.303 for two degrees of freedom.
        let estimate = Estimate::of(&[8.0, 10.0, 12.0]).unwrap();
        assert_eq!(estimate.mean, 10.0);
        assert!((estimate.ci95.unwrap() - 4.303 * 2.0 / 3_f64.sqrt()).abs() < 1e-3);
    }

    #[test]
    fn one_value_has_no_interval_and_none_has_no_mean() {
        assert_eq!(
            Estimate::of(&[3.0]),
            Some(Estimate {
                mean: 3.0,
                ci95: None
            })
        );
        assert_eq!(Estimate::of(&[]), None);
    }
}
