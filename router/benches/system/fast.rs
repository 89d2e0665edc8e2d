//! How closely `dbetared-fast` holds its target, and how soon it settles beside DBetaRED.
//!
//! It was tuned at 20, 30 and 50 Mbit/s, so these use other links.

use anyhow::{Context, Result};
use clap::ValueEnum;
use weir_core::units::Nanos;
use weir_router::lab::results::{Metrics, Run, spell};
use weir_router::plot::{Axis, Colour, Figure, Panel, Series};

use crate::harness::{self, Scale};

const STEADY: &str = "
duration = '18s'
warmup = '6s'
rtt = '15ms'
bottleneck.rate = '80mbit'
aqm = [
    { name = 'fifo', kind = 'dbetared-fast' },
    { name = 'fq', kind = 'dbetared-fast', scheduler = 'fq' },
]
traffic = [{ congestion = 'cubic' }]
sweep.traffic.flows = [4, 20, 100, 800]
sweep.aqm.target = ['5ms', '15ms', '40ms']
";

/// The load quadruples at this time. DBetaRED needs as long to reach its first target.
const STEP_S: f64 = 20.0;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Steady,
    Step,
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    scale: Scale,
    #[arg(long, value_delimiter = ',', default_value = "steady,step")]
    parts: Vec<Part>,
}

pub fn run(Args { scale, parts }: Args) -> Result<()> {
    parts.into_iter().try_for_each(|part| match part {
        Part::Steady => steady(scale),
        Part::Step => step(scale),
    })
}

fn steady(scale: Scale) -> Result<()> {
    let results = scale.run("fast/steady", STEADY)?;
    let row = |(run, metrics): (&Run, &Metrics)| {
        let target: Nanos = spell(&run.point["aqm.target"]).parse()?;
        let delay_error = delivered_delay_ms(run)? / target.as_millis_f64() - 1.0;
        Ok([
            run.aqm.clone(),
            spell(&run.point["traffic.flows"]),
            target.to_string(),
            harness::off_target(metrics),
            format!("{:+.1}%", 100.0 * delay_error),
            format!("{:.1}%", 100.0 * metrics.drop_rate),
            format!("{:.1}", metrics.traffic.throughput_mbit),
        ])
    };
    let rows: Result<Vec<_>> = harness::measured(&results).map(row).collect();
    harness::table(
        "dbetared-fast under steady Cubic flows",
        [
            "Scheduler",
            "Flows",
            "Target",
            "Mean queue, off target",
            "Mean wait, off target",
            "Dropped",
            "Goodput, Mbit/s",
        ],
        rows?,
    )
}

/// The mean wait of the packets that were sent after the warm-up.
fn delivered_delay_ms(run: &Run) -> Result<f64> {
    let series = run.series()?;
    let measured = series.iter().filter(|row| row.time_s > run.warmup_s);
    let (total, weight) = measured
        .filter_map(|row| Some((row.queue_delay_ms?, row.throughput_mbit)))
        .fold((0.0, 0.0), |(total, weight), (delay, throughput)| {
            (total + delay * throughput, weight + throughput)
        });
    Ok(total / weight)
}

fn step(scale: Scale) -> Result<()> {
    let mut rows = Vec::new();
    let mut figure = Figure::new("The queue when the load quadruples")
        .note("Cubic flows at 40 Mbit/s, with a round trip of 40 ms");
    for (flows, target) in [(10, "10ms"), (10, "40ms"), (50, "10ms"), (50, "40ms")] {
        let scenario = format!(
            "duration = '{}s'
             rtt = '40ms'
             bottleneck.rate = '40mbit'
             aqm = [
                 {{ kind = 'dbetared', target = '{target}' }},
                 {{ kind = 'dbetared-fast', target = '{target}' }},
             ]
             traffic = [
                 {{ flows = {flows} }},
                 {{ flows = {}, start = '{STEP_S}s', spread = '100ms' }},
             ]",
            STEP_S + 15.0,
            3 * flows
        );
        let results = scale.run(&format!("fast/step-{flows}-{target}"), &scenario)?;
        let load = format!("{flows} to {}", 4 * flows);
        let mut panel = Panel::new(
            Axis::new("Time", "s"),
            Axis::new("Queue", "packets").with_zero(),
        )
        .title(format!("{load} flows, target {target}"));
        for (run, metrics) in harness::measured(&results) {
            let after = metrics.settling.last().context("the run has no phase")?;
            let aim = metrics.target_packets.context("the AQM has no target")?;
            rows.push([
                load.clone(),
                target.to_owned(),
                run.aqm.clone(),
                (after.after_s).map_or("never".to_owned(), |seconds| format!("{seconds:.1}")),
                format!("{:+.1}%", 100.0 * (after.level_packets / aim - 1.0)),
            ]);
            let series = run.series()?;
            let near = series.iter().filter(|row| row.time_s > after.at_s - 3.0);
            let points = near.map(|row| (row.time_s - after.at_s, row.queue_packets));
            let colour = Colour::of_aqm(&run.kind).unwrap_or(Colour::INK);
            panel = panel.with(Series::line(&run.aqm, points).colour(colour));
        }
        figure = figure.panel(panel);
    }
    figure.save(harness::kept_folder("fast")?.join("step.svg"))?;
    harness::table(
        "When the load quadruples",
        [
            "Flows",
            "Target",
            "AQM",
            "Settles in, s",
            "Level, off target",
        ],
        rows,
    )
}
