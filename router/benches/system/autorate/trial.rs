//! One contender on one line, from a cold start.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use statrs::statistics::{Data, Median, OrderStatistics};
use weir_core::units::{Nanos, Rate};
use weir_router::lab::topology::{Household, Weir};
use weir_router::lab::traffic::Clock;

use super::Case;
use super::lines::Line;
use super::load::{self, PAYLOAD};
use crate::harness::{self, WEIR};

const FLOWS: usize = 4;
/// The round trip that the line has when it is empty.
const ROUND_TRIP: Nanos = Nanos::from_millis(30);
/// The shares of a known rate that the manual advises, up and down.
const ADVISED: [u64; 2] = [95, 90];
const LOOK: Nanos = Nanos::from_millis(100);

#[derive(Serialize, Deserialize)]
pub struct Figures {
    /// Of what the line could have carried, up and down.
    pub shares: [f64; 2],
    /// The median and the 95th percentile of the delay that is added to a round trip.
    pub added_ms: [f64; 2],
    pub ping_loss: f64,
    /// With their Ethernet headers.
    pub probes_kbit: f64,
    /// The share of a core that the gateway's weir takes.
    pub cpu: f64,
}

/// Seconds, each with a figure.
pub type Points = Vec<(f64, f64)>;

#[derive(Default)]
pub struct Course {
    pub rates_mbit: [Points; 2],
    pub added_ms: Points,
}

/// The gateway's key for one direction, and its value.
fn key(line: &Line, way: usize, contender: &str, folder: &Path) -> Result<(&'static str, String)> {
    Ok(match (contender, contender.strip_prefix("fixed-")) {
        (_, Some(percent)) => {
            let mean = line.mean(way, Nanos::ZERO, line.duration);
            (
                "rate",
                Rate(mean.0 * percent.parse::<u64>()? / 100).to_string(),
            )
        }
        ("auto", _) => ("rate", "auto".into()),
        ("none", _) => ("rate", "default".into()),
        ("limit", _) => (
            "rate_trace",
            line.write(way, ADVISED[way], folder)?.display().to_string(),
        ),
        _ => bail!("there is no contender {contender}"),
    })
}

fn set_both(weir: &Weir, port: &str, [(key, up), (_, down)]: [(&str, String); 2]) -> Result<()> {
    let keys = [(key.into(), up), (format!("ingress.{key}"), down)];
    weir.client()?.set(port, &keys).map(drop)
}

pub fn run(line: &Line, case: &Case, contender: &str) -> Result<(Figures, Course)> {
    let (net, binary) = (Household::new()?, Path::new(WEIR));
    let folder = net.server.folder();
    let modem = Weir::start(
        binary,
        net.modem(),
        &Household::line_config(["rate = '100mbit'"; 2]),
    )?;
    let gateway = Weir::start(
        binary,
        &net.router,
        "mode = 'host'\n[[port]]\ninterface = 'wan0'",
    )?;
    let mut ends = Vec::new();
    for (way, _) in (0..)
        .zip(case.load.ways())
        .filter(|&(_, is_loaded)| is_loaded)
    {
        for _ in 0..FLOWS {
            ends.extend(load::flow(&net, case.transport, way == 1)?.map(|end| (way, end)));
        }
    }
    let played = |way| {
        line.write(way, 100, folder)
            .map(|path| ("rate_trace", path.display().to_string()))
    };
    let (played, keys) = (
        [played(0)?, played(1)?],
        [
            key(line, 0, contender, folder)?,
            key(line, 1, contender, folder)?,
        ],
    );
    set_both(&modem, Household::LINE, played)?;
    set_both(&gateway, "wan0", keys)?;

    let (clock, received) = (&Clock::start(), &[AtomicU64::new(0), AtomicU64::new(0)]);
    let (mut course, mut client) = (Course::default(), gateway.client()?);
    let mut totals = Vec::new();
    let (pings, pings_sent) = thread::scope(|scope| {
        for (way, end) in ends {
            scope.spawn(move || end(clock, line.duration, &received[way]));
        }
        let pings = scope.spawn(|| load::ping(&net, clock, line.duration));
        for time in (0..=line.duration.0 / LOOK.0).map(|look| Nanos(look * LOOK.0)) {
            clock.sleep_until(time);
            // Where CPU time is compared, the benchmark's own questions must not count.
            let is_edge = time == line.warmup || time == line.duration;
            if !is_edge && line.warmup > Nanos::ZERO && time > line.warmup {
                continue;
            }
            let ports = client.read_stats()?.ports;
            for (points, port) in course.rates_mbit.iter_mut().zip(&ports) {
                points.extend(
                    port.rate_bps
                        .map(|rate| (time.as_secs_f64(), Rate(rate).as_mbit())),
                );
            }
            let probes = ports[0].auto.as_ref().map_or(0, |auto| auto.probes);
            let cpu = harness::cpu_time(&gateway)?.as_secs_f64();
            totals.extend(is_edge.then(|| {
                [
                    received[0].load(Relaxed) as f64,
                    received[1].load(Relaxed) as f64,
                    probes as f64,
                    cpu,
                ]
            }));
        }
        pings.join().ok().context("the ping panicked")?
    })?;

    let seconds = (line.duration - line.warmup).as_secs_f64();
    let [up, down, probes, cpu] = [0, 1, 2, 3].map(|it| (totals[1][it] - totals[0][it]) / seconds);
    let share = |way, bytes: f64| {
        8.0 * bytes * 1514.0 / PAYLOAD as f64 / line.mean(way, line.warmup, line.duration).0 as f64
    };
    let added =
        |[sent, time]: &[Nanos; 2]| (sent.as_secs_f64(), (*time - ROUND_TRIP).as_millis_f64());
    course.added_ms = pings.iter().map(added).collect();
    let counted = course
        .added_ms
        .iter()
        .filter(|it| it.0 >= line.warmup.as_secs_f64());
    let mut delays = Data::new(Vec::from_iter(counted.map(|it| it.1)));
    let figures = Figures {
        shares: [share(0, up), share(1, down)],
        added_ms: [delays.median(), delays.percentile(95)],
        ping_loss: 1.0 - pings.len() as f64 / pings_sent as f64,
        probes_kbit: probes * 42.0 * 8.0 / 1e3,
        cpu,
    };
    Ok((figures, course))
}
