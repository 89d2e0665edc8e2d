//! `weir link`

use anyhow::Result;
use weir_lab::link::{self, Options};

const EXAMPLES: &str = "\
Examples:
  sudo weir link --down 20mbit --up 5mbit --rtt 40ms --loss 0.5% -- sh -c 'curl http://$WEIR_BASE:8000/'
  sudo weir link --forward 8000 --rtt 40ms --summary -- sh -c 'weir set both outage=3s; curl localhost:8000'
  sudo weir link --pid 4242 --profile 3g --only tcp/5432
  sudo weir link --profile satellite --internet
  sudo weir link --name lte --down-trace lte.down --up 2mbit --rtt 60ms --set jitter=5ms -- ./client
  sudo weir set --link lte up rate=1mbit";

/// Run a command, or a shell, behind an emulated link
///
/// The command gets a network of its own, in which this machine is at $WEIR_BASE. It runs as the
/// user who called sudo, and its exit status becomes weir's.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<()> {
    link::run(&args.options)?.pass_on()
}
