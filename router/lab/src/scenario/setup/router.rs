//! The router that a run starts with.
//!
//! Round trips come from its delay lines. The bottleneck port has half of the shortest one, and
//! each sender's port has the rest of its own.

use std::cell::RefCell;
use std::collections::HashSet;

use anyhow::Result;
use weir_core::units::{Nanos, QueueSize, Rate};
use weir_daemon::config::Config;
use weir_daemon::dataplane::pool::{PoolSize, PortShape};

use super::{Access, Direction, Setup};
use crate::topology::{Dumbbell, Host};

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
        self.senders()
            .into_iter()
            .map(|it| self.groups[it].access)
            .collect()
    }

    /// The first group of each of the dumbbell's senders.
    fn senders(&self) -> Vec<usize> {
        let first =
            Vec::from_iter((0..self.groups.len()).filter(|&it| self.first_beside(it) == Some(it)));
        // The dumbbell always has one.
        if first.is_empty() { vec![0] } else { first }
    }

    fn first_beside(&self, group: usize) -> Option<usize> {
        let is_at_start = |it: usize| *self.routes[it].hops.start() == 1;
        let shares = |it: usize| is_at_start(it) && self.routes[it].programs.is_none();
        let is_alike = |&it: &usize| {
            shares(it) && shares(group) && self.groups[it].access == self.groups[group].access
        };
        is_at_start(group).then(|| (0..group).find(is_alike).unwrap_or(group))
    }

    /// Which of the dumbbell's senders a group runs on, unless it joins at a later hop.
    pub(crate) fn sender_of(&self, group: usize) -> Option<usize> {
        let first = self.first_beside(group)?;
        self.senders().iter().position(|&it| it == first)
    }

    /// Half of the shortest round trip: a delay that every sender's path can share.
    pub fn shortest_way(&self) -> Nanos {
        super::shortest_way(&self.groups)
    }

    /// The config, and which ports it shapes: the bottleneck, and the port towards each sender that
    /// has reverse traffic. `names` are the bottleneck's and then each sender's.
    pub fn router_config(&self, names: impl Iterator<Item = String>) -> (String, Vec<String>) {
        let forward_delay = self.shortest_way();
        let senders = self
            .accesses()
            .into_iter()
            .enumerate()
            .map(|(sender, access)| {
                let mut groups = self.groups.iter().enumerate();
                let has_reverse = groups.any(|(number, it)| {
                    it.direction == Direction::Reverse && self.sender_of(number) == Some(sender)
                });
                (access.rtt - forward_delay, has_reverse)
            });
        let ports = Vec::from_iter(names.zip([(forward_delay, true)].into_iter().chain(senders)));
        let mut config = self.config_of(
            &ports,
            (self.peak_rate, self.peak_limit),
            self.qdisc.is_some(),
        );
        if !self.classes.is_empty() {
            config += &toml::Table::from_iter([("class".into(), self.classes.clone().into())])
                .to_string();
        }
        (
            config,
            ports
                .into_iter()
                .filter(|(_, (_, shaped))| *shaped)
                .map(|it| it.0)
                .collect(),
        )
    }

    /// That of the router of one of the further hops. A group that joins there has all its round
    /// trip on the way back.
    pub(crate) fn hop_config(&self, index: usize) -> String {
        let (hop, mut ports) = (&self.hops[index], Vec::new());
        ports.push((Dumbbell::BOTTLENECK.to_owned(), (Nanos::ZERO, true)));
        ports.push((Host::INTERFACE.to_owned(), (Nanos::ZERO, false)));
        for (number, (group, route)) in self.groups.iter().zip(&self.routes).enumerate() {
            if *route.hops.start() == index + 2 {
                ports.push((format!("lan{number}"), (group.access.rtt, false)));
            }
        }
        self.config_of(&ports, (hop.peak_rate, hop.peak_limit), hop.qdisc.is_some())
    }

    /// Each port has its delay, and whether it is shaped.
    fn config_of(
        &self,
        ports: &[(String, (Nanos, bool))],
        (rate, limit): (Rate, QueueSize),
        has_qdisc: bool,
    ) -> String {
        let offload = if self.carries_whole() { "auto" } else { "off" };
        // Only in host mode do the packets meet a qdisc.
        let mode = if has_qdisc { "host" } else { "router" };
        let mut config = format!("mode = '{mode}'\ndataplane.offload = '{offload}'\n");
        for (port, (delay, shaped)) in ports {
            config += &format!("[[port]]\ninterface = '{port}'\ndelay = '{delay}'\n");
            if *shaped && !has_qdisc {
                config += &format!("rate = '{rate}'\nlimit = '{limit}'\naqm.kind = 'droptail'\n");
                config += "bunch = '0s'\n";
            }
        }
        config
    }

    /// Finds, before any run, the limits and delays that no frame pool could hold.
    pub(super) fn check_pool(&self) -> Result<()> {
        thread_local! {
            /// A sweep's runs mostly have the same few, and judging one takes longer than all else.
            static SOUND: RefCell<HashSet<String>> = RefCell::default();
        }
        let names = (0..).map(|number| format!("wan{number}"));
        let further = (0..self.hops.len()).map(|it| self.hop_config(it));
        for text in further.chain([self.router_config(names).0]) {
            if !SOUND.with_borrow(|sound| sound.contains(&text)) {
                let config = Config::parse(&text, "the router's config")?;
                PoolSize::new(&config, &vec![PortShape::ASSUMED; config.lanes().count()])?;
                SOUND.with_borrow_mut(|sound| sound.insert(text));
            }
        }
        Ok(())
    }
}
