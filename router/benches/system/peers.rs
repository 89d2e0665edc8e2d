//! weir's default queue beside Linux's own qdiscs, with the same hosts, delays and traffic.

pub mod cases;
mod contender;
mod report;
mod rrul;
mod streams;
pub mod trial;
mod vpn;

use std::fs::{self, File};
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::thread;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use weir_core::units::Nanos;
use weir_router::lab::interrupt::Interrupt;

use crate::{harness, profile, virtual_time};
use cases::{CASES, Case};
use contender::Contender;
use trial::Figures;

const EXAMPLES: &str = "\
Examples:
  cargo xtask bench peers
  cargo xtask bench peers --case one-flow --contender cake,weir --repeats 1
  cargo xtask bench peers --rrul";

/// weir beside cake and fq_codel, in a guest in virtual time (over an hour; it resumes)
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    conditions: Conditions,
    /// How many times to run each case
    #[arg(long, default_value_t = 3)]
    repeats: u32,
    /// Run only these cases
    #[arg(long, value_delimiter = ',', value_parser = Vec::from_iter(CASES.iter().map(|case| case.name)))]
    case: Vec<String>,
    /// Run these contenders
    #[arg(long, value_delimiter = ',', default_value = "cake,weir")]
    contender: Vec<Contender>,
    /// How many runs to make at once. More than the cores gains nothing, and spoils nothing
    #[arg(long, default_value = "1")]
    jobs: NonZeroUsize,
    /// Forget the saved runs, as after a change to weir
    #[arg(long)]
    fresh: bool,
    /// Sample the guest with perf, into target/bench/profiles. Its runs are not saved
    #[arg(long, conflicts_with = "jobs")]
    profile: bool,
    /// Run Flent's RRUL test instead. It needs flent, fping and netperf
    #[arg(long)]
    rrul: bool,
}

/// Saved runs count only if they were made under the same conditions.
#[derive(Clone, Copy, PartialEq, clap::Args, Serialize, Deserialize)]
pub struct Conditions {
    /// How long the load runs before it is measured
    #[arg(long, default_value = "4s")]
    pub warmup: Nanos,
    /// How long it is measured
    #[arg(long, default_value = "8s")]
    pub window: Nanos,
}

/// One line of `runs.jsonl`.
#[derive(Serialize, Deserialize)]
struct Run {
    conditions: Conditions,
    case: String,
    contender: Contender,
    repeat: u32,
    figures: Figures,
}

/// A line from the guest.
#[derive(Serialize, Deserialize)]
enum Message {
    /// The receiver's count, at the start and at the end of the measurement.
    Packets(u64),
    Done(Run),
}

impl Message {
    fn say(&self) -> Result<()> {
        Ok(writeln!(io::stdout(), "{}", serde_json::to_string(self)?)?)
    }
}

/// A repeat, a case's place, and who runs it.
type Trial = (u32, usize, Contender);

fn run_in_guest(args: &Args, task: &str) -> Result<()> {
    if args.rrul {
        return rrul::run(&args.contender);
    }
    let (conditions, interrupt) = (args.conditions, Interrupt::catch()?);
    for (repeat, case, contender) in serde_json::from_str::<Vec<Trial>>(task)? {
        let case = &CASES[case];
        let setup = case.setup(conditions, repeat)?;
        let figures = trial::run(case, &setup, contender, &interrupt, args.profile);
        let run = Run {
            conditions,
            case: case.name.into(),
            contender,
            repeat,
            figures: figures.with_context(|| format!("{} under {contender}", case.name))?,
        };
        Message::Done(run).say()?;
    }
    Ok(())
}

/// Has a guest make these runs, and adds their cost.
fn run_guest(trials: &[Trial], mut keep: impl FnMut(Run) -> Result<()>) -> Result<()> {
    let mut counts = [(0, 0); 2];
    virtual_time::run(&serde_json::to_string(trials)?, |line, monitor| {
        match serde_json::from_str(line)? {
            Message::Packets(packets) => counts = [counts[1], (monitor.instructions()?, packets)],
            Message::Done(mut run) => {
                let [before, after] = counts;
                run.figures.instructions =
                    (after.0 - before.0) as f64 / (after.1 - before.1) as f64;
                keep(run)?;
            }
        }
        Ok(())
    })
}

pub fn run(args: Args) -> Result<()> {
    if let Some(task) = virtual_time::task() {
        return run_in_guest(&args, &task);
    }
    if args.rrul {
        return virtual_time::run("rrul", |line, _| Ok(writeln!(io::stdout(), "{line}")?));
    }
    let folder = match args.fresh {
        true => harness::folder("peers")?,
        false => harness::kept_folder("peers")?,
    };
    let (journal, conditions) = (folder.join("runs.jsonl"), args.conditions);
    let earlier = load(&journal, conditions)?;
    let is_chosen = |case: &Case| args.case.is_empty() || args.case.contains(&case.name.into());
    let mut waiting: Vec<Trial> = Vec::new();
    for repeat in 0..args.repeats {
        for (place, case) in CASES.iter().enumerate().filter(|(_, case)| is_chosen(case)) {
            for &contender in &args.contender {
                let is_done = |run: &Run| run.is(case, contender) && run.repeat == repeat;
                if args.profile || !earlier.iter().any(is_done) {
                    waiting.push((repeat, place, contender));
                }
            }
        }
    }
    if args.profile {
        let name = |run: Run| format!("{}-{}", run.case, run.contender);
        return run_guest(&waiting, |run| profile::report(&name(run)));
    }
    let jobs = args.jobs.get().min(waiting.len());
    let job = |first| {
        let share = Vec::from_iter(waiting.iter().copied().skip(first).step_by(jobs));
        run_guest(&share, |run| run.save(&journal))
    };
    thread::scope(|scope| {
        let jobs = Vec::from_iter((0..jobs).map(|first| scope.spawn(move || job(first))));
        (jobs.into_iter()).try_for_each(|job| job.join().ok().context("a run panicked")?)
    })?;

    let runs = load(&journal, conditions)?;
    ensure!(!runs.is_empty(), "there is no run to report");
    let tables = report::tables(&runs, conditions);
    fs::write(folder.join("peers.md"), &tables)?;
    report::delays(&runs).save(folder.join("peers.svg"))?;
    report::trade(&runs).save(folder.join("trade.svg"))?;
    harness::section("weir beside Linux's qdiscs", &tables)
}

impl Run {
    fn is(&self, case: &Case, contender: Contender) -> bool {
        self.case == case.name && self.contender == contender
    }

    fn save(&self, journal: &Path) -> Result<()> {
        let line = serde_json::to_string(self)? + "\n";
        let mut file = File::options().create(true).append(true).open(journal)?;
        file.write_all(line.as_bytes())?;
        let (repeat, figures) = (self.repeat + 1, &self.figures);
        eprintln!(
            "repeat {repeat} {:<14} {:<14} bulk {:.2} ms, ping {:.2} ms, {:.2} Mbit/s, {:.0} instructions",
            self.case,
            self.contender,
            figures.bulk_delay_ms,
            figures.ping_added_ms,
            figures.goodput_mbit,
            figures.instructions,
        );
        Ok(())
    }
}

fn load(journal: &Path, conditions: Conditions) -> Result<Vec<Run>> {
    if !journal.exists() {
        return Ok(Vec::new());
    }
    let saved = fs::read_to_string(journal)?;
    let runs: Result<Vec<Run>, _> = saved.lines().map(serde_json::from_str).collect();
    let damaged = || format!("{} is damaged: mend it, or use --fresh", journal.display());
    let mut runs = runs.with_context(damaged)?;
    runs.retain(|run| run.conditions == conditions);
    Ok(runs)
}
