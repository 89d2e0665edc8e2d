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
            let own = (self.ends.iter().zip(routes))
                .position(|(it, route)| *it == ends && route.programs.is_some());
            // Any other is known by its ports, since a NAT may have changed its sender's address.
            let group = own.or_else(|| {
                self.ends.iter().find(|it| it[1] == ends[1])?;
                traffic::group_of(self.setup.generator, sender.port(), receiver.port())
            })?;
            (groups.get(group)?.direction == direction).then_some(FlowId {
                group,
                port: sender.port(),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::{FIRST_PORT, Options, Scenario};

    #[test]
    fn a_flow_is_the_same_behind_a_nat_and_its_answers_are_not_data() {
        let scenario = Scenario::builtin("smoke", Options::default()).unwrap();
        let setup = &scenario.run(0).unwrap().setup;
        let [sender, nat, receiver] =
            [[10, 1, 0, 2], [10, 2, 0, 1], [10, 2, 0, 2]].map(Ipv4Addr::from);
        let ways = Ways {
            setup,
            ends: vec![[sender, receiver]; setup.groups.len()],
        };
        let server = SocketAddrV4::new(receiver, FIRST_PORT);
        for client in [sender, nat].map(|it| SocketAddrV4::new(it, 40_000)) {
            assert_eq!(
                ways.flow([client, server]),
                Some(FlowId {
                    group: 0,
                    port: 40_000
                })
            );
            assert_eq!(ways.flow([server, client]), None);
        }
    }
}
