//! What a class is matched against.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::flow::Flow;
use super::identity::keyed;
use super::parse::{Packet, Version, array, word};

/// A packet's two ends, source first, with its protocol and its mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Subject {
    /// IPv4 addresses are in their IPv4-mapped form.
    pub(crate) hosts: [u128; 2],
    pub(crate) ports: [u16; 2],
    /// The IP protocol's number.
    pub protocol: u8,
    /// The firewall's, or 0.
    pub mark: u32,
}

impl Subject {
    /// Both ends must be of one version of IP.
    pub fn new(protocol: u8, ends: [SocketAddr; 2]) -> Self {
        let bits = |end: SocketAddr| match end.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            IpAddr::V6(address) => address.to_bits(),
        };
        Self {
            hosts: ends.map(bits),
            ports: ends.map(|end| end.port()),
            protocol,
            mark: 0,
        }
    }

    /// A port is 0 where the protocol has none.
    pub fn ends(&self) -> [SocketAddr; 2] {
        let host = |end: usize| Ipv6Addr::from_bits(self.hosts[end]).to_canonical();
        [0, 1].map(|end| SocketAddr::new(host(end), self.ports[end]))
    }

    #[inline]
    pub(crate) fn is_ipv4(&self) -> bool {
        self.hosts[0] >> 32 == 0xffff
    }
}

/// Which part of a fragmented datagram a packet is. Each has a hash of the datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    First(u32),
    Later(u32),
}

impl Flow {
    #[inline(always)]
    fn subject(&self) -> Subject {
        let [a, b, c, d] = self.ports;
        Subject {
            hosts: [self.source, self.destination],
            ports: [[a, b], [c, d]].map(u16::from_be_bytes),
            protocol: self.protocol(),
            mark: 0,
        }
    }
}

impl Packet {
    /// `None` for a fragment.
    #[inline(always)]
    pub(crate) fn whole_subject(self, frame: &[u8]) -> Option<Subject> {
        (!self.fragment).then(|| self.flow(frame).subject())
    }

    /// A first fragment has its ports here, unlike in its flow.
    #[inline]
    pub(crate) fn subject(self, frame: &[u8], seed: u64) -> (Subject, Option<Part>) {
        let whole = self.flow(frame).subject();
        if !self.fragment {
            return (whole, None);
        }
        std::hint::cold_path();
        let (offset, id, transport) = match self.version {
            Version::V4 => (
                word(frame, self.network + 6).map(|it| it & 0x1fff),
                word(frame, self.network + 4).map(u32::from),
                self.transport,
            ),
            Version::V6 => (
                word(frame, self.transport + 2).map(|it| it >> 3),
                array(frame, self.transport + 4)
                    .copied()
                    .map(u32::from_be_bytes),
                self.transport + 8,
            ),
        };
        let datagram = keyed(seed, (whole, id));
        if offset != Some(0) {
            return (whole, Some(Part::Later(datagram)));
        }
        let first = Self {
            fragment: false,
            transport,
            ..self
        };
        (first.flow(frame).subject(), Some(Part::First(datagram)))
    }
}
