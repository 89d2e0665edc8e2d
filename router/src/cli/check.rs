//! `weir check`

use std::io::{self, Write};

use anyhow::{Result, ensure};
use weir_daemon::config::{ASSUMED_MTU, Source};
use weir_daemon::dataplane::Footprint;

const EXAMPLES: &str = "\
Examples:
  weir check /etc/weir/weir.toml
  weir check --interface wan0 --upload 20mbit --download 100mbit
  weir check --port lan0 --port wan0 --rate 50mbit > weir.toml";

/// Validate a config, and print it with every default filled in
///
/// This needs no privileges, and the ports need not exist. It assumes an MTU of 1500, and looks at
/// the ports only to count the memory. `weir doctor` checks the machine.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    source: Source,

    /// Fail if the subscribers' files have any fault
    #[arg(long)]
    strict: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mtu_of = |_: &str| ASSUMED_MTU;
    let config = args.source.load_for(mtu_of)?;
    let memory =
        Footprint::of(&config).map_err(|error| args.source.blame("dataplane.memory", error))?;
    for warning in config.warnings(mtu_of) {
        log::warn!("{warning}");
    }
    if let Some((summary, faults)) = config.subscriber_report() {
        faults.iter().for_each(|fault| log::warn!("{fault}"));
        ensure!(!args.strict || faults.is_empty(), "{summary}");
        writeln!(io::stderr(), "note: {summary}")?;
    }
    for summary in config
        .lanes()
        .filter_map(|lane| lane.config.trace_summary())
    {
        writeln!(io::stderr(), "note: {summary}")?;
    }
    writeln!(
        io::stderr(),
        "note: assuming an MTU of {ASSUMED_MTU}; {memory}"
    )?;
    Ok(io::stdout().write_all(config.to_toml(mtu_of)?.as_bytes())?)
}
