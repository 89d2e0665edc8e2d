//! Where a study's figure goes.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use weir_lab::model::Study;
use weir_lab::plot;

#[derive(clap::Args)]
pub struct Output {
    /// Write a .pdf, .svg, .png or .csv file; may be repeated [default: CSV on standard output]
    #[arg(short, long, value_name = "FILE", value_parser = plot::parse_path)]
    out: Vec<PathBuf>,
}

impl Output {
    /// Writes the figure, and prints the findings unless standard output carries the CSV.
    pub fn write(&self, study: &Study) -> Result<()> {
        let mut stdout = io::stdout().lock();
        if self.out.is_empty() {
            return Ok(stdout.write_all(study.figure.csv()?.as_bytes())?);
        }
        study.save(&self.out)?;
        for finding in &study.findings {
            writeln!(stdout, "{finding}")?;
        }
        Ok(())
    }
}
