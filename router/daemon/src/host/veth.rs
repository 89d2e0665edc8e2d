//! The internal veth pairs through which packets reach a worker.

use std::io;

use anyhow::{Context, Result};
use netlink_packet_route::RouteNetlinkMessage::{DelLink, NewLink, SetLink};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InfoData, InfoKind, InfoVeth, LinkAttribute,
    LinkFlags, LinkInfo, LinkMessage,
};

use super::claim::{Claim, Subject};
use super::ethtool;
use super::link::{self, Interface};
use super::netlink::Netlink;
use crate::sys::umem::{FRAME_CAPACITY, longest_frame};

/// With these off, the kernel hands over what a wire would carry: whole checksums, and tags in the
/// frame.
const OFFLOADS: [&str; 4] = [
    "tx-checksum-ip-generic",
    "tx-checksum-sctp",
    "tx-vlan-hw-insert",
    "tx-vlan-stag-hw-insert",
];

/// A device with a smaller MTU than this has no IPv6 at all.
const LEAST_IPV6_MTU: u32 = 1280;

/// `weirN-tc`, the outer end, and `weirN-xdp`, the inner. Dropping this deletes both.
pub struct Pair {
    number: u32,
    /// Shown by `ip link`, to say what it is for.
    purpose: String,
    _claim: Claim,
}

impl Pair {
    /// Takes the lowest number that no running router has. [`Self::ensure`] makes the devices.
    pub fn reserve(purpose: &str) -> Result<Self> {
        for number in 0.. {
            if let Some(_claim) = Subject::Pair(number).claim()? {
                let purpose = format!("weir's queue for {purpose}");
                return Ok(Self {
                    number,
                    purpose,
                    _claim,
                });
            }
        }
        unreachable!("there are more numbers than sockets")
    }

    fn inner_name(&self) -> String {
        format!("weir{}-xdp", self.number)
    }

    /// Makes the devices if they are missing, and brings them up with this MTU. Returns the outer
    /// and the inner end.
    pub fn ensure(&self, mtu: u32) -> Result<[Interface; 2]> {
        let names = [outer_name(self.number), self.inner_name()];
        let ensure = || {
            let is_new = link::interface(&names[0])?.is_none();
            if is_new {
                create(&names)?;
            }
            let [outer, inner] = names.each_ref().map(|name| {
                let end = link::interface(name)?.context("it has vanished")?;
                if is_new {
                    self.quieten(&end)?;
                }
                if !end.enabled || end.mtu != mtu {
                    set(end.index, LinkFlags::Up, LinkAttribute::Mtu(mtu))?;
                }
                anyhow::Ok(end)
            });
            anyhow::Ok([outer?, inner?])
        };
        ensure().with_context(|| format!("cannot set up the internal device {}", names[0]))
    }

    fn quieten(&self, end: &Interface) -> Result<()> {
        let alias = LinkAttribute::IfAlias(self.purpose.clone());
        set(end.index, LinkFlags::Noarp, alias)?;
        // IPv6 starts only now that multicast is off. On a router it would otherwise have joined
        // the routers' groups, and would report that.
        let with_ipv6 = LinkAttribute::Mtu(LEAST_IPV6_MTU);
        set(end.index, LinkFlags::empty(), with_ipv6)?;
        let no_address = AfSpecInet6::AddrGenMode(In6AddrGenMode::None);
        let no_address = LinkAttribute::AfSpecUnspec(vec![AfSpecUnspec::Inet6(vec![no_address])]);
        match set(end.index, LinkFlags::empty(), no_address) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {}
            other => other?,
        }
        for offload in OFFLOADS {
            ethtool::switch(end.index, offload, false)?;
        }
        Ok(())
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        let name = outer_name(self.number);
        if let Err(error) = delete(&name) {
            log::warn!("cannot delete {name}: {error}");
        }
    }
}

/// The MTU of a port's internal devices. A port takes arrivals somewhat over its own, so this is as
/// much as one buffer holds, or else has room for a second VLAN tag.
pub fn mtu_for(port: &Interface) -> u32 {
    const LARGEST: u32 = 65_535;
    let one_buffer = (FRAME_CAPACITY - longest_frame(0)) as u32;
    (port.mtu + 4).clamp(one_buffer, LARGEST)
}

fn outer_name(number: u32) -> String {
    format!("weir{number}-tc")
}

/// The pair that an interface is an end of, if it is one of weir's.
pub fn number(interface: &Interface) -> Option<u32> {
    let (number, end) = interface.name.strip_prefix("weir")?.split_once('-')?;
    let is_end = interface.is_veth() && ["tc", "xdp"].contains(&end);
    number.parse().ok().filter(|_| is_end)
}

/// Deletes the pairs of routers that were killed.
pub fn remove_leftovers() -> Result<()> {
    for interface in link::outlines()? {
        if let Some(number) = number(&interface)
            && let Some(_claim) = Subject::Pair(number).claim()?
        {
            let name = &interface.name;
            delete(name).with_context(|| format!("cannot delete the leftover {name}"))?;
        }
    }
    Ok(())
}

fn create([outer, inner]: &[String; 2]) -> io::Result<()> {
    let end = |name: &String| {
        let mut end = LinkMessage::default();
        end.attributes = vec![
            LinkAttribute::IfName(name.clone()),
            LinkAttribute::Mtu(LEAST_IPV6_MTU - 1),
            LinkAttribute::NumRxQueues(1),
            LinkAttribute::NumTxQueues(1),
            LinkAttribute::GsoMaxSegs(1),
        ];
        end
    };
    let mut pair = end(outer);
    pair.attributes.push(LinkAttribute::LinkInfo(vec![
        LinkInfo::Kind(InfoKind::Veth),
        LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(end(inner)))),
    ]));
    Netlink::route()?.create(NewLink(pair))
}

/// Sets an attribute and some flags, and switches multicast off.
fn set(index: u32, flags: LinkFlags, attribute: LinkAttribute) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    (link.header.flags, link.header.change_mask) = (flags, flags | LinkFlags::Multicast);
    link.attributes.push(attribute);
    Netlink::route()?.request(SetLink(link)).map(drop)
}

fn delete(name: &str) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.into()));
    match Netlink::route()?.request(DelLink(link)) {
        Err(error) if error.raw_os_error() != Some(libc::ENODEV) => Err(error),
        _ => Ok(()),
    }
}
