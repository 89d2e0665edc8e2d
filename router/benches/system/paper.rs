//! The BetaRED paper's link under 100 Cubic flows, and one flow with no shaping at all.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;
use weir_router::lab::topology::{Dumbbell, Weir, poll_until};

use crate::harness::{self, PAPER_AQM, PAPER_LINK, Scale, WEIR};

const UNSHAPED_RUNS: usize = 3;

pub fn run(scale: Scale) -> Result<()> {
    let scenario = format!(
        "duration = '50s'
         warmup = '25s'
         {PAPER_LINK}
         [[aqm]]
         kind = 'dbetared'
         {PAPER_AQM}
         [[aqm]]
         kind = 'abetared'
         {PAPER_AQM}
         [[traffic]]
         flows = 100
         congestion = 'cubic'"
    );
    let results = scale.run("paper", &scenario)?;
    harness::table(
        "100 Cubic flows on the paper's link",
        [
            "AQM",
            "Mean queue",
            "Off target",
            "Deviation",
            "Dropped",
            "Goodput, Mbit/s",
            "Router resident, MiB",
        ],
        harness::measured(&results).map(|(run, metrics)| {
            [
                run.aqm.clone(),
                format!("{:.1}", metrics.mean_queue_packets),
                harness::off_target(metrics),
                format!("{:.1}", metrics.queue_deviation_packets),
                format!("{:.1}%", 100.0 * metrics.drop_rate),
                format!("{:.2}", metrics.traffic.throughput_mbit),
                harness::mebibytes(run.health.router_resident_bytes),
            ]
        }),
    )?;

    let mut rates = unshaped_gbit(scale)?;
    rates.sort_by(f64::total_cmp);
    harness::table(
        "One iperf3 Cubic flow, unshaped, with default offloads",
        ["Median, Gbit/s", "Least", "Most"],
        [[UNSHAPED_RUNS / 2, 0, UNSHAPED_RUNS - 1].map(|rank| format!("{:.2}", rates[rank]))],
    )
}

fn unshaped_gbit(scale: Scale) -> Result<Vec<f64>> {
    let folder = harness::folder("paper/unshaped")?;
    let dumbbell = Dumbbell::routed("")?;
    dumbbell.resolve_neighbours()?;
    let config = "port = [{ interface = 'lan0' }, { interface = 'wan0' }]";
    let _weir = Weir::start(Path::new(WEIR), &dumbbell.router, config)?;
    let (address, seconds) = (dumbbell.receiver.ipv4, (5.0 * scale.time_scale).ceil());
    let once = |number| {
        let server = dumbbell
            .receiver
            .spawn("iperf3 --server --one-off --forceflush")?;
        poll_until(Duration::from_secs(10), || {
            server.log().contains("listening").then_some(())
        })
        .context("the iperf3 server did not start")?;
        let report = dumbbell.sender.run(&format!(
            "iperf3 --client {address} --congestion cubic --time {seconds} --json"
        ))?;
        fs::write(folder.join(format!("{number}.json")), &report)?;
        let report: Value = serde_json::from_str(&report)?;
        let bits = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(bits.with_context(|| format!("iperf3 failed: {}", report["error"]))? / 1e9)
    };
    (0..UNSHAPED_RUNS).map(once).collect()
}
