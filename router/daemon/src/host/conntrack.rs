//! Asks the kernel's connection tracking who is behind its NAT, and how it has marked them.

use std::net::{IpAddr, SocketAddr};
use std::{fs, io};

use netlink_sys::protocols::NETLINK_NETFILTER;

use super::netlink::{Netlink, Untyped, Value, attribute, nested};

/// The family, a version and a resource id.
const HEADER: usize = 4;

// The numbers of linux/netfilter/nfnetlink_conntrack.h.
const GET: u16 = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | 1;
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const MARK: u16 = 8;
const TUPLE_ADDRESSES: u16 = 1;
const TUPLE_PROTOCOL: u16 = 2;
/// The source's and the destination's.
const IPV4_ADDRESSES: [u16; 2] = [1, 2];
const IPV6_ADDRESSES: [u16; 2] = [3, 4];
const PROTOCOL_NUMBER: u16 = 1;
const PORTS: [u16; 2] = [2, 3];

/// A connection, as it looks on a port's wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Connection {
    pub protocol: u8,
    /// The end that lies beyond the port.
    pub far: SocketAddr,
    /// The end on this machine's side.
    pub near: SocketAddr,
}

/// What the kernel knows of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tracked {
    /// The near end, as it is behind the NAT.
    pub inside: SocketAddr,
    pub mark: u32,
}

pub struct Conntrack(Netlink);

impl Conntrack {
    /// `None` while the kernel tracks nothing. Asking it then would load its modules.
    pub fn open() -> Option<Self> {
        let count = fs::read_to_string("/proc/sys/net/netfilter/nf_conntrack_count").ok()?;
        (count.trim() != "0").then(|| Netlink::open(NETLINK_NETFILTER).ok().map(Self))?
    }

    /// `None` if the connection is not tracked.
    pub fn find(&self, connection: Connection) -> io::Result<Option<Tracked>> {
        let (family, kinds) = match connection.far {
            SocketAddr::V4(_) => (libc::AF_INET, IPV4_ADDRESSES),
            SocketAddr::V6(_) => (libc::AF_INET6, IPV6_ADDRESSES),
        };
        // What arrives has not been translated yet, so it is one of the kernel's two tuples. The
        // kernel finds either by this name.
        let ends = [connection.far, connection.near];
        let addresses = [0, 1].map(|end| attribute(kinds[end], &octets(ends[end].ip())));
        let ports = [0, 1].map(|end| attribute(PORTS[end], &ends[end].port().to_be_bytes()));
        let protocol = attribute(PROTOCOL_NUMBER, &[connection.protocol]);
        let tuple = [
            nested(TUPLE_ADDRESSES, &addresses),
            nested(TUPLE_PROTOCOL, &[protocol, ports.concat()]),
        ];
        let header = vec![family as u8, 0, 0, 0];
        let request = Untyped::new(GET, [header, nested(ORIGINAL, &tuple)].concat());
        let answers = match self.0.request(request) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            answers => answers?,
        };
        Ok(answers.first().and_then(|answer| {
            let entry = Value::after(HEADER, answer.payload());
            let [first, second] = [ORIGINAL, REPLY].map(|way| source(entry.get(way), kinds[0]));
            let inside = if first? == connection.far {
                second
            } else {
                first
            };
            let mark = entry.get(MARK).0.try_into().map_or(0, u32::from_be_bytes);
            Some(Tracked {
                inside: inside?,
                mark,
            })
        }))
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

fn source(tuple: Value, kind: u16) -> Option<SocketAddr> {
    let address = tuple.get(TUPLE_ADDRESSES).get(kind).0;
    let address = match <[u8; 4]>::try_from(address) {
        Ok(octets) => IpAddr::from(octets),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(address).ok()?),
    };
    let port = tuple.get(TUPLE_PROTOCOL).get(PORTS[0]).0.try_into().ok()?;
    Some(SocketAddr::new(address, u16::from_be_bytes(port)))
}
