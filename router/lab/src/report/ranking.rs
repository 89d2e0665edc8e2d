//! Puts the AQMs in order.

use statrs::distribution::{ContinuousCDF, StudentsT};
use statrs::statistics::Statistics;

use super::shown::distinct;
use crate::results::{Cell, Estimate, Metric};

/// The BetaRED paper's five metrics.
pub const RANKED: [Metric; 5] = [
    Metric::MeanQueue,
    Metric::DropRate,
    Metric::Throughput,
    Metric::Delay,
    Metric::Jitter,
];

/// Figures closer than this share of the larger are level, however steady the repeats.
const LEVEL: f64 = 0.01;
/// The most that are advised.
const MOST_REPEATS: usize = 100;

pub const METHOD: &str = "Each row is placed on each of the first five metrics, at each point of the sweep, and the \
    places are averaged. Figures within 1% of each other, or whose confidence intervals overlap, share a place, and so do all that have no interval. \
    A shorter queue counts as better, whatever the target. The best figures are bold.";

/// An AQM or, if no point of the sweep has two, a point.
pub struct Entry<'a> {
    pub name: String,
    pub cells: Vec<&'a Cell<'a>>,
    pub mean_place: f64,
}

/// Whether two AQMs meet at any point. A sweep of `aqm.kind` has many that never do.
pub fn has_rivals(cells: &[Cell]) -> bool {
    distinct(cells.iter().map(|cell| cell.point)).len() < cells.len()
}

/// The cells that can be ranked together: those at the points where the most AQMs have a result.
/// Otherwise an AQM would gain by failing at a hard point, or by not having run there yet.
pub fn comparable<'a>(cells: &[Cell<'a>]) -> Vec<Cell<'a>> {
    let company = |cell: &Cell| {
        cells
            .iter()
            .filter(|other| other.point == cell.point)
            .count()
    };
    let most = cells.iter().map(company).max();
    let complete = cells.iter().filter(|cell| Some(company(cell)) == most);
    complete.cloned().collect()
}

/// The entries, best first.
pub fn rank<'a>(cells: &'a [Cell<'a>]) -> Vec<Entry<'a>> {
    let by_point = !has_rivals(cells);
    let name = |cell: &Cell| {
        if by_point {
            cell.label()
        } else {
            cell.aqm.to_owned()
        }
    };
    let scores: Vec<_> = cells
        .iter()
        .map(|cell| (cell, name(cell), RANKED.map(|metric| cell.estimate(metric))))
        .collect();
    let entry = |name: &String| {
        let own = scores.iter().filter(|(_, other, _)| other == name);
        let places = own.clone().flat_map(|(cell, _, figures)| {
            let rivals = scores
                .iter()
                .filter(move |(rival, ..)| by_point || rival.point == cell.point);
            RANKED.into_iter().enumerate().map(move |(index, metric)| {
                1.0 + rivals
                    .clone()
                    .filter(|(.., theirs)| beats(theirs[index], figures[index], metric))
                    .count() as f64
            })
        });
        Entry {
            name: name.clone(),
            cells: own.map(|(cell, ..)| *cell).collect(),
            mean_place: places.mean(),
        }
    };
    let mut entries: Vec<_> = distinct(scores.iter().map(|(_, name, _)| name))
        .into_iter()
        .map(entry)
        .collect();
    entries.sort_by(|a, b| a.mean_place.total_cmp(&b.mean_place));
    entries
}

/// Whether one figure is clearly better than the other.
pub fn beats(one: Option<Estimate>, other: Option<Estimate>, metric: Metric) -> bool {
    let margin = || Some(one?.ci95? + other?.ci95?);
    lead(one, other, metric)
        .zip(margin())
        .is_some_and(|(lead, margin)| lead > margin)
}

/// By how much the first mean is the better, unless they are level.
fn lead(one: Option<Estimate>, other: Option<Estimate>, metric: Metric) -> Option<f64> {
    let (one, other) = (one?.mean, other?.mean);
    let lead = if metric.higher_is_better() {
        one - other
    } else {
        other - one
    };
    (lead > LEVEL * one.max(other)).then_some(lead)
}

/// What more repeats would do for the pairs whose means differ and whose intervals do not show it.
pub fn advice(cells: &[Cell]) -> Option<String> {
    let by_point = !has_rivals(cells);
    let pairs = cells
        .iter()
        .flat_map(|one| cells.iter().map(move |other| (one, other)));
    let pairs = pairs.filter(|(one, other)| by_point || one.point == other.point);
    let t = |runs: usize| {
        StudentsT::new(0.0, 1.0, runs as f64 - 1.0).map_or(f64::NAN, |it| it.inverse_cdf(0.975))
    };
    let widths = Vec::from_iter((0..=MOST_REPEATS).map(|runs| t(runs) / (runs as f64).sqrt()));
    let mut needed = Vec::new();
    for ((one, other), metric) in pairs.flat_map(|pair| RANKED.map(|it| (pair, it))) {
        let estimates = [one, other].map(|cell| cell.estimate(metric));
        let Some(lead) = lead(estimates[0], estimates[1], metric) else {
            continue;
        };
        let deviation = |(cell, it): (&Cell, Option<Estimate>)| {
            Some(it?.ci95? / widths[cell.runs.len().min(MOST_REPEATS)])
        };
        let Some(spread) = [one, other]
            .into_iter()
            .zip(estimates)
            .map(deviation)
            .sum::<Option<f64>>()
        else {
            return Some("One repeat has no interval, so it ranks nothing. Run the same command with --repeats 3, and the report will say how many would tell.".into());
        };
        if !beats(estimates[0], estimates[1], metric) {
            needed.push(
                (one.runs.len().min(other.runs.len()) + 1..=MOST_REPEATS)
                    .find(|&it| widths[it] * spread < lead)
                    .unwrap_or(usize::MAX),
            );
        }
    }
    needed.sort_unstable();
    let in_words = |&repeats: &usize| match repeats {
        ..=MOST_REPEATS => format!("about {repeats}"),
        _ => format!("over {MOST_REPEATS}"),
    };
    let (half, all) = (
        in_words(needed.get(needed.len().saturating_sub(1) / 2)?),
        in_words(needed.last()?),
    );
    Some(format!(
        "Differences that are within the noise: {}. If the means and the spread hold, {half} repeats would tell half of them, and {all} all.",
        needed.len()
    ))
}

/// The mean over several points of the sweep. Their errors are independent, so they add as squares.
pub fn pooled<'a>(cells: impl Iterator<Item = &'a Cell<'a>>, metric: Metric) -> Option<Estimate> {
    match cells
        .filter_map(|cell| cell.estimate(metric))
        .collect::<Vec<_>>()[..]
    {
        [] => None,
        [only] => Some(only),
        ref several => Some(Estimate {
            mean: several.iter().map(|one| one.mean).mean(),
            ci95: several
                .iter()
                .map(|one| Some(one.ci95?.powi(2)))
                .sum::<Option<f64>>()
                .map(|sum| sum.sqrt() / several.len() as f64),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{Metrics, Results, Run};

    fn run(aqm: &str, delay_ms: f64, throughput_mbit: f64) -> Run {
        let mut metrics = Metrics::default();
        (metrics.traffic.delay_ms, metrics.traffic.throughput_mbit) = (delay_ms, throughput_mbit);
        Run {
            aqm: aqm.into(),
            metrics: Some(metrics),
            ..Run::default()
        }
    }

    /// As if each had come out the same twice.
    fn places(runs: Vec<Run>) -> Vec<String> {
        let results = Results {
            runs: [runs.clone(), runs].concat(),
            ..Results::default()
        };
        rank(&comparable(&results.cells()))
            .iter()
            .map(|entry| format!("{} {:.1}", entry.name, entry.mean_place))
            .collect()
    }

    #[test]
    fn less_delay_and_more_throughput_win() {
        // All are level on three metrics. On the other two: c 3 + 3, b 2 + 1 (within 1%), a 1 + 1.
        let runs = vec![
            run("c", 30.0, 40.0),
            run("b", 20.0, 49.8),
            run("a", 10.0, 50.0),
        ];
        assert_eq!(places(runs), ["a 1.0", "b 1.2", "c 1.8"]);
    }

    #[test]
    fn swept_kinds_are_ranked_against_each_other() {
        let mut runs = vec![run("red", 30.0, 50.0), run("pie", 10.0, 50.0)];
        for run in &mut runs {
            run.point.insert("aqm.kind".into(), run.aqm.clone().into());
        }
        assert_eq!(
            places(runs),
            ["pie, aqm.kind = pie 1.0", "red, aqm.kind = red 1.2"]
        );
    }

    #[test]
    fn failing_at_a_point_is_no_gain() {
        let at = |flows: u32, mut run: Run| {
            run.point.insert("traffic.flows".into(), flows.into());
            run
        };
        let failed = Run {
            metrics: None,
            ..run("b", 0.0, 0.0)
        };
        // Only the first point counts, where b is second on delay alone.
        let runs = vec![
            at(1, run("a", 10.0, 50.0)),
            at(1, run("b", 20.0, 50.0)),
            at(1, run("c", 30.0, 50.0)),
            at(9, run("a", 90.0, 10.0)),
            at(9, failed),
            at(9, run("c", 40.0, 50.0)),
        ];
        assert_eq!(places(runs), ["a 1.0", "b 1.2", "c 1.4"]);
    }

    #[test]
    fn a_lead_within_the_noise_is_no_lead() {
        let runs = vec![
            run("a", 20.0, 1.0),
            run("a", 24.0, 1.0),
            run("b", 10.0, 1.0),
            run("b", 14.0, 1.0),
        ];
        let judged = |runs: &[Run]| {
            let results = Results {
                runs: runs.to_vec(),
                ..Results::default()
            };
            let cells = results.cells();
            assert!(rank(&cells).iter().all(|entry| entry.mean_place == 1.0));
            advice(&cells).unwrap()
        };
        // The lead is 10, and each deviation √8. 3.182 / √4 × 2√8 is 9.0, and 4.303 / √3 × 2√8 is 14.1.
        assert!(judged(&runs).contains("about 4 all"));
        assert!(judged(&runs[1..3]).contains("ranks nothing"));
    }
}
