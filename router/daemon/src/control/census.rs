//! Adds up the workers' records by flow and by host, for `weir flows`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;

use weir_core::packet::Flow;
use weir_core::units::Nanos;

use crate::config::{Config, Direction};
use crate::dataplane::nat;
use crate::dataplane::tap::{Fate, Traced};
use crate::host::conntrack::{Connection, Conntrack};
use crate::protocol::{Flows, PortFlows, Usage};

/// The figures cover one such period and what has passed of the next.
const PERIOD: Nanos = Nanos::from_secs(1);
/// Counting costs time for each packet, so it ends when nobody has asked for this long.
const PATIENCE: Nanos = Nanos::from_secs(5);
/// With more flows in a period, the lighter half are forgotten.
const MOST_FLOWS: usize = 8192;
const LISTED: usize = 50;

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    bytes: u64,
    sent: u64,
    delay: Nanos,
    drops: u64,
    marks: u64,
}

impl Count {
    fn of(fate: &Fate) -> Self {
        match fate.verdict {
            "sent" | "marked" => Self {
                bytes: fate.size.into(),
                sent: 1,
                delay: fate.delay,
                drops: 0,
                marks: (fate.verdict == "marked").into(),
            },
            _ => Self {
                drops: 1,
                ..Self::default()
            },
        }
    }

    fn add(&mut self, other: Self) {
        self.bytes += other.bytes;
        self.sent += other.sent;
        self.delay += other.delay;
        self.drops += other.drops;
        self.marks += other.marks;
    }

    fn usage(self, name: String, inside: Option<IpAddr>, seconds: f64) -> Usage {
        Usage {
            name,
            inside: inside.map(|host| host.to_string()),
            rate_bps: 8.0 * self.bytes as f64 / seconds,
            delay_ms: self.delay.as_millis_f64() / self.sent.max(1) as f64,
            drops_per_s: self.drops as f64 / seconds,
            marks_per_s: self.marks as f64 / seconds,
        }
    }
}

#[derive(Default)]
struct Period {
    start: Nanos,
    /// By lane and flow. Frames that are not IP have no flow.
    counts: HashMap<(u8, Option<Flow>), Count>,
    counted: u64,
    missed: u64,
}

impl Period {
    fn starting(start: Nanos) -> Self {
        Self {
            start,
            ..Self::default()
        }
    }
}

pub struct Census {
    earlier: Period,
    current: Period,
    /// When it was last read.
    read: Nanos,
    /// The hosts of the last reading's connections, so that the kernel is asked about each once.
    hosts: HashMap<Connection, IpAddr>,
}

impl Census {
    pub fn new(now: Nanos) -> Self {
        Self {
            earlier: Period::starting(now),
            current: Period::starting(now),
            read: now,
            hosts: HashMap::new(),
        }
    }

    /// Lets time pass. Returns whether anyone still wants it.
    pub fn age(&mut self, now: Nanos) -> bool {
        if now - self.current.start >= PERIOD {
            self.earlier = std::mem::replace(&mut self.current, Period::starting(now));
        }
        now - self.read < PATIENCE
    }

    pub fn count(&mut self, traced: &Traced) {
        // Whose a packet was is not known without its bytes.
        if traced.length == 0 {
            return;
        }
        let counts = &mut self.current.counts;
        if counts.len() == MOST_FLOWS {
            let kept = heaviest(counts.drain()).into_iter().take(MOST_FLOWS / 2);
            counts.extend(kept);
        }
        let count = counts.entry((traced.fate.port, traced.flow)).or_default();
        count.add(Count::of(&traced.fate));
        self.current.counted += 1;
    }

    /// So many records found no room.
    pub fn miss(&mut self, records: u64) {
        self.current.missed += records;
    }

    pub fn read(&mut self, config: &Config, now: Nanos) -> Flows {
        self.read = now;
        let periods = [&self.earlier, &self.current];
        let [counted, missed] = [|it: &Period| it.counted, |it: &Period| it.missed]
            .map(|records| periods.map(records).iter().sum::<u64>() as f64);
        let counted = counted.max(1.0) / (counted.max(1.0) + missed);
        let window_s = (now - self.earlier.start).as_secs_f64();
        let conntrack = config.mode.forwarding().detours.then(Conntrack::open);
        let conntrack = conntrack.flatten();
        let known = std::mem::take(&mut self.hosts);
        let port = |(index, lane): (usize, crate::config::Lane)| {
            let own = (periods.iter().flat_map(|period| &period.counts))
                .filter(|((port, _), _)| usize::from(*port) == index)
                .map(|(&(_, flow), &count)| (flow, count));
            let inside = |flow: Flow| {
                let connection = nat::connection(flow.protocol(), flow.ends(), lane.direction)?;
                let found = known.get(&connection).or(self.hosts.get(&connection));
                let ask = || Some(conntrack.as_ref()?.find(connection).ok()??.inside.ip());
                let host = found.copied().or_else(ask)?;
                self.hosts.insert(connection, host);
                (host != connection.near.ip()).then_some(host)
            };
            let seconds = (window_s * counted).max(1e-3);
            PortFlows {
                interface: lane.config.interface.clone(),
                direction: config.direction_name(index),
                ..lists(heaviest(own), lane.direction, inside, seconds)
            }
        };
        let ports = config.lanes().enumerate().map(port);
        Flows {
            window_s,
            counted,
            ports: ports.filter(|port| !port.flows.is_empty()).collect(),
            ..Flows::default()
        }
    }
}

/// Adds up the counts of each key, and puts the heaviest first.
fn heaviest<K: Eq + Hash>(counts: impl Iterator<Item = (K, Count)>) -> Vec<(K, Count)> {
    let mut totals = HashMap::<K, Count>::new();
    counts.for_each(|(key, count)| totals.entry(key).or_default().add(count));
    let mut totals = Vec::from_iter(totals);
    totals.sort_unstable_by_key(|(_, count)| Reverse((count.bytes, count.drops)));
    totals
}

fn lists(
    flows: Vec<(Option<Flow>, Count)>,
    direction: Direction,
    mut inside: impl FnMut(Flow) -> Option<IpAddr>,
    seconds: f64,
) -> PortFlows {
    // Even the lightest, since a host may have nothing but short flows.
    let insides = Vec::from_iter(flows.iter().map(|&(flow, _)| inside(flow?)));
    let flows = || flows.iter().copied().zip(insides.iter().copied());
    let near = usize::from(direction == Direction::Ingress);
    let [sources, destinations] = [0, 1].map(|end| {
        let hosts = flows().filter_map(|((flow, count), inside)| {
            let written = flow?.ends()[end].ip();
            Some((inside.filter(|_| end == near).unwrap_or(written), count))
        });
        let hosts = heaviest(hosts).into_iter().take(LISTED);
        Vec::from_iter(hosts.map(|(host, count)| count.usage(host.to_string(), None, seconds)))
    });
    let flows = flows().take(LISTED).map(|((flow, count), inside)| {
        let name = flow.map_or("not IP".into(), |flow| flow.to_string());
        count.usage(name, inside, seconds)
    });
    PortFlows {
        sources,
        destinations,
        flows: flows.collect(),
        ..PortFlows::default()
    }
}

#[cfg(test)]
mod tests {
    use weir_core::packet::Packet;

    use super::*;
    use crate::config::PortConfig;

    /// A datagram of 1000 bytes from 10.0.0.`host`, which has waited for 4 ms.
    fn record(host: u8, port: u16, verdict: &'static str) -> Traced {
        let ip = [0x45, 0, 3, 232, 0, 0, 0, 0, 64, 17, 0, 0, 10, 0, 0, host];
        let udp = [port, 9, 980, 0].map(u16::to_be_bytes).concat();
        let frame = [&[2; 12][..], &[8, 0], &ip, &[10, 9, 9, 9], &udp].concat();
        let fate = Fate {
            size: 1000,
            delay: Nanos::from_millis(4),
            verdict,
            ..Fate::default()
        };
        Traced {
            fate,
            flow: Packet::parse(&frame).map(|packet| packet.flow(&frame)),
            length: 1014,
            ..Traced::default()
        }
    }

    fn after_a_second(census: &mut Census) -> PortFlows {
        let mut config = Config::default();
        config.ports.push(PortConfig::new("wan0"));
        census.read(&config, PERIOD).ports.remove(0)
    }

    #[test]
    fn a_host_is_the_sum_of_its_flows_and_missed_records_are_made_up_for() {
        let mut census = Census::new(Nanos::ZERO);
        for verdict in ["sent", "sent", "marked", "aqm"] {
            census.count(&record(1, 5, verdict));
        }
        (6..10).for_each(|port| census.count(&record(2, port, "sent")));
        census.miss(8);
        let port = after_a_second(&mut census);
        let heaviest = Usage {
            name: "udp 10.0.0.1:5 > 10.9.9.9:9".into(),
            inside: None,
            rate_bps: 48_000.0,
            delay_ms: 4.0,
            drops_per_s: 2.0,
            marks_per_s: 2.0,
        };
        assert_eq!(port.flows[0], heaviest);
        let hosts = [&port.sources[0], &port.sources[1], &port.destinations[0]];
        assert_eq!(
            hosts.map(|host| (host.name.as_str(), host.rate_bps / 1000.0)),
            [("10.0.0.2", 64.0), ("10.0.0.1", 48.0), ("10.9.9.9", 112.0)]
        );
    }

    #[test]
    fn a_flood_of_flows_takes_bounded_memory_and_hides_no_heavy_one() {
        let mut census = Census::new(Nanos::ZERO);
        for port in 1..=60_000 {
            census.count(&record(1, port, "sent"));
            if port % 1000 == 0 {
                census.count(&record(2, 7, "sent"));
            }
        }
        assert!(census.current.counts.len() <= MOST_FLOWS);
        assert_eq!(after_a_second(&mut census).flows[0].rate_bps, 480_000.0);
    }

    #[test]
    fn it_ends_when_nobody_reads() {
        let mut census = Census::new(Nanos::ZERO);
        census.read(&Config::default(), PERIOD);
        assert!(census.age(PATIENCE) && !census.age(PERIOD + PATIENCE));
    }
}
