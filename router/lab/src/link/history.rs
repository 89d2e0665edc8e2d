//! `--summary` and `--plot`: what the link carried, read from its counters as it runs.

use std::fmt::Write as _;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, RecvTimeoutError};
use weir_daemon::protocol::current::{PortStats, Stats};
use weir_daemon::socket::Client;

use super::options::DIRECTIONS;
use crate::plot::{Axis, Figure, Panel, Series};

const FIRST_PERIOD: Duration = Duration::from_millis(100);
/// With more than these, every other one is dropped, and the period is doubled.
const MOST_READINGS: usize = 1000;

/// One direction's counts so far, and its rate.
#[derive(Clone, Copy)]
struct Reading {
    seconds: f64,
    capacity_mbit: f64,
    sent_mbit: f64,
    waits: f64,
    waited_ms: f64,
}

pub struct History {
    readings: Vec<[Reading; 2]>,
    last: Stats,
}

fn read(port: &PortStats, seconds: f64) -> Reading {
    let rate = port.rate_bps.map_or(f64::NAN, |it| it as f64 / 1e6);
    Reading {
        seconds,
        capacity_mbit: if port.up { rate } else { 0.0 },
        sent_mbit: port.sent_bytes as f64 * 8e-6,
        waits: port.queue_delay.total.count as f64,
        waited_ms: port.queue_delay.sum_ms,
    }
}

impl History {
    /// Reads until `stop` is closed.
    pub fn record(mut link: Client, stop: &Receiver<()>) -> Result<Self> {
        let (start, mut period, mut readings) = (Instant::now(), FIRST_PERIOD, Vec::new());
        let mut goes_on = true;
        loop {
            let last = link.read_stats()?;
            let ports = last.ports.first_chunk().context("the link lacks a port")?;
            readings.push(
                ports
                    .each_ref()
                    .map(|it| read(it, start.elapsed().as_secs_f64())),
            );
            if !goes_on {
                return Ok(Self { readings, last });
            }
            if readings.len() > MOST_READINGS {
                (readings, period) = (readings.into_iter().step_by(2).collect(), 2 * period);
            }
            goes_on = stop.recv_timeout(period) == Err(RecvTimeoutError::Timeout);
        }
    }

    pub fn summary(&self) -> String {
        let seconds = self.readings.last().map_or(0.0, |it| it[0].seconds);
        let mut text = format!("the link ran for {seconds:.1} s\n");
        for port in &self.last.ports {
            let drops = port.drops.iter().filter(|it| *it.1 > 0);
            let drops =
                String::from_iter(drops.map(|(reason, count)| format!(", {count} {reason}")));
            let wait = &port.queue_delay.total;
            let _ = writeln!(
                text,
                "{:>4}: {} packets, {:.2} MB, {:.2} Mbit/s; queue delay {:.1} ms, p99 {:.1} ms; {} dropped{drops}",
                port.interface,
                port.sent_packets,
                port.sent_bytes as f64 / 1e6,
                port.sent_bytes as f64 * 8e-6 / seconds,
                wait.mean_ms,
                wait.p99_ms,
                port.dropped(),
            );
        }
        text
    }

    pub fn figure(&self, name: &str) -> Figure {
        let mut figure = Figure::new(format!("Link {name}")).columns(2);
        let line = |name, side: usize, value: fn(Reading, Reading) -> f64| {
            let steps = self
                .readings
                .windows(2)
                .map(|it| (it[0][side], it[1][side]));
            Series::line(
                name,
                steps.map(|(before, now)| (now.seconds, value(before, now))),
            )
        };
        let panel = |side: usize, what, unit| {
            Panel::new(Axis::new("Time", "s"), Axis::new(what, unit).with_zero())
                .title(DIRECTIONS[side])
        };
        for side in [0, 1] {
            let sent = line("Throughput", side, |a, b| {
                (b.sent_mbit - a.sent_mbit) / (b.seconds - a.seconds)
            });
            let capacity = line("Capacity", side, |_, now| now.capacity_mbit).dashed();
            figure = figure.panel(panel(side, "Rate", "Mbit/s").with(sent).with(capacity));
        }
        for side in [0, 1] {
            let wait = line("Queue delay", side, |a, b| {
                (b.waited_ms - a.waited_ms) / (b.waits - a.waits)
            });
            figure = figure.panel(panel(side, "Queue delay", "ms").with(wait));
        }
        figure
    }
}
