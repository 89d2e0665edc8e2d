//! What the benchmarks share: a folder for results, a way to run a scenario, and tables.

use std::fmt;
use std::fs;
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use statrs::statistics::Data;
use weir_core::units::Rate;
use weir_router::lab::results::{self, Metrics, Results, Run};
use weir_router::lab::run::machine;
use weir_router::lab::topology::{Dumbbell, Namespace, Process};

/// The binary under test.
pub const WEIR: &str = env!("CARGO_BIN_EXE_weir");

pub const PING_INTERVAL_S: f64 = 0.02;

/// The BetaRED paper's link. It ends in a table, so a scenario's top-level keys go before it.
pub const PAPER_LINK: &str = "
packet_size = 1000
rtt = '24ms'
[bottleneck]
rate = '50mbit'
overhead = 0
limit = 1000
";

/// The paper's keys for either of its adaptive kinds, which aim at 250 packets on its link.
pub const PAPER_AQM: &str = "
target = '40ms'
q_min = 0
q_max = 1000
theta = 0.1
weight = 0.1
ecn = false
";

#[derive(Clone, Copy, clap::Args)]
pub struct Scale {
    /// Multiply every duration, to try the benchmark out; only 1 gives sound figures
    #[arg(long, value_name = "FACTOR", default_value = "1")]
    pub time_scale: f64,
    /// How many runs to make at once, where a benchmark runs a sweep through the lab
    #[arg(long, default_value = "1")]
    pub jobs: NonZeroUsize,
}

impl Scale {
    /// Runs a scenario through `weir lab run`, into the [`folder`] of this name.
    pub fn run(self, name: &str, scenario: &str) -> Result<Results> {
        folder(name)?;
        self.resume(name, scenario)
    }

    /// The same, but keeps the runs that the folder has already.
    pub fn resume(self, name: &str, scenario: &str) -> Result<Results> {
        let out = kept_folder(name)?;
        let file = out.join("scenario.toml");
        fs::write(&file, format!("name = '{name}'\n{scenario}"))?;
        let lab = Command::new(WEIR)
            .args(["lab", "run", "--time-scale", &self.time_scale.to_string()])
            .args(["--jobs", &self.jobs.to_string(), "--out"])
            .args([&out, &file])
            .stdout(Stdio::null())
            .status()?;
        ensure!(lab.success(), "`weir lab run` failed on {}", file.display());
        Results::load(&[out])
    }
}

/// `target/bench/NAME`, emptied.
pub fn folder(name: &str) -> Result<PathBuf> {
    fs::remove_dir_all(kept_folder(name)?)?;
    kept_folder(name)
}

/// `target/bench/NAME`, with what an earlier run left there.
pub fn kept_folder(name: &str) -> Result<PathBuf> {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR"))
        .with_file_name("bench")
        .join(name);
    fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
    Ok(folder)
}

/// Each run with its metrics.
pub fn measured(results: &Results) -> impl Iterator<Item = (&Run, &Metrics)> {
    results
        .runs
        .iter()
        .filter_map(|run| Some((run, run.metrics.as_ref()?)))
}

/// Prints a Markdown table under a title, and the machine that it was measured on.
pub fn table<const N: usize>(
    title: &str,
    head: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let rows = std::iter::once(head.map(str::to_owned))
        .chain(rows)
        .map(Vec::from);
    section(title, &results::markdown(rows))
}

pub fn section(title: &str, body: &str) -> Result<()> {
    let results::Machine {
        version,
        kernel,
        cpu,
        cpus,
    } = machine();
    let footer = format!("weir {version}, Linux {kernel}, {cpus} × {cpu}");
    Ok(writeln!(io::stdout(), "### {title}\n\n{body}\n{footer}\n")?)
}

/// How far a run's mean queue is from its target.
pub fn off_target(metrics: &Metrics) -> String {
    let error = metrics
        .target_packets
        .map(|target| metrics.mean_queue_packets / target - 1.0);
    error
        .map(|error| format!("{:+.1}%", 100.0 * error))
        .unwrap_or_default()
}

/// What all of a process's threads have taken.
pub fn cpu_time(process: &Process) -> Result<Duration> {
    let id = nix::unistd::Pid::from_raw(process.id().cast_signed());
    Ok(nix::time::clock_getcpuclockid(id)?.now()?.into())
}

pub fn mebibytes(bytes: Option<u64>) -> String {
    bytes
        .map(|bytes| format!("{:.1}", bytes as f64 / f64::from(1 << 20)))
        .unwrap_or_default()
}

/// The median of some figures, and their range.
pub struct Spread {
    pub median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    /// There must be at least one figure.
    pub fn of(figures: impl IntoIterator<Item = f64>) -> Self {
        let mut figures: Vec<f64> = figures.into_iter().collect();
        figures.sort_by(f64::total_cmp);
        let last = figures.len() - 1;
        Self {
            median: figures[last / 2].midpoint(figures[last.div_ceil(2)]),
            least: figures[0],
            most: figures[last],
        }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (
            Self {
                median,
                least,
                most,
            },
            digits,
        ) = (self, f.precision().unwrap_or(2));
        write!(f, "{median:.digits$} ({least:.digits$}–{most:.digits$})")
    }
}

/// The goodput of so many iperf3 Cubic flows from the sender to the receiver.
pub fn iperf3(dumbbell: &Dumbbell, flows: u32, time: Duration) -> Result<Rate> {
    let _server = dumbbell.receiver.iperf3_server(5201)?;
    let (address, seconds) = (dumbbell.receiver.ipv4, time.as_secs().max(1));
    let report = dumbbell.sender.run(&format!(
        "iperf3 --client {address} --congestion cubic --parallel {flows} --time {seconds} --json"
    ))?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    let bits = report["end"]["sum_received"]["bits_per_second"].as_f64();
    Ok(Rate(
        bits.with_context(|| format!("iperf3 failed: {}", report["error"]))? as u64,
    ))
}

/// Pings for so many seconds. Gives how many were sent, and the round trips of those that came
/// back, in milliseconds.
pub fn ping(
    from: &Namespace,
    to: impl fmt::Display,
    seconds: f64,
) -> Result<(usize, Data<Vec<f64>>)> {
    let count = (seconds / PING_INTERVAL_S) as usize;
    let output = from.run(&format!(
        "ping -n -W 1 -i {PING_INTERVAL_S} -c {count} {to}"
    ))?;
    let time = |line: &str| {
        line.split_once("time=")?
            .1
            .strip_suffix(" ms")?
            .parse()
            .ok()
    };
    let times = Vec::from_iter(output.lines().filter_map(time));
    ensure!(!times.is_empty(), "no ping came back");
    Ok((count, Data::new(times)))
}
