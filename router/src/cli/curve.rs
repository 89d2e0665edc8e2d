//! `weir curve`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::Result;
use weir_lab::curves::Selection;
use weir_lab::plot;

const EXAMPLES: &str = "\
Examples:
  weir curve --aqm betared --target 250 --theta 0.05,0.1,0.3
  weir curve --aqm red,gentle-red,nlred,ired --q-min 10 --q-max 30 --out curves.svg
  weir curve /etc/weir/weir.toml --port wan0 --format csv";

/// Draw drop curves from the tables that the dataplane would use
///
/// Flags with several values overlay a curve for each combination, and each applies to the kinds
/// that use it. An adaptive kind is drawn as it starts; `weir top` shows it live.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, allow_negative_numbers = true)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,

    /// Show the probability on a logarithmic axis, where the tail can be seen
    #[arg(long)]
    log: bool,

    /// What to write to standard output
    #[arg(long, value_enum, default_value_t = Format::Terminal, conflicts_with = "out")]
    format: Format,

    /// Write to this file instead: .pdf, .svg, .png or .csv
    #[arg(short, long, value_name = "FILE", value_parser = plot::parse_path)]
    out: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    Terminal,
    Svg,
    Csv,
}

pub fn run(args: Args) -> Result<()> {
    let figure = args.selection.figure(args.log)?;
    if let Some(file) = &args.out {
        return figure.save(file);
    }
    let text = match args.format {
        Format::Svg => figure.svg()?,
        Format::Csv => figure.csv()?,
        Format::Terminal => {
            let window = io::stdout()
                .is_terminal()
                .then(ratatui::crossterm::terminal::size);
            let (columns, rows) = window.and_then(Result::ok).unwrap_or((80, 24));
            figure.terminal(
                columns.clamp(40, 120),
                rows.clamp(16, 34) - 5,
                plot::wants_colour(),
            )
        }
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
