//! What a full link adds to a ping under the default queue, on this machine's own kernel.

use std::path::Path;
use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use statrs::statistics::{Data, Median, OrderStatistics};
use weir_router::lab::topology::{Dumbbell, Weir};

use crate::harness::{self, Scale, WEIR};

const CONFIG: &str = "
port = [
    { interface = 'lan0', rate = '20mbit', delay = '12ms' },
    { interface = 'wan0', rate = '20mbit', delay = '12ms' },
]";
const INTERVAL_S: f64 = 0.02;

pub fn run(scale: Scale) -> Result<()> {
    let rows: Result<Vec<_>> = [1, 4, 16, 64]
        .map(|flows| row(flows, scale))
        .into_iter()
        .collect();
    harness::table(
        "The delay added to a ping at 20 Mbit/s, in ms",
        ["Cubic flows", "Median", "99th percentile", "Lost"],
        rows?,
    )
}

fn row(flows: u32, scale: Scale) -> Result<[String; 4]> {
    let seconds = |seconds: f64| Duration::from_secs_f64(seconds * scale.time_scale);
    let dumbbell = Dumbbell::routed("")?;
    dumbbell.resolve_neighbours()?;
    let _weir = Weir::start(Path::new(WEIR), &dumbbell.router, CONFIG)?;
    let ping = |time: Duration| {
        let count = (time.as_secs_f64() / INTERVAL_S).ceil();
        let line = format!(
            "ping -n -i {INTERVAL_S} -c {count} {}",
            dumbbell.receiver.ipv4
        );
        let times = harness::round_trips(&dumbbell.sender.run(&line)?);
        ensure!(!times.is_empty(), "no ping came back");
        Ok((count - times.len() as f64, Data::new(times)))
    };
    let idle = ping(seconds(1.0))?.1.median();
    let (lost, mut loaded) = thread::scope(|scope| {
        let load = scope.spawn(|| harness::iperf3(&dumbbell, flows, seconds(15.0)));
        sleep(seconds(4.0));
        let pings = ping(seconds(8.0));
        load.join().ok().context("the load panicked")??;
        pings
    })?;
    Ok([
        flows.to_string(),
        format!("{:.2}", loaded.median() - idle),
        format!("{:.1}", loaded.percentile(99) - idle),
        lost.to_string(),
    ])
}
