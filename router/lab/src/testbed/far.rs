//! The hosts beyond the dumbbell.
//!
//! Its receiver is the router of the second hop too, and so on. A group ends on the router after its
//! last hop, or if it has programs, on a host of its own there. One that joins late has a host of its
//! own on the router of its first hop.

use anyhow::Result;

use crate::scenario::Setup;
use crate::topology::{Dumbbell, Host};

pub struct Far {
    /// What follows each further hop.
    stations: Vec<Host>,
    /// By group, its own sender and receiver.
    pub own: Vec<[Option<Host>; 2]>,
}

impl Far {
    pub fn new(setup: &Setup, dumbbell: &Dumbbell) -> Result<Self> {
        let mut far = Self {
            stations: Vec::new(),
            own: Vec::new(),
        };
        for hop in 1..=setup.hops.len() {
            let next = far.plug(dumbbell, hop, ("hop", Dumbbell::BOTTLENECK), [2, hop as u8])?;
            far.stations.push(next);
        }
        for (route, group) in setup.routes.iter().zip(0..) {
            let (first, last) = (*route.hops.start(), *route.hops.end());
            let sender = || {
                far.plug(
                    dumbbell,
                    first - 1,
                    ("sender", &format!("lan{group}")),
                    [3, group],
                )
            };
            let receiver = || {
                far.plug(
                    dumbbell,
                    last,
                    ("receiver", &format!("end{group}")),
                    [4, group],
                )
            };
            let own = [
                (first > 1).then(sender).transpose()?,
                route.programs.is_some().then(receiver).transpose()?,
            ];
            far.own.push(own);
        }
        Ok(far)
    }

    /// What follows this hop, counted from 1.
    pub fn after<'a>(&'a self, dumbbell: &'a Dumbbell, hop: usize) -> &'a Host {
        hop.checked_sub(2)
            .map_or(&dumbbell.receiver, |it| &self.stations[it])
    }

    /// Makes a host on what follows `hop`, and shows the routers before that the way.
    fn plug(
        &self,
        dumbbell: &Dumbbell,
        hop: usize,
        names: (&str, &str),
        subnet: [u8; 2],
    ) -> Result<Host> {
        let router = self.after(dumbbell, hop);
        router.sysctl("net.ipv4.ip_forward", 1)?;
        let host = Host::behind(router, names, subnet)?;
        let mut before = &dumbbell.router;
        for next in (1..=hop).map(|it| self.after(dumbbell, it)) {
            before.ip(&format!("route add {} via {}", host.ipv4, next.ipv4))?;
            before = next;
        }
        Ok(host)
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.stations
            .iter()
            .chain(self.own.iter().flatten().flatten())
    }

    pub fn keep(self) {
        let own = self.own.into_iter().flatten().flatten();
        self.stations.into_iter().chain(own).for_each(Host::keep);
    }
}
