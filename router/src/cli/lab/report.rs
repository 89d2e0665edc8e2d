//! `weir lab report`

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, bail};
use weir_daemon::text;
use weir_lab::report;
use weir_lab::results::{Folder, Results, Run};

const EXAMPLES: &str = "\
Examples:
  sudo weir lab report results
  weir lab report part1 part2 part3 --out merged";

/// Write the summaries and the report again, or merge the shards of a sweep
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Folders that `weir lab run` wrote, all of one scenario
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,

    /// The folder to merge into [default: the first]
    #[arg(long, short, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Write each plot to paper/ too: a column wide, legible in grey, as PDF, with its data
    #[arg(long)]
    paper: bool,
}

pub fn run(args: Args) -> Result<()> {
    let shards = Results::load(&args.folders)?;
    let Some(out) = args.out.as_ref().or(args.folders.first()) else {
        bail!("no folder given")
    };
    let folder = Folder::open(out, &shards.scenario)?;
    folder.merge(&shards, &args.folders)?;
    let merged = Results::load(&[out])?;
    let (found, planned) = (merged.runs.len(), merged.scenario.planned_runs);
    if found < planned {
        log::warn!("only {found} of the scenario's {planned} runs are here");
    }
    publish(&merged, &folder, args.paper)
}

/// Writes everything that derives from the runs, and prints the means.
pub(super) fn publish(results: &Results, folder: &Folder, for_paper: bool) -> Result<()> {
    folder.summarise(results)?;
    report::write_with(results, folder.path(), for_paper)?;
    let mut out = io::stdout().lock();
    if results.runs.iter().any(|run| run.metrics.is_some()) {
        writeln!(out, "{}", results.markdown())?;
    }
    if results.runs.iter().any(Run::is_doubtful) {
        writeln!(
            out,
            "(!) The machine did not keep up with a run; its warnings in summary.json say how."
        )?;
    }
    let report = folder.path().join("report.html");
    Ok(writeln!(
        out,
        "Report: {}",
        text::printable(&report.to_string_lossy())
    )?)
}
