//! Which conversation a packet belongs to.

use std::fmt;
use std::hash::{BuildHasher, Hasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::parse::{Packet, TCP, UDP, Version, array};

/// TCP, UDP, DCCP, SCTP and UDP-Lite all start with two ports.
const WITH_PORTS: [u8; 5] = [TCP, UDP, 33, 132, 136];

/// Addresses, protocol and ports. Fragments have no ports, so a datagram's parts stay together.
/// Where IPv6 has no ports, its flow label stands in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    // IPv4 addresses are kept in their IPv4-mapped form. As `Ipv6Addr` they would be moved byte by byte.
    pub(super) source: u128,
    pub(super) destination: u128,
    pub(super) ports: [u8; 4],
    label: u32,
    protocol: u8,
}

impl Packet {
    /// The packet's flow.
    #[inline]
    pub fn flow(self, frame: &[u8]) -> Flow {
        let v4 = |at| u32::from_be_bytes(*array(frame, self.network + at).unwrap_or(&[0; 4]));
        let v6 = |at| u128::from_be_bytes(*array(frame, self.network + at).unwrap_or(&[0; 16]));
        let mapped = |at| Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().to_bits() | u128::from(v4(at));
        let (source, destination) = match self.version {
            Version::V4 => (mapped(12), mapped(16)),
            Version::V6 => (v6(8), v6(24)),
        };
        let has_ports = !self.fragment && WITH_PORTS.contains(&self.protocol);
        let ports = array(frame, self.transport).filter(|_| has_ports);
        let label = match (ports, self.version) {
            (None, Version::V6) => v4(0) & 0xf_ffff,
            _ => 0,
        };
        Flow {
            source,
            destination,
            ports: ports.copied().unwrap_or_default(),
            label,
            protocol: self.protocol,
        }
    }
}

impl Flow {
    /// The source and the destination.
    pub(crate) fn hosts(&self) -> [IpAddr; 2] {
        [self.source, self.destination].map(|host| Ipv6Addr::from(host).to_canonical())
    }

    /// The same with their ports, which are 0 if it has none.
    pub fn ends(&self) -> [SocketAddr; 2] {
        let ([source, destination], [a, b, c, d]) = (self.hosts(), self.ports);
        [(source, [a, b]), (destination, [c, d])]
            .map(|(host, port)| SocketAddr::new(host, u16::from_be_bytes(port)))
    }

    /// The IP protocol's number.
    pub fn protocol(&self) -> u8 {
        self.protocol
    }

    /// A hash that depends on `seed`, so that a sender cannot choose flows that collide.
    #[inline]
    pub fn hash_with(&self, seed: u64) -> u32 {
        let mut hasher = foldhash::quality::FixedState::with_seed(seed).build_hasher();
        hasher.write_u128(self.source);
        hasher.write_u128(self.destination);
        let ports = u32::from_ne_bytes(self.ports) | self.label;
        hasher.write_u64(u64::from(ports) << 8 | u64::from(self.protocol));
        hasher.finish() as u32
    }
}

/// Reads as `tcp 10.0.1.2:40000 > 10.0.2.2:5201`.
impl fmt::Display for Flow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            1 | 58 => f.write_str("icmp")?,
            TCP => f.write_str("tcp")?,
            UDP => f.write_str("udp")?,
            other => write!(f, "ip-{other}")?,
        }
        let [source, destination] = self.ends();
        match self.ports {
            [0, 0, 0, 0] => write!(f, " {} > {}", source.ip(), destination.ip()),
            _ => write!(f, " {source} > {destination}"),
        }
    }
}
