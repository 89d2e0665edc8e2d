//! Flent's Realtime Response Under Load: four TCP flows each way, with different DSCPs, and pings.

use anyhow::{Context, Result};
use weir_core::units::Nanos;
use weir_router::lab::testbed::Network;

use super::Conditions;
use super::cases::{Case, case};
use super::contender::Contender;
use crate::harness;

const LINK: Case = case("rrul", 20_000, "{ rtt = '25ms' }");
const LENGTH: Nanos = Nanos::from_secs(20);
/// Each column's title, and its line in Flent's summary.
const COLUMNS: [(&str, &str); 3] = [
    ("Ping, ms", "Ping (ms) ICMP"),
    ("Up, Mbit/s", "TCP upload sum"),
    ("Down, Mbit/s", "TCP download sum"),
];

pub fn run(contenders: &[Contender]) -> Result<()> {
    let folder = harness::folder("rrul")?;
    let (warmup, window) = (Nanos::ZERO, LENGTH);
    let setup = LINK.setup(Conditions { warmup, window }, 0)?;
    let row = |&contender: &Contender| {
        let network = Network::new(&setup)?;
        let (sender, receiver) = (&network.dumbbell.sender, &network.dumbbell.receiver);
        let _server = receiver.spawn("netserver -D")?;
        let flent = format!(
            "flent rrul --host {} --length {} --title-extra {contender} --data-dir {} \
             --test-parameter tcp_cong_control=cubic",
            receiver.ipv4,
            LENGTH.as_secs_f64(),
            folder.display()
        );
        let summary = contender.between(&network, (&LINK, true), || sender.run(&flent))?;
        let [ping, up, down] = COLUMNS.map(|(_, name)| mean(&summary, name));
        Ok([format!("`{contender}`"), ping?, up?, down?])
    };
    let rows: Result<Vec<_>> = contenders.iter().map(row).collect();
    let [ping, up, down] = COLUMNS.map(|(title, _)| title);
    let title = "Flent's RRUL at 20 Mbit/s each way and a round trip of 25 ms: means";
    harness::table(title, ["", ping, up, down], rows?)
}

fn mean(summary: &str, name: &str) -> Result<String> {
    let line = (summary.lines()).find_map(|line| line.trim().strip_prefix(name));
    let figure = line.and_then(|line| line.split_once(':')?.1.split_whitespace().next());
    Ok(figure
        .with_context(|| format!("no {name} in {summary}"))?
        .into())
}
