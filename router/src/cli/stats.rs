//! `weir stats`

mod table;
mod watch;

use std::io::{self, Write};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use weir_core::units::Nanos;
use weir_daemon::protocol::current::Stats;
use weir_daemon::socket::Client;

use super::client::{self, SocketArgs};

const EXAMPLES: &str = "\
Examples:
  sudo weir stats
  sudo weir stats --watch 0.5s --port wan0
  sudo weir stats --json | jq '.ports[].queue_delay.recent.p99_ms'";

/// Print counters, backlog, delay percentiles and the state of each AQM
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print one JSON object, or with --watch one on each line
    #[arg(long)]
    json: bool,

    /// Print a line every INTERVAL, which is 1s unless given
    #[arg(long, value_name = "INTERVAL", num_args = 0..=1, default_missing_value = "1s", value_parser = client::period)]
    watch: Option<Nanos>,

    /// Stop watching after this many lines
    #[arg(long, value_name = "N", requires = "watch")]
    count: Option<usize>,

    /// Only this interface
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,

    #[command(flatten)]
    router: SocketArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut out = io::stdout().lock();
    let mut router = args.router.connect()?;
    let mut before = read(&mut router, &args)?;
    let Some(interval) = args.watch else {
        return if args.json {
            write_json(&mut out, &before)
        } else {
            Ok(table::write(&mut out, &before)?)
        };
    };

    if !args.json {
        writeln!(out, "{}", watch::heading(&before))?;
    }
    let mut told = Vec::new();
    let mut due = Instant::now();
    for _ in 0..args.count.unwrap_or(usize::MAX) {
        // After a pause, such as Ctrl-Z, go on from now instead of catching up.
        due = (due + interval.into()).max(Instant::now());
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let now = read(&mut router, &args)?;
        if args.json {
            write_json(&mut out, &now)?;
        } else {
            writeln!(out, "{}", watch::line(&before, &now))?;
            let standing: Vec<_> = now.ports.iter().flat_map(client::warnings).collect();
            for warning in standing.iter().filter(|&line| !told.contains(line)) {
                log::warn!("{warning}");
            }
            told = standing;
        }
        before = now;
    }
    Ok(())
}

fn read(router: &mut Client, args: &Args) -> Result<Stats> {
    let mut stats = router.read_stats()?;
    client::check_port(&stats, args.port.as_deref())?;
    if let Some(interface) = &args.port {
        stats.ports.retain(|port| port.interface == *interface);
    }
    Ok(stats)
}

fn write_json(out: &mut impl Write, stats: &Stats) -> Result<()> {
    Ok(writeln!(out, "{}", serde_json::to_string(stats)?)?)
}
