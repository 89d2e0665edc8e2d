//! Where pictures go, and the progress of the work behind them.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use indicatif::ProgressBar;
use rayon::prelude::*;

use crate::plot::{self, Figure};

#[derive(clap::Args)]
pub struct Output {
    /// Write a .svg, .png or .csv file; may be repeated [default: CSV on standard output]
    #[arg(short, long, value_name = "FILE", value_parser = plot::parse_path)]
    out: Vec<PathBuf>,
}

impl Output {
    /// Writes the figure, and prints `findings` unless standard output carries the CSV.
    pub fn write(&self, figure: &Figure, findings: &[String]) -> Result<()> {
        let mut stdout = io::stdout().lock();
        if self.out.is_empty() {
            return Ok(stdout.write_all(figure.csv()?.as_bytes())?);
        }
        self.out.par_iter().try_for_each(|path| figure.save(path))?;
        for finding in findings {
            writeln!(stdout, "{finding}")?;
        }
        Ok(())
    }
}

/// Does `count` pieces of work on every core, with a progress bar if standard error is a terminal.
pub fn in_parallel<T: Send>(
    count: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let bar = ProgressBar::new(count as u64);
    let results = (0..count)
        .into_par_iter()
        .map(&work)
        .inspect(|_| bar.inc(1))
        .collect();
    bar.finish_and_clear();
    results
}
