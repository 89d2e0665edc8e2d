//! The router that a run starts with.
//!
//! Round trips come from its delay lines. The bottleneck port has half of the shortest one, and
//! each sender's port has the rest of its own.

use anyhow::Result;
use weir_core::units::{Nanos, Rate};
use weir_daemon::config::Config;
use weir_daemon::dataplane::pool::{PoolSize, PortShape};

use super::{Access, Direction, Group, Setup};

/// From this rate on, two cores cannot keep up with single packets.
const WHOLE_FROM: Rate = Rate::from_mbit(1000);

impl Setup {
    /// Whether the hosts send super-packets, and the router carries them whole. At lower rates they
    /// send single packets, as the papers' senders do.
    pub fn carries_whole(&self) -> bool {
        self.peak_rate >= WHOLE_FROM && self.qdisc.is_none()
    }

    /// That of each sender, in order. Groups with the same access share a sender.
    pub fn accesses(&self) -> Vec<Access> {
        let mut accesses = Vec::new();
        for group in &self.groups {
            if !accesses.contains(&group.access) {
                accesses.push(group.access);
            }
        }
        accesses
    }

    /// Half of the shortest round trip: a delay that every sender's path can share.
    pub fn shortest_way(&self) -> Nanos {
        super::shortest_way(&self.groups)
    }

    /// The config, and which ports it shapes: the bottleneck, and the port towards each sender that
    /// has reverse traffic. `names` are the bottleneck's and then each sender's.
    pub fn router_config(&self, names: impl Iterator<Item = String>) -> (String, Vec<String>) {
        let forward_delay = self.shortest_way();
        let senders = self.accesses().into_iter().map(|access| {
            let is_reverse =
                |group: &Group| group.access == access && group.direction == Direction::Reverse;
            (
                access.rtt - forward_delay,
                self.groups.iter().any(is_reverse),
            )
        });
        let (rate, limit) = (self.peak_rate, self.peak_limit);
        let offload = if self.carries_whole() { "auto" } else { "off" };
        // Only in host mode do the packets meet a qdisc.
        let mode = self.qdisc.as_ref().map_or("router", |_| "host");
        let mut config = format!("mode = '{mode}'\ndataplane.offload = '{offload}'\n");
        let mut shaped_ports = Vec::new();
        for ((delay, shaped), port) in [(forward_delay, true)]
            .into_iter()
            .chain(senders)
            .zip(names)
        {
            config += &format!("[[port]]\ninterface = '{port}'\ndelay = '{delay}'\n");
            if shaped && self.qdisc.is_none() {
                config += &format!("rate = '{rate}'\nlimit = '{limit}'\naqm.kind = 'droptail'\n");
                config += "bunch = '0s'\n";
            }
            shaped_ports.extend(shaped.then_some(port));
        }
        (config, shaped_ports)
    }

    /// Finds, before any run, the limits and delays that no frame pool could hold.
    pub(super) fn check_pool(&self) -> Result<()> {
        let (text, _) = self.router_config((0..).map(|number| format!("port{number}")));
        let config = Config::parse(&text, "the router's config")?;
        PoolSize::new(&config, &vec![PortShape::ASSUMED; config.ports.len()]).map(drop)
    }
}
