//! Host mode: the ports, and the detour that each of their directions takes through a worker.
//!
//! The workers' sockets are on internal devices, which last as long as the router. So a port can
//! come and go, and a direction can be given work, with no rebuild: only a hook is attached.

use anyhow::{Context, Result};

use super::inlet::Inlet;
use crate::config::{ASSUMED_MTU, Config, Direction};
use crate::dataplane::pool;
use crate::host::claim::{self, Claim, Subject};
use crate::host::{self, Interface, veth};
use crate::sys::abi::{self, Hook};
use crate::sys::program::{Attachment, Program, TcFunction};

/// A port of the config.
struct Port {
    name: String,
    /// As it was last seen.
    interface: Interface,
    /// None while it is missing, or cannot be used.
    claim: Option<Claim>,
    _name_claim: Claim,
}

/// One direction of a port. The fields are dropped in this order, so traffic is let go first.
struct Lane {
    port: usize,
    direction: Direction,
    /// Whether it has anything to do.
    is_wanted: bool,
    /// The program on the port, and the index of the interface that it is on.
    hook: Option<(u32, Attachment)>,
    inlet: Inlet,
}

pub struct Detours {
    lanes: Vec<Lane>,
    ports: Vec<Port>,
    /// Whether super-packets are carried whole.
    pub whole: bool,
}

impl Port {
    fn new(name: &str) -> Result<Self> {
        let claim = Subject::Port(name).claim()?;
        Ok(Self {
            name: name.to_owned(),
            interface: Interface::missing(name, ASSUMED_MTU),
            claim: None,
            _name_claim: claim.with_context(|| claim::taken(name))?,
        })
    }

    fn refresh(&mut self) -> Result<()> {
        let (name, before) = (&self.name, &self.interface);
        let now = host::follow(name, before.index)?;
        let now = now.unwrap_or_else(|| Interface::missing(name, before.mtu));
        if now.index != before.index {
            self.claim = None;
            if now.index == 0 {
                log::warn!("{name} is gone; it will be shaped again when it is back");
            } else if let Some(fault) = host::unfit_for_host_mode(&now) {
                log::error!("{name} is not shaped: {fault}");
            } else {
                self.claim = Subject::Interface(now.index).claim()?;
                match self.claim {
                    Some(_) => log::info!("{name} is here"),
                    None => log::error!("{name} is not shaped: {}", claim::taken(name)),
                }
            }
        }
        self.interface = now;
        Ok(())
    }

    /// The interface's index, if it may be hooked.
    fn usable(&self) -> Option<u32> {
        self.claim.as_ref().map(|_| self.interface.index)
    }
}

impl Detours {
    /// Makes the internal devices. No port is hooked yet.
    pub fn new(
        config: &Config,
        program: &mut Program,
        can_carry_whole: impl FnOnce(&mut Program) -> bool,
    ) -> Result<Self> {
        program.load_tc_programs()?;
        let ports = config.ports.iter().map(|port| Port::new(&port.interface));
        let ports: Vec<Port> = ports.collect::<Result<_>>()?;
        veth::remove_leftovers()?;
        let lanes = config.lanes().map(|lane| {
            let name = &lane.config.interface;
            Ok(Lane {
                port: lane.port,
                direction: lane.direction,
                is_wanted: !lane.config.is_idle(),
                hook: None,
                inlet: Inlet::reserve(&format!("{name} {}", lane.direction))?,
            })
        });
        let lanes = lanes.collect::<Result<_>>()?;
        let as_it_is = |name: &str| Interface::missing(name, host::present_mtu(name));
        let now = config.lanes().map(|lane| as_it_is(&lane.config.interface));
        let whole = pool::carries_whole(config, &Vec::from_iter(now)) && can_carry_whole(program);
        let mut detours = Self {
            lanes,
            ports,
            whole,
        };
        detours.refresh(program)?;
        Ok(detours)
    }

    /// By lane, the device that its sockets are bound to.
    pub fn inner_names(&self) -> impl Iterator<Item = String> {
        self.lanes.iter().map(|lane| lane.inlet.inner.name.clone())
    }

    /// The outer end of a lane's pair.
    pub fn outer(&self, lane: usize) -> &Interface {
        &self.lanes[lane].inlet.outer
    }

    /// A lane's port, as it was last seen.
    pub fn interface(&self, lane: usize) -> &Interface {
        &self.ports[self.lanes[lane].port].interface
    }

    pub fn is_usable(&self, lane: usize) -> bool {
        self.ports[self.lanes[lane].port].usable().is_some()
    }

    /// The packets that were taken for a lane and found no room in its veth.
    pub fn missed_frames(&self, lane: usize) -> Option<u64> {
        host::undelivered_frames(self.lanes[lane].inlet.outer.index)
    }

    /// Looks at every port again, and mends the internal devices to suit.
    pub fn refresh(&mut self, program: &mut Program) -> Result<()> {
        for port in &mut self.ports {
            port.refresh()?;
        }
        for lane in &mut self.lanes {
            if lane.inlet.follow(&self.ports[lane.port].interface)? {
                lane.inlet.equip(program, self.whole)?;
            }
        }
        Ok(())
    }

    /// Takes note of which lanes have anything to do.
    pub fn want(&mut self, config: &Config) {
        for (lane, settings) in self.lanes.iter_mut().zip(config.lanes()) {
            lane.is_wanted = !settings.config.is_idle();
        }
    }

    /// Hooks the lanes that are wanted, and leaves the others alone. Those for which `has_socket`
    /// is false let every packet past.
    pub fn publish(
        &mut self,
        program: &mut Program,
        has_socket: impl Fn(usize) -> bool,
    ) -> Result<()> {
        let mut entries = Vec::new();
        for (index, lane) in self.lanes.iter().enumerate() {
            let port = &self.ports[lane.port];
            let Some(interface) = port.usable() else {
                continue;
            };
            let (hook, _) = lane.hook_point();
            let to = |to| abi::Detour {
                lane: index as u32,
                to,
                arrives: (lane.direction == Direction::Ingress).into(),
                has_ethernet: port.interface.is_ethernet().into(),
                whole: self.whole.into(),
            };
            let outer = if has_socket(index) {
                lane.inlet.outer.index
            } else {
                0
            };
            entries.push(([interface, hook as u32], to(outer)));
            entries.push((
                [lane.inlet.outer.index, Hook::Returning as u32],
                to(interface),
            ));
        }
        program.set_detours(&entries)?;
        for lane in &mut self.lanes {
            let port = &self.ports[lane.port];
            let wanted = port.usable().filter(|_| lane.is_wanted);
            if lane.hook.as_ref().map(|(interface, _)| *interface) == wanted {
                continue;
            }
            lane.hook = None;
            let Some(interface) = wanted else { continue };
            match program.hook(lane.hook_point().1, &port.interface.name) {
                Ok(hook) => lane.hook = Some((interface, hook)),
                // It has just gone or been renamed, and the news of that is on its way.
                Err(_) if host::interface(&port.interface.name)?.is_none() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Lane {
    fn hook_point(&self) -> (Hook, TcFunction) {
        match self.direction {
            Direction::Egress => (Hook::Leaving, TcFunction::Leaving),
            Direction::Ingress => (Hook::Arriving, TcFunction::Arriving),
        }
    }
}
