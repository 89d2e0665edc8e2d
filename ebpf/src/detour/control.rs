//! Recognises the frames by which a link keeps itself up.

use aya_ebpf::bindings::bpf_hdr_start_off::{BPF_HDR_START_MAC, BPF_HDR_START_NET};
use aya_ebpf::programs::TcContext;

use crate::tc::load;

const IPV4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const VLAN: u16 = 0x8100;
const IPV6: u16 = 0x86dd;
const PPPOE_DISCOVERY: u16 = 0x8863;
const PPPOE_SESSION: u16 = 0x8864;
const EAPOL: u16 = 0x888e;

const HOP_BY_HOP: u8 = 0;
const IGMP: u8 = 2;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;

/// ARP, neighbour discovery, DHCP, group membership, PPPoE discovery, PPP's own protocols, 802.1X,
/// and what bridges never pass on, such as LACP, LLDP and the spanning tree.
#[inline(always)]
pub fn is_link_control(context: &TcContext, has_ethernet: bool) -> bool {
    let destination = || load::<[u8; 5]>(context, BPF_HDR_START_MAC, 0);
    let is_for_bridges = |to: [u8; 5]| matches!(to, [0x01, 0x80, 0xc2, 0, 0]);
    (has_ethernet && destination().is_some_and(is_for_bridges))
        || by_protocol(context) == Some(true)
}

#[inline(always)]
fn by_protocol(context: &TcContext) -> Option<bool> {
    // SAFETY: the context is the kernel's own.
    let mut ether_type = u16::from_be(unsafe { (*context.skb.skb).protocol } as u16);
    let mut at = 0;
    // The kernel keeps the outer tag beside the packet, so this is a second one.
    if ether_type == VLAN {
        (ether_type, at) = (word(context, 2)?, 4);
    }
    if ether_type == PPPOE_SESSION {
        // RFC 1661, section 2: from 0x8000 up a protocol controls the link, and carries no data.
        ether_type = match word(context, at + 6)? {
            0x0021 => IPV4,
            0x0057 => IPV6,
            protocol => return Some(protocol >= 0x8000),
        };
        at += 8;
    }
    match ether_type {
        ARP | PPPOE_DISCOVERY | EAPOL => Some(true),
        IPV4 => ipv4(context, at),
        IPV6 => ipv6(context, at),
        _ => None,
    }
}

#[inline(always)]
fn ipv4(context: &TcContext, at: u32) -> Option<bool> {
    let header: [u8; 10] = load(context, BPF_HDR_START_NET, at)?;
    let is_first = u16::from_be_bytes([header[6], header[7]]) & 0x1fff == 0;
    match header[9] {
        IGMP => Some(true),
        UDP if is_first => between_ports(context, at + 4 * u32::from(header[0] & 0x0f), 67),
        _ => None,
    }
}

#[inline(always)]
fn ipv6(context: &TcContext, at: u32) -> Option<bool> {
    let (mut next, mut at) = (byte(context, at + 6)?, at + 40);
    // Group membership comes behind a router alert, which takes eight bytes.
    if next == HOP_BY_HOP {
        (next, at) = (byte(context, at)?, at + 8);
    }
    match next {
        ICMPV6 => Some(matches!(byte(context, at)?, 130..=137 | 143)),
        UDP => between_ports(context, at, 546),
        _ => None,
    }
}

/// Whether both ports are `first` or the one after it, as DHCP's are.
#[inline(always)]
fn between_ports(context: &TcContext, at: u32, first: u16) -> Option<bool> {
    let ports: [u16; 2] = load(context, BPF_HDR_START_NET, at)?;
    let [from, to] = ports.map(|port| u16::from_be(port).wrapping_sub(first));
    Some(from < 2 && to < 2)
}

#[inline(always)]
fn byte(context: &TcContext, at: u32) -> Option<u8> {
    load(context, BPF_HDR_START_NET, at)
}

#[inline(always)]
fn word(context: &TcContext, at: u32) -> Option<u16> {
    load(context, BPF_HDR_START_NET, at).map(u16::from_be)
}
