//! Finds the packet inside a tunnel that is not encrypted.

use super::parse::{
    ETHER_IPV4, ETHER_IPV6, ETHER_VLAN, ETHERNET_HEADER, MAX_TAGS, Packet, UDP, array, word,
};

const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;
const GRE: u8 = 47;

/// The registered port, and Linux's default.
const VXLAN_PORTS: [u16; 2] = [4789, 8472];
const GENEVE_PORT: u16 = 6081;
const ETHER_BRIDGED: u16 = 0x6558;
const ETHER_MPLS: [u16; 2] = [0x8847, 0x8848];
/// Below this, the field is a length.
const LEAST_ETHER_TYPE: u16 = 0x0600;
const GRE_SEQUENCE: u16 = 0x1000;
const MAX_LABELS: usize = 8;

/// What a tunnel carries, and where that starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Payload {
    ether_type: u16,
    start: usize,
}

/// What a payload turns out to be.
pub(super) enum Content {
    Ip(Packet),
    /// An Ethernet frame or a stack of MPLS labels: the fields that name its flow, and what it carries.
    Other {
        name: u128,
        inner: Option<Payload>,
    },
}

impl Packet {
    /// As [`Packet::parse`], and also behind a stack of MPLS labels.
    #[inline]
    pub(crate) fn behind_labels(frame: &[u8]) -> Option<Self> {
        Self::parse(frame).or_else(|| {
            let inside = |payload: Payload| match payload.content(frame)? {
                Content::Other { inner, .. } => inner,
                Content::Ip(_) => None,
            };
            inside(inside(Payload::FRAME)?)?.packet(frame)
        })
    }

    /// The same as [`Packet::tunnel_payload`], unless the tunnel numbers its packets. The far end
    /// of that drops any that were overtaken, so it must stay one flow.
    #[inline(always)]
    pub(super) fn unordered_payload(self, frame: &[u8]) -> Option<Payload> {
        let payload = self.tunnel_payload(frame)?;
        (self.protocol != GRE || word(frame, self.transport)? & GRE_SEQUENCE == 0)
            .then_some(payload)
    }

    /// What this packet carries by IP in IP, GRE, VXLAN or Geneve.
    #[inline(always)]
    pub(super) fn tunnel_payload(self, frame: &[u8]) -> Option<Payload> {
        let at = self.transport;
        let (ether_type, start) = match self.protocol {
            _ if self.fragment => return None,
            UDP => match word(frame, at + 2)? {
                port if VXLAN_PORTS.contains(&port) => {
                    std::hint::cold_path();
                    (ETHER_BRIDGED, at + 16)
                }
                GENEVE_PORT => {
                    std::hint::cold_path();
                    let option_words = usize::from(word(frame, at + 8)? >> 8 & 0x3f);
                    (word(frame, at + 10)?, at + 16 + 4 * option_words)
                }
                _ => return None,
            },
            IPV4_IN_IP => (ETHER_IPV4, at),
            IPV6_IN_IP => (ETHER_IPV6, at),
            GRE => {
                // A checksum, a key and a sequence number each add a word.
                let option_words = (word(frame, at)? & 0xb000).count_ones() as usize;
                (word(frame, at + 2)?, at + 4 + 4 * option_words)
            }
            _ => return None,
        };
        Some(Payload { ether_type, start })
    }
}

impl Payload {
    /// The whole frame.
    pub const FRAME: Self = Self {
        ether_type: ETHER_BRIDGED,
        start: 0,
    };

    pub fn content(self, frame: &[u8]) -> Option<Content> {
        match (self.packet(frame), self.ether_type) {
            (Some(packet), _) => Some(Content::Ip(packet)),
            (None, ETHER_BRIDGED) => ethernet(frame, self.start),
            (None, mpls) if ETHER_MPLS.contains(&mpls) => labels(frame, self.start),
            (None, _) => None,
        }
    }

    pub fn packet(self, frame: &[u8]) -> Option<Packet> {
        match self.ether_type {
            ETHER_IPV4 => Packet::ipv4(frame, self.start),
            ETHER_IPV6 => Packet::ipv6(frame, self.start),
            ETHER_BRIDGED => Packet::behind_ether_type(frame, self.start + ETHERNET_HEADER),
            _ => None,
        }
    }
}

/// A frame that is not IP is named by its addresses and the EtherType behind its tags.
fn ethernet(frame: &[u8], at: usize) -> Option<Content> {
    let mut name = [0; 16];
    name[..12].copy_from_slice(array::<12>(frame, at)?);
    let mut start = at + ETHERNET_HEADER;
    for _ in 0..MAX_TAGS {
        if word(frame, start - 2).is_some_and(|tag| ETHER_VLAN.contains(&tag)) {
            start += 4;
        }
    }
    let ether_type = word(frame, start - 2).filter(|&field| field >= LEAST_ETHER_TYPE);
    name[14..].copy_from_slice(&ether_type.unwrap_or(0).to_be_bytes());
    let inner = ether_type.filter(|ether_type| ETHER_MPLS.contains(ether_type));
    Some(Content::Other {
        name: u128::from_be_bytes(name),
        inner: inner.map(|ether_type| Payload { ether_type, start }),
    })
}

/// A stack of MPLS labels is named by the last one that was read. It does not say what it carries,
/// so that is told from IP's version field (RFC 4928).
fn labels(frame: &[u8], at: usize) -> Option<Content> {
    let entries = frame.get(at..)?.as_chunks::<4>().0.iter().take(MAX_LABELS);
    let depth = entries.clone().position(|entry| entry[2] & 1 == 1);
    let last = entries
        .take(depth.map_or(MAX_LABELS, |depth| depth + 1))
        .next_back()?;
    let inner = depth.and_then(|depth| {
        let start = at + 4 * (depth + 1);
        let ether_type = match frame.get(start)? >> 4 {
            4 => ETHER_IPV4,
            6 => ETHER_IPV6,
            _ => return None,
        };
        Some(Payload { ether_type, start })
    });
    Some(Content::Other {
        name: (u32::from_be_bytes(*last) >> 12).into(),
        inner,
    })
}
