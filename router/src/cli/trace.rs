//! `weir trace`

use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use weir_core::units::Nanos;
use weir_daemon::protocol::current::TraceRecord;
use weir_daemon::socket::Records;
use weir_daemon::{spreadsheet, text};

use super::client::{self, WatchArgs};

const EXAMPLES: &str = "\
Examples:
  sudo weir trace --port wan0 --duration 10s > packets.csv
  sudo weir trace | grep -v ,sent$    # only drops and marks";

const COLUMNS: [&str; 7] = [
    "time_s",
    "port",
    "flow",
    "size_bytes",
    "backlog_packets",
    "delay_ms",
    "verdict",
];

/// Stream a line of CSV for each packet, as it leaves a queue or is dropped
///
/// A slow reader loses records, never packets. Losses are counted on standard error.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// Only packets that leave by this interface, or in host mode arrive by it
    #[arg(long, value_name = "INTERFACE")]
    port: Option<String>,

    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<usize>,

    /// Stop after this time, such as 10s
    #[arg(long, value_name = "TIME", value_parser = client::period)]
    duration: Option<Nanos>,

    #[command(flatten)]
    router: WatchArgs,
}

pub fn run(args: Args) -> Result<()> {
    let mut router = args.router.connect()?;
    let stats = router.read_stats()?;
    client::check_port(&stats, args.port.as_deref())?;
    let mut trace = router.records()?;
    if let Some(duration) = args.duration {
        trace = trace.until(Instant::now() + duration.into());
    }

    let mut out = spreadsheet::Writer::new(io::stdout().lock());
    let has_directions = stats.ports.iter().any(|port| port.direction.is_some());
    let has_classes = !stats.classes.is_empty();
    let further = [
        has_directions.then_some("direction"),
        has_classes.then_some("class"),
    ];
    out.row(COLUMNS.into_iter().chain(further.into_iter().flatten()))?;
    let mut losses = Losses::default();
    let mut left = args.count.unwrap_or(usize::MAX);
    while left > 0 {
        if trace.is_drained() {
            out.flush()?;
        }
        let Some(mut record) = losses.next_of(&mut trace)? else {
            break;
        };
        if args.port.as_ref().is_none_or(|port| *port == record.port) {
            let direction = record.direction.take();
            let class =
                has_classes.then(|| text::printable(&record.class.take().unwrap_or_default()));
            out.row(cells(record).into_iter().chain(direction).chain(class))?;
            left -= 1;
        }
    }
    Ok(out.flush()?)
}

fn cells(record: TraceRecord) -> [String; 7] {
    let (time, delay) = (record.time_ns, record.delay_ns);
    [
        format!("{}.{:09}", time / 1_000_000_000, time % 1_000_000_000),
        text::printable(&record.port),
        record.flow,
        record.size.to_string(),
        record.backlog.to_string(),
        format!("{}.{:06}", delay / 1_000_000, delay % 1_000_000),
        record.verdict,
    ]
}

/// Reports lost records as it goes, since Ctrl-C leaves no chance to sum up.
#[derive(Default)]
pub struct Losses {
    total: u64,
    reported: u64,
    reported_at: Option<Instant>,
}

impl Losses {
    /// The next record, with those counted that were lost before it or before the end.
    pub fn next_of(&mut self, records: &mut Records) -> Result<Option<TraceRecord>> {
        let record = records.next().transpose()?;
        match (record.as_ref().map(|it| it.lost)).or(records.lost_at_end()) {
            Some(lost) => self.add(lost),
            None => log::warn!(
                "the router has stopped or hung up; any records that it still held are lost"
            ),
        }
        Ok(record)
    }

    fn add(&mut self, lost: u64) {
        self.total += lost;
        if self
            .reported_at
            .is_none_or(|then| then.elapsed() >= Duration::from_secs(1))
        {
            self.report();
        }
    }

    fn report(&mut self) {
        if self.total > self.reported {
            log::warn!(
                "{} trace records lost so far, as the reader is slow; no packet was affected",
                self.total
            );
            (self.reported, self.reported_at) = (self.total, Some(Instant::now()));
        }
    }
}

impl Drop for Losses {
    fn drop(&mut self) {
        self.report();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_every_digit_and_names_stay_text() {
        let mut record = TraceRecord::default();
        (record.time_ns, record.delay_ns) = (2_000_000_007, 1_000_050);
        record.port = "wan\x1b[2J".into();
        let [time, port, .., delay, _] = cells(record);
        assert_eq!(
            [time, port, delay],
            ["2.000000007", r"wan\u{1b}[2J", "1.000050"]
        );
    }
}
