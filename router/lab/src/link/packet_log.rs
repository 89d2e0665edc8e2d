//! Logs of a link's packets in the format of Mahimahi's `mm-link`, for the scripts that plot those.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{Scope, ScopedJoinHandle};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use weir_core::settings::RateTrace;
use weir_core::units::{Nanos, Rate};
use weir_daemon::caller::Caller;
use weir_daemon::config::{ASSUMED_MTU, Config};
use weir_daemon::protocol::current::TraceRecord;
use weir_daemon::socket::Client;

/// The bytes of one chance to send.
const CHANCE: u64 = 1504;
/// A packet's arrival is learnt only as it leaves. So lines are held back for this many
/// milliseconds, to be written in the order of their times.
const HELD_BACK: u64 = 10_000;
/// How often the router is asked whether `weir set` has changed a rate, in milliseconds.
const RATE_CHECK: u64 = 100;

/// In the order in which those of one millisecond are written.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival { bytes: u32 },
    Drop { bytes: u32 },
    Chance,
    Departure { bytes: u32, delay: u64 },
}

/// One direction's log. Its times are whole milliseconds since the link came up.
struct Log<W> {
    port: String,
    out: W,
    /// What stands before the line of a drop.
    drop_prefix: &'static str,
    rate: Rate,
    trace: Option<Arc<RateTrace>>,
    /// The first millisecond whose chances are not entered yet, and what the earlier ones left over,
    /// in thousandths of a bit.
    next: u64,
    credit: u64,
    waiting: BinaryHeap<Reverse<(u64, Event)>>,
}

impl<W: Write> Log<W> {
    /// If `is_left_over`, the packet was still in the queue when the link ended.
    fn add(&mut self, record: &TraceRecord, started: Nanos, is_left_over: bool) {
        let since_start = |time: Nanos| (time - started).0 / 1_000_000;
        let (time, bytes) = (Nanos(record.time_ns), record.size);
        let (arrived, left) = (
            since_start(time - Nanos(record.delay_ns)),
            since_start(time),
        );
        let end = match record.verdict.as_str() {
            "sent" | "marked" => Event::Departure {
                bytes,
                delay: left - arrived,
            },
            _ => Event::Drop { bytes },
        };
        self.waiting
            .push(Reverse((arrived, Event::Arrival { bytes })));
        self.waiting
            .extend((!is_left_over).then_some(Reverse((left, end))));
    }

    /// Enters the chances up to `now`, and writes the lines that are `age` old or more.
    fn advance(&mut self, now: u64, age: u64) -> io::Result<()> {
        while self.next <= now {
            let traced = self.trace.as_ref();
            let traced = traced.map(|trace| trace.rate_at(Nanos::from_millis(self.next)));
            self.credit += traced.unwrap_or(self.rate).0;
            while let Some(rest) = self.credit.checked_sub(CHANCE * 8000) {
                self.credit = rest;
                self.waiting.push(Reverse((self.next, Event::Chance)));
            }
            self.next += 1;
            self.write_until(self.next.saturating_sub(HELD_BACK))?;
        }
        self.write_until((now + 1).saturating_sub(age))
    }

    fn write_until(&mut self, end: u64) -> io::Result<()> {
        while self.waiting.peek().is_some_and(|first| first.0.0 < end)
            && let Some(Reverse((time, event))) = self.waiting.pop()
        {
            match event {
                Event::Arrival { bytes } => writeln!(self.out, "{time} + {bytes}"),
                Event::Drop { bytes } => {
                    writeln!(self.out, "{}{time} d 1 {bytes}", self.drop_prefix)
                }
                Event::Chance => writeln!(self.out, "{time} # {CHANCE}"),
                Event::Departure { bytes, delay } => writeln!(self.out, "{time} - {bytes} {delay}"),
            }?;
        }
        Ok(())
    }
}

/// The logs that were asked for, which may be none.
pub struct PacketLog(Vec<Log<BufWriter<File>>>);

/// The thread that writes them, until the router stops.
#[derive(Default)]
pub struct Recorder<'scope> {
    thread: Option<ScopedJoinHandle<'scope, Result<()>>>,
    is_ending: Arc<AtomicBool>,
}

impl PacketLog {
    /// `files` has a place for each port.
    pub fn new(files: [Option<File>; 2], config: &Config, comments_drops: bool) -> Self {
        let mut logs = Vec::new();
        for (file, port) in files.into_iter().zip(&config.ports) {
            let Some(file) = file else { continue };
            let settings = port.settings(ASSUMED_MTU);
            logs.push(Log {
                port: port.interface.clone(),
                out: BufWriter::new(file),
                drop_prefix: if comments_drops { "# " } else { "" },
                rate: settings.rate.unwrap_or(Rate(0)),
                trace: settings.rate_trace,
                next: 0,
                credit: 0,
                waiting: BinaryHeap::new(),
            });
        }
        Self(logs)
    }

    /// Starts to record. `started` is when the link came up, by the router's clock.
    pub fn follow<'scope>(
        mut self,
        scope: &'scope Scope<'scope, '_>,
        socket: &Path,
        started: Nanos,
        caller: &'scope Caller,
    ) -> Result<Recorder<'scope>> {
        if self.0.is_empty() {
            return Ok(Recorder::default());
        }
        let (since, epoch) = (
            Instant::now(),
            SystemTime::UNIX_EPOCH.elapsed()?.as_millis(),
        );
        let begin = |Log { out, port, .. }: &mut Log<BufWriter<File>>| {
            if out.get_ref().metadata()?.is_file() {
                out.get_ref().set_len(0)?;
            }
            writeln!(out, "# weir link ({port}link)")?;
            writeln!(out, "# init timestamp: {epoch}\n# base timestamp: 0")?;
            out.flush()
        };
        let begun = caller.act(|| Ok(self.0.iter_mut().try_for_each(begin)?));
        begun.context("cannot write the log")?;
        let is_ending = Arc::<AtomicBool>::default();
        let has_ended = Arc::clone(&is_ending);
        let (records, mut router) = (
            Client::connect(socket)?.records()?,
            Client::connect(socket)?,
        );
        let record = move || {
            let (mut lost, mut unseen, mut checked) = (0, 0_u64, 0);
            let now = || since.elapsed().as_millis() as u64;
            for record in records {
                let record = record?;
                lost += record.lost;
                let is_reset = record.verdict == "reset";
                for log in self.0.iter_mut().filter(|log| log.port == record.port) {
                    match record.size {
                        // These were in the delay line, so they have their lines.
                        0 if is_reset => {}
                        // The kernel only counts what it drops.
                        0 => unseen += 1,
                        _ => log.add(
                            &record,
                            started,
                            is_reset && has_ended.load(Ordering::SeqCst),
                        ),
                    }
                }
                if now() >= checked + RATE_CHECK {
                    checked = now();
                    self.advance(checked, &mut router)?;
                }
            }
            if lost > 0 {
                log::warn!("the logs lack {lost} packets, which came faster than they are written");
            }
            if unseen > 0 {
                log::warn!("the logs lack {unseen} drops, which the kernel made and only counted");
            }
            for log in &mut self.0 {
                log.advance(now(), 0)?;
                log.write_until(u64::MAX)?;
                log.out.flush()?;
            }
            Ok(())
        };
        Ok(Recorder {
            thread: Some(scope.spawn(move || caller.act(record))),
            is_ending,
        })
    }

    fn advance(&mut self, now: u64, router: &mut Client) -> io::Result<()> {
        // It may be stopping.
        let stats = router.read_stats().ok();
        for log in &mut self.0 {
            log.advance(now, HELD_BACK)?;
            if let Some(port) = stats.as_ref().and_then(|stats| stats.port(&log.port)) {
                log.rate = Rate(port.rate_bps.unwrap_or(0));
            }
        }
        Ok(())
    }
}

impl Recorder<'_> {
    /// Has `stop` stop the router, and waits for the last line.
    pub fn finish(self, stop: impl FnOnce() -> Result<()>) -> Result<()> {
        self.is_ending.store(true, Ordering::SeqCst);
        stop()?;
        let outcome = self.thread.map_or(Ok(Ok(())), ScopedJoinHandle::join);
        let outcome = outcome
            .map_err(|_| anyhow!("its thread panicked"))
            .flatten();
        outcome.context("cannot write the log")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_in_the_order_of_their_times() {
        let mut log = Log {
            port: "down".into(),
            out: Vec::new(),
            drop_prefix: "",
            // 1504 bytes in every two milliseconds.
            rate: Rate(6_016_000),
            trace: None,
            next: 0,
            credit: 0,
            waiting: BinaryHeap::new(),
        };
        for (time_ns, delay_ns, size, verdict) in [
            (102_100_000, 0, 40, "queue_full"),
            (103_500_000, 2_600_000, 1500, "marked"),
        ] {
            let mut record = TraceRecord::default();
            (record.time_ns, record.delay_ns) = (time_ns, delay_ns);
            (record.size, record.verdict) = (size, verdict.into());
            log.add(&record, Nanos::from_millis(100), false);
        }
        log.advance(3, 0).unwrap();
        let expected = "0 + 1500\n1 # 1504\n2 + 40\n2 d 1 40\n3 # 1504\n3 - 1500 3\n";
        assert_eq!(String::from_utf8(log.out).unwrap(), expected);
    }
}
