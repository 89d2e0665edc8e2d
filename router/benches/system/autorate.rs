//! The automatic rate on lines that change, beside the best that could be done and fixed rates.

mod lines;
mod load;
mod report;
mod trial;

use std::fs::{self, File};
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use strum::Display;

use crate::harness;
use lines::Line;
use load::Transport;
use trial::Figures;

/// The automatic rate on changing lines (an hour with one job; it resumes)
#[derive(clap::Args)]
pub struct Args {
    /// `steps`, `steady-MBIT`, `starlink`, or the name of a pair of Mahimahi's traces
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "steps,steady-5,steady-20,steady-80,starlink,Verizon-LTE-short"
    )]
    line: Vec<String>,
    /// Where Mahimahi's traces are
    #[arg(long, default_value = "/usr/share/mahimahi/traces")]
    traces: PathBuf,
    #[arg(long, value_delimiter = ',', default_value = "up,down,both")]
    load: Vec<Load>,
    #[arg(long, value_delimiter = ',', default_value = "tcp,udp")]
    transport: Vec<Transport>,
    /// `auto`, `limit`, `none`, or `fixed-PERCENT` of the line's mean
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "auto,limit,none,fixed-20,fixed-40,fixed-60,fixed-90"
    )]
    contender: Vec<String>,
    #[arg(long, default_value_t = 1)]
    repeats: u32,
    /// How many runs to make at once
    #[arg(long, default_value = "1")]
    jobs: NonZeroUsize,
    /// Forget the saved runs of `auto`, as after a change to it
    #[arg(long)]
    fresh: bool,
}

#[derive(Clone, Copy, PartialEq, Display, ValueEnum, Serialize, Deserialize)]
#[strum(serialize_all = "lowercase")]
enum Load {
    Up,
    Down,
    Both,
}

impl Load {
    /// Whether the upload and the download are loaded.
    fn ways(self) -> [bool; 2] {
        [self != Self::Down, self != Self::Up]
    }
}

/// What the contenders have in common.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Case {
    line: String,
    load: Load,
    transport: Transport,
}

/// One line of `runs.jsonl`.
#[derive(Serialize, Deserialize)]
struct Run {
    case: Case,
    contender: String,
    repeat: u32,
    figures: Figures,
}

pub fn run(args: Args) -> Result<()> {
    let folder = harness::kept_folder("autorate")?;
    let path = folder.join("runs.jsonl");
    let saved = fs::read_to_string(&path).unwrap_or_default();
    let mut runs = (saved.lines().map(serde_json::from_str)).collect::<Result<Vec<Run>, _>>()?;
    runs.retain(|run| !(args.fresh && run.contender == "auto"));
    let journal = File::create(&path)?;
    let save = |run: &Run| {
        Ok::<_, anyhow::Error>(
            (&journal).write_all((serde_json::to_string(run)? + "\n").as_bytes())?,
        )
    };
    runs.iter().try_for_each(save)?;

    let mut cases = Vec::new();
    for line in &args.line {
        for &transport in &args.transport {
            let case = |&load| Case {
                line: line.clone(),
                load,
                transport,
            };
            cases.extend(args.load.iter().map(case));
        }
    }
    let mut waiting = Vec::new();
    for case in &cases {
        for contender in &args.contender {
            let done = runs
                .iter()
                .filter(|run| run.case == *case && run.contender == *contender);
            waiting.extend(
                (done.count() as u32..args.repeats).map(|repeat| (case, contender, repeat)),
            );
        }
    }
    let make = |(case, contender, repeat): (&Case, &String, u32)| {
        let line = Line::named(&case.line, &args.traces)?;
        let (figures, course) = trial::run(&line, case, contender)?;
        let name = format!("{}-{}-{}-{contender}", case.line, case.load, case.transport);
        report::course(&line, case, &course).save(folder.join(format!("{name}.svg")))?;
        let run = Run {
            case: case.clone(),
            contender: contender.clone(),
            repeat,
            figures,
        };
        save(&run).map(|()| run)
    };
    let pool = rayon::ThreadPoolBuilder::new().num_threads(args.jobs.get());
    let made = || {
        waiting
            .into_iter()
            .par_bridge()
            .map(make)
            .collect::<Result<Vec<_>>>()
    };
    runs.extend(pool.build()?.install(made)?);
    report::tables(&cases, &runs)
}
