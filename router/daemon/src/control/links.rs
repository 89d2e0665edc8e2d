//! The devices that the sockets are bound to, and the BPF programs on them.

mod interface;
mod rehearsal;

use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, anyhow};

pub use self::interface::PortInterface;
use super::detours::Detours;
use crate::config::{Config, Mode, XdpMode, ZeroCopy};
use crate::dataplane::pool::{self, PoolSize, PortShape};
use crate::dataplane::sockets::{Devices, PortFault, Sockets};
use crate::host::{self, Interface, Severity, veth, xdp};
use crate::sys::abi::{self, Exception, Hook};
use crate::sys::program::{Program, XdpFunction};
use crate::sys::sabotage::{self, Sabotage};
use crate::sys::umem::{CopyMode, longest_frame};

#[doc(hidden)]
pub use PortInterface as Link;

pub struct Links {
    /// In host mode. It comes first so that it is dropped first, and traffic is let go at once.
    detours: Option<Detours>,
    /// By lane: the port itself, or in host mode the lane's internal device.
    pub ports: Vec<PortInterface>,
    pub(crate) program: Program,
    mode: Mode,
    /// Whether the kernel carries the traffic that weir does not.
    pub(super) fails_open: bool,
    pub xdp: XdpMode,
    zero_copy: ZeroCopy,
    /// Whether super-packets are carried whole.
    pub(super) whole: bool,
    /// How the sockets were last bound.
    bound: CopyMode,
    /// Keeps the program hearing of changes to the routes.
    _route_changes: Option<OwnedFd>,
}

/// Whether this kernel is seen to carry super-packets whole. If not, it says why.
fn can_carry_whole(program: &mut Program) -> bool {
    // With so little, the pool is about to be refused, and that says all there is.
    if host::locked_memory(rehearsal::MEMORY).severity == Severity::Fatal {
        return true;
    }
    let proof = (program.load_tc_programs()).and_then(|()| rehearsal::rehearse(program));
    let explain = |error: &_| log::warn!("super-packets are not carried whole: {error:#}");
    proof.inspect_err(explain).is_ok()
}

impl Links {
    /// Finds the interfaces and loads the program, which is not attached yet.
    pub fn load(config: &Config) -> Result<Self> {
        let forwarding = config.mode.forwarding();
        let function = config
            .vlans()
            .map_or(forwarding.program, |_| XdpFunction::Trunk);
        let mut program = Program::load(function.into()).context("cannot load the XDP program")?;
        (config.vlans().into_iter()).try_for_each(|ids| program.set_vlans(ids))?;
        let mut _route_changes = None;
        if forwarding.routes {
            let socket = host::route_changes().context("cannot watch the routes")?;
            program
                .forget_routes_on(&socket)
                .context("cannot watch the routes")?;
            _route_changes = Some(socket.as_fd().try_clone_to_owned()?);
        }
        let detours = forwarding
            .detours
            .then(|| Detours::new(config, &mut program, can_carry_whole));
        let detours = detours.transpose()?;
        let (names, xdp, zero_copy): (Vec<_>, _, _) = match &detours {
            Some(detours) => (
                detours.inner_names().collect(),
                XdpMode::Native,
                ZeroCopy::Off,
            ),
            None => (
                config
                    .ports
                    .iter()
                    .map(|port| port.interface.clone())
                    .collect(),
                config.dataplane.xdp,
                config.dataplane.zero_copy,
            ),
        };
        let ports = names.into_iter().map(PortInterface::find);
        let ports: Vec<_> = ports.collect::<Result<_>>()?;
        let interfaces = Vec::from_iter(ports.iter().map(|link| link.interface.clone()));
        let whole = match &detours {
            Some(detours) => detours.whole,
            None => {
                veth::remove_leftovers()?;
                pool::carries_whole(config, &interfaces) && can_carry_whole(&mut program)
            }
        };
        Ok(Self {
            detours,
            ports,
            whole,
            program,
            mode: config.mode,
            fails_open: !forwarding.takes_every_frame || host::linux_bridge(&interfaces).is_some(),
            xdp,
            zero_copy,
            bound: CopyMode::Copy,
            _route_changes,
        })
    }

    /// The port whose traffic a lane carries, as it was last seen.
    pub fn port(&self, lane: usize) -> &Interface {
        match &self.detours {
            Some(detours) => detours.interface(lane),
            None => &self.ports[lane].interface,
        }
    }

    /// Whether a lane's port exists, and is left to the kernel.
    pub(super) fn is_refused(&self, lane: usize) -> bool {
        let is_unusable = |detours: &Detours| !detours.is_usable(lane);
        !self.ports[lane].is_attached() && !self.ports[lane].is_missing()
            || self.detours.as_ref().is_some_and(is_unusable)
    }

    pub(super) fn takes_detours(&self) -> bool {
        self.detours.is_some()
    }

    /// [`Links::port`] for every lane.
    pub fn interfaces(&self) -> Vec<Interface> {
        (0..self.ports.len())
            .map(|lane| self.port(lane).clone())
            .collect()
    }

    /// The frames that were lost before the XDP program could see them, by a count that may start
    /// again at any time. In zero-copy only the NIC knows of a frame that it had no buffer for.
    pub(super) fn missed_frames(&self, lane: usize) -> Option<u64> {
        let link = &self.ports[lane];
        match &self.detours {
            Some(detours) => detours.missed_frames(lane),
            None if link.is_attached() && link.interface.is_hardware() => {
                host::missed_frames(link.interface.index)
            }
            None => host::undelivered_frames(link.inlet()?.outer.index),
        }
    }

    /// Takes note of a new config, for the next [`Links::publish`].
    pub(super) fn reconfigure(&mut self, config: &Config) {
        if let Some(detours) = &mut self.detours {
            detours.want(config);
        }
    }

    pub fn shapes(&self) -> Vec<PortShape> {
        self.ports
            .iter()
            .map(|link| PortShape::from(&link.interface).carrying_whole(self.whole))
            .collect()
    }

    /// The interfaces that have the program, by port.
    pub fn attached(&self) -> Vec<Option<&Interface>> {
        self.ports
            .iter()
            .map(|link| link.is_attached().then_some(&link.interface))
            .collect()
    }

    /// By lane, what its sockets are bound to, if it has the program.
    fn devices(&self) -> Vec<Option<Devices<'_>>> {
        let devices = |(lane, own): (usize, Option<_>)| {
            let own = own?;
            let pair = match (&self.detours, self.ports[lane].inlet()) {
                (Some(detours), _) => self.whole.then(|| [detours.outer(lane), own]),
                (None, inlet) => inlet.map(|inlet| [&inlet.outer, &inlet.inner]),
            };
            Some(Devices { own, pair })
        };
        self.attached()
            .into_iter()
            .enumerate()
            .map(devices)
            .collect()
    }

    /// Looks at every interface again, and says whether the sockets must be rebuilt.
    pub fn refresh(&mut self) -> Result<bool> {
        if let Some(detours) = &mut self.detours {
            detours.refresh(&mut self.program)?;
        }
        let mut stale = false;
        for link in &mut self.ports {
            stale |= link.refresh()?;
        }
        // The sockets share a pool and its mode, so a port may have been refused for another's sake.
        if stale {
            self.ports.iter_mut().for_each(PortInterface::try_again);
        }
        Ok(stale)
    }

    /// Attaches the program wherever that is pending. It passes all until [`Links::publish`].
    pub fn attach(&mut self) -> Result<()> {
        // Attaching resets many a link, so every port is checked first.
        for (port, link) in self.ports.iter().enumerate() {
            link.check()
                .context(PortFault::new(port, &link.interface))?;
        }
        let inlets = self.whole && self.detours.is_none();
        for (port, link) in self.ports.iter_mut().enumerate() {
            let fault = PortFault::new(port, &link.interface);
            link.attach(&mut self.program, self.mode, self.xdp, inlets)
                .context(fault)?;
        }
        Ok(())
    }

    /// Whether the program is on a NIC whose driver may have reset the link for it.
    pub(crate) fn has_reset_a_link(&self) -> bool {
        let is_native = |link: &&PortInterface| link.xdp_mode() == Some(XdpMode::Native);
        (self.ports.iter().filter(is_native)).any(|link| link.interface.is_hardware())
    }

    /// Leaves a port to the kernel until its interface changes.
    pub fn give_up(&mut self, port: usize) -> Result<()> {
        self.ports[port].give_up()
    }

    /// Binds the sockets, in zero-copy if the config and every port allow it, and tells the program
    /// of them. `size` gives the pool for a mode.
    pub fn bind(
        &mut self,
        size: impl Fn(CopyMode) -> Result<PoolSize>,
    ) -> Result<(PoolSize, Sockets)> {
        let open = |pool| Ok::<_, anyhow::Error>((pool, Sockets::open_on(&self.devices(), pool)?));
        let in_copy_mode = || open(size(CopyMode::Copy)?);
        let in_zero_copy = || {
            let pool = size(CopyMode::ZeroCopy)?;
            host::admit(&[host::locked_memory(pool.memory())])?;
            open(pool)
        };
        let unmet =
            "dataplane.zero_copy = \"require\" is not met; \"auto\" would fall back to copy mode";
        let (pool, mut sockets) = match (self.zero_copy, self.zero_copy_obstacle()) {
            (ZeroCopy::Off, _) => in_copy_mode()?,
            (ZeroCopy::Require, None) => in_zero_copy().context(unmet)?,
            (ZeroCopy::Require, Some((fault, cause))) => {
                return Err(anyhow!(cause).context(fault).context(unmet));
            }
            (ZeroCopy::Auto, None) => in_zero_copy().or_else(|error| {
                log::warn!("using copy mode: zero-copy was refused: {error:#}");
                in_copy_mode()
            })?,
            (ZeroCopy::Auto, Some((_, cause))) => {
                log::warn!("using copy mode: {cause}");
                in_copy_mode()?
            }
        };
        self.bound = pool.mode;
        self.register_and_gate(&mut sockets)?;
        Ok((pool, sockets))
    }

    fn zero_copy_obstacle(&self) -> Option<(PortFault, String)> {
        let attached = self.ports.iter().enumerate();
        let (indexes, ports): (Vec<_>, Vec<_>) = attached
            .filter_map(|(port, link)| Some((port, (&link.interface, link.xdp_mode()?))))
            .unzip();
        let (at, cause) = xdp::zero_copy_obstacle(&ports)
            .filter(|_| !sabotage::is_asked(Sabotage::ForceZeroCopy))?;
        Some((PortFault::new(indexes[at], ports[at].0), cause))
    }

    /// Binds in copy mode from now on, whatever the config says.
    pub(crate) fn distrust_zero_copy(&mut self) {
        self.zero_copy = ZeroCopy::Off;
    }

    /// Tells the program which socket serves which queue.
    fn register_and_gate(&mut self, sockets: &mut Sockets) -> Result<()> {
        let mut slots = 0..;
        for (lane, (link, sockets)) in (0..).zip(self.ports.iter().zip(&mut sockets.ports)) {
            let receivers = sockets.iter_mut().flat_map(|port| {
                let whole = port.whole.as_mut().map(|whole| (0, &mut whole.receiver));
                (0..).zip(&mut port.receivers).chain(whole)
            });
            for ((queue, receiver), slot) in receivers.zip(&mut slots) {
                let registered = self.program.set_socket(slot, receiver);
                registered
                    .with_context(|| format!("at most {} receive queues fit", abi::MAX_SOCKETS))?;
                self.program.expect_worker(lane, queue, receiver);
                if self.is_gated(&link.interface) {
                    let chain = self.bound.buffers_per_frame(link.interface.mtu);
                    self.program.gate(slot, receiver, chain);
                }
            }
        }
        Ok(())
    }

    fn is_gated(&self, port: &Interface) -> bool {
        self.bound == CopyMode::ZeroCopy && (self.fails_open || xdp::must_not_run_dry(port))
    }

    /// Tells the program of the ports. Without `sockets`, it leaves every frame to the kernel.
    pub fn publish(&mut self, sockets: bool) -> Result<()> {
        let (mut entries, mut ways_back) = (Vec::new(), Vec::new());
        let mut first_socket = 0;
        for (index, devices) in (0..).zip(self.devices()) {
            let Some(Devices { own, pair }) = devices else {
                continue;
            };
            let mut mac = [0; 8];
            mac[..6].copy_from_slice(&own.mac);
            let port = abi::Port {
                interface: own.index,
                index,
                max_frame: longest_frame(own.mtu) as u32,
                zero_copy: (self.bound == CopyMode::ZeroCopy).into(),
                gated: self.is_gated(own).into(),
                arrives_by: own.index,
                mac,
                ..abi::Port::default()
            };
            // In the order of `register_and_gate`.
            let mut receive_on = |device: &Interface, queues, takes_whole: bool| {
                let queues = if sockets { queues } else { 0 };
                entries.push(abi::Port {
                    interface: device.index,
                    first_socket,
                    queues,
                    takes_whole: takes_whole.into(),
                    ..port
                });
                first_socket += queues;
            };
            let Some([outer, inner]) = pair else {
                receive_on(own, own.rx_queues, false);
                continue;
            };
            receive_on(inner, 1, false);
            receive_on(outer, 1, true);
            if inner.index != own.index {
                entries.push(abi::Port {
                    outer: outer.index,
                    ..port
                });
                let back = abi::Detour {
                    lane: index,
                    to: own.index,
                    arrives: 1,
                    has_ethernet: 1,
                    whole: 1,
                };
                ways_back.push(([inner.index, Hook::Returning as u32], back));
            }
        }
        if self.detours.is_none() {
            self.program.set_detours(&ways_back)?;
        }
        self.program.set_ports(&entries)?;
        if let Some(detours) = &mut self.detours {
            let has_socket = |lane: usize| sockets && self.ports[lane].is_attached();
            return detours.publish(&mut self.program, has_socket);
        }
        let mut addresses = host::local_addresses()?;
        // The rest are still delivered locally; they are only not recognised as a forged source.
        addresses.truncate(abi::MAX_ADDRESSES as usize);
        self.program.set_addresses(&addresses)
    }

    /// How many frames that came in through a port met each exception.
    pub fn exceptions(&self, port: usize) -> impl Iterator<Item = (Exception, &'static str, u64)> {
        let count =
            move |&(exception, name)| (exception, name, self.program.count(port, exception));
        Exception::ALL.iter().map(count)
    }
}
