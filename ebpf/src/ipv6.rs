//! IPv6 forwarding. Extension headers are carried along unread, as RFC 8200 allows.

use aya_ebpf::programs::XdpContext;

use crate::abi::{Exception, Port, Routed};
use crate::frame::{self, NETWORK};
use crate::route::{self, Lookup};

const AF_INET6: u8 = 10;
const FLOW_INFORMATION: u32 = 0x0fff_ffff_u32.to_be();

#[repr(C, packed(2))]
struct Header {
    version_and_flow: u32,
    payload_length: u16,
    next_header: u8,
    hop_limit: u8,
    source: [u32; 4],
    destination: [u32; 4],
}

/// Unspecified, loopback, multicast or link-local.
#[inline(always)]
fn is_martian(address: [u32; 4]) -> bool {
    let [first, second, ..] = address[0].to_ne_bytes();
    first == 0xff
        || (first == 0xfe && second & 0xc0 == 0x80)
        || address[0] | address[1] | address[2] | (address[3] & !1_u32.to_be()) == 0
}

#[inline(always)]
pub fn forward(context: &XdpContext, port: &Port) -> Result<u32, Exception> {
    let header = frame::at::<Header>(context, NETWORK).ok_or(Exception::BadHeader)?;
    // The lookup does not tell the router's own addresses from those with no route.
    transit(context, port, header).map_err(|exception| match route::is_local(header.destination) {
        true => Exception::Local,
        false => exception,
    })
}

#[inline(always)]
fn transit(context: &XdpContext, port: &Port, header: &mut Header) -> Result<u32, Exception> {
    if header.version_and_flow.to_ne_bytes()[0] >> 4 != 6 {
        return Err(Exception::BadHeader);
    }
    let length = size_of::<Header>() as u32 + u32::from(u16::from_be(header.payload_length));
    route::check_length(context, port, length)?;
    if is_martian(header.source) || is_martian(header.destination) {
        return Err(Exception::Martian);
    }
    if header.hop_limit <= 1 {
        return Err(Exception::Expired);
    }

    let mut lookup = Lookup {
        family: AF_INET6,
        protocol: header.next_header,
        ports: frame::ports(context, header.next_header, NETWORK + size_of::<Header>()),
        length: length.min(u16::MAX.into()) as u16,
        interface: context.ingress_ifindex() as u32,
        class: header.version_and_flow & FLOW_INFORMATION,
        source: header.source,
        destination: header.destination,
        table: 0,
        macs: Lookup::NO_MACS,
    };
    let routed = Routed {
        port: lookup.run(context)?.index as u8,
        ipv6: true,
        fragment: false,
    };
    let action = lookup.hand_over(context, port, routed)?;
    header.hop_limit -= 1;
    Ok(action)
}
