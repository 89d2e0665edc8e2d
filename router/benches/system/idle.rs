//! What `idle_hold` does for DBetaRED after an idle spell, and that it does nothing under load.

use anyhow::Result;
use weir_router::lab::results::spell;

use crate::harness::{self, PAPER_AQM, PAPER_LINK, Scale};

pub fn run(scale: Scale) -> Result<()> {
    let common = format!(
        "sweep.aqm.idle_hold = [true, false]
         {PAPER_LINK}
         [[aqm]]
         kind = 'dbetared'
         {PAPER_AQM}"
    );
    let returning = format!(
        "duration = '46s'
         warmup = '41s'
         {common}
         [[traffic]]
         flows = 100
         congestion = 'cubic'
         stop = '10s'
         [[traffic]]
         flows = 100
         congestion = 'cubic'
         start = '40s'
         spread = '200ms'"
    );
    let results = scale.run("idle/returning", &returning)?;
    harness::table(
        "DBetaRED from 1 to 6 s into a load of 100 flows, after such a load and 30 s of idling",
        ["idle_hold", "Mean queue", "Off target"],
        harness::measured(&results).map(|(run, metrics)| {
            [
                spell(&run.point["aqm.idle_hold"]),
                format!("{:.1}", metrics.mean_queue_packets),
                harness::off_target(metrics),
            ]
        }),
    )?;

    let steady = format!(
        "duration = '40s'
         warmup = '15s'
         {common}
         [[traffic]]
         flows = 5
         congestion = 'cubic'"
    );
    let results = scale.run("idle/steady", &steady)?;
    harness::section("DBetaRED under five steady flows", &results.markdown())
}
