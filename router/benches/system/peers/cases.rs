//! The links and loads, written as the lab's scenarios.

use std::path::Path;

use anyhow::Result;
use weir_core::units::{Nanos, Rate};
use weir_router::config::Document;
use weir_router::lab::scenario::{Options, Scenario, Setup};

use super::Conditions;
use super::streams::{self, Stream};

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
    /// The loss of a ping, with all the traffic in one opaque tunnel.
    Vpn,
    /// The guest's instructions for each packet.
    Cost,
    /// Goodput and delay at this target.
    Trade(Nanos),
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub rate: Rate,
    /// The groups of traffic. Each round trip has a host of its own, and all get the first's.
    traffic: &'static str,
    pub subject: Subject,
    /// Whether the bottleneck masquerades.
    pub nat: bool,
}

pub const fn case(name: &'static str, kbit: u64, traffic: &'static str) -> Case {
    Case {
        name,
        rate: Rate(1000 * kbit),
        traffic,
        subject: Subject::Bulk,
        nat: false,
    }
}

const fn trade(name: &'static str, target_ms: u64) -> Case {
    case(name, 20_000, "{ rtt = '40ms' }").about(Subject::Trade(Nanos::from_millis(target_ms)))
}

const FOUR_FLOWS: &str = "{ flows = 4, rtt = '20ms' }";
const HOSTS: &str = "{ rtt = '25ms' }, { flows = 30, rtt = '25001us' }";
/// A scenario must have some traffic.
const NO_LOAD: &str = "{ kind = 'udp', rate = '12kbit', rtt = '30ms' }";

pub const CASES: [Case; 27] = [
    case("one-flow", 20_000, "{ rtt = '10ms' }"),
    case("slow-link", 5000, "{ flows = 2, rtt = '40ms' }"),
    case("long-path", 20_000, "{ flows = 4, rtt = '100ms' }"),
    case("16-flows", 30_000, "{ flows = 16, rtt = '70ms' }"),
    case("32-flows", 40_000, "{ flows = 32, rtt = '25ms' }"),
    case("64-flows", 20_000, "{ flows = 64, rtt = '25ms' }"),
    case("bbr", 20_000, "{ flows = 4, rtt = '40ms', congestion = 'bbr' }"),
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
    Case {
        nat: true,
        ..case("hosts-nat", 20_000, HOSTS).about(Subject::Share)
    },
    case("video", 9500, NO_LOAD).about(Subject::Streams(&[streams::VIDEO])),
    case("video-upload", 9500, "{ rtt = '30ms' }").about(Subject::Streams(&[streams::VIDEO])),
    case("seeder", 9500, "{ flows = 0, rtt = '30ms' }, { flows = 20, rtt = '30001us' }")
        .about(Subject::Streams(&[streams::STEADY])),
    case("call-in-gre", 10_000, NO_LOAD).about(Subject::Streams(&streams::IN_GRE)),
    case("call-in-6in4", 10_000, NO_LOAD).about(Subject::Streams(&streams::IN_6IN4)),
    case("vpn", 10_000, "{ flows = 8, rtt = '30ms' }").about(Subject::Vpn),
    case("cost-16", 16_000, FOUR_FLOWS).about(Subject::Cost),
    case("cost-50", 50_000, FOUR_FLOWS).about(Subject::Cost),
    case("cost-80", 80_000, FOUR_FLOWS).about(Subject::Cost),
    case("cost-room", 100_000, "{ flows = 4, rtt = '20ms', access_rate = '40mbit' }")
        .about(Subject::Cost),
    trade("target-2ms", 2),
    trade("target-5ms", 5),
    trade("target-10ms", 10),
    trade("target-20ms", 20),
];

impl Case {
    const fn about(self, subject: Subject) -> Self {
        Self { subject, ..self }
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
