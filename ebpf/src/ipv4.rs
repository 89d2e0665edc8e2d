//! IPv4 forwarding, with the checks of RFC 1812, section 5.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;

use crate::abi::{Exception, Port, Routed};
use crate::frame::{self, NETWORK};
use crate::recent::{Place, Question};
use crate::route::{self, Lookup};
use crate::super_packet;

const AF_INET: u8 = 2;
const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
const FRAGMENT: u16 = 0x3fff_u16.to_be();

#[repr(C, packed(2))]
struct Header {
    version_and_length: u8,
    tos: u8,
    length: u16,
    identification: u16,
    fragment: u16,
    ttl: u8,
    protocol: u8,
    checksum: u16,
    source: u32,
    destination: u32,
}

impl Header {
    #[inline(always)]
    fn header_length(&self) -> usize {
        usize::from(self.version_and_length & 0x0f) * 4
    }

    /// A fragment shows none.
    #[inline(always)]
    fn ports(&self, context: &XdpContext) -> [u16; 2] {
        let whole = self.fragment & FRAGMENT == 0;
        let protocol = if whole { self.protocol } else { 0 };
        frame::ports(context, protocol, NETWORK + self.header_length())
    }

    #[inline(always)]
    fn question(&self, context: &XdpContext) -> Question<1> {
        Question {
            protocol: self.protocol,
            ports: self.ports(context),
            class: self.tos.into(),
            addresses: [u64::from(self.source) << 32 | u64::from(self.destination)],
        }
    }

    #[inline(always)]
    fn lookup(&self, context: &XdpContext, port: &Port, length: u16) -> Lookup {
        Lookup {
            family: AF_INET,
            protocol: self.protocol,
            ports: self.ports(context),
            length,
            interface: port.arrives_by,
            class: u32::from_ne_bytes([self.tos, 0, 0, 0]),
            // Only the first word counts.
            source: [self.source; 4],
            destination: [self.destination; 4],
            table: 0,
            macs: Lookup::NO_MACS,
        }
    }
}

#[inline(always)]
fn is_local(address: u32) -> bool {
    route::is_local([0, 0, 0xffff_u32.to_be(), address])
}

/// Unspecified, loopback, multicast or broadcast.
#[inline(always)]
fn is_martian(address: u32) -> bool {
    let first = address.to_ne_bytes()[0];
    address == 0 || address == u32::MAX || first == 127 || first & 0xf0 == 224
}

#[inline(always)]
pub fn forward(context: &XdpContext, port: &Port, frame_length: u32) -> Result<u32, Exception> {
    let words = frame::at::<[u16; 10]>(context, NETWORK).ok_or(Exception::BadHeader)?;
    // Written out, since a loop would stay one.
    let pair = |at: usize| u32::from(words[at]) + u32::from(words[at + 1]);
    let sum = pair(0) + pair(2) + pair(4) + pair(6) + pair(8);
    let header = frame::at::<Header>(context, NETWORK).ok_or(Exception::BadHeader)?;
    // The lookup does not tell the router's own addresses from those with no route.
    let destination = header.destination;
    transit(context, port, frame_length, header, sum).map_err(|exception| {
        match is_local(destination) {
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
    mut sum: u32,
) -> Result<u32, Exception> {
    let length = u16::from_be(header.length);
    if !(0x45..=0x4f).contains(&header.version_and_length)
        || usize::from(length) < header.header_length()
    {
        return Err(Exception::BadHeader);
    }
    let excess = super_packet::excess(context, port, header.protocol, NETWORK + 20, frame_length);
    let length = length - excess as u16;
    route::check_length(port, length.into(), frame_length - excess)?;
    if header.version_and_length != 0x45 {
        sum += check_options(context, header.header_length())?;
    }
    if fold(sum) != u16::MAX {
        return Err(Exception::BadHeader);
    }
    if is_martian(header.source) || is_martian(header.destination) {
        return Err(Exception::Martian);
    }
    if header.ttl <= 1 {
        return Err(Exception::Expired);
    }

    let place = Place::of(port, header.question(context))?;
    // The MTU to fragment to, or 0.
    let mut fragment_to = 0;
    let hop = match place.recall(length) {
        Some(hop) => hop,
        None if is_local(header.source) => return Err(Exception::LocalSource),
        None => {
            let mut lookup = header.lookup(context, port, length);
            let hop = match lookup.run(context) {
                Err(Exception::TooBig) if header.fragment & DONT_FRAGMENT == 0 && excess == 0 => {
                    fragment_to = lookup.length;
                    header.lookup(context, port, 0).run(context)?
                }
                other => other?,
            };
            place.remember(hop);
            hop
        }
    };
    let routed = Routed {
        port: hop.port as u8,
        ipv6: false,
        fragment: fragment_to != 0,
    };
    let action = route::hand_over(context, port, hop, routed)?;
    header.ttl -= 1;
    header.checksum = match fragment_to {
        mtu @ 1.. => mtu.to_be(),
        // RFC 1624, equation 3, for a word that fell by 0x0100.
        0 => !fold(u32::from(!header.checksum) + u32::from(!0x0100_u16.to_be())),
    };
    Ok(action)
}

#[inline(always)]
fn fold(sum: u32) -> u16 {
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// Where the next option starts. The verifier does not follow a value that is kept in a map. In a
/// register, it would try every way to divide 40 bytes into options, and give up.
#[map]
static NEXT_OPTION: PerCpuArray<usize> = PerCpuArray::with_max_entries(1, 0);

/// Sums the options, and leaves source routes and malformed options to the kernel.
#[inline(always)]
fn check_options(context: &XdpContext, header_length: usize) -> Result<u32, Exception> {
    const END: u8 = 0;
    const NO_OPERATION: u8 = 1;
    const LOOSE_ROUTE: u8 = 131;
    const STRICT_ROUTE: u8 = 137;

    let cell = NEXT_OPTION.get_ptr_mut(0).ok_or(Exception::Unusual)?;
    // SAFETY: the entry is this CPU's own, and XDP is not preempted by itself.
    let next = || unsafe { cell.read_volatile() };
    // SAFETY: likewise.
    let set_next = |at| unsafe { cell.write_volatile(at) };
    let byte = |at| {
        frame::at::<u8>(context, NETWORK + at)
            .map(|byte| *byte)
            .ok_or(Exception::BadHeader)
    };

    let mut sum = 0;
    set_next(size_of::<Header>());
    for at in size_of::<Header>()..60 {
        if at >= header_length {
            break;
        }
        let value = byte(at)?;
        let word = if at % 2 == 0 { [value, 0] } else { [0, value] };
        sum += u32::from(u16::from_ne_bytes(word));
        if at == next() {
            set_next(match value {
                END => header_length,
                NO_OPERATION => at + 1,
                LOOSE_ROUTE | STRICT_ROUTE => return Err(Exception::Unusual),
                _ => match byte(at + 1)? {
                    0 | 1 => return Err(Exception::BadHeader),
                    length => at + usize::from(length),
                },
            });
        }
    }
    (next() == header_length)
        .then_some(sum)
        .ok_or(Exception::BadHeader)
}
