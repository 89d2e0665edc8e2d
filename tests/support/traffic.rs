//! iperf3 and ping, and what they report.

use std::net::IpAddr;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use serde_json::Value;
use weir_router::lab::topology::{Namespace, Process};

use super::PATIENCE;

/// Longer than any traffic that a test asks for.
const LONGEST: Duration = PATIENCE.saturating_mul(3);

/// An iperf3 client and its server. Dropping this ends both.
pub struct Iperf3 {
    client: Process,
    _server: Process,
}

impl Iperf3 {
    /// Starts a transfer to `address`, which is in `to`. TCP uses Cubic unless `options` say otherwise.
    #[track_caller]
    pub fn start(
        from: &Namespace,
        to: &Namespace,
        address: impl Into<IpAddr>,
        options: &str,
    ) -> Self {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(5201);
        let port = NEXT_PORT.fetch_add(1, Ordering::Relaxed);
        let server = to.iperf3_server(port).unwrap();
        let address = address.into();
        let client =
            format!("iperf3 --client {address} --port {port} --json --congestion cubic {options}");
        Self {
            client: from.spawn(&client).unwrap(),
            _server: server,
        }
    }

    /// Waits for the end, and gives the client's JSON.
    #[track_caller]
    pub fn report(mut self) -> Value {
        let status = self.client.wait(LONGEST).unwrap();
        let log = self.client.log();
        assert!(status.success(), "iperf3 failed: {log}");
        // Warnings may come first.
        let report: Value = serde_json::from_str(&log[log.find('{').unwrap_or(0)..]).expect(&log);
        assert!(
            report["error"].is_null(),
            "iperf3 failed: {}",
            report["error"]
        );
        report
    }

    /// Waits for the end, and gives the goodput at the receiver in Mbit/s.
    #[track_caller]
    pub fn mbit(self) -> f64 {
        self.report()["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .unwrap()
            / 1e6
    }
}

/// What a run of ping saw.
#[derive(Debug)]
pub struct Ping {
    pub sent: usize,
    /// The sequence number and the round trip in milliseconds of each reply, as they came.
    pub replies: Vec<(u32, f64)>,
    pub output: String,
}

impl Ping {
    /// Pings to the end. `options` must bound it, as `-c 10 -i 0.02` does.
    #[track_caller]
    pub fn run(from: &Namespace, address: impl Into<IpAddr>, options: &str) -> Self {
        Self::finish(Self::start(from, address, options))
    }

    /// Pings in the background, for [`Self::finish`].
    #[track_caller]
    pub fn start(from: &Namespace, address: impl Into<IpAddr>, options: &str) -> Process {
        from.spawn(&format!(
            "env LC_ALL=C ping -n {options} {}",
            address.into()
        ))
        .unwrap()
    }

    /// Waits for a ping to end, by its count or by SIGINT.
    #[track_caller]
    pub fn finish(mut ping: Process) -> Self {
        ping.wait(LONGEST).unwrap();
        let output = ping.log();
        let reply = |line: &str| {
            let field = |name| line.split(' ').find_map(|word| word.strip_prefix(name));
            Some((
                field("icmp_seq=")?.parse().ok()?,
                field("time=")?.parse().ok()?,
            ))
        };
        let sent = output
            .lines()
            .find_map(|line| line.split_once(" packets transmitted"));
        Self {
            sent: sent.expect(&output).0.parse().unwrap(),
            replies: output.lines().filter_map(reply).collect(),
            output,
        }
    }

    /// The median round trip in milliseconds.
    #[track_caller]
    pub fn median_ms(&self) -> f64 {
        assert!(!self.replies.is_empty(), "no reply: {}", self.output);
        let mut times: Vec<f64> = self.replies.iter().map(|&(_, time)| time).collect();
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    }
}
