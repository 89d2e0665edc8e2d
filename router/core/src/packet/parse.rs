//! Finds the IP and transport headers in a frame.

/// The bytes of an Ethernet header with no tag.
pub const ETHERNET_HEADER: usize = 14;

pub(super) const ETHER_IPV4: u16 = 0x0800;
pub(super) const ETHER_IPV6: u16 = 0x86dd;
pub(super) const ETHER_VLAN: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const ETHER_PPPOE: u16 = 0x8864;
const PPP_IPV4: u16 = 0x0021;
const PPP_IPV6: u16 = 0x0057;

pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;

/// Bounds on the headers that are walked, so that no frame costs much more than another.
pub(super) const MAX_TAGS: usize = 3;
const MAX_EXTENSIONS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Version {
    V4,
    V6,
}

/// Where the parts of an IP packet lie in its frame.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub(super) version: Version,
    pub(super) network: usize,
    pub(super) transport: usize,
    pub(super) end: usize,
    pub(super) protocol: u8,
    pub(super) fragment: bool,
}

/// What a TCP header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Segment {
    /// The sequence number.
    pub sequence: u32,
    /// The acknowledgement number.
    pub acknowledgement: u32,
    /// The bytes of data.
    pub payload: u32,
    /// The eight flag bits, such as [`Segment::SYN`].
    pub flags: u8,
}

impl Segment {
    /// The flag that opens a connection.
    pub const SYN: u8 = 0x02;
    /// The flag that makes the acknowledgement number count.
    pub const ACK: u8 = 0x10;
    /// The flag with which a sender answers an echoed ECN mark.
    pub const CWR: u8 = 0x80;
}

#[inline]
pub(super) fn array<const N: usize>(frame: &[u8], at: usize) -> Option<&[u8; N]> {
    frame.get(at..at + N)?.first_chunk()
}

#[inline]
pub(super) fn word(frame: &[u8], at: usize) -> Option<u16> {
    array(frame, at).copied().map(u16::from_be_bytes)
}

impl Packet {
    /// Finds the IP packet, behind VLAN tags and a PPPoE header if there are any.
    #[inline(always)]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        match word(frame, ETHERNET_HEADER - 2)? {
            ETHER_IPV4 => Self::ipv4(frame, ETHERNET_HEADER),
            ETHER_IPV6 => Self::ipv6(frame, ETHERNET_HEADER),
            _ => Self::behind_ether_type(frame, ETHERNET_HEADER),
        }
    }

    /// The same for the commonest frame: IPv4 with no tag and no option. Where the headers lie is
    /// then a constant, which spares the code that reads them most of its checks.
    #[inline(always)]
    pub(crate) fn plain(frame: &[u8]) -> Option<Self> {
        let start = array::<{ ETHERNET_HEADER + 24 }>(frame, 0)?;
        let is_plain =
            word(start, ETHERNET_HEADER - 2)? == ETHER_IPV4 && start[ETHERNET_HEADER] == 0x45;
        is_plain.then(|| Self::ipv4(start, ETHERNET_HEADER))?
    }

    /// The packet that follows an EtherType which ends at `at`.
    pub(super) fn behind_ether_type(frame: &[u8], mut at: usize) -> Option<Self> {
        for _ in 0..=MAX_TAGS {
            match word(frame, at - 2)? {
                ETHER_IPV4 => return Self::ipv4(frame, at),
                ETHER_IPV6 => return Self::ipv6(frame, at),
                ETHER_PPPOE => {
                    return match word(frame, at + 6)? {
                        PPP_IPV4 => Self::ipv4(frame, at + 8),
                        PPP_IPV6 => Self::ipv6(frame, at + 8),
                        _ => None,
                    };
                }
                tag if ETHER_VLAN.contains(&tag) => at += 4,
                _ => return None,
            }
        }
        None
    }

    #[inline(always)]
    pub(super) fn ipv4(frame: &[u8], network: usize) -> Option<Self> {
        let header = array::<20>(frame, network)?;
        let header_length = usize::from(header[0] & 0x0f) * 4;
        let length = usize::from(word(header, 2)?);
        let valid = (0x45..=0x4f).contains(&header[0]) && length >= header_length;
        valid.then_some(Self {
            version: Version::V4,
            network,
            transport: network + header_length,
            end: network + length,
            protocol: header[9],
            fragment: word(header, 6)? & 0x3fff != 0,
        })
    }

    pub(super) fn ipv6(frame: &[u8], network: usize) -> Option<Self> {
        let header = array::<40>(frame, network).filter(|header| header[0] >> 4 == 6)?;
        let mut packet = Self {
            version: Version::V6,
            network,
            transport: network + 40,
            end: network + 40 + usize::from(word(header, 4)?),
            protocol: header[6],
            fragment: false,
        };
        for _ in 0..MAX_EXTENSIONS {
            let (0 | 43 | 44 | 60, Some(&[next, length])) =
                (packet.protocol, array(frame, packet.transport))
            else {
                break;
            };
            packet.fragment = packet.protocol == 44;
            packet.protocol = next;
            if packet.fragment {
                break;
            }
            packet.transport += (usize::from(length) + 1) * 8;
        }
        Some(packet)
    }

    /// The IP bytes to charge for this packet, in a frame of `frame_length` bytes in all.
    ///
    /// Padding up to Ethernet's minimum is free. Any longer trailer is charged, or a sender could
    /// pass the rate by understating the packet's length.
    #[inline]
    pub fn size(self, frame_length: usize) -> usize {
        let carried = frame_length.saturating_sub(self.network);
        if carried <= 46 {
            carried.min(self.end - self.network)
        } else {
            carried
        }
    }

    /// The TCP header, if this is a whole TCP segment.
    pub fn tcp(self, frame: &[u8]) -> Option<Segment> {
        if self.protocol != TCP || self.fragment {
            return None;
        }
        let header = array::<20>(frame, self.transport)?;
        let data = self.transport + usize::from(header[12] >> 4) * 4;
        Some(Segment {
            sequence: u32::from_be_bytes(*array(header, 4)?),
            acknowledgement: u32::from_be_bytes(*array(header, 8)?),
            payload: self.end.checked_sub(data)? as u32,
            flags: header[13],
        })
    }
}
