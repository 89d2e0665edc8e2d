//! The page itself. It runs no script and fetches nothing, and tells the browser to allow neither.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use weir_daemon::text::printable;

use super::looks::Looks;
use super::ranking;
use super::shown::distinct;
use super::tables;
use crate::results::{Cell, FORMAT, Results, Run};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

/// Beyond so many in a section, plots are only linked, or a long sweep's page would not open.
const MOST_INLINE: usize = 40;

pub struct Plot {
    /// Its name in `plots/`.
    pub file: String,
    pub svg: Option<String>,
}

pub struct Section {
    heading: String,
    plots: Vec<Plot>,
}

impl Section {
    pub fn new(heading: impl Into<String>) -> Self {
        Self {
            heading: heading.into(),
            plots: Vec::new(),
        }
    }

    pub fn add(&mut self, mut plot: Plot) {
        plot.svg.take_if(|_| self.plots.len() >= MOST_INLINE);
        self.plots.push(plot);
    }

    fn render(&self) -> Markup {
        let link = |plot: &Plot| html! { a href={ "plots/" (plot.file) } { (plot.file) } };
        html! {
            div.plots {
                @for plot in &self.plots {
                    @if let Some(svg) = &plot.svg { figure { (PreEscaped(svg)) figcaption { (link(plot)) } } }
                }
            }
            @if self.plots.len() > MOST_INLINE {
                p.note { "The rest are files: " @for plot in &self.plots[MOST_INLINE..] { (link(plot)) " " } }
            }
        }
    }
}

pub fn render(results: &Results, cells: &[Cell], looks: &Looks, sections: &[Section]) -> String {
    let scenario = &results.scenario;
    let wide = |table: Markup| html! { div.wide { (table) } };
    let mut parts: Vec<(&str, Markup)> = Vec::new();
    if !cells.is_empty() {
        let ranked = ranking::comparable(cells);
        let ranking = html! {
            @if let Some(advice) = ranking::advice(&ranked) { p.caution { (advice) } }
            (wide(tables::ranking(&ranked, looks)))
            p.note {
                @if ranked.len() < cells.len() { "Points at which an AQM has no result are left out. " }
                @if !scenario.swept.is_empty() && ranking::has_rivals(cells) { "Figures are means over the sweep. " }
                @if scenario.repeats > 1 { "± is the 95% confidence interval over the repeats. " }
                (ranking::METHOD)
            }
        };
        parts.push(("Ranking", ranking));
    }
    let filled = sections.iter().filter(|section| !section.plots.is_empty());
    parts.extend(filled.map(|section| (section.heading.as_str(), section.render())));
    if !scenario.swept.is_empty() && !cells.is_empty() {
        parts.push(("Every point", wide(tables::points(cells, looks))));
    }
    if results
        .runs
        .iter()
        .any(|run| tables::groups_of(run).len() > 1)
    {
        parts.push(("Traffic groups", wide(tables::groups(cells, looks))));
    }
    let troubled: Vec<&Run> = results
        .runs
        .iter()
        .filter(|run| run.metrics.is_none() || run.is_doubtful())
        .collect();
    if !troubled.is_empty() {
        parts.push((
            "Failed and doubtful runs",
            wide(tables::troubles(&troubled, looks)),
        ));
    }
    parts.push(("Setup", setup(results)));

    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="weir-format" content=(FORMAT);
                link rel="icon" href="data:,";
                title { (printable(&scenario.name)) " · weir lab" }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                h1 { (printable(&scenario.name)) }
                p { @for line in scenario.description.lines() { (printable(line)) " " } }
                @for caution in cautions(results) { p.caution { (caution) } }
                nav { @for (index, (heading, _)) in parts.iter().enumerate() { a href={ "#part-" (index) } { (printable(heading)) } } }
                @for (index, (heading, body)) in parts.iter().enumerate() {
                    h2 id={ "part-" (index) } { (printable(heading)) }
                    (body)
                }
            }
        }
    };
    page.into_string()
}

/// What a reader should know before trusting the figures.
fn cautions(results: &Results) -> Vec<String> {
    let Results { scenario, runs } = results;
    let planned = scenario.planned_runs;
    let counts = [
        (
            planned.saturating_sub(runs.len()),
            "Not run yet, or in another shard",
        ),
        (
            runs.iter().filter(|run| run.metrics.is_none()).count(),
            "Failed, and left out of the figures",
        ),
        (
            runs.iter().filter(|run| run.is_doubtful()).count(),
            "† In doubt, because the worker stalled or the generator fell short",
        ),
    ];
    let counted = counts.into_iter().filter(|&(count, _)| count > 0);
    let scaled = (scenario.time_scale != 1.0).then(|| {
        format!(
            "The scenario's times were scaled by {}.",
            scenario.time_scale
        )
    });
    counted
        .map(|(count, what)| format!("{what}: {count} of {planned} runs."))
        .chain(scaled)
        .collect()
}

fn setup(results: &Results) -> Markup {
    html! {
        @for machine in distinct(results.runs.iter().map(|run| &run.machine)) {
            p { (printable(&format!("weir {} on Linux {}, {} ({} CPUs).", machine.version, machine.kernel, machine.cpu, machine.cpus))) }
        }
        @if let Some(run) = results.runs.first() {
            details {
                summary {
                    "The first run lasted " (tables::number(run.duration_s)) " s, of which " (tables::number(run.warmup_s))
                    " s were warm-up, with seed " (run.seed) " and these settings. summary.json has every run's."
                }
                pre { (format!("{:#}", run.settings)) }
            }
        }
    }
}
