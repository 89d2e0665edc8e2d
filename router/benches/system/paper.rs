//! The BetaRED paper's link under 100 Cubic flows.

use anyhow::Result;

use crate::harness::{self, PAPER_AQM, PAPER_LINK, Scale};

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
    )
}
