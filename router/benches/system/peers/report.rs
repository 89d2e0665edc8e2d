//! The tables and the plot. Every figure is a mean over the repeats.

use std::fmt::Write;
use std::iter::once;

use anyhow::Result;
use weir_router::lab::results::{Estimate, markdown};
use weir_router::plot::{Axis, Colour, Figure, Panel, Series};

use super::cases::{CASES, Case, UNEQUAL};
use super::contender::{CAKE, CONTENDERS, Contender, FQ_CODEL};
use super::trial::Figures;
use super::{Conditions, Run};

struct Measure {
    name: &'static str,
    unit: &'static str,
    decimals: usize,
    of: fn(&Figures) -> f64,
}

const PING: Measure = Measure {
    name: "Delay added to a ping",
    unit: "ms",
    decimals: 2,
    of: Figures::ping_added_ms,
};
/// Unlike [`PING`], this includes what forwarding costs on an idle link.
const PING_OVER_BASE: Measure = Measure {
    name: "Ping over the path's round trip",
    of: |figures| figures.ping_ms - figures.base_rtt_ms,
    ..PING
};
const PING_TAIL: Measure = Measure {
    name: "Delay added to a ping, 99th percentile",
    decimals: 1,
    of: |figures| figures.ping_p99_ms - figures.idle_ping_ms,
    ..PING
};
const BULK: Measure = Measure {
    name: "Bulk flows' queue delay",
    decimals: 1,
    of: |figures| figures.bulk_delay_ms,
    ..PING
};
const GOODPUT: Measure = Measure {
    name: "TCP goodput",
    unit: "Mbit/s",
    decimals: 2,
    of: |figures| figures.goodput_mbit,
};
const FAIRNESS: Measure = Measure {
    name: "Fairness",
    unit: "Jain's index",
    decimals: 3,
    of: |figures| figures.fairness,
};

impl Measure {
    fn estimate(&self, runs: &[Run], case: &Case, contender: &Contender) -> Option<Estimate> {
        let repeats = runs.iter().filter(|run| run.is(case, contender));
        Estimate::of(&Vec::from_iter(repeats.map(|run| (self.of)(&run.figures))))
    }
}

fn cases_in(runs: &[Run]) -> Vec<&'static Case> {
    let was_run = |case: &&Case| runs.iter().any(|run| run.case == case.name);
    CASES.iter().filter(was_run).collect()
}

fn describe(
    runs: &[Run],
    Conditions {
        rate,
        warmup,
        window,
    }: Conditions,
) -> String {
    let runs = runs.len();
    format!("{rate}, {window} after a warm-up of {warmup}; {runs} runs, 95% confidence intervals")
}

/// A heading and a table with a column for each case. An empty cell was not run.
fn table(heading: &str, cases: &[&Case], rows: Vec<(String, Vec<Option<String>>)>) -> String {
    let head = (
        String::new(),
        cases
            .iter()
            .map(|case| Some(case.name.to_owned()))
            .collect(),
    );
    let rows = once(head).chain(rows).map(|(name, cells)| {
        once(name)
            .chain(cells.into_iter().map(Option::unwrap_or_default))
            .collect()
    });
    format!("\n#### {heading}\n\n{}", markdown(rows))
}

pub fn tables(runs: &[Run], conditions: Conditions) -> Result<String> {
    let cases = cases_in(runs);
    let mut text = format!("{}.\n", describe(runs, conditions));
    for contender in CONTENDERS.iter().filter(|one| one.is_weir_fq()) {
        let heading = format!("`{}` against its peers", contender.name);
        text += &table(&heading, &cases, comparison(runs, &cases, contender));
    }
    for measure in [PING, PING_OVER_BASE, PING_TAIL, BULK, GOODPUT, FAIRNESS] {
        let Measure {
            name,
            unit,
            decimals,
            ..
        } = measure;
        let row = |contender: &Contender| {
            let cell = |case: &&Case| {
                let Estimate { mean, ci95 } = measure.estimate(runs, case, contender)?;
                let spread = ci95.map(|half| format!(" ± {half:.decimals$}"));
                Some(format!("{mean:.decimals$}{}", spread.unwrap_or_default()))
            };
            (
                format!("`{}`", contender.name),
                cases.iter().map(cell).collect(),
            )
        };
        let rows = CONTENDERS.iter().map(row).collect();
        text += &table(&format!("{name} ({unit})"), &cases, rows);
    }
    for run in runs {
        for doubt in &run.figures.doubts {
            let (case, contender, repeat) = (&run.case, &run.contender, run.repeat + 1);
            writeln!(
                text,
                "\nIn {case}, repeat {repeat} of `{contender}`: {doubt}."
            )?;
        }
    }
    Ok(text)
}

/// CAKE is the one to beat on ping, and FQ-CoDel on bulk delay at the same target.
fn comparison(
    runs: &[Run],
    cases: &[&Case],
    ours: &Contender,
) -> Vec<(String, Vec<Option<String>>)> {
    let mean = |measure: &Measure, case: &Case, contender: &Contender| {
        Some(measure.estimate(runs, case, contender)?.mean)
    };
    let row = |name: &str, cell: &dyn Fn(&Case) -> Option<String>| {
        (
            name.to_owned(),
            cases.iter().map(|case| cell(case)).collect(),
        )
    };
    let share = |measure: &Measure, case: &Case| {
        let share = mean(measure, case, ours)? / mean(measure, case, &FQ_CODEL)?;
        Some(format!("{:.1}%", 100.0 * share))
    };
    vec![
        row("Delay added to a ping, ms", &|case| {
            Some(format!("{:.2}", mean(&PING, case, ours)?))
        }),
        row("The same, less CAKE's", &|case| {
            let more = mean(&PING, case, ours)? - mean(&PING, case, &CAKE)?;
            Some(format!("{more:+.2}"))
        }),
        row("Bulk delay, of FQ-CoDel's", &|case| share(&BULK, case)),
        row("Goodput, of FQ-CoDel's", &|case| share(&GOODPUT, case)),
        row("Jain's index", &|case| {
            let index = mean(&FAIRNESS, case, ours).filter(|_| case.name == UNEQUAL.name)?;
            Some(format!("{index:.3}"))
        }),
    ]
}

pub fn plot(runs: &[Run], conditions: Conditions) -> Figure {
    let cases = cases_in(runs);
    let mut figure = Figure::new("weir beside Linux's qdiscs").note(describe(runs, conditions));
    for measure in [PING_OVER_BASE, BULK, GOODPUT, FAIRNESS] {
        let bars = |(number, contender): (usize, &Contender)| {
            let found = cases.iter().zip(0..).filter_map(|(case, place)| {
                let Estimate { mean, ci95 } = measure.estimate(runs, case, contender)?;
                Some(((f64::from(place), mean), ci95.unwrap_or_default()))
            });
            let (points, errors): (Vec<_>, Vec<_>) = found.unzip();
            let bars = Series::bars(contender.name, points).errors(errors);
            bars.colour(Colour::nth(number))
        };
        let across = Axis::categories("", cases.iter().map(|case| case.name));
        let up = match Axis::new("", measure.unit) {
            // A single queue's delays are a hundred times a sparse flow's.
            delay if measure.unit == "ms" => delay.log(),
            other => other.with_zero(),
        };
        let panel = Panel::new(across, up).title(measure.name);
        figure = figure.panel(panel.with_all(CONTENDERS.iter().enumerate().map(bars)));
    }
    figure
}
