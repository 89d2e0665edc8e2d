//! The links and loads, written as the lab's scenarios.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::Result;
use weir_core::units::{Nanos, Rate};
use weir_router::config::Document;
use weir_router::lab::scenario::{Options, Scenario, Setup};

use super::Conditions;
use super::streams::{self, Stream};
use super::vpn::Tunnel;

/// What a case is there to show.
#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    Bulk,
    /// The completion times of its short transfers.
    Transfers,
    /// The first group's share of the goodput.
    Share,
    /// The loss of the first of these, which the first group's host sends.
    Streams(&'static [Stream]),
    /// The loss of a ping, with all the traffic in one tunnel.
    Vpn(Tunnel),
    /// The guest's instructions for each packet.
    Cost,
    /// Goodput and delay at this target.
    Trade(Nanos),
}

/// What surrounds the contender.
#[derive(Clone, Copy, PartialEq)]
pub enum Line {
    Plain,
    /// The router masquerades.
    Nat,
    /// The traffic is a download, which has come through a bloated modem of the case's rate.
    Modem,
    /// The way back has only this rate, and thins out acknowledgements.
    Lopsided(Rate),
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub rate: Rate,
    /// The groups of traffic. Each round trip has a host of its own, and all get the first's.
    traffic: &'static str,
    pub subject: Subject,
    pub line: Line,
}

pub const fn case(name: &'static str, kbit: u64, traffic: &'static str) -> Case {
    Case {
        name,
        rate: Rate(1000 * kbit),
        traffic,
        subject: Subject::Bulk,
        line: Line::Plain,
    }
}

const fn trade(name: &'static str, target_ms: u64) -> Case {
    case(name, 20_000, "{ rtt = '40ms' }").about(Subject::Trade(Nanos::from_millis(target_ms)))
}

/// For links on which weir, at its default target, has more goodput than CAKE.
const EVEN_GOODPUT: Subject = Subject::Trade(Nanos::from_millis(3));
const FOUR_FLOWS: &str = "{ flows = 4, rtt = '20ms' }";
const EIGHT_FLOWS: &str = "{ flows = 8, rtt = '30ms' }";
const HOSTS: &str = "{ rtt = '25ms' }, { flows = 30, rtt = '25001us' }";
/// A scenario must have some traffic.
const NO_LOAD: &str = "{ kind = 'udp', rate = '12kbit', rtt = '30ms' }";

/// Makes an upload and a download of each link.
macro_rules! links {
    ($($name:literal: $kbit:literal, $traffic:expr;)*) => {
        pub const UPLOADS: &[Case] = &[$(case($name, $kbit, $traffic)),*];
        const DOWNLOADS: &[Case] =
            &[$(case(concat!($name, "-down"), $kbit, $traffic).on(Line::Modem)),*];
    };
}

links! {
    "dsl": 16_000, "{ rtt = '18ms' }";
    "one-flow": 20_000, "{ rtt = '10ms' }";
    "slow-link": 5000, "{ flows = 2, rtt = '40ms' }";
    "3-flows": 16_000, "{ flows = 3, rtt = '70ms' }";
    "4-flows": 50_000, FOUR_FLOWS;
    "long-path": 20_000, "{ flows = 4, rtt = '100ms' }";
    "16-flows": 30_000, "{ flows = 16, rtt = '70ms' }";
    "24-flows": 16_000, "{ flows = 24, rtt = '32ms' }";
    "32-flows": 40_000, "{ flows = 32, rtt = '25ms' }";
    "64-flows": 20_000, "{ flows = 64, rtt = '25ms' }";
    "bbr": 20_000, "{ flows = 4, rtt = '40ms', congestion = 'bbr' }";
}

pub static CASES: LazyLock<Vec<Case>> = LazyLock::new(|| [UPLOADS, DOWNLOADS, SITUATIONS].concat());

const SITUATIONS: &[Case] = &[
    case("game", 16_000, "{ flows = 32, rtt = '20ms' }").on(Line::Modem),
    case("lopsided", 10_000, "{ rtt = '20ms' }").on(Line::Lopsided(Rate(100_000))),
    case("32-bbr", 30_000, "{ flows = 32, rtt = '20ms', congestion = 'bbr' }"),
    case(
        "both-ways",
        20_000,
        "{ flows = 4, rtt = '25ms' }, { flows = 4, rtt = '25ms', direction = 'reverse' }",
    ),
    case(
        "flood",
        20_000,
        "{ flows = 4, rtt = '25ms' }, { kind = 'udp', rate = '20mbit', rtt = '25ms' }",
    ),
    case(
        "web",
        20_000,
        "{ flows = 4, rtt = '25ms' }, { kind = 'short', size = '100kB', every = '200ms', rtt = '25ms' }",
    )
    .about(Subject::Transfers),
    case("hosts", 20_000, HOSTS).about(Subject::Share),
    case("hosts-nat", 20_000, HOSTS)
        .about(Subject::Share)
        .on(Line::Nat),
    case("video", 9500, NO_LOAD).about(Subject::Streams(&[streams::VIDEO])),
    case("video-upload", 9500, "{ rtt = '30ms' }").about(Subject::Streams(&[streams::VIDEO])),
    case("seeder", 9500, "{ flows = 0, rtt = '30ms' }, { flows = 20, rtt = '30001us' }")
        .about(Subject::Streams(&[streams::STEADY])),
    case("call-in-gre", 10_000, NO_LOAD).about(Subject::Streams(&streams::IN_GRE)),
    case("call-in-6in4", 10_000, NO_LOAD).about(Subject::Streams(&streams::IN_6IN4)),
    case("vpn", 10_000, EIGHT_FLOWS).about(Subject::Vpn(Tunnel::Opaque)),
    case("wireguard", 10_000, EIGHT_FLOWS).about(Subject::Vpn(Tunnel::WireGuard)),
    case("cost-16", 16_000, FOUR_FLOWS).about(Subject::Cost),
    case("cost-80", 80_000, FOUR_FLOWS).about(Subject::Cost),
    case("cost-room", 100_000, "{ flows = 4, rtt = '20ms', access_rate = '40mbit' }")
        .about(Subject::Cost),
    case("3-flows-3ms", 16_000, "{ flows = 3, rtt = '70ms' }").about(EVEN_GOODPUT),
    case("long-path-3ms", 20_000, "{ flows = 4, rtt = '100ms' }").about(EVEN_GOODPUT),
    trade("target-2ms", 2),
    trade("target-5ms", 5),
    trade("target-10ms", 10),
    trade("target-20ms", 20),
];

impl Case {
    const fn about(self, subject: Subject) -> Self {
        Self { subject, ..self }
    }

    const fn on(self, line: Line) -> Self {
        Self { line, ..self }
    }

    pub fn setup(&self, Conditions { warmup, window }: Conditions, repeat: u32) -> Result<Setup> {
        let (duration, traffic, rate) = (warmup + window, self.traffic, self.rate);
        // A scenario must name an AQM, though here the contender brings its own.
        let text = format!(
            "duration = '{duration}'\nwarmup = '{warmup}'\ntraffic = [{traffic}]\n\
             bottleneck.rate = '{rate}'\naqm = [{{ kind = 'droptail' }}]"
        );
        let options = Options {
            repeats: Some(repeat + 1),
            ..Options::default()
        };
        let document = Document::new(text, self.name);
        let scenario = Scenario::new(document, self.name, Path::new("."), options)?;
        Ok(scenario.run(repeat as usize)?.setup)
    }
}
