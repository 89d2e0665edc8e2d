//! The tables, and the plot of one run.

use anyhow::Result;
use statrs::statistics::Statistics;
use weir_core::units::Nanos;
use weir_router::plot::{Axis, Colour, Figure, Panel, Series};

use super::lines::Line;
use super::trial::{Course, Figures};
use super::{Case, Run};
use crate::harness;

/// One contender's runs of one case.
struct Runs<'a> {
    case: &'a Case,
    contender: &'a str,
    figures: Vec<&'a Figures>,
}

impl Runs<'_> {
    fn mean(&self, figure: impl Fn(&Figures) -> f64) -> f64 {
        self.figures.iter().map(|it| figure(it)).mean()
    }

    /// The 95th percentile of the delay, and the loaded directions' shares together.
    fn point(&self) -> (f64, f64) {
        (
            self.mean(|it| it.added_ms[1]),
            self.mean(|it| it.shares.iter().sum()),
        )
    }
}

fn by_contender<'a>(case: &'a Case, runs: &'a [Run]) -> Vec<Runs<'a>> {
    let mut own = Vec::from_iter(runs.iter().filter(|run| run.case == *case));
    own.sort_by_key(|run| &run.contender);
    let gather = |runs: &[&'a Run]| Runs {
        case,
        contender: &runs[0].contender,
        figures: runs.iter().map(|run| &run.figures).collect(),
    };
    (own.chunk_by(|one, other| one.contender == other.contender)
        .map(gather))
    .collect()
}

/// The goodput of `auto` over that of the best fixed rate with no more delay, which is read off the
/// straight line between two of them.
fn over_fixed(auto: &Runs, all: &[Runs]) -> Option<String> {
    let fixed = all.iter().filter(|it| it.contender.starts_with("fixed-"));
    let (fixed, (delay, share)) = (Vec::from_iter(fixed.map(Runs::point)), auto.point());
    let within = fixed.iter().filter(|it| it.0 <= delay);
    let reach = within.flat_map(|&(low, least)| {
        let beyond = fixed.iter().filter(|it| it.0 > delay);
        let between =
            move |&(high, most): &(f64, f64)| least + (most - least) * (delay - low) / (high - low);
        // Only the next one up lies on the curve.
        beyond
            .min_by(|one, other| one.0.total_cmp(&other.0))
            .map(between)
            .into_iter()
            .chain([least])
    });
    let slowest = || fixed.iter().map(|it| it.1).reduce(f64::min);
    match reach.reduce(f64::max) {
        Some(best) => Some(format!("{:.2}", share / best)),
        None => slowest().map(|least| format!("over {:.2}", share / least)),
    }
}

pub fn tables(cases: &[Case], runs: &[Run]) -> Result<()> {
    let mut rows = Vec::new();
    for case in cases {
        let all = by_contender(case, runs);
        rows.extend(all.iter().map(|runs| {
            let share = |way: usize| match runs.case.load.ways()[way] {
                true => format!("{:.1}%", 100.0 * runs.mean(|it| it.shares[way])),
                false => String::new(),
            };
            let versus = (runs.contender == "auto").then(|| over_fixed(runs, &all));
            [
                format!("{} {} {}", case.line, case.load, case.transport),
                format!("{} ×{}", runs.contender, runs.figures.len()),
                share(0),
                share(1),
                format!("{:.1}", runs.mean(|it| it.added_ms[0])),
                format!("{:.1}", runs.mean(|it| it.added_ms[1])),
                format!("{:.1}%", 100.0 * runs.mean(|it| it.ping_loss)),
                format!("{:.1}", runs.mean(|it| it.probes_kbit)),
                format!("{:.1}%", 100.0 * runs.mean(|it| it.cpu)),
                versus.flatten().unwrap_or_default(),
            ]
        }));
    }
    let head = [
        "Case",
        "Contender",
        "Up",
        "Down",
        "Median, ms",
        "p95, ms",
        "Pings lost",
        "Probes, kbit/s",
        "CPU",
        "Over a fixed rate",
    ];
    harness::table("The automatic rate", head, rows)
}

pub fn course(line: &Line, case: &Case, course: &Course) -> Figure {
    let time = || Axis::new("Time", "s").range(0.0, line.duration.as_secs_f64());
    let mut figure = Figure::new(format!("{}, under {}", case.line, case.transport)).size(900, 190);
    for (way, name) in [(0, "Upload"), (1, "Download")] {
        let step = Nanos::from_millis(250);
        let capacity = Vec::from_iter((0..line.duration.0 / step.0).map(|place| {
            let from = Nanos(place * step.0);
            (
                from.as_secs_f64(),
                line.mean(way, from, from + step).as_mbit(),
            )
        }));
        let top = 1.4 * capacity.iter().map(|it| it.1).fold(0.0, f64::max);
        let rates = course.rates_mbit[way]
            .iter()
            .map(|&(time, rate)| (time, rate.min(top)));
        let panel = Panel::new(time(), Axis::new(name, "Mbit/s").range(0.0, top))
            .with(
                Series::line("the line", capacity)
                    .colour(Colour::INK)
                    .thin(),
            )
            .with(Series::line("weir's rate", rates).colour(Colour::nth(0)));
        if case.load.ways()[way] {
            figure = figure.panel(panel);
        }
    }
    let delay = Series::line("", course.added_ms.iter().copied().step_by(2)).colour(Colour::nth(1));
    let panel = Panel::new(time(), Axis::new("Added delay", "ms").with_zero());
    figure.panel(panel.with(delay.thin())).columns(1)
}
