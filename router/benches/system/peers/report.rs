//! The tables and the plots. Every figure is a mean over the repeats.

use std::iter::once;

use clap::ValueEnum;
use statrs::statistics::Statistics;
use weir_router::lab::results::{Estimate, markdown};
use weir_router::plot::{Axis, Colour, Figure, Panel, Series};

use super::cases::{CASES, Case, Subject, UPLOADS};
use super::contender::Contender;
use super::trial::Figures;
use super::{Conditions, Run};

struct Measure {
    name: &'static str,
    unit: &'static str,
    decimals: usize,
    /// Its value, in the cases that it says something about.
    of: fn(Subject, &Figures) -> Option<f64>,
}

fn is_of_bulk(subject: Subject) -> bool {
    !matches!(subject, Subject::Share | Subject::Streams(_))
}

const DELAY: Measure = Measure {
    name: "Bulk flows' delay",
    unit: "ms",
    decimals: 1,
    of: |subject, figures| is_of_bulk(subject).then_some(figures.bulk_delay_ms),
};
const GOODPUT: Measure = Measure {
    name: "TCP goodput",
    unit: "Mbit/s",
    decimals: 2,
    of: |subject, figures| is_of_bulk(subject).then_some(figures.goodput_mbit),
};
const MEASURES: [Measure; 8] = [
    DELAY,
    GOODPUT,
    Measure {
        name: "The whole guest's cost of a packet",
        unit: "instructions",
        decimals: 0,
        of: |subject, figures| is_of_bulk(subject).then_some(figures.instructions),
    },
    Measure {
        name: "A ping, over the path's round trip",
        decimals: 2,
        of: |subject, figures| is_of_bulk(subject).then_some(figures.ping_added_ms),
        ..DELAY
    },
    Measure {
        name: "Completion of a transfer, median",
        unit: "ms",
        decimals: 0,
        of: |_, figures| Some(figures.completion_ms?[0]),
    },
    Measure {
        name: "Completion of a transfer, 95th percentile",
        unit: "ms",
        decimals: 0,
        of: |_, figures| Some(figures.completion_ms?[1]),
    },
    Measure {
        name: "The share of the host with one flow",
        unit: "%",
        decimals: 1,
        of: |subject, figures| (subject == Subject::Share).then_some(100.0 * figures.first_share),
    },
    Measure {
        name: "Loss of the video, stream, call or ping",
        unit: "%",
        decimals: 2,
        of: |subject, figures| match subject {
            Subject::Vpn(_) => Some(100.0 * figures.ping_loss),
            _ => Some(100.0 * figures.stream_loss?),
        },
    },
];

impl Measure {
    fn estimate(&self, runs: &[Run], case: &Case, contender: Contender) -> Option<Estimate> {
        let repeats = runs.iter().filter(|run| run.is(case, contender));
        let values = repeats.filter_map(|run| (self.of)(case.subject, &run.figures));
        Estimate::of(&Vec::from_iter(values))
    }

    /// A row for each case, with weir's figure as a share of CAKE's at its end.
    fn table(&self, runs: &[Run]) -> String {
        let (name, unit, decimals) = (self.name, self.unit, self.decimals);
        let row = |case: &Case| {
            let estimate = |contender| self.estimate(runs, case, contender);
            let cells = Vec::from_iter(contenders(runs).map(|contender| {
                let Estimate { mean, ci95 } = estimate(contender)?;
                let spread = ci95.map(|half| format!(" ± {half:.decimals$}"));
                Some(format!("{mean:.decimals$}{}", spread.unwrap_or_default()))
            }));
            cells.iter().flatten().next()?;
            let both = estimate(Contender::Weir).zip(estimate(Contender::Cake));
            let ratio = both.map(|(ours, cake)| ours.mean / cake.mean);
            let ratio = ratio
                .filter(|it| it.is_finite())
                .map(|it| format!("{it:.3}"));
            let cells = cells.into_iter().chain([ratio]);
            let name = once(format!("`{}`", case.name));
            Some(name.chain(cells.map(Option::unwrap_or_default)).collect())
        };
        let names = contenders(runs).map(|contender| format!("`{contender}`"));
        let head = once(String::new())
            .chain(names)
            .chain(["weir ÷ CAKE".into()]);
        if CASES.iter().all(|case| row(case).is_none()) {
            return String::new();
        }
        let rows = once(head.collect()).chain(CASES.iter().filter_map(row));
        format!("\n#### {name} ({unit})\n\n{}", markdown(rows))
    }
}

fn contenders(runs: &[Run]) -> impl Iterator<Item = Contender> {
    let all = Contender::value_variants().iter().copied();
    all.filter(|&contender| runs.iter().any(|run| run.contender == contender))
}

pub fn tables(runs: &[Run], Conditions { warmup, window }: Conditions) -> String {
    let count = runs.len();
    let mut text =
        format!("{window} after a warm-up of {warmup}; {count} runs, 95% confidence intervals.\n");
    text.extend(MEASURES.iter().map(|measure| measure.table(runs)));
    let ratio = |case| {
        let mean = |contender| Some(DELAY.estimate(runs, case, contender)?.mean);
        Some(mean(Contender::Weir)? / mean(Contender::Cake)?)
    };
    if let Some(ratios) = UPLOADS.iter().map(ratio).collect::<Option<Vec<_>>>() {
        let mean = ratios.geometric_mean();
        text += &format!("\nThe uploads' delay is {mean:.2} of CAKE's, as a geometric mean.\n");
    }
    for run in runs {
        let (case, contender, repeat) = (&run.case, run.contender, run.repeat + 1);
        let note = |doubt| format!("\nIn {case}, repeat {repeat} of `{contender}`: {doubt}.\n");
        text.extend(run.figures.doubts.iter().map(note));
    }
    text
}

pub fn delays(runs: &[Run]) -> Figure {
    let bars = |contender: Contender| {
        let found = UPLOADS.iter().zip(0..).filter_map(|(case, place)| {
            let Estimate { mean, ci95 } = DELAY.estimate(runs, case, contender)?;
            Some(((f64::from(place), mean), ci95.unwrap_or_default()))
        });
        let (points, errors): (Vec<_>, Vec<_>) = found.unzip();
        let bars = Series::bars(contender.to_string(), points.clone()).errors(errors);
        (!points.is_empty()).then(|| bars.colour(Colour::nth(contender as usize)))
    };
    let across = Axis::categories("", UPLOADS.iter().map(|case| case.name));
    let panel = Panel::new(across, Axis::new("Mean delay", DELAY.unit).with_zero());
    Figure::new(DELAY.name)
        .note("Bars are 95% confidence intervals.")
        .size(900, 260)
        .panel(panel.with_all(contenders(runs).filter_map(bars)))
}

/// One flow's goodput against its delay, as the target is swept.
pub fn trade(runs: &[Run]) -> Figure {
    let line = |contender: Contender| {
        let point = |case: &Case| {
            let mean = |measure: Measure| Some(measure.estimate(runs, case, contender)?.mean);
            (case.name.starts_with("target-")).then_some((mean(DELAY)?, mean(GOODPUT)?))
        };
        let points = Vec::from_iter(CASES.iter().filter_map(point));
        let line = Series::marked(contender.to_string(), points.clone());
        (!points.is_empty()).then(|| line.colour(Colour::nth(contender as usize)))
    };
    let panel = Panel::new(
        Axis::new("Mean delay", DELAY.unit).with_zero(),
        Axis::new("Goodput", GOODPUT.unit).measured(),
    );
    Figure::new("One Cubic flow on 20 Mbit/s and 40 ms")
        .note("The targets are 2, 5, 10 and 20 ms. Up and to the left is better.")
        .size(760, 300)
        .panel(panel.with_all(contenders(runs).filter_map(line)))
}
