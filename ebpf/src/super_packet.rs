//! Lets TCP super-packets reach a worker whole.
//!
//! Native XDP on a veth makes the sender cut them up. Generic XDP takes them as they are, but is not
//! told their segment size. A tc program is, so it stands in front and chooses one of two ways:
//!
//! ```text
//! port ─ tc ─┬─ as if received ─▶ outer: generic XDP, AF_XDP
//!            └─ sent ───────────▶ outer ═ inner: native XDP, AF_XDP
//! ```
//!
//! On the second the kernel segments, and finishes checksums. It takes all that weir could not split
//! exactly: tc cannot tell a batch of UDP datagrams from a tunnel's inner TCP, for one.
//!
//! The segment size travels in TCP's urgent pointer. A packet that comes with anything but 0 there
//! takes the second way, so no sender can claim a size.
//!
//! In router and bridge mode, single UDP datagrams go the first way too, which is shorter. Once a
//! flow has needed the second way it keeps to it, until it has paused for a second, and so stays
//! in order.
//!
//! A super-packet that has CWR beside AE or ECE goes the second way too. Before Linux 7.3.7,
//! generic XDP's copy can lose the length of the Ethernet header, so on the way back a tc program
//! puts that header back first.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_MAC;
use aya_ebpf::helpers::generated::{
    bpf_get_hash_recalc, bpf_ktime_get_coarse_ns, bpf_skb_change_head,
};
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::{TcContext, XdpContext};

use crate::abi::{MAX_PORTS, Port, SMALLEST_SEGMENT, URGENT_POINTER};
use crate::frame::{self, NETWORK};
use crate::tc::{self, DROP, TAKEN, load};

const TCP: u8 = 6;
const UDP: u8 = 17;
const FLOWS: u32 = 4096;
/// After so many nanoseconds, none of a flow's packets is still on its way to a worker.
const DRAINED: u64 = 1_000_000_000;

/// By a hash of the flow: until when it keeps to the second way, so as not to overtake itself.
#[map]
static SEGMENTED: Array<u64> = Array::with_max_entries(FLOWS, 0);

/// By lane, whether any flow has had to. Until then no flow is hashed.
#[map]
static HAS_SEGMENTED: Array<u32> = Array::with_max_entries(MAX_PORTS, 0);

/// On the outer end: sends what generic XDP did not take the second way.
///
/// That is an exception, which the native program then counts, or a packet that had been redirected
/// before, for which the kernel skips generic XDP.
#[classifier]
fn spilling(context: TcContext) -> i32 {
    if !start_at_ethernet(&context) {
        return DROP;
    }
    if let Some(Ip {
        protocol: TCP,
        transport,
        ..
    }) = Ip::of(&context)
        && context
            .store(transport + URGENT_POINTER, &0_u16, 0)
            .is_err()
    {
        return DROP;
    }
    // SAFETY: the context is the kernel's own.
    tc::send(&context, TAKEN, unsafe { (*context.skb.skb).ifindex }, 0)
}

/// Has the packet start with its Ethernet header, as one at a tc hook should. False if it cannot.
///
/// Generic XDP copies most TCP packets, and before Linux 7.3.7 the copy may have lost the length of
/// that header. The header is then still there, but the hook and a redirect start after it.
#[inline(always)]
fn start_at_ethernet(context: &TcContext) -> bool {
    // Counted from the header, there is a byte at this place only if the packet starts later.
    let in_view = (context.data_end() - context.data()) as u32;
    if load::<u8>(context, BPF_HDR_START_MAC, in_view).is_none() {
        return true;
    }
    load::<[u8; NETWORK]>(context, BPF_HDR_START_MAC, 0).is_some_and(|header| {
        // SAFETY: the context is the kernel's own, and no view of the packet is held.
        let added = unsafe { bpf_skb_change_head(context.skb.skb, NETWORK as u32, 0) };
        added == 0 && context.store(0, &header, 0).is_ok()
    })
}

/// Sends a packet on its way to a worker. With `udp`, single datagrams take the first way too, which
/// is shorter.
#[inline(always)]
pub fn send(context: &TcContext, lane: u32, outer: u32, udp: bool) -> i32 {
    let flags = match takes_first_way(context, lane, udp) {
        true => BPF_F_INGRESS,
        false => 0,
    };
    tc::send(context, TAKEN, outer, flags.into())
}

#[inline(always)]
fn takes_first_way(context: &TcContext, lane: u32, udp: bool) -> bool {
    let Some(ip) = Ip::of(context) else {
        return false;
    };
    // SAFETY: the context is the kernel's own.
    let segment_size = unsafe { (*context.skb.skb).gso_size };
    let fits = match ip.protocol {
        TCP => is_plain_tcp(context, &ip, segment_size),
        UDP if udp => segment_size == 0,
        _ => return false,
    };
    let note = |size: u16| context.store(ip.transport + URGENT_POINTER, &size.to_be(), 0);
    !keeps_to_second_way(context, lane, !fits)
        && (segment_size == 0 || note(segment_size as u16).is_ok())
}

/// For a super-packet these are the checks of the worker's `Run::parse`.
#[inline(always)]
fn is_plain_tcp(context: &TcContext, ip: &Ip, segment_size: u32) -> bool {
    const SYN_RST_URG: u8 = 0x26;
    const CWR: u8 = 0x80;
    const ECE: u8 = 0x40;
    const AE: u8 = 0x01;
    let Ok(&[_, _, _, _, _, _, offset_and_flags, _, _, urgent]) =
        context.load::<[u16; 10]>(ip.transport).as_ref()
    else {
        return false;
    };
    let [offset, flags] = offset_and_flags.to_ne_bytes();
    let data = ip.transport + usize::from(offset >> 4) * 4;
    // Under Accurate ECN, CWR is a bit of a counter, which every segment must keep. Beside one of
    // the counter's other bits it is hardly ever anything else.
    let counts_marks = flags & CWR != 0 && (flags & ECE | offset & AE) != 0;
    urgent == 0
        && (segment_size == 0
            || (segment_size >= SMALLEST_SEGMENT
                && flags & SYN_RST_URG == 0
                && !counts_marks
                && ip.end == context.len() as usize
                && (ip.transport + 20..ip.end).contains(&data)))
}

/// Whether the packet `must` take the second way, or follows one of its flow that did.
#[inline(always)]
fn keeps_to_second_way(context: &TcContext, lane: u32, must: bool) -> bool {
    let Some(any) = HAS_SEGMENTED.get_ptr_mut(lane) else {
        return true;
    };
    // SAFETY: the context is the kernel's own, and an array's entries live as long as the program.
    unsafe {
        if !must && any.read_volatile() == 0 {
            return false;
        }
        let Some(until) = SEGMENTED.get_ptr_mut(bpf_get_hash_recalc(context.skb.skb) % FLOWS)
        else {
            return true;
        };
        let now = bpf_ktime_get_coarse_ns();
        let keeps = must || now < until.read_volatile();
        if keeps {
            any.write_volatile(1);
            until.write_volatile(now + DRAINED);
        }
        keeps
    }
}

/// An IP header with no tag before it and no options, of a packet that is no fragment.
struct Ip {
    protocol: u8,
    transport: usize,
    end: usize,
}

impl Ip {
    #[inline(always)]
    fn of(context: &TcContext) -> Option<Self> {
        // SAFETY: the context is the kernel's own.
        if unsafe { (*context.skb.skb).vlan_present } != 0 {
            return None;
        }
        let [ether_type, first, second, third, fourth, fifth] =
            context.load::<[u16; 6]>(NETWORK - 2).ok()?;
        let number = |word| usize::from(u16::from_be(word));
        match (ether_type, first.to_ne_bytes()[0]) {
            (frame::IPV4, 0x45) if number(fourth) & 0x3fff == 0 => Some(Self {
                protocol: fifth.to_ne_bytes()[1],
                transport: NETWORK + 20,
                end: NETWORK + number(second),
            }),
            (frame::IPV6, 0x60..=0x6f) => Some(Self {
                protocol: fourth.to_ne_bytes()[0],
                transport: NETWORK + 40,
                end: NETWORK + 40 + number(third),
            }),
            _ => None,
        }
    }
}

/// In XDP: the bytes of a super-packet that lie beyond its first segment, and 0 for any other frame.
#[inline(always)]
pub fn excess(context: &XdpContext, port: &Port, protocol: u8, transport: usize, end: u32) -> u32 {
    if port.takes_whole == 0 || protocol != TCP {
        return 0;
    }
    match frame::at::<[u16; 10]>(context, transport) {
        Some(&mut [.., offset, _, _, segment_size]) if segment_size != 0 => {
            let data = transport as u32 + u32::from(offset.to_ne_bytes()[0] >> 4) * 4;
            end.saturating_sub(data + u32::from(u16::from_be(segment_size)))
        }
        _ => 0,
    }
}
