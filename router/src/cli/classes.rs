//! `weir classes`

use std::io::{self, Write};

use anyhow::Result;
use indicatif::DecimalBytes;
use weir_daemon::protocol::current::{ClassStats, Placing};
use weir_daemon::text::printable;

use super::client::SocketArgs;

const EXAMPLES: &str = "\
Examples:
  sudo weir classes
  sudo weir classes --json | jq '.classes[].to.sent_bytes'
  sudo weir classes --which 'tcp 192.168.50.9:40000 > 10.0.0.7:5432'";

/// List the classes, with their rate, bytes, queue delay and drops
///
/// A class's figures include those of the classes below it.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Print one JSON object
    #[arg(long)]
    json: bool,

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
                serde_json::json!({ "ports": placings }),
                placings.iter().map(placing).collect(),
            )
        }
        None => {
            let classes = router.read_stats()?.classes;
            (serde_json::json!({ "classes": classes }), lines(&classes))
        }
    };
    let text = if args.json {
        json.to_string()
    } else {
        lines.join("\n")
    };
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
    let mut lines = vec!["   Mbit/s  delay ms       sent     drops     marks  Class".to_owned()];
    for class in classes {
        let ways = class.ways();
        let mut used = Vec::from_iter(ways.iter().filter(|(_, it)| it.sent_packets + it.drops > 0));
        used.extend(ways.first().filter(|_| used.is_empty()));
        let parent = (class.parent.as_ref()).map_or(String::new(), |it| format!(" (in {it})"));
        lines.extend(used.into_iter().map(|(end, way)| {
            printable(&format!(
                "{:9.2} {:9.2} {:>10} {:9} {:9}  {end} {}{parent}",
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
