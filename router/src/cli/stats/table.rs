//! The table of `weir stats`: a column for each port, and only the rows that say something.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use indicatif::{DecimalBytes, FormattedDuration, HumanCount};
use weir_core::units::Rate;
use weir_daemon::protocol::current::{
    AqmStats, AutoStats, Percentiles, PortStats, QueueStats, Stats,
};
use weir_daemon::text;

use crate::cli::client::warnings;

/// With the labels, this many fill 80 columns.
const PORTS_ACROSS: usize = 3;

pub fn write(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    let uptime = FormattedDuration(Duration::from_secs(stats.uptime_s as u64));
    writeln!(
        out,
        "weir {} in {} mode, up {uptime}\n",
        stats.version, stats.mode
    )?;
    for ports in stats.ports.chunks(PORTS_ACROSS) {
        let mut table = Table {
            ports,
            rows: Vec::new(),
        };
        table.link();
        table.automatic_rate();
        table.packets();
        table.queue();
        table.delay("Queue delay, recent", |port| port.queue_delay.recent);
        table.delay("Queue delay, since start", |port| port.queue_delay.total);
        table.aqm();
        table.dual_queue("L4S queue", "l4s");
        table.dual_queue("Classic queue", "classic");
        table.write(out)?;
    }
    write_dataplane(out, stats)?;
    // Last, where it does not scroll away.
    (stats.ports.iter().flat_map(warnings)).try_for_each(|line| writeln!(out, "WARNING: {line}"))
}

fn write_dataplane(out: &mut impl Write, stats: &Stats) -> io::Result<()> {
    for worker in &stats.workers {
        write!(
            out,
            "Worker on CPU {}: {} stalls over 1 ms",
            worker.cpu,
            HumanCount(worker.stalls)
        )?;
        match worker.stalls {
            0 => writeln!(out)?,
            _ => writeln!(out, ", the longest {:.1} ms", worker.longest_stall_ms)?,
        }
    }
    let pool = &stats.pool;
    let [total, free, in_rings, held] =
        [pool.total, pool.free, pool.in_rings, pool.held].map(HumanCount);
    writeln!(
        out,
        "Frames: {total} in all, {free} free, {in_rings} in rings, {held} held"
    )?;
    for (label, events) in [
        ("Socket rebuilds", stats.rebuilds),
        ("Frames waiting outside the pool", pool.spilled),
        ("Trace records lost", stats.trace_lost),
    ] {
        if events > 0 {
            writeln!(out, "{label}: {}", HumanCount(events))?;
        }
    }
    Ok(())
}

struct Table<'a> {
    ports: &'a [PortStats],
    /// Each has a label, and a cell for each port.
    rows: Vec<(String, Vec<String>)>,
}

impl Table<'_> {
    /// Adds a row, unless no port has anything for it.
    fn row(&mut self, label: &str, cell: impl Fn(&PortStats) -> Option<String>) {
        let cells: Vec<_> = self.ports.iter().map(cell).collect();
        if cells.iter().any(Option::is_some) {
            let shown = |cell: Option<String>| text::printable(cell.as_deref().unwrap_or("-"));
            self.rows
                .push((label.to_owned(), cells.into_iter().map(shown).collect()));
        }
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let label_width = self
            .rows
            .iter()
            .map(|(label, _)| label.len())
            .max()
            .unwrap_or(0);
        let cells = self.rows.iter().flat_map(|(_, cells)| cells);
        let width = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
        for (label, cells) in &self.rows {
            let cells: String = cells
                .iter()
                .map(|cell| format!("   {cell:>width$}"))
                .collect();
            writeln!(out, "{}", format!("{label:label_width$}{cells}").trim_end())?;
        }
        writeln!(out)
    }

    fn count(&mut self, label: &str, counter: impl Fn(&PortStats) -> u64) {
        self.row(label, |port| Some(HumanCount(counter(port)).to_string()));
    }

    /// A row for each reason that has occurred.
    fn reasons(&mut self, counters: fn(&PortStats) -> &BTreeMap<String, u64>) {
        let occurred = self
            .ports
            .iter()
            .flat_map(counters)
            .filter(|(_, count)| **count > 0);
        for reason in occurred.map(|(reason, _)| reason).collect::<BTreeSet<_>>() {
            let label = format!("    {}", reason.replace('_', " "));
            self.count(&label, |port| {
                counters(port).get(reason).copied().unwrap_or(0)
            });
        }
    }

    fn aqm_row(&mut self, label: &str, cell: impl Fn(&AqmStats) -> Option<String>) {
        self.row(label, |port| cell(port.aqm.as_ref()?));
    }

    fn link(&mut self) {
        self.row("Port", |port| Some(port.label()));
        self.row("  link", |port| {
            Some(if port.up { "up" } else { "DOWN" }.into())
        });
        self.row("  XDP mode", |port| Some(port.xdp_mode.clone()));
        self.row("  copy mode", |port| Some(port.copy_mode.clone()));
        self.row("  offload", |port| Some(port.offload.clone()));
        self.row("  rate", |port| {
            Some(
                port.rate_bps
                    .map_or("unshaped".into(), |rate| Rate(rate).to_string()),
            )
        });
    }

    fn automatic_rate(&mut self) {
        let mut row = |label, cell: fn(&AutoStats) -> Option<String>| {
            self.row(label, |port| cell(port.auto.as_ref()?));
        };
        row("Automatic rate", |_| Some(String::new()));
        row("  last change", |auto| Some(auto.reason.clone()));
        row("  the line delivered", |auto| {
            Some(Rate(auto.line_rate_bps?).to_string())
        });
        row("  the line's delay", |auto| auto.line_delay_ms.map(millis));
        row("  probes", |auto| Some(HumanCount(auto.probes).to_string()));
        row("    to", |auto| auto.probed.first().cloned());
        row("    and to", |auto| auto.probed.get(1).cloned());
    }

    fn packets(&mut self) {
        self.row("Packets", |_| Some(String::new()));
        self.count("  received", |port| port.received_packets);
        self.count("  left to the kernel", |port| port.passed.values().sum());
        self.reasons(|port| &port.passed);
        self.count("  sent", |port| port.sent_packets);
        self.row("    as IP bytes", |port| {
            Some(DecimalBytes(port.sent_bytes).to_string())
        });
        self.count("  marked", |port| port.marks);
        self.count("  dropped", PortStats::dropped);
        self.reasons(|port| &port.drops);
        let impaired = |port: &PortStats| port.impaired.values().sum();
        if self.ports.iter().any(|port| impaired(port) > 0) {
            self.count("  impaired", impaired);
            self.reasons(|port| &port.impaired);
        }
        let errors = |port: &PortStats| (port.transmit_errors > 0).then_some(port.transmit_errors);
        self.row("  transmit errors", |port| {
            Some(HumanCount(errors(port)?).to_string())
        });
    }

    fn queue(&mut self) {
        self.row("Queue", |_| Some(String::new()));
        self.count("  backlog, packets", |port| port.backlog_packets);
        self.count("  backlog, bytes", |port| port.backlog_bytes);
        self.aqm_row("  limit, packets", |aqm| {
            Some(HumanCount(aqm.limit_packets as u64).to_string())
        });
        self.count("  in the delay line", |port| port.delayed_packets);
    }

    fn delay(&mut self, title: &str, of: fn(&PortStats) -> Percentiles) {
        let measured = |port: &PortStats| Some(of(port)).filter(|delay| delay.count > 0);
        if self.ports.iter().any(|port| measured(port).is_some()) {
            self.row(title, |_| Some(String::new()));
        }
        self.row("  median", |port| {
            measured(port).map(|delay| millis(delay.p50_ms))
        });
        self.row("  90th percentile", |port| {
            measured(port).map(|delay| millis(delay.p90_ms))
        });
        self.row("  99th percentile", |port| {
            measured(port).map(|delay| millis(delay.p99_ms))
        });
        self.row("  longest", |port| {
            measured(port).map(|delay| millis(delay.max_ms))
        });
    }

    fn dual_queue(&mut self, title: &str, name: &str) {
        let mut row = |label, cell: fn(&QueueStats) -> String| {
            self.row(label, |port| {
                port.queues
                    .iter()
                    .find(|queue| queue.name == name)
                    .map(cell)
            });
        };
        row(title, |_| String::new());
        row("  sent", |queue| HumanCount(queue.sent_packets).to_string());
        row("  marked", |queue| HumanCount(queue.marks).to_string());
        row("  dropped", |queue| HumanCount(queue.dropped()).to_string());
        row("  backlog, packets", |queue| {
            HumanCount(queue.backlog_packets).to_string()
        });
        row("  probability", |queue| fraction(queue.probability));
        row("  recent delay, mean", |queue| {
            millis(queue.queue_delay.recent.mean_ms)
        });
        row("    99th percentile", |queue| {
            millis(queue.queue_delay.recent.p99_ms)
        });
    }

    fn aqm(&mut self) {
        let tenths = |packets: f64| format!("{packets:.1}");
        self.aqm_row("AQM", |aqm| Some(aqm.kind.clone()));
        self.aqm_row("  scheduler", |aqm| Some(aqm.scheduler.clone()));
        self.aqm_row("  target", |aqm| aqm.target_ms.map(millis));
        self.aqm_row("  target, packets", |aqm| aqm.target_packets.map(tenths));
        self.aqm_row("  virtual target, packets", |aqm| {
            aqm.virtual_target_packets.map(tenths)
        });
        self.aqm_row("  average, packets", |aqm| aqm.average_packets.map(tenths));
        self.aqm_row("  drop probability", |aqm| {
            aqm.drop_probability.map(fraction)
        });
        self.aqm_row("  p_max", |aqm| aqm.p_max.map(fraction));
        self.aqm_row("  weight", |aqm| aqm.weight.map(fraction));
        self.aqm_row("  estimated flows", |aqm| aqm.estimated_flows.map(tenths));
        self.aqm_row("  estimated round trip", |aqm| {
            aqm.estimated_rtt_ms.map(millis)
        });
    }
}

fn millis(time: f64) -> String {
    format!("{time:.2} ms")
}

/// One TCP flow settles near a probability of 1e-5, which must not read as zero.
fn fraction(value: f64) -> String {
    if value > 0.0 && value < 0.001 {
        format!("{value:.1e}")
    } else {
        format!("{value:.4}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_line_up_and_names_stay_text() {
        let mut shaped = PortStats::default();
        shaped.interface = "wan\x1b[2J".into();
        shaped.rate_bps = Some(50_000_000);
        shaped.drops = [("early".into(), 1234), ("never_seen".into(), 0)].into();
        shaped.aqm.insert(AqmStats::default()).drop_probability = Some(1e-5);
        shaped.warnings = vec!["bypassed".into()];
        let mut stats = Stats::default();
        stats.ports = vec![PortStats::default(), shaped];
        let mut table = Vec::new();
        write(&mut table, &stats).unwrap();
        let table = String::from_utf8(table).unwrap();

        let row = |label| table.lines().find(|line| line.starts_with(label)).unwrap();
        assert!(row("Port").ends_with(r"wan\u{1b}[2J"));
        let warning = r"wan\u{1b}[2J: bypassed (traffic goes round the queue)";
        assert!(row("WARNING").contains(warning), "{table}");
        assert!(row("    early").ends_with(" 1,234"));
        assert!(row("  drop probability").ends_with(" 1.0e-5"));
        assert!(row("  rate").contains("unshaped") && row("  rate").ends_with(" 50mbit"));
        assert_eq!(row("Port").len(), row("    early").len());
        assert!(!table.contains("never") && !table.contains("p_max"));
    }
}
