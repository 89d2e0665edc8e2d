//! `weir lab run`

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use weir_daemon::text;
use weir_lab::interrupt::Interrupt;
use weir_lab::results::{Folder, Results, Status};
use weir_lab::scenario::{Options, Scenario};
use weir_lab::sweep::{self, Shard};
use weir_lab::topology;

const EXAMPLES: &str = "\
Examples:
  sudo weir lab run smoke --out results
  sudo weir lab run betared-fig9 --time-scale 0.1 --out quick-look
  sudo weir lab run betared-fig8 --jobs 2 --out results
  sudo weir lab run mine.toml --shard 2/4 --out part2";

/// Run a scenario, and write its results and a report
///
/// The same command resumes a sweep that was cut short: finished runs are kept, and failed ones
/// are tried again.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// A scenario file, or a name from `weir lab list`
    scenario: PathBuf,

    /// The folder for the results
    #[arg(long, short, value_name = "DIR", required_unless_present = "dry_run")]
    out: Option<PathBuf>,

    /// Multiply the duration and every time in the schedule: 0.1 for a quick look
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = time_scale)]
    time_scale: f64,

    /// Repeat each run this often, whatever the scenario says
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    repeats: Option<u32>,

    /// Run only the Kth of N parts of the sweep; `weir lab report` merges them
    #[arg(long, value_name = "K/N")]
    shard: Option<Shard>,

    /// Make so many runs at once; those that were disturbed are made again with fewer
    #[arg(long, short, value_name = "N", default_value = "1")]
    jobs: NonZeroUsize,

    /// Check the scenario and say how long it would take; needs no root
    #[arg(long)]
    dry_run: bool,
}

pub fn run(args: Args) -> Result<()> {
    let scenario = Scenario::find(
        &args.scenario,
        Options {
            time_scale: args.time_scale,
            repeats: args.repeats,
        },
    )?;
    scenario.check_machine()?;
    scenario
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    let shard = args.shard.unwrap_or(Shard::WHOLE);
    let runs = shard.runs(scenario.manifest.planned_runs);
    let Some(out) = args.out.filter(|_| !args.dry_run) else {
        let name = text::printable(&scenario.manifest.name);
        return Ok(writeln!(
            io::stdout(),
            "{name}: {}",
            sweep::outlook_with(&scenario, runs, args.jobs)
        )?);
    };

    topology::require_root()?;
    let folder = Folder::open(&out, &scenario.manifest)?;
    folder.keep_scenario(scenario.text().as_bytes())?;
    let interrupt = Interrupt::catch()?;
    let swept = sweep::complete_with(&scenario, shard, &folder, &interrupt, args.jobs);
    let results = Results::load(&[&out])?;
    let published = super::report::publish(&results, &folder, false);
    if let Err(error) = swept {
        bail!(
            "{error:#}; {} keeps the finished runs, and the same command resumes",
            out.display()
        );
    }
    published?;
    // The folder may hold other shards' runs, which this command would not try again.
    let failed = results
        .runs
        .iter()
        .filter(|run| run.status == Status::Failed && runs.contains(&run.index))
        .count();
    ensure!(
        failed == 0,
        "{failed} of {} runs failed; the same command tries them again",
        runs.len()
    );
    Ok(())
}

/// The value of `--time-scale`.
pub(super) fn time_scale(text: &str) -> Result<f64, &'static str> {
    let scale = text
        .parse()
        .ok()
        .filter(|&scale: &f64| scale.is_finite() && scale > 0.0);
    scale.ok_or("expected a number above 0, such as 0.1 for a tenth of the time")
}
