//! IPv6 forwarding. Extension headers are carried along unread, as RFC 8200 allows.

use aya_ebpf::programs::XdpContext;

use crate::abi::{Exception, Port, Routed};
use crate::frame::{self, NETWORK};
use crate::recent::{Place, Question};
use crate::route::{self, Lookup};
use crate::super_packet;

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
pub fn forward(context: &XdpContext, port: &Port, frame_length: u32) -> Result<u32, Exception> {
    let header = frame::at::<Header>(context, NETWORK).ok_or(Exception::BadHeader)?;
    // The lookup does not tell the router's own addresses from those with no route.
    transit(context, port, frame_length, header).map_err(|exception| {
        match route::is_local(header.destination) {
            true => Exception::Local,
            false => exception,
        }
    })
}

#[inline(always)]
fn transit(
    context: &XdpContext,
    port: &Port,
    frame_length: u32,
    header: &mut Header,
) -> Result<u32, Exception> {
    if header.version_and_flow.to_ne_bytes()[0] >> 4 != 6 {
        return Err(Exception::BadHeader);
    }
    let length = size_of::<Header>() as u32 + u32::from(u16::from_be(header.payload_length));
    let excess = super_packet::excess(
        context,
        port,
        header.next_header,
        NETWORK + 40,
        frame_length,
    );
    let length = length - excess;
    route::check_length(port, length, frame_length - excess)?;
    if is_martian(header.source) || is_martian(header.destination) {
        return Err(Exception::Martian);
    }
    if header.hop_limit <= 1 {
        return Err(Exception::Expired);
    }

    let length = length.min(u16::MAX.into()) as u16;
    let ports = frame::ports(context, header.next_header, NETWORK + size_of::<Header>());
    let class = header.version_and_flow & FLOW_INFORMATION;
    let ([a, b, c, d], [w, x, y, z]) = (header.source, header.destination);
    let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    let question = Question {
        protocol: header.next_header,
        ports,
        class,
        addresses: [join(a, b), join(c, d), join(w, x), join(y, z)],
    };
    let place = Place::of(port, question)?;
    let hop = match place.recall(length) {
        Some(hop) => hop,
        None => {
            let mut lookup = Lookup {
                family: AF_INET6,
                protocol: header.next_header,
                ports,
                length,
                interface: port.arrives_by,
                class,
                source: header.source,
                destination: header.destination,
                table: 0,
                macs: Lookup::NO_MACS,
            };
            let hop = lookup.run(context)?;
            place.remember(hop);
            hop
        }
    };
    let routed = Routed {
        port: hop.port as u8,
        ipv6: true,
        fragment: false,
    };
    let action = route::hand_over(context, port, hop, routed)?;
    header.hop_limit -= 1;
    Ok(action)
}
