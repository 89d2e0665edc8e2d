//! `weir flows`

use std::io::{self, Write};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use indicatif::DecimalBytes;
use weir_daemon::protocol::{HostTotal, PortFlows, Usage};
use weir_daemon::text;

use super::client::{self, WatchArgs};

const EXAMPLES: &str = "\
Examples:
  sudo weir flows
  sudo weir flows --port wan0 --count 3
  sudo weir flows --json | jq '.ports[].sources[0]'";

/// The least time that the figures cover.
const WINDOW: Duration = Duration::from_secs(1);

/// List the heaviest hosts and flows, with their rate, queue delay, drops and marks
///
/// It watches the traffic for a second. Last come the hosts that have used most since the start.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,

    /// The most lines in each list
    #[arg(long, value_name = "N", default_value = "10", value_parser = clap::value_parser!(u8).range(1..=50))]
    count: u8,

    /// Only this interface
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,

    #[command(flatten)]
    router: WatchArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut router = args.router.connect()?;
    client::check_port(&router.read_stats()?, args.port.as_deref())?;
    let covered = Duration::try_from_secs_f64(router.flows()?.window_s)?;
    thread::sleep(WINDOW.saturating_sub(covered));
    let mut flows = router.flows()?;
    if let Some(interface) = &args.port {
        flows.ports.retain(|port| port.interface == *interface);
        (flows.totals).retain(|host| host.interface.as_ref().is_none_or(|it| it == interface));
    }
    flows.totals.truncate(args.count.into());
    flows.unknown.truncate(args.count.into());
    for port in &mut flows.ports {
        for list in [&mut port.sources, &mut port.destinations, &mut port.flows] {
            list.truncate(args.count.into());
        }
    }
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{}", serde_json::to_string(&flows)?)?);
    }
    if flows.ports.is_empty() {
        writeln!(out, "No packets in the last {:.1} s", flows.window_s)?;
    }
    for port in &flows.ports {
        let (label, lines) = (text::printable(&port.label()), lines(port, usize::MAX));
        writeln!(out, "{label}\n{}\n", lines.join("\n"))?;
    }
    list_hosts(&mut out, "Since the start", &flows.totals)?;
    list_hosts(&mut out, "\nAddresses that no circuit has", &flows.unknown)
}

fn list_hosts(out: &mut impl Write, title: &str, hosts: &[HostTotal]) -> Result<()> {
    if !hosts.is_empty() {
        writeln!(out, "{title}\n       Sent    Received  Host")?;
    }
    for host in hosts {
        let [sent, received] =
            [host.sent_bytes, host.received_bytes].map(|it| DecimalBytes(it).to_string());
        let port = (host.interface.as_ref()).map_or(String::new(), |it| format!(" (on {it})"));
        writeln!(
            out,
            "{sent:>11} {received:>11}  {}",
            text::printable(&(host.name.clone() + &port))
        )?;
    }
    Ok(())
}

/// A queue's three lists, in at most so many lines. The hosts get up to a quarter each.
pub fn lines(port: &PortFlows, most: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for (title, list, room) in [
        ("From", &port.sources, most / 4),
        ("To", &port.destinations, most / 4),
        ("Flow", &port.flows, most),
    ] {
        let head = format!("   Mbit/s  delay ms  drops/s  marks/s  {title}");
        lines.extend([head].into_iter().chain(list.iter().map(line)).take(room));
    }
    lines.truncate(most);
    lines
}

fn line(usage: &Usage) -> String {
    let inside = (usage.inside.as_ref()).map_or(String::new(), |host| format!(" (for {host})"));
    text::printable(&format!(
        "{:9.2} {:9.2} {:8.0} {:8.0}  {}{inside}",
        usage.rate_bps / 1e6,
        usage.delay_ms,
        usage.drops_per_s,
        usage.marks_per_s,
        usage.name,
    ))
}
