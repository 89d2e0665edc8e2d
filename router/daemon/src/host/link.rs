//! Network interfaces and their addresses.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use netlink_packet_core::DefaultNla;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, Stats64,
};

use super::ethtool;
use super::netlink::Netlink;
use crate::config::ASSUMED_MTU;

/// The attribute for a name that may be too long for an interface's own.
const ALTERNATIVE_NAME: u16 = 53;

/// What stands in front of the IP header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum LinkLayer {
    Ethernet,
    /// Nothing, as on tun, WireGuard, PPP and tunnel devices.
    BareIp,
    Loopback,
    #[default]
    Other,
}

impl From<LinkLayerType> for LinkLayer {
    fn from(layer: LinkLayerType) -> Self {
        use LinkLayerType::{Ether, Ip6gre, Ipgre, Ppp, Rawip, Sit, Tunnel, Tunnel6, Void};
        match layer {
            Ether => Self::Ethernet,
            LinkLayerType::None | Void | Ppp | Rawip => Self::BareIp,
            Tunnel | Tunnel6 | Sit | Ipgre | Ip6gre => Self::BareIp,
            LinkLayerType::Loopback => Self::Loopback,
            _ => Self::Other,
        }
    }
}

/// A network interface as it was when asked about.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interface {
    pub name: String,
    pub index: u32,
    pub mac: [u8; 6],
    pub mtu: u32,
    /// Switched on, and with a carrier.
    pub up: bool,
    /// Switched on, with a carrier or without.
    pub enabled: bool,
    /// Receive queues in use. A driver may change their number when a program is attached.
    pub rx_queues: u32,
    pub(super) layer: LinkLayer,
    /// The type of a virtual device, as `ip link add` names it.
    pub(super) kind: Option<String>,
    /// The device under this one, or a veth's peer.
    pub(super) lower: Option<u32>,
    /// The namespace of `lower`, if it is another one.
    pub(super) lower_namespace: Option<i32>,
    /// The bridge, bond or VRF that this one is part of.
    pub(super) controller: Option<u32>,
    /// The most segments that the stack may hand it as one packet.
    pub(super) gso_segments: u32,
    /// Whether what it sends passes a qdisc.
    pub(super) has_qdisc: bool,
    /// Its hardware under `/sys/bus`, which is the same in every namespace.
    device: Option<PathBuf>,
}

impl Interface {
    fn from_message(message: RouteNetlinkMessage) -> Option<Self> {
        let RouteNetlinkMessage::NewLink(link) = message else {
            return None;
        };
        let flags = link.header.flags;
        let mut interface = Self {
            index: link.header.index,
            up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            enabled: flags.contains(LinkFlags::Up),
            layer: link.header.link_layer_type.into(),
            ..Self::default()
        };
        let (mut bus, mut device) = (None, None);
        for attribute in link.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Address(mac) => interface.mac = mac.try_into().unwrap_or_default(),
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::Link(index) => interface.lower = Some(index),
                LinkAttribute::LinkNetNsId(id) => interface.lower_namespace = Some(id),
                LinkAttribute::Controller(index) => interface.controller = Some(index),
                LinkAttribute::GsoMaxSegs(segments) => interface.gso_segments = segments,
                // A device that is down has `noop`.
                LinkAttribute::Qdisc(kind) => {
                    interface.has_qdisc = !["noqueue", "noop"].contains(&kind.as_str());
                }
                LinkAttribute::ParentDevBusName(name) => bus = Some(name),
                LinkAttribute::ParentDevName(name) => device = Some(name),
                LinkAttribute::LinkInfo(details) => {
                    interface.kind = details.iter().find_map(|detail| match detail {
                        LinkInfo::Kind(kind) => Some(kind.to_string()),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        interface.device = bus
            .zip(device)
            .map(|(bus, device)| Path::new("/sys/bus").join(bus).join("devices").join(device));
        Some(interface)
    }

    /// The link's own count is of the queues allocated, which may be many more than those in use.
    fn with_queues(mut self) -> Self {
        self.rx_queues = ethtool::receive_queues(self.index).unwrap_or(1);
        self
    }

    /// Stands for one that does not exist. Its index is 0.
    pub(crate) fn missing(name: &str, mtu: u32) -> Self {
        let name = name.to_owned();
        Self {
            name,
            mtu,
            ..Self::default()
        }
    }

    pub(crate) fn is_ethernet(&self) -> bool {
        self.layer == LinkLayer::Ethernet
    }

    pub(crate) fn is_same_but_for_carrier(&self, other: &Self) -> bool {
        let up = other.up;
        *other == Self { up, ..self.clone() }
    }

    /// Whether it is a NIC, real or emulated, and not a device that `ip link add` makes.
    pub fn is_hardware(&self) -> bool {
        self.kind.is_none()
    }

    /// The name of its hardware's driver.
    pub(super) fn driver_name(&self) -> Option<String> {
        let driver = self.device_file("driver")?.canonicalize().ok()?;
        Some(driver.file_name()?.to_string_lossy().into_owned())
    }

    pub(super) fn is_veth(&self) -> bool {
        self.kind.as_deref() == Some("veth")
    }

    /// The other end of a veth, in whichever namespace it is.
    pub(super) fn peer(&self) -> Option<Self> {
        let mut request = LinkMessage::default();
        request.header.index = self.lower?;
        request
            .attributes
            .extend(self.lower_namespace.map(LinkAttribute::IfNetnsId));
        get(request).ok()?
    }

    /// Finds a file of the hardware in sysfs. A virtio device's are with the PCI device above it.
    pub(super) fn device_file(&self, name: &str) -> Option<PathBuf> {
        let device = self.device.as_ref()?.canonicalize().ok()?;
        let mut files = device.ancestors().map(|folder| folder.join(name));
        files.find(|file| file.exists())
    }
}

/// Looks an interface up by its name or one of its alternative names.
pub fn interface(name: &str) -> Result<Option<Interface>> {
    let mut request = LinkMessage::default();
    let name_attribute = DefaultNla::new(ALTERNATIVE_NAME, [name.as_bytes(), &[0]].concat());
    request
        .attributes
        .push(LinkAttribute::Other(name_attribute));
    let found = get(request).with_context(|| format!("cannot look up the interface {name}"))?;
    Ok(found.map(Interface::with_queues))
}

/// A port's interface: the one that it has been, whatever that is called by now, or if that is gone
/// the one that has its name. `index` is 0 if it has had none.
pub fn follow(name: &str, index: u32) -> Result<Option<Interface>> {
    match by_index(index).with_context(|| format!("cannot look up the interface {name}"))? {
        Some(same) => Ok(Some(same.with_queues())),
        None => interface(name),
    }
}

pub(super) fn by_index(index: u32) -> io::Result<Option<Interface>> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    if index == 0 { Ok(None) } else { get(request) }
}

/// The frames that a veth's peer, or the kernel's backlog on their way in, has had no room for.
pub fn undelivered_frames(index: u32) -> Option<u64> {
    counters(index).map(|all| all.tx_dropped + all.rx_dropped)
}

/// The frames that a NIC has had no buffer for. Drivers count them under either of two names, and
/// some under both.
pub fn missed_frames(index: u32) -> Option<u64> {
    counters(index).map(|all| all.rx_missed_errors.max(all.rx_fifo_errors))
}

fn counters(index: u32) -> Option<Stats64> {
    let mut request = LinkMessage::default();
    request.header.index = index;
    let answers = Netlink::route()
        .ok()?
        .request(RouteNetlinkMessage::GetLink(request));
    let RouteNetlinkMessage::NewLink(link) = answers.ok()?.pop()? else {
        return None;
    };
    link.attributes
        .into_iter()
        .find_map(|attribute| match attribute {
            LinkAttribute::Stats64(counters) => Some(counters),
            _ => None,
        })
}

/// An interface's MTU, or the usual one if it cannot be asked.
pub fn present_mtu(name: &str) -> u32 {
    let interface = interface(name).ok().flatten();
    interface.map_or(ASSUMED_MTU, |interface| interface.mtu)
}

pub(super) fn interfaces() -> Result<Vec<Interface>> {
    Ok(outlines()?
        .into_iter()
        .map(Interface::with_queues)
        .collect())
}

/// Every interface without its number of queues, which takes a request for each.
pub(super) fn outlines() -> Result<Vec<Interface>> {
    let request = RouteNetlinkMessage::GetLink(LinkMessage::default());
    let links = Netlink::route()?.dump(request);
    let links = links.context("cannot list the interfaces")?.into_iter();
    Ok(links.filter_map(Interface::from_message).collect())
}

fn get(request: LinkMessage) -> io::Result<Option<Interface>> {
    match Netlink::route()?.request(RouteNetlinkMessage::GetLink(request)) {
        Ok(answers) => Ok(answers.into_iter().find_map(Interface::from_message)),
        // The second is the answer to a name too long to exist.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENODEV | libc::ERANGE)) => Ok(None),
        Err(error) => Err(error),
    }
}

/// One of this machine's addresses.
pub(super) struct Address {
    pub interface: u32,
    pub local: IpAddr,
    broadcasts: Vec<Ipv4Addr>,
}

impl Address {
    fn from_message(message: RouteNetlinkMessage) -> Option<Self> {
        let RouteNetlinkMessage::NewAddress(message) = message else {
            return None;
        };
        let (mut local, mut network, mut broadcasts) = (None, None, Vec::new());
        for attribute in message.attributes {
            match attribute {
                AddressAttribute::Local(address) => local = Some(address),
                // On a point-to-point link this is the far end.
                AddressAttribute::Address(address) => network = Some(address),
                AddressAttribute::Broadcast(address) => broadcasts.push(address),
                _ => {}
            }
        }
        // A /31 has no broadcast address (RFC 3021).
        if let (Some(IpAddr::V4(network)), prefix @ ..31) = (network, message.header.prefix_len) {
            broadcasts.push(network | Ipv4Addr::from_bits(u32::MAX >> prefix));
        }
        Some(Self {
            interface: message.header.index,
            local: local.or(network)?,
            broadcasts,
        })
    }
}

pub(super) fn addresses() -> Result<Vec<Address>> {
    let request = RouteNetlinkMessage::GetAddress(AddressMessage::default());
    let addresses = Netlink::route()?.dump(request);
    let addresses = addresses.context("cannot list the addresses")?.into_iter();
    Ok(addresses.filter_map(Address::from_message).collect())
}

/// This machine's addresses and the IPv4 broadcast addresses of its networks, sorted.
pub fn local_addresses() -> Result<Vec<IpAddr>> {
    let mut all = Vec::new();
    for address in addresses()? {
        all.push(address.local);
        all.extend(address.broadcasts.into_iter().map(IpAddr::V4));
    }
    all.sort_unstable();
    all.dedup();
    Ok(all)
}

/// The interfaces that a packet meets once, each with whether it has Ethernet headers, and their
/// largest MTU. The members of a bridge or a bond are left to that.
#[doc(hidden)]
pub fn outermost_interfaces() -> Result<(Vec<(String, bool)>, u32)> {
    let mut all = outlines()?;
    all.retain(|it| it.enabled && it.controller.is_none());
    all.retain(|it| [LinkLayer::Ethernet, LinkLayer::BareIp].contains(&it.layer));
    let mtu = all.iter().map(|it| it.mtu).max().unwrap_or_default();
    let named = all
        .into_iter()
        .map(|it| (it.name, it.layer == LinkLayer::Ethernet));
    Ok((named.collect(), mtu))
}
