//! How fast the model draws, and how near its fixed point is to real TCP's mean queue.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use weir_router::lab::results::{Results, Run};

const EXAMPLES: &str = "\
Examples:
  cargo xtask bench model
  cargo xtask bench model --only speed";

/// Amigó et al., Eq. 49 and 50.
const NETWORK: &str = "--flows 1850 --rate 2568mbit --rtt 12ms --packet-size 1000 --buffer 2000 \
                       --q-min 400 --q-max 1200";
/// Each picture, its command, and the seconds that it should take at most.
const PICTURES: [(&str, &str, f64); 2] = [
    ("Robustness map, 400 × 400", "robustness --grid 400", 2.0),
    (
        "Bifurcation diagram, 2000 points",
        "bifurcation --alpha 0.6 --beta 0.4 --vary weight --range 0.1..0.6 --points 2000",
        1.0,
    ),
];
const TIMINGS: usize = 5;

/// The BetaRED paper's link.
const LINK: &str = "rate = \"50mbit\"\noverhead = 0\nlimit = 1000\n";
const RTT: &str = "24ms";
const ADVISE: &str = "advise --rate 50mbit --packet-size 1000 --buffer 1000 --target 30ms \
                      --flows 5..40 --rtt 20ms..40ms";

/// The model's speed, and its fixed point beside the lab's mean queue (about four minutes)
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Run only this half
    #[arg(long, value_parser = ["speed", "lab"])]
    only: Option<String>,
    /// Multiplies the 25 s of each run in the lab
    #[arg(long, default_value_t = 1.0)]
    time_scale: f64,
}

struct Case {
    name: &'static str,
    /// The lines of its `[port.aqm]`.
    aqm: String,
    flows: u32,
    congestion: &'static str,
}

fn cases(folder: &Path) -> Result<Vec<Case>> {
    let advice = weir(folder, &format!("model {ADVISE}"))?;
    let (_, advised) = advice
        .split_once("[port.aqm]\n")
        .context("the advice has no block")?;
    let red = |spacing| {
        format!(
            "kind = \"red\"\npacket_size = 1000\nq_min = 50\nq_max = 450\np_max = 0.02\n\
             weight = 0.0005\nspacing = \"{spacing}\"\n"
        )
    };
    let betared = |weight| {
        format!(
            "kind = \"betared\"\npacket_size = 1000\ntarget = 250\ntheta = 0.1\nweight = {weight}\n"
        )
    };
    let case = |name, aqm, flows, congestion| Case {
        name,
        aqm,
        flows,
        congestion,
    };
    Ok(vec![
        case("From `advise`", advised.to_owned(), 10, "reno"),
        case("From `advise`", advised.to_owned(), 40, "cubic"),
        case("RED, independent drops", red("independent"), 20, "reno"),
        case("RED, uniform spacing", red("uniform"), 20, "reno"),
        case("BetaRED, weight 0.002", betared(0.002), 20, "reno"),
        case("BetaRED paper, weight 0.1", betared(0.1), 20, "cubic"),
        case("BetaRED paper, weight 0.1", betared(0.1), 100, "cubic"),
        case("BetaRED paper, weight 0.1", betared(0.1), 800, "cubic"),
    ])
}

/// Runs the real binary in `folder`, and gives what it prints.
fn weir(folder: &Path, line: &str) -> Result<String> {
    let output = Command::new(env!("CARGO_BIN_EXE_weir"))
        .current_dir(folder)
        .args(line.split_whitespace())
        .stderr(Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "weir {line} failed");
    Ok(String::from_utf8(output.stdout)?)
}

pub fn run(args: Args) -> Result<()> {
    let folder = crate::results_folder("model")?;
    let wanted = |half| args.only.as_deref().is_none_or(|only| only == half);
    if wanted("speed") {
        speed(&folder)?;
    }
    if wanted("lab") {
        accuracy(&folder, args.time_scale)?;
    }
    Ok(())
}

fn speed(folder: &Path) -> Result<()> {
    let mut stdout = io::stdout();
    writeln!(
        stdout,
        "| Picture | SVG, s | PNG, s | CSV, s | Goal, s |\n|---|---|---|---|---|"
    )?;
    for (index, (name, command, goal)) in PICTURES.into_iter().enumerate() {
        write!(stdout, "| {name} |")?;
        for format in ["svg", "png", "csv"] {
            let line = format!("model {command} {NETWORK} --out picture-{index}.{format}");
            let mut seconds = Vec::new();
            for _ in 0..TIMINGS {
                let start = Instant::now();
                weir(folder, &line)?;
                seconds.push(start.elapsed().as_secs_f64());
            }
            seconds.sort_by(f64::total_cmp);
            write!(stdout, " {:.2} |", seconds[TIMINGS / 2])?;
        }
        writeln!(stdout, " {goal} |")?;
    }
    Ok(writeln!(stdout)?)
}

fn accuracy(folder: &Path, time_scale: f64) -> Result<()> {
    let mut table = String::from(
        "| Setting | Flows | Window per flow | Model's verdict | Predicted | Measured | Std. dev. | Error |\n\
         |---|---|---|---|---|---|---|---|\n",
    );
    for (index, case) in cases(folder)?.iter().enumerate() {
        let folder = folder.join(format!("case-{index}"));
        // The lab would take an earlier run's results as finished.
        if folder.exists() {
            fs::remove_dir_all(&folder)?;
        }
        fs::create_dir(&folder)?;
        table += &case.row(&case.predict(&folder)?, &case.measure(&folder, time_scale)?)?;
    }
    Ok(io::stdout().write_all(table.as_bytes())?)
}

impl Case {
    fn predict(&self, folder: &Path) -> Result<Value> {
        let Self { aqm, flows, .. } = self;
        let ports = "[[port]]\ninterface = \"lan0\"\n[[port]]\ninterface = \"wan0\"";
        fs::write(
            folder.join("weir.toml"),
            format!("{ports}\n{LINK}[port.aqm]\n{aqm}"),
        )?;
        let line = format!("model point --json --config weir.toml --flows {flows} --rtt {RTT}");
        Ok(serde_json::from_str(&weir(folder, &line)?)?)
    }

    fn measure(&self, folder: &Path, time_scale: f64) -> Result<Run> {
        let Self {
            aqm,
            flows,
            congestion,
            ..
        } = self;
        let scenario = format!(
            "duration = \"25s\"\nwarmup = \"10s\"\npacket_size = 1000\nrtt = \"{RTT}\"\n\
             [bottleneck]\n{LINK}[[aqm]]\n{aqm}\
             [[traffic]]\nflows = {flows}\ncongestion = \"{congestion}\"\n"
        );
        fs::write(folder.join("scenario.toml"), scenario)?;
        weir(
            folder,
            &format!("lab run scenario.toml --out results --time-scale {time_scale}"),
        )?;
        Results::load(&[folder.join("results")])?
            .runs
            .pop()
            .context("the lab made no run")
    }

    fn row(&self, answer: &Value, run: &Run) -> Result<String> {
        let Self {
            name,
            flows,
            congestion,
            ..
        } = self;
        let number = |key| {
            answer[key]
                .as_f64()
                .with_context(|| format!("{name} has no {key}"))
        };
        let (predicted, window) = (number("fixed_point")?, number("window")?);
        let verdict = answer["behaviour"].as_str().unwrap_or("none");
        let metrics = run
            .metrics
            .as_ref()
            .with_context(|| format!("the run of {name} failed"))?;
        let (measured, deviation) = (metrics.mean_queue_packets, metrics.queue_deviation_packets);
        let doubt = if run.health.warnings.is_empty() {
            ""
        } else {
            " (the lab warned)"
        };
        let error = 100.0 * (predicted / measured - 1.0);
        Ok(format!(
            "| {name} | {flows} {congestion} | {window:.1} | {verdict} | {predicted:.0} | \
             {measured:.0}{doubt} | {deviation:.0} | {error:+.0}% |\n"
        ))
    }
}
