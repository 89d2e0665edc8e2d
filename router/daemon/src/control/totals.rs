//! How much each host has sent and received since the start, from the packets that the workers pick.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;

use weir_core::packet::Flow;
use weir_core::units::Nanos;

use crate::config::{Config, Direction};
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

#[derive(Default)]
pub struct Totals {
    /// The bytes sent and received.
    hosts: HashMap<Host, [u64; 2]>,
    insides: HashMap<Connection, IpAddr>,
    forget_at: Nanos,
    conntrack: Option<Conntrack>,
}

impl Totals {
    /// Takes the picks out of a report. In host mode only this machine's side of a port is counted.
    pub fn read(&mut self, config: &Config, report: &mut Report, now: Nanos) {
        if now >= self.forget_at {
            self.insides.clear();
            self.forget_at = now + MEMORY;
        }
        for (lane, report) in config.lanes().zip(&mut report.ports) {
            for (flow, bytes) in report.picks.drain(..) {
                if config.mode.forwarding().detours {
                    let host = self.inside(flow, lane.direction);
                    self.add((Some(lane.port), host), lane.direction as usize, bytes);
                } else {
                    (0..2).for_each(|end| self.add((None, flow.ends()[end].ip()), end, bytes));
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

    fn add(&mut self, host: Host, way: usize, bytes: u64) {
        if self.hosts.len() == MOST_HOSTS {
            self.hosts = self.heaviest().into_iter().take(MOST_HOSTS / 2).collect();
        }
        self.hosts.entry(host).or_default()[way] += bytes;
    }

    fn heaviest(&self) -> Vec<(Host, [u64; 2])> {
        let mut hosts = Vec::from_iter(self.hosts.iter().map(|(&host, &bytes)| (host, bytes)));
        hosts.sort_unstable_by_key(|&(host, [sent, received])| (Reverse(sent + received), host));
        hosts
    }

    pub fn list(&self, config: &Config) -> Vec<HostTotal> {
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
