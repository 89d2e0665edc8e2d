//! The lines of `weir stats --watch`: what each port did between two readings.

use weir_daemon::protocol::current::{PortStats, Stats};
use weir_daemon::text;

/// Two lines: the ports, and the columns under each.
pub fn heading(stats: &Stats) -> String {
    let mut ports = columns_start("");
    let mut titles = columns_start("time s");
    for port in &stats.ports {
        ports += &format!("  {:-^35}", format!(" {} ", text::printable(&port.label())));
        titles += &columns(["Mbit/s", "queue", "delay ms", "drops", "marks"].map(String::from));
    }
    format!("{ports}\n{titles}")
}

/// Throughput, mean queue and mean delay over the interval, and its drops and marks.
pub fn line(before: &Stats, now: &Stats) -> String {
    let seconds = now.uptime_s - before.uptime_s;
    let ports = before.ports.iter().zip(&now.ports);
    let ports: String = ports
        .map(|(before, now)| columns(figures(before, now, seconds)))
        .collect();
    columns_start(&format!("{:.1}", now.uptime_s)) + &ports
}

fn figures(before: &PortStats, now: &PortStats, seconds: f64) -> [String; 5] {
    let change = now.since(before, seconds);
    let shown = |value: f64, decimals: usize| {
        if value.is_finite() {
            format!("{value:.decimals$}")
        } else {
            "-".to_owned()
        }
    };
    [
        shown(change.throughput_mbit, 2),
        shown(change.queue_packets, 0),
        shown(change.delay_ms.unwrap_or(f64::NAN), 2),
        change.drops.to_string(),
        change.marks.to_string(),
    ]
}

fn columns_start(time: &str) -> String {
    format!("{time:>6}")
}

fn columns([rate, queue, delay, drops, marks]: [String; 5]) -> String {
    format!("  {rate:>8} {queue:>5} {delay:>8} {drops:>5} {marks:>5}")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After so long at 50 Mbit/s, with 250 packets queued for 40 ms and 7 drops a second.
    fn reading(seconds: u64) -> Stats {
        let mut port = PortStats::default();
        port.sent_bytes = 6_250_000 * seconds;
        port.backlog_integral = 250.0 * seconds as f64;
        port.drops = [("early".to_owned(), 7 * seconds)].into();
        port.queue_delay.total.count = 6250 * seconds;
        port.queue_delay.sum_ms = 40.0 * 6250.0 * seconds as f64;
        let mut idle = PortStats::default();
        idle.interface = "lan0".into();
        let mut stats = Stats::default();
        (stats.uptime_s, stats.ports) = (seconds as f64, vec![port, idle]);
        stats
    }

    #[test]
    fn a_line_covers_only_its_interval() {
        let line = line(&reading(10), &reading(12));
        let cells: Vec<_> = line.split_whitespace().collect();
        assert_eq!(cells[..6], ["12.0", "50.00", "250", "40.00", "14", "0"]);
        assert_eq!(cells[6..], ["0.00", "0", "-", "0", "0"]);
        assert!(
            heading(&reading(0))
                .lines()
                .all(|title| title.len() == line.len())
        );
        assert!(line.len() <= 80);
    }
}
