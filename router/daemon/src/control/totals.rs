//! How much each host has sent and received since the start, from the packets that the workers pick.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use weir_core::classes::DEFAULT;
use weir_core::packet::Flow;
use weir_core::units::Nanos;

use crate::config::{Config, Direction, Layouts};
use crate::dataplane::nat;
use crate::dataplane::order::Report;
use crate::host::conntrack::{Connection, Conntrack};
use crate::protocol::HostTotal;

/// With more hosts, the lighter half are forgotten.
const MOST_HOSTS: usize = 4096;
const LISTED: usize = 50;
/// How long the host behind a translated connection is remembered.
const MEMORY: Nanos = Nanos::from_secs(30);

/// An address, and in host mode the port that it is on this side of.
type Host = (Option<usize>, IpAddr);

/// The bytes that each has sent and received.
#[derive(Default)]
struct Hosts(HashMap<Host, [u64; 2]>);

#[derive(Default)]
pub struct Totals {
    hosts: Hosts,
    /// Those on the subscribers' side that no class has.
    unknown: Hosts,
    /// By lane and by end, the bytes of the packets that have a class there.
    sides: HashMap<usize, [u64; 2]>,
    insides: HashMap<Connection, IpAddr>,
    forget_at: Nanos,
    conntrack: Option<Conntrack>,
}

impl Totals {
    /// Takes the picks out of a report. In host mode only this machine's side of a port is counted.
    pub fn read(
        &mut self,
        (config, layouts): (&Config, &Layouts),
        report: &mut Report,
        now: Nanos,
    ) {
        if now >= self.forget_at {
            self.insides.clear();
            self.forget_at = now + MEMORY;
        }
        for (index, (lane, report)) in config.lanes().zip(&mut report.ports).enumerate() {
            for (flow, class, bytes) in report.picks.drain(..) {
                let layout = config.subscribers_on(lane).and(layouts.of(index));
                if let Some((layout, class)) = layout.zip(class) {
                    let known = layout
                        .classes()
                        .get(class as usize)
                        .filter(|_| class != DEFAULT);
                    self.note_side(index, known.map(|it| it.end as usize), (flow, bytes));
                }
                if config.mode.forwarding().detours {
                    let host = self.inside(flow, lane.direction);
                    self.hosts
                        .add((Some(lane.port), host), lane.direction as usize, bytes);
                } else {
                    (0..2)
                        .for_each(|end| self.hosts.add((None, flow.ends()[end].ip()), end, bytes));
                }
            }
        }
    }

    fn inside(&mut self, flow: Flow, direction: Direction) -> IpAddr {
        let written = flow.ends()[direction as usize].ip();
        let Some(connection) = nat::connection(flow.protocol(), flow.ends(), direction) else {
            return written;
        };
        *self.insides.entry(connection).or_insert_with(|| {
            self.conntrack = self.conntrack.take().or_else(Conntrack::open);
            let found = self
                .conntrack
                .as_ref()
                .and_then(|it| it.find(connection).ok()?);
            found.map_or(written, |it| it.inside.ip())
        })
    }

    /// Nobody says which side the subscribers are on, so that is learnt from the `end` that has a class.
    fn note_side(&mut self, lane: usize, end: Option<usize>, (flow, bytes): (Flow, u64)) {
        let sides = self.sides.entry(lane).or_default();
        match end {
            Some(end) => sides[end] += bytes,
            None => (0..2)
                .filter(|&end| sides[end] >= sides[1 - end] / 100)
                .for_each(|end| self.unknown.add((None, flow.ends()[end].ip()), end, bytes)),
        }
    }

    /// The hosts that have used most, and the same of those that no class has.
    pub fn list(&self, config: &Config) -> [Vec<HostTotal>; 2] {
        [&self.hosts, &self.unknown].map(|it| it.list(config))
    }
}

impl Hosts {
    fn add(&mut self, host: Host, way: usize, bytes: u64) {
        if self.0.len() == MOST_HOSTS {
            self.0 = self.heaviest().into_iter().take(MOST_HOSTS / 2).collect();
        }
        self.0.entry(host).or_default()[way] += bytes;
    }

    fn heaviest(&self) -> Vec<(Host, [u64; 2])> {
        let mut hosts = Vec::from_iter(self.0.iter().map(|(&host, &bytes)| (host, bytes)));
        hosts.sort_unstable_by_key(|&(host, [sent, received])| (Reverse(sent + received), host));
        hosts
    }

    fn list(&self, config: &Config) -> Vec<HostTotal> {
        let total = |((port, host), [sent_bytes, received_bytes]): (Host, [u64; 2])| HostTotal {
            name: host.to_string(),
            interface: port.map(|it| config.ports[it].interface.clone()),
            sent_bytes,
            received_bytes,
        };
        self.heaviest()
            .into_iter()
            .take(LISTED)
            .map(total)
            .collect()
    }
}
