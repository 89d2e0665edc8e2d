//! The report's tables.

use maud::{Markup, html};
use weir_daemon::text::printable;

use super::looks::Looks;
use super::ranking::{self, beats, pooled};
use super::shown::{measured, shown_unit};
use crate::results::{Cell, Estimate, GroupMetrics, Metric, Metrics, Run};

/// About three significant digits, and never an exponent.
pub fn number(value: f64) -> String {
    format!("{value:.*}", decimals(value))
}

fn decimals(value: f64) -> usize {
    match value {
        0.0 => 0,
        _ => (2.0 - value.abs().log10().floor()).clamp(0.0, 4.0) as usize,
    }
}

fn figure(estimate: Option<Estimate>, metric: Metric) -> Markup {
    let Some(Estimate { mean, ci95 }) = estimate else {
        return html! { "–" };
    };
    let factor = shown_unit(metric).1;
    html! {
        (number(mean * factor))
        @if let Some(half) = ci95 { small { (format!(" ±{:.*}", decimals(mean * factor), half * factor)) } }
    }
}

/// The same, where a queue that did not settle has no time.
fn settled(cells: &[&Cell], estimate: Option<Estimate>, metric: Metric) -> Markup {
    match metric == Metric::Settling && cells.iter().any(|cell| cell.never_settled()) {
        true => html! { "never settled" },
        false => figure(estimate, metric),
    }
}

fn headings(metrics: &[Metric]) -> Markup {
    html! { @for &metric in metrics { th { (metric.label()) br; small { (shown_unit(metric).0) wbr; } } } }
}

fn name(text: &str, aqm: &str, looks: &Looks) -> Markup {
    html! { th scope="row" { i style={ "background:" (looks.colour(aqm).hex()) } {} (printable(text)) } }
}

fn doubt(cells: &[&Cell]) -> &'static str {
    if cells.iter().any(|cell| cell.is_doubtful()) {
        " †"
    } else {
        ""
    }
}

/// Which figures nothing beats. None is best if all are level.
fn best(column: &[Option<Estimate>], metric: Metric) -> Vec<bool> {
    let beaten = |one| column.iter().any(|&other| beats(other, one, metric));
    let contested = column.iter().any(|&one| beaten(one));
    let is_best = |&one: &Option<Estimate>| contested && one.is_some() && !beaten(one);
    column.iter().map(is_best).collect()
}

pub fn ranking(cells: &[Cell], looks: &Looks) -> Markup {
    let (entries, metrics) = (ranking::rank(cells), measured(cells));
    let column = |&metric: &Metric| {
        entries
            .iter()
            .map(|entry| {
                pooled(entry.cells.iter().copied(), metric).filter(|_| {
                    metric != Metric::Settling || !entry.cells.iter().any(|it| it.never_settled())
                })
            })
            .collect()
    };
    let columns: Vec<Vec<_>> = metrics.iter().map(column).collect();
    let bold: Vec<_> = std::iter::zip(&columns, &metrics)
        .map(|(column, &metric)| best(column, metric))
        .collect();
    html! {
        table {
            thead { tr { th { "AQM" } th { "Mean place" br; small { "1 is best" } } (headings(&metrics)) } }
            tbody {
                @for (row, entry) in entries.iter().enumerate() {
                    tr {
                        (name(&format!("{}{}", entry.name, doubt(&entry.cells)), entry.cells[0].aqm, looks))
                        td { (format!("{:.1}", entry.mean_place)) }
                        @for (column, &metric) in metrics.iter().enumerate() {
                            td.best[bold[column][row]] { (settled(&entry.cells, columns[column][row], metric)) }
                        }
                    }
                }
            }
        }
    }
}

/// A row for each AQM at each point of the sweep.
pub fn points(cells: &[Cell], looks: &Looks) -> Markup {
    let metrics = measured(cells);
    html! {
        table {
            thead { tr { th { "AQM and point" } th { "Runs" } (headings(&metrics)) } }
            tbody {
                @for cell in cells {
                    tr {
                        (name(&(cell.label() + doubt(&[cell])), cell.aqm, looks))
                        td { (cell.runs.len()) }
                        @for &metric in &metrics { td { (settled(&[cell], cell.estimate(metric), metric)) } }
                    }
                }
            }
        }
    }
}

pub fn groups_of(run: &Run) -> &[GroupMetrics] {
    run.metrics.as_ref().map_or(&[], |metrics| &metrics.groups)
}

/// A row for each group of traffic under each AQM at each point.
pub fn groups(cells: &[Cell], looks: &Looks) -> Markup {
    let of_the_queue = [
        Metric::MeanQueue,
        Metric::QueueDeviation,
        Metric::DropRate,
        Metric::MarkRate,
        Metric::Settling,
    ];
    let mut metrics = measured(cells);
    metrics.retain(|metric| !of_the_queue.contains(metric));
    let loss = |cell: &Cell, index: usize| {
        let groups = cell.runs.iter().filter_map(|run| groups_of(run).get(index));
        Estimate::of(&groups.map(|group| group.loss_rate).collect::<Vec<_>>())
    };
    let estimate = |cell: &Cell, index: usize, metric: Metric| {
        let groups = cell.runs.iter().filter_map(|run| groups_of(run).get(index));
        let alone = groups.map(|group| Metrics {
            traffic: group.traffic.clone(),
            ..Metrics::default()
        });
        Estimate::of(
            &alone
                .filter_map(|metrics| metric.of(&metrics))
                .collect::<Vec<_>>(),
        )
    };
    html! {
        table {
            thead { tr { th { "AQM and point" } th.words { "Group" } (headings(&metrics)) th { "Loss" br; small { "%" } } } }
            tbody {
                @for cell in cells {
                    @for (index, group) in groups_of(cell.runs[0]).iter().enumerate() {
                        tr {
                            (name(&cell.label(), cell.aqm, looks))
                            td.words { (printable(&group.name)) }
                            @for &metric in &metrics { td { (figure(estimate(cell, index, metric), metric)) } }
                            td { (figure(loss(cell, index), Metric::DropRate)) }
                        }
                    }
                }
            }
        }
    }
}

/// The runs that failed or are in doubt, and why.
pub fn troubles(runs: &[&Run], looks: &Looks) -> Markup {
    html! {
        table {
            thead { tr { th { "AQM and point" } th { "Run" } th.words { "What happened" } } }
            tbody {
                @for run in runs {
                    tr {
                        (name(&run.label(), &run.aqm, looks))
                        td { (run.index) }
                        td.words {
                            @if run.metrics.is_none() { b { "Failed:" } }
                            @for reason in run.error.iter().chain(&run.health.warnings) { div { (printable(reason)) } }
                        }
                    }
                }
            }
        }
    }
}
