//! Tells which flow a packet or a connection belongs to.

use std::net::{Ipv4Addr, SocketAddrV4};

use super::sighting::FlowId;
use crate::scenario::{Direction, Setup};
use crate::traffic;

pub struct Ways<'a> {
    pub setup: &'a Setup,
    /// By group, its sender and its receiver.
    pub ends: Vec<[Ipv4Addr; 2]>,
}

impl Ways<'_> {
    /// None unless a group's data goes this way.
    pub fn flow(&self, [from, to]: [SocketAddrV4; 2]) -> Option<FlowId> {
        let (groups, routes) = (&self.setup.groups, &self.setup.routes);
        let ways = [
            (Direction::Forward, from, to),
            (Direction::Reverse, to, from),
        ];
        ways.into_iter().find_map(|(direction, sender, receiver)| {
            let ends = [*sender.ip(), *receiver.ip()];
            // Programs choose their own ports, so each pair has its own hosts.
            let group = self.ends.iter().position(|it| *it == ends)?;
            let group = match routes[group].programs {
                Some(_) => group,
                None => traffic::group_of(self.setup.generator, sender.port(), receiver.port())?,
            };
            (groups.get(group)?.direction == direction).then_some(FlowId {
                group,
                port: sender.port(),
            })
        })
    }
}
