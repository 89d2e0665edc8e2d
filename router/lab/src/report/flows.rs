//! The plots of single flows, and of how evenly they share the link.

use std::collections::{BTreeMap, BTreeSet};

use crate::plot::{Axis, Colour, Figure, Panel, Series};
use crate::results::{FlowRow, Run};

/// Lines differ in their dashes too, of which there are five.
const MOST_LINES: usize = 5;
/// Rates are means over so many parts of the run. Over less, a flow's are mostly chance.
const PARTS: f64 = 40.0;

type Points = Vec<(f64, f64)>;

/// One flow's means, by the part of the run.
fn means<'a>(
    rows: impl Iterator<Item = &'a FlowRow>,
    run: &Run,
    value: fn(&FlowRow) -> f64,
) -> Points {
    let (part, mut sums) = (run.duration_s / PARTS, BTreeMap::<u64, (f64, f64)>::new());
    for row in rows {
        let sum = sums
            .entry(((row.time_s / part - 0.01).ceil()).min(PARTS) as u64)
            .or_default();
        *sum = (sum.0 + value(row), sum.1 + 1.0);
    }
    sums.into_iter()
        .map(|(at, (sum, count))| (at as f64 * part, sum / count))
        .collect()
}

fn by_flow(rows: &[FlowRow]) -> BTreeMap<(u32, &str), Vec<&FlowRow>> {
    let mut flows = BTreeMap::<_, Vec<_>>::new();
    rows.iter()
        .for_each(|row| flows.entry((row.flow, &*row.group)).or_default().push(row));
    flows
}

pub fn time_axis(run: &Run) -> Axis {
    Axis::new("Time", "s").range(0.0, run.duration_s)
}

/// A few flows of one run: the first of each group, then the second, and so on.
pub fn figure(run: &Run, rows: &[FlowRow]) -> Figure {
    let flows = by_flow(rows);
    let is_alone = |group| !flows.contains_key(&(2, group));
    let panel = |axis: Axis, points: &dyn Fn(&[&FlowRow]) -> Points| {
        let lines =
            flows
                .iter()
                .take(MOST_LINES)
                .enumerate()
                .map(|(place, (&(flow, group), rows))| {
                    let name = if is_alone(group) {
                        group.into()
                    } else {
                        format!("{group} {flow}")
                    };
                    Series::line(name, points(rows)).colour(Colour::nth(place))
                });
        Panel::new(time_axis(run), axis.with_zero()).with_all(lines)
    };
    let raw = |value: fn(&FlowRow) -> Option<f64>| {
        move |rows: &[&FlowRow]| {
            Vec::from_iter(rows.iter().filter_map(|it| Some((it.time_s, value(it)?))))
        }
    };
    let so_far = |rows: &[&FlowRow]| {
        let add = |sum: &mut f64, row: &&FlowRow| {
            *sum += f64::from(row.retransmissions?);
            Some((row.time_s, *sum))
        };
        rows.iter().scan(0.0, add).collect()
    };
    let mut panels = vec![panel(Axis::new("Throughput", "Mbit/s"), &|rows| {
        means(rows.iter().copied(), run, |it| it.throughput_mbit)
    })];
    if rows.iter().any(|row| row.cwnd_packets.is_some()) {
        panels.extend([
            panel(
                Axis::new("Window", "packets"),
                &raw(|it| it.cwnd_packets.map(f64::from)),
            ),
            panel(Axis::new("Round trip", "ms"), &raw(|it| it.rtt_ms)),
            panel(Axis::new("Sent again", "packets"), &so_far),
        ]);
    }
    let shown = format!("{} of {} flows.", flows.len().min(MOST_LINES), flows.len());
    let figure = Figure::new(format!("Flows: {}", run.label())).note(shown);
    panels
        .into_iter()
        .fold(figure.columns(2).size(900, 170), Figure::panel)
}

/// Jain's index over the flows that were sending in each part of the run. None with only one flow.
pub fn fairness(run: &Run, rows: &[FlowRow]) -> Option<Points> {
    let (flows, mut parts) = (by_flow(rows), BTreeMap::<u64, [f64; 3]>::new());
    for (time, rate) in flows
        .values()
        .flat_map(|it| means(it.iter().copied(), run, |it| it.throughput_mbit))
    {
        let [count, sum, squares] = parts.entry(time.to_bits()).or_default();
        (*count, *sum, *squares) = (*count + 1.0, *sum + rate, *squares + rate * rate);
    }
    let index = |(time, [count, sum, squares]): (u64, [f64; 3])| {
        (f64::from_bits(time), sum * sum / (count * squares))
    };
    (flows.len() > 1).then(|| parts.into_iter().map(index).collect())
}

/// Each group's flows together, if there are several groups.
pub fn groups(run: &Run, rows: &[FlowRow]) -> Option<Panel> {
    // In order, so that a group has one colour in every panel.
    let names = BTreeSet::from_iter(rows.iter().map(|row| &row.group));
    let line = |(place, &name): (usize, &&String)| {
        let own = Vec::from_iter(rows.iter().filter(|row| row.group == *name));
        let total = |rows: &[&FlowRow]| FlowRow {
            throughput_mbit: rows.iter().map(|it| it.throughput_mbit).sum(),
            ..rows[0].clone()
        };
        let totals = Vec::from_iter(own.chunk_by(|a, b| a.time_s == b.time_s).map(total));
        Series::line(name, means(totals.iter(), run, |it| it.throughput_mbit))
            .colour(Colour::nth(place))
    };
    let most = rows
        .chunk_by(|a, b| a.time_s == b.time_s)
        .map(|it| it.iter().map(|it| it.throughput_mbit).sum());
    let rate = Axis::new("Throughput", "Mbit/s").with_zero().covering([
        statrs::statistics::Statistics::mean(most.collect::<Vec<f64>>()),
    ]);
    (names.len() > 1)
        .then(|| Panel::new(time_axis(run), rate).with_all(names.iter().enumerate().map(line)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fairness_follows_the_flows_that_are_sending() {
        let row = |time_s, flow, throughput_mbit| FlowRow {
            time_s,
            group: "a".into(),
            flow,
            throughput_mbit,
            cwnd_packets: None,
            rtt_ms: None,
            retransmissions: None,
        };
        let rows = [
            row(1.0, 1, 9.0),
            row(2.0, 1, 3.0),
            row(2.0, 2, 1.0),
            row(3.0, 1, 2.0),
            row(3.0, 2, 2.0),
        ];
        let run = Run {
            duration_s: 40.0,
            ..Run::default()
        };
        // (3 + 1)² / (2 × (9 + 1))
        assert_eq!(
            fairness(&run, &rows).unwrap(),
            [(1.0, 1.0), (2.0, 0.8), (3.0, 1.0)]
        );
    }
}
