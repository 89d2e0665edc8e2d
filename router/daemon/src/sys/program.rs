//! Loads the embedded BPF programs, attaches them and keeps their maps.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;

use anyhow::Context;
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray, XskMap};
use aya::programs::links::FdLink;
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, SocketFilter, TcAttachType, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use strum::{EnumIter, IntoEnumIterator, IntoStaticStr};

use super::abi::{self, Detour, Exception, Port};
use super::bell::Bell;
use super::gate::Gate;
use super::labels::Labels;
use super::lifeline;
use super::shared::Shared;
use super::sieves::Sieves;
use super::waiting::Note;
use super::xsk::Receiver;

// SAFETY: `Port` is `repr(C)`, made of integers, and has no padding.
unsafe impl aya::Pod for Port {}
// SAFETY: likewise.
unsafe impl aya::Pod for Detour {}

/// The tc programs.
#[derive(Clone, Copy, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum TcFunction {
    Leaving,
    Arriving,
    Returning,
    Silence,
    Entering,
    Spilling,
}

/// The XDP programs.
#[derive(Clone, Copy, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(crate) enum XdpFunction {
    Router,
    Bridge,
    Trunk,
}

/// The loaded program.
pub struct Program {
    object: Ebpf,
    entry: &'static str,
    ports: Array<MapData, Port>,
    /// What that table holds.
    slots: Vec<Port>,
    sockets: XskMap<MapData>,
    addresses: HashMap<MapData, [u8; 16], u8>,
    exceptions: PerCpuArray<MapData, u64>,
    gates: &'static [Gate],
    notes: &'static [Note],
    bell: &'static Bell,
    detours: HashMap<MapData, [u32; 2], Detour>,
    pub(crate) labels: Arc<Labels>,
    pub(crate) sieves: Sieves,
}

/// The program on one interface. The kernel detaches it when this is dropped, or the process dies.
pub struct Attachment {
    _link: FdLink,
}

fn take_map<M: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> anyhow::Result<M> {
    let map = object
        .take_map(name)
        .with_context(|| format!("no map {name}"))?;
    Ok(map.try_into()?)
}

fn share<T: Shared>(object: &Ebpf, name: &str, count: u32) -> anyhow::Result<&'static [T]> {
    let Some(Map::Array(map)) = object.map(name) else {
        anyhow::bail!("no map {name}");
    };
    Ok(T::map(map.fd(), count)?)
}

impl Program {
    /// Loads the function `entry`: `router` or `bridge`.
    pub fn load(entry: &'static str) -> anyhow::Result<Self> {
        // `Ebpf::load` would parse the kernel's BTF twice.
        let mut object =
            EbpfLoader::new().load(aya::include_bytes_aligned!("../../xdp/weir.bpf.o"))?;
        let Some(Map::RingBuf(bell)) = object.map("BELL") else {
            anyhow::bail!("no map BELL");
        };
        let mut program = Self {
            // Like the shared arrays, it lasts as long as the process.
            bell: Box::leak(Box::new(Bell::new(bell.fd())?)),
            gates: share(&object, "GATES", abi::MAX_SOCKETS)?,
            notes: share(&object, "WAITING", abi::NOTE_SLOTS)?,
            ports: take_map(&mut object, "PORTS")?,
            slots: table(&[]),
            sockets: take_map(&mut object, "SOCKETS")?,
            addresses: take_map(&mut object, "ADDRESSES")?,
            exceptions: take_map(&mut object, "EXCEPTIONS")?,
            detours: take_map(&mut object, "DETOURS")?,
            labels: Arc::new(Labels(take_map(&mut object, "COVERED")?)),
            sieves: Sieves::new(
                take_map(&mut object, "HOLES")?,
                take_map(&mut object, "SIEVED")?,
            ),
            object,
            entry,
        };
        program.function(entry)?;
        // aya has parsed and freed the kernel's BTF, and glibc would keep those megabytes.
        #[cfg(target_env = "gnu")]
        // SAFETY: it only gives free memory back to the kernel.
        unsafe {
            libc::malloc_trim(0);
        }
        Ok(program)
    }

    /// Loads it if need be.
    fn function(&mut self, name: &str) -> anyhow::Result<&mut Xdp> {
        let function = self.object.program_mut(name);
        let function: &mut Xdp = function.context("no such XDP function")?.try_into()?;
        if function.fd().is_err() {
            function.load()?;
        }
        Ok(function)
    }

    /// Has each message to `socket` make the program forget the routes that it remembers.
    pub(crate) fn forget_routes_on(&mut self, socket: impl AsFd) -> anyhow::Result<()> {
        let filter = self.object.program_mut("on_change");
        let filter: &mut SocketFilter = filter.context("no such filter")?.try_into()?;
        filter.load()?;
        Ok(filter.attach(socket)?)
    }

    /// Attaches to an interface. Fails if another program is there.
    pub fn attach(&mut self, interface: u32, mode: XdpMode) -> anyhow::Result<Attachment> {
        self.attach_function(self.entry, interface, mode)
    }

    /// The same for any of the XDP functions.
    pub(crate) fn attach_function(
        &mut self,
        function: impl Into<&'static str>,
        interface: u32,
        mode: XdpMode,
    ) -> anyhow::Result<Attachment> {
        let function = self.function(function.into())?;
        let id = function.attach_to_if_index(interface, mode)?;
        // aya may fall back to netlink, which would outlive a killed process. Dropping it detaches.
        let link = FdLink::try_from(function.take_link(id)?);
        let _link = link.context("the kernel would not attach through a BPF link")?;
        Ok(Attachment { _link })
    }

    /// Loads the tc programs too. They let every packet past once the calling thread has ended.
    pub(crate) fn load_tc_programs(&mut self) -> anyhow::Result<()> {
        if self.classifier(TcFunction::Leaving)?.fd().is_ok() {
            return Ok(());
        }
        for function in TcFunction::iter() {
            let loaded = self.classifier(function)?.load();
            loaded.context("cannot load the tc programs")?;
        }
        self.hold_lifeline()
    }

    pub(super) fn hold_lifeline(&self) -> anyhow::Result<()> {
        let Some(Map::Array(map)) = self.object.map("LIFELINE") else {
            anyhow::bail!("no map LIFELINE");
        };
        lifeline::hold(map.fd()).context("cannot share memory with the tc programs")
    }

    pub(super) fn map(&mut self, name: &str) -> anyhow::Result<&mut Map> {
        (self.object.map_mut(name)).with_context(|| format!("no map {name}"))
    }

    fn classifier(
        &mut self,
        function: impl Into<&'static str>,
    ) -> anyhow::Result<&mut SchedClassifier> {
        let function = self.object.program_mut(function.into());
        Ok(function.context("no such tc function")?.try_into()?)
    }

    /// Attaches a tc program ahead of any other, which so sees each packet once, on its return.
    pub(crate) fn hook(
        &mut self,
        function: TcFunction,
        interface: &str,
    ) -> anyhow::Result<Attachment> {
        let side = match function {
            TcFunction::Leaving | TcFunction::Silence => TcAttachType::Egress,
            _ => TcAttachType::Ingress,
        };
        self.hook_on(function.into(), interface, side)
    }

    /// The same for any, which it loads if need be.
    pub(super) fn hook_on(
        &mut self,
        function: &'static str,
        interface: &str,
        side: TcAttachType,
    ) -> anyhow::Result<Attachment> {
        let classifier = self.classifier(function)?;
        if classifier.fd().is_err() {
            classifier.load()?;
        }
        let first = TcAttachOptions::TcxOrder(LinkOrder::first());
        let id = classifier.attach_with_options(interface, side, first);
        let id = id.with_context(|| format!("cannot attach a tc program to {interface}"))?;
        let _link = classifier.take_link(id)?.try_into()?;
        Ok(Attachment { _link })
    }

    /// Replaces the tc programs' destinations, which are by interface index and [`abi::Hook`].
    pub(crate) fn set_detours(&mut self, detours: &[([u32; 2], Detour)]) -> anyhow::Result<()> {
        replace(&mut self.detours, detours)
    }

    /// Names the two VLANs that [`XdpFunction::Trunk`] joins.
    pub(crate) fn set_vlans(&mut self, ids: [u16; 2]) -> anyhow::Result<()> {
        let map = self.map("VLANS")?;
        Ok(Array::<_, [u16; 2]>::try_from(map)?.set(0, ids.map(u16::to_be), 0)?)
    }

    /// Replaces the ports.
    pub fn set_ports(&mut self, ports: &[Port]) -> anyhow::Result<()> {
        for (slot, (held, port)) in (0..).zip(self.slots.iter_mut().zip(table(ports))) {
            if *held != port {
                self.ports.set(slot, port, 0)?;
                *held = port;
            }
        }
        Ok(())
    }

    /// Replaces the router's own addresses.
    pub fn set_addresses(&mut self, addresses: &[IpAddr]) -> anyhow::Result<()> {
        let entry = |address: &IpAddr| match address {
            IpAddr::V4(address) => (address.to_ipv6_mapped().octets(), 0),
            IpAddr::V6(address) => (address.octets(), 0),
        };
        let entries: Vec<_> = addresses.iter().map(entry).collect();
        replace(&mut self.addresses, &entries)
    }

    /// Puts a socket in a slot. It leaves by itself when it is closed.
    pub fn set_socket(&mut self, slot: u32, socket: &impl AsRawFd) -> anyhow::Result<()> {
        Ok(self.sockets.set(slot, socket.as_raw_fd(), 0)?)
    }

    /// Has the socket in a slot say how many frames it may be sent, for a port that is `gated` and
    /// whose frames take up to `chain` buffers.
    pub(crate) fn gate(&self, slot: u32, socket: &mut Receiver, chain: usize) {
        socket.open_gate(&self.gates[slot as usize], chain);
    }

    /// Has the socket of a lane's queue say that its worker is there.
    pub(crate) fn expect_worker(&self, lane: u32, queue: u32, socket: &mut Receiver) {
        socket.answer_to(&self.notes[abi::note_slot(lane, queue) as usize], self.bell);
    }

    /// How many of a port's frames met this exception.
    pub fn count(&self, port: usize, exception: Exception) -> u64 {
        let counts = self.exceptions.get(&exception.slot(port as u32), 0);
        counts.map_or(0, |counts| counts.iter().sum())
    }
}

/// Each port in the slot where the program looks for it.
fn table(ports: &[Port]) -> Vec<Port> {
    let mut slots = vec![Port::default(); abi::PORT_SLOTS as usize];
    for port in ports {
        let mut places = abi::port_slots(port.interface).map(|slot| slot as usize);
        if let Some(free) = places.find(|&slot| slots[slot].interface == 0) {
            slots[free] = *port;
        }
    }
    slots
}

/// Makes a map hold just `entries`, with no moment at which a kept key is missing.
fn replace<K: aya::Pod + Ord, V: aya::Pod>(
    map: &mut HashMap<MapData, K, V>,
    entries: &[(K, V)],
) -> anyhow::Result<()> {
    let mut stale: BTreeSet<K> = map.keys().collect::<Result<_, _>>()?;
    for (key, _) in entries {
        stale.remove(key);
    }
    for key in &stale {
        map.remove(key)?;
    }
    for (key, value) in entries {
        map.insert(key, value, 0)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_ports_are_all_found_though_they_want_one_slot() {
        let port = |index| Port {
            interface: 250 + index * abi::PORT_SLOTS,
            index,
            ..Port::default()
        };
        let ports: Vec<_> = (0..abi::MAX_PORTS).map(port).collect();
        let slots = table(&ports);
        for port in ports {
            let searched = abi::port_slots(port.interface).map(|slot| slots[slot as usize]);
            let mut searched = searched.take_while(|held| held.interface != 0);
            assert!(searched.any(|held| held == port), "{port:?}");
        }
    }
}
