//! `weir show`

use std::io::{self, Write};

use anyhow::Result;

use super::SocketArgs;

const EXAMPLES: &str = "\
Examples:
  sudo weir show
  sudo weir show > tuned.toml    # keep the live changes";

/// Print the running config, in a form that loads again
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    router: SocketArgs,
}

pub fn run(args: Args) -> Result<()> {
    let config = args.router.connect()?.show()?;
    Ok(io::stdout().write_all(config.as_bytes())?)
}
