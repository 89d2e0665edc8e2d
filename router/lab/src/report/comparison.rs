//! The plots that set a few runs side by side: their queues over time, and their delays.

use anyhow::Result;

use super::flows;
use super::looks::Looks;
use super::shown::distinct;
use super::tables::number;
use crate::plot::{Axis, Colour, Figure, Panel, Series};
use crate::results::{Cell, Row, Run, describe_point, spell};

/// The AQMs at one point of the sweep or, if there is only one AQM, a few points.
pub struct Comparison<'a> {
    /// What tells it from the other comparisons.
    pub subject: String,
    /// The first repeat of each, with its name in the plots.
    runs: Vec<(String, &'a Run)>,
    repeated: bool,
}

impl<'a> Comparison<'a> {
    pub fn all(cells: &[Cell<'a>]) -> Vec<Self> {
        let new = |subject, cells: &[&Cell<'a>], name: fn(&Cell) -> String| Self {
            subject,
            runs: cells
                .iter()
                .map(|cell| (name(cell), cell.runs[0]))
                .collect(),
            repeated: cells.iter().any(|cell| cell.runs.len() > 1),
        };
        let cells: Vec<&Cell> = cells.iter().collect();
        if cells.len() > 1 && cells.iter().all(|cell| cell.aqm == cells[0].aqm) {
            let sweeps = cells.chunk_by(|a, b| split_point(a).0 == split_point(b).0);
            // Lines of one AQM differ only in their dashes, of which there are five. So a longer sweep
            // is split evenly: seven values become plots of four and three.
            let groups = sweeps
                .flat_map(|sweep| sweep.chunks(sweep.len().div_ceil(sweep.len().div_ceil(5))));
            return groups
                .map(|cells| new(split_point(cells[0]).0, cells, |cell| split_point(cell).1))
                .collect();
        }
        let at = |point| {
            let here: Vec<&Cell> = cells
                .iter()
                .copied()
                .filter(|cell| cell.point == point)
                .collect();
            new(describe_point(point), &here, |cell| cell.aqm.to_owned())
        };
        distinct(cells.iter().map(|cell| cell.point))
            .into_iter()
            .map(at)
            .collect()
    }

    fn figure(&self, title: &str, note: &str) -> Figure {
        let figure = Figure::new(match self.subject.as_str() {
            "" => title.to_owned(),
            subject => format!("{title}: {subject}"),
        });
        let repeats = if self.repeated {
            "The first repeat of each."
        } else {
            ""
        };
        figure.note(format!("{note} {repeats}"))
    }

    /// A panel for each run, all to one scale, and one for the load if it changes.
    pub fn queues(&self, looks: &Looks) -> Result<Figure> {
        let series = self
            .runs
            .iter()
            .map(|(_, run)| run.series())
            .collect::<Result<Vec<_>>>()?;
        let duration = self
            .runs
            .iter()
            .map(|(_, run)| run.duration_s)
            .fold(0.0, f64::max);
        // The BetaRED paper averages over 25 of its 250 seconds.
        let window = duration / 10.0;
        let heights = series
            .iter()
            .flatten()
            .flat_map(|row| [Some(row.queue_packets), row.target_packets]);
        let time = Axis::new("Time", "s").range(0.0, duration);
        let queue = Axis::new("Queue", "packets")
            .with_zero()
            .covering(heights.flatten());

        let mut panels = Vec::new();
        for ((name, run), rows) in self.runs.iter().zip(&series) {
            let colour = looks.colour(&run.aqm);
            let average = format!("Mean of the last {} s", (window * 100.0).round() / 100.0);
            let samples = rows.iter().map(|row| (row.time_s, row.queue_packets));
            let mut panel = Panel::new(time.clone(), queue.clone())
                .title(name)
                // The legend serves every panel, so it has no AQM's colour.
                .with(Series::line("Queue", []).colour(Colour::GREY).faint())
                .with(Series::line(&average, []).colour(Colour::GREY))
                .with(Series::line("Queue", samples).colour(colour).faint())
                .with(Series::line(&average, moving_average(rows, window)).colour(colour));
            if rows.iter().any(|row| row.target_packets.is_some()) {
                let target = rows
                    .iter()
                    .map(|row| (row.time_s, row.target_packets.unwrap_or(f64::NAN)));
                panel = panel.with(
                    Series::line("Target", target)
                        .colour(Colour::INK)
                        .dashed()
                        .thin(),
                );
            }
            if let Some(metrics) = &run.metrics {
                let (mean, deviation) =
                    (metrics.mean_queue_packets, metrics.queue_deviation_packets);
                panel = panel.aside(format!("mean {}, σ {}", number(mean), number(deviation)));
            }
            panels.push(panel);
        }
        if distinct(self.runs.iter().map(|(_, run)| &run.point)).len() == 1 {
            panels.extend(loads(&series[0], &time));
        }
        let (columns, height) = match panels.len() {
            1 => (1, 280),
            2 => (2, 240),
            4 => (2, 170),
            _ => (3, 160),
        };
        let figure = self
            .figure("Queue against time", &self.conditions(&series))
            .columns(columns)
            .size(900, height);
        Ok(panels.into_iter().fold(figure, Figure::panel))
    }

    /// What the runs have in common that a reader of their queues should know.
    fn conditions(&self, series: &[Vec<Row>]) -> String {
        let mut rates = series.iter().flatten().map(|row| row.rate_mbit);
        let rate = rates
            .next()
            .filter(|&first| rates.all(|rate| rate == first));
        let link = rate.map(|rate| format!("A bottleneck of {rate} Mbit/s. "));
        let warms_up = self.runs.iter().any(|(_, run)| run.warmup_s > 0.0);
        link.unwrap_or_default()
            + if warms_up {
                "The mean and σ leave out the warm-up."
            } else {
                ""
            }
    }

    /// Each run's flows, with its name, and if there is anything to show, their groups and fairness.
    pub fn flows(&self, looks: &Looks) -> Result<Vec<(&'static str, String, Figure)>> {
        let (mut figures, mut panels, mut lines) = (Vec::new(), Vec::new(), Vec::new());
        for (index, (name, run)) in self.runs.iter().enumerate() {
            let rows = run.flows()?;
            if !rows.is_empty() {
                figures.push(("flows", run.label(), flows::figure(run, &rows)));
            }
            panels.extend(flows::groups(run, &rows).map(|panel| panel.title(name)));
            let line =
                flows::fairness(run, &rows).map(|it| looks.dress(Series::line(name, it), &run.aqm));
            lines.extend(line.map(|it| {
                if run.aqm == *name {
                    it
                } else {
                    it.variant(index)
                }
            }));
        }
        if !lines.is_empty() {
            let panel = Panel::new(
                flows::time_axis(self.runs[0].1),
                Axis::new("Jain's fairness", "").range(0.0, 1.05),
            );
            let figure = self.figure("Fairness against time", "").size(520, 250);
            figures.insert(
                0,
                (
                    "fairness",
                    self.subject.clone(),
                    figure.panel(panel.with_all(lines)),
                ),
            );
        }
        if !panels.is_empty() {
            let figure = self
                .figure("Throughput of each group", "")
                .columns(panels.len().min(3))
                .size(900, 180);
            figures.insert(
                0,
                (
                    "groups",
                    self.subject.clone(),
                    panels.into_iter().fold(figure, Figure::panel),
                ),
            );
        }
        Ok(figures)
    }

    /// The share of packets at or below each delay.
    pub fn delays(&self, looks: &Looks) -> Figure {
        let curves = self
            .runs
            .iter()
            .filter_map(|(name, run)| Some((name, run, &run.metrics.as_ref()?.delay_cdf)));
        let mut delay = Axis::new("One-way delay", "ms");
        let delays = curves
            .clone()
            .flat_map(|(.., curve)| curve)
            .map(|&(delay, _)| delay);
        delay = if super::sweep::spans_decades(delays) {
            delay.log()
        } else {
            delay.with_zero()
        };
        let one_aqm = distinct(self.runs.iter().map(|(_, run)| &run.aqm)).len() == 1;
        let lines = curves.enumerate().map(|(index, (name, run, curve))| {
            let line = Series::line(
                name,
                curve.iter().map(|&(delay, share)| (delay, 100.0 * share)),
            );
            let line = looks.dress(line, &run.aqm);
            if one_aqm { line.variant(index) } else { line }
        });
        let share = Axis::new("Packets at or below", "%").range(0.0, 100.0);
        self.figure("Delay of data packets", "")
            .size(520, 250)
            .panel(Panel::new(delay, share).with_all(lines))
    }
}

/// In words: the AQM with all but the last key of its point, and that last key.
fn split_point(cell: &Cell) -> (String, String) {
    let pairs = cell
        .point
        .iter()
        .map(|(key, value)| format!("{key} = {}", spell(value)));
    let mut parts: Vec<String> = [cell.aqm.to_owned()].into_iter().chain(pairs).collect();
    let last = parts.pop().unwrap_or_default();
    (parts.join(", "), last)
}

/// A panel for the number of flows and one for the link's rate, each only if it changes.
fn loads(rows: &[Row], time: &Axis) -> Vec<Panel> {
    // The first and the last sample may catch the flows as they start and stop.
    let steady = &rows[rows.len() / 20..rows.len() - rows.len() / 20];
    let panel = |title: &str, axis: Axis, read: fn(&Row) -> f64| {
        let line =
            Series::line("", rows.iter().map(|row| (row.time_s, read(row)))).colour(Colour::GREY);
        let changes = steady
            .windows(2)
            .any(|pair| read(&pair[0]) != read(&pair[1]));
        changes.then(|| {
            Panel::new(time.clone(), axis.with_zero())
                .title(title)
                .with(line)
        })
    };
    let flows = panel("Load", Axis::new("Flows", ""), |row| row.flows.into());
    flows
        .into_iter()
        .chain(panel("Link", Axis::new("Rate", "Mbit/s"), |row| {
            row.rate_mbit
        }))
        .collect()
}

/// The mean of the samples of the last `window` seconds, at each sample's time.
fn moving_average(rows: &[Row], window: f64) -> impl Iterator<Item = (f64, f64)> {
    let (mut oldest, mut sum) = (0, 0.0);
    rows.iter().enumerate().map(move |(newest, row)| {
        sum += row.queue_packets;
        while oldest < newest && rows[oldest].time_s <= row.time_s - window {
            sum -= rows[oldest].queue_packets;
            oldest += 1;
        }
        (row.time_s, (sum / (newest + 1 - oldest) as f64).max(0.0))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_average_forgets_what_has_left_the_window() {
        let rows =
            [(1.0, 10.0), (2.0, 20.0), (3.0, 60.0), (4.0, 0.0)].map(|(time_s, queue_packets)| {
                Row {
                    time_s,
                    queue_packets,
                    ..Row::default()
                }
            });
        let means: Vec<_> = moving_average(&rows, 2.0).map(|(_, mean)| mean).collect();
        assert_eq!(means, [10.0, 15.0, 40.0, 30.0]);
    }
}
