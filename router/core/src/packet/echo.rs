//! ICMP echoes, of both IP versions.

use super::checksum;
use super::parse::{Packet, Version, array};

const ICMP: u8 = 1;
const ICMP6: u8 = 58;

/// What an ICMP message says of an echo.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Echo {
    Request,
    Reply,
    /// The request ran out of hops.
    Expired,
}

/// The types of a request, of a reply and of "time exceeded".
const fn types(is_ipv6: bool) -> [u8; 3] {
    if is_ipv6 { [128, 129, 3] } else { [8, 0, 11] }
}

/// A request with no data. `token` is its identifier and its sequence number.
///
/// The kernel replaces the checksum under IPv6, where it covers the addresses.
pub(crate) fn request(token: u32, is_ipv6: bool) -> [u8; 8] {
    let [a, b, c, d] = token.to_be_bytes();
    let mut message = [types(is_ipv6)[0], 0, 0, 0, a, b, c, d];
    let sum = !checksum::fold(checksum::sum(&message));
    message[2..4].copy_from_slice(&sum.to_ne_bytes());
    message
}

/// Reads an ICMP message, and gives the echo's token too.
fn parse(message: &[u8], is_ipv6: bool) -> Option<(Echo, u32)> {
    let [request, reply, expired] = types(is_ipv6);
    let token = |at| array(message, at + 4).copied().map(u32::from_be_bytes);
    match *message.first()? {
        kind if kind == request => Some((Echo::Request, token(0)?)),
        kind if kind == reply => Some((Echo::Reply, token(0)?)),
        kind if kind == expired => {
            let quoted = match is_ipv6 {
                true => Packet::ipv6(message, 8),
                false => Packet::ipv4(message, 8),
            };
            Some((Echo::Expired, token(quoted?.transport)?))
        }
        _ => None,
    }
}

/// The same for what a raw socket receives, which under IPv4 starts with the IP header.
pub(crate) fn parse_raw(bytes: &[u8], is_ipv6: bool) -> Option<(Echo, u32)> {
    match is_ipv6 {
        true => parse(bytes, true),
        false => Packet::ipv4(bytes, 0)?.echo(bytes),
    }
}

impl Packet {
    pub(crate) fn echo(self, frame: &[u8]) -> Option<(Echo, u32)> {
        let is_icmp = matches!(self.protocol, ICMP | ICMP6) && !self.fragment;
        let message = frame.get(self.transport..).filter(|_| is_icmp)?;
        parse(message, self.version == Version::V6)
    }
}
