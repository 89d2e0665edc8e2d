//! The lab under many flows. A run three times as long shows whether its memory grows.

use anyhow::Result;

use crate::harness::{self, PAPER_AQM, PAPER_LINK, Scale};

pub fn run(scale: Scale) -> Result<()> {
    let mut rows = Vec::new();
    // A process for each, so that each has its own peak of memory.
    for (flows, seconds) in [(800, 25), (800, 75), (2000, 25)] {
        let scenario = format!(
            "duration = '{seconds}s'
             warmup = '{}s'
             {PAPER_LINK}
             [[aqm]]
             kind = 'dbetared'
             {PAPER_AQM}
             [[traffic]]
             flows = {flows}
             congestion = 'cubic'",
            seconds / 2
        );
        let results = scale.run(&format!("lab/{flows}-flows-{seconds}s"), &scenario)?;
        rows.extend(harness::measured(&results).map(|(run, metrics)| {
            [
                flows.to_string(),
                run.duration_s.to_string(),
                format!("{:.1}", metrics.mean_queue_packets),
                harness::off_target(metrics),
                format!("{:.1}%", 100.0 * metrics.drop_rate),
                format!("{:.2}", metrics.traffic.throughput_mbit),
                harness::mebibytes(run.health.lab_resident_bytes),
                harness::mebibytes(run.health.router_resident_bytes),
            ]
        }));
    }
    harness::table(
        "DBetaRED under many Cubic flows on the paper's link, over the second half of each run",
        [
            "Flows",
            "Seconds",
            "Mean queue",
            "Off target",
            "Dropped",
            "Goodput, Mbit/s",
            "Lab resident, MiB",
            "Router resident, MiB",
        ],
        rows,
    )
}
