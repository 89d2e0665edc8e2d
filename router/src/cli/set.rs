//! `weir set`

use anyhow::Result;

use super::SocketArgs;
use crate::config;

const EXAMPLES: &str = "\
Examples:
  sudo weir set wan0 rate=20mbit aqm.kind=codel aqm.target=10ms
  sudo weir set wan0 limit=default";

/// Change a port while it runs, all or nothing
///
/// The keys are those of a [[port]] in the config file, with `aqm.` before those of [port.aqm].
/// The config file itself is not changed.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The port's interface
    port: String,

    /// A key and its new value, or `default` to reset it
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = config::parse_change)]
    changes: Vec<(String, String)>,

    #[command(flatten)]
    router: SocketArgs,
}

pub fn run(mut args: Args) -> Result<()> {
    // The router's working directory is not ours.
    for (_, path) in args
        .changes
        .iter_mut()
        .filter(|(key, _)| key == "rate_trace")
    {
        *path = config::in_folder(&std::env::current_dir()?, path);
    }
    for warning in args.router.connect()?.set(&args.port, &args.changes)? {
        log::warn!("{warning}");
    }
    Ok(())
}
