//! `weir top`. `feed` talks to the router on a thread of its own, so that a router that hangs
//! cannot hang the keys; `state` keeps what it said and what was typed; `view` draws that.

mod feed;
mod screen;
mod state;
mod view;

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};
use weir_core::units::Nanos;

use super::client::{SocketArgs, check_port, period};

const EXAMPLES: &str = "\
Keys:
  t, r, k   change the target, the rate or the kind of AQM
  s         change any keys, as `weir set` would
  f         the heaviest hosts and flows, or the plots again
  Tab       the next port
  q         quit

Examples:
  sudo weir top
  sudo weir top --port wan0 --interval 2s";

/// Watch a running router's queue, and change it as you watch
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The port to show first [default: the first that is shaped]
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,

    /// The time between readings; the plots hold 120 of them
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = period)]
    interval: Nanos,

    #[command(flatten)]
    socket: SocketArgs,
}

pub fn run(args: Args) -> Result<()> {
    let stats = args.socket.connect()?.read_stats()?;
    check_port(&stats, args.port.as_deref())?;
    ensure!(
        io::stdout().is_terminal(),
        "weir top needs a terminal; for a pipe or a file, use `weir stats --watch`"
    );
    screen::run(args.socket.path()?, stats, args.port, args.interval.into())
}
