//! `weir classes`

use std::io::{self, Write};

use anyhow::Result;
use indicatif::DecimalBytes;
use weir_daemon::protocol::current::{ClassQuery, ClassStats, Placing};
use weir_daemon::text::printable;

use super::client::SocketArgs;

const EXAMPLES: &str = "\
Examples:
  sudo weir classes
  sudo weir classes --json | jq '.classes[].to.sent_bytes'
  sudo weir classes --circuits --sort rtt --limit 20
  sudo weir classes --which 'tcp 192.168.50.9:40000 > 10.0.0.7:5432'";

const PAGE: usize = 100;

/// List the classes, sites and circuits, with their rate, bytes, queue delay and drops
///
/// A class's figures include those of the classes below it.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    query: ClassQuery,

    /// Tell which classes this packet would get, in place of the list
    #[arg(long, value_name = "'PROTOCOL SOURCE > DESTINATION'")]
    which: Option<String>,

    /// That packet's firewall mark
    #[arg(
        long,
        requires = "which",
        default_value_t = 0,
        hide_default_value = true
    )]
    mark: u32,

    #[command(flatten)]
    router: SocketArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut router = args.router.connect()?;
    let (json, lines) = match &args.which {
        Some(packet) => {
            let placings = router.which(packet, args.mark)?;
            (
                serde_json::json!({ "ports": placings }).to_string(),
                placings.iter().map(placing).collect(),
            )
        }
        None => {
            let (mut query, offset) = (args.query.clone(), args.query.offset);
            query.limit = query.limit.or((!args.json).then_some(PAGE));
            let page = router.classes(query)?;
            let (mut lines, next) = (lines(&page.classes), offset + page.classes.len());
            let total = page.total;
            lines.extend(
                (next < total).then(|| format!("Of {total}; the next page is at --offset {next}")),
            );
            (serde_json::to_string(&page)?, lines)
        }
    };
    let text = if args.json { json } else { lines.join("\n") };
    Ok(writeln!(io::stdout(), "{text}")?)
}

fn placing(
    Placing {
        port,
        queued,
        impaired,
        ..
    }: &Placing,
) -> String {
    let spell = |(name, end): &(String, String)| format!("{name} ({end})");
    let impaired =
        (impaired.as_ref()).map_or(String::new(), |it| format!(", impaired by {}", spell(it)));
    printable(&format!("{port}: queued in {}{impaired}", spell(queued)))
}

/// A line for each direction that has carried anything, and one for a class that has not.
pub fn lines(classes: &[ClassStats]) -> Vec<String> {
    if classes.is_empty() {
        return vec!["No classes".into()];
    }
    let is_timed = classes.iter().any(|it| it.rtt_ms.is_some());
    let rtt = |cell: &str| {
        if is_timed {
            format!("{cell:>9}")
        } else {
            String::new()
        }
    };
    let mut lines = vec![format!(
        "   Mbit/s  delay ms       sent     drops     marks{}  Class",
        rtt("RTT ms")
    )];
    for class in classes {
        let ways = class.ways();
        let mut used = Vec::from_iter(ways.iter().filter(|(_, it)| it.sent_packets + it.drops > 0));
        used.extend(ways.first().filter(|_| used.is_empty()));
        let parent = (class.parent.as_ref()).map_or(String::new(), |it| format!(" (in {it})"));
        let label = (class.label.as_ref()).map_or(String::new(), |it| format!(", {it}"));
        let rtt = rtt(&class.rtt_ms.map_or(String::new(), |it| format!("{it:.1}")));
        lines.extend(used.into_iter().map(|(end, way)| {
            printable(&format!(
                "{:9.2} {:9.2} {:>10} {:9} {:9}{rtt}  {end} {}{label}{parent}",
                way.rate_bps / 1e6,
                way.delay_ms,
                DecimalBytes(way.sent_bytes).to_string(),
                way.drops,
                way.marks,
                class.name,
            ))
        }));
    }
    lines
}
