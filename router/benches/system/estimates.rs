//! Improved ARED's estimates of the flows and the base round trip, against the truth.

use anyhow::{Context, Result};
use statrs::statistics::Statistics;
use weir_core::units::Nanos;
use weir_router::lab::results::{Row, Run, spell};

use crate::harness::{self, PAPER_LINK, Scale};

pub fn run(scale: Scale) -> Result<()> {
    let scenario = format!(
        "duration = '12s'
         warmup = '7s'
         sweep.traffic.flows = [10, 60, 400]
         sweep.rtt = ['10ms', '30ms', '100ms']
         {PAPER_LINK}
         [[aqm]]
         kind = 'improved-ared'
         target = '40ms'
         [[traffic]]
         congestion = 'cubic'"
    );
    let results = scale.run("estimates", &scenario)?;
    harness::table(
        "Improved ARED's estimates, as means after the warm-up",
        [
            "Flows",
            "Round trip",
            "Estimated flows",
            "Error",
            "Estimated round trip, ms",
            "Ratio",
        ],
        results.runs.iter().map(row).collect::<Result<Vec<_>>>()?,
    )
}

fn row(run: &Run) -> Result<[String; 6]> {
    let flows = run.point["traffic.flows"]
        .as_f64()
        .context("no number of flows")?;
    let rtt: Nanos = spell(&run.point["rtt"]).parse()?;
    let series = run.series()?;
    let mean = |column: fn(&Row) -> Option<f64>| {
        series
            .iter()
            .filter(|row| row.time_s > run.warmup_s)
            .filter_map(column)
            .mean()
    };
    let (estimated_flows, estimated_ms) = (
        mean(|row| row.estimated_flows),
        mean(|row| row.estimated_rtt_ms),
    );
    Ok([
        flows.to_string(),
        rtt.to_string(),
        format!("{estimated_flows:.1}"),
        format!("{:+.1}%", 100.0 * (estimated_flows / flows - 1.0)),
        format!("{estimated_ms:.1}"),
        format!("{:.2}", estimated_ms / rtt.as_millis_f64()),
    ])
}
