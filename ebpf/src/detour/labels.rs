//! Sends what the kernel knows of a packet along with it. Only bytes go through a worker, so a
//! [`Label`] stands in for the frame's Ethernet addresses until it is back.
//!
//! A label has a packet's firewall mark, the hash of the flow inside the machine's own WireGuard
//! tunnel, and a ticket. The ticket stands for the addresses and the priority, which wait in a map
//! of the 8192 most recent. All is put back on the packet's return, and in a capture. A packet with
//! none of these gets no label. The kernel's proof that IPsec protected a packet cannot be put
//! back, so a decrypted packet takes no second detour.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, LruHashMap};
use aya_ebpf::programs::TcContext;

use crate::abi::{Covered, Label, MAX_PORTS};
use crate::frame::{IPV4, IPV6};
use crate::tc::load;

/// By ticket. A port has about one for each neighbour and priority.
#[map]
static COVERED: LruHashMap<u32, Covered> = LruHashMap::with_max_entries(8192, 0);

/// By lane, whether it has labelled any frame. On the others, what looks like a label is none.
#[map]
static LABELLED: Array<u32> = Array::with_max_entries(MAX_PORTS, 0);

/// Labels a frame if there is anything to say. False if it must be dropped.
#[inline(always)]
pub fn attach(context: &TcContext, lane: u32) -> bool {
    // SAFETY: the context is the kernel's own.
    let (mark, priority) = unsafe { ((*context.skb.skb).mark, (*context.skb.skb).priority) };
    let inner_flow = inner_flow(context).unwrap_or(0);
    let Ok(addresses) = context.load::<[u32; 3]>(0) else {
        return false;
    };
    // A frame that looks labelled gets a real label, so that no sender can claim a mark.
    let is_forged = Label::from_words(addresses).is_some();
    if mark | priority | inner_flow == 0 && !is_forged {
        return true;
    }
    let covered = [addresses[0], addresses[1], addresses[2], priority];
    let label = Label::new(mark, ticket(covered), inner_flow);
    let Some(labelled) = LABELLED.get_ptr_mut(lane) else {
        return false;
    };
    if !keep(label.ticket, covered) {
        return !is_forged;
    }
    // SAFETY: an array's entries live as long as the program.
    unsafe {
        if labelled.read_volatile() == 0 {
            labelled.write_volatile(1);
        }
    }
    context.store(0, &label, 0).is_ok()
}

/// Labels a frame with a number that [`lift`] gives back. False if it must be dropped.
#[inline(always)]
pub fn cover(context: &TcContext, number: u32) -> bool {
    let Ok([first, second, third]) = context.load::<[u32; 3]>(0) else {
        return false;
    };
    let covered = [first, second, third, number];
    // SAFETY: the context is the kernel's own.
    let label = Label::new(unsafe { (*context.skb.skb).mark }, ticket(covered), 0);
    keep(label.ticket, covered) && context.store(0, &label, 0).is_ok()
}

/// Puts back a frame's addresses and mark, and gives what else its label covered.
#[inline(always)]
pub fn lift(context: &TcContext) -> Option<u32> {
    let label = Label::from_words(context.load(0).ok()?)?;
    // SAFETY: as in `keep`, and the context is the kernel's own.
    unsafe {
        let &[first, second, third, rest] = COVERED.get(label.ticket)?;
        (*context.skb.skb).mark = label.mark;
        context.store(0, &[first, second, third], 0).ok()?;
        Some(rest)
    }
}

#[inline(always)]
fn ticket(covered: Covered) -> u32 {
    let mix = |hash: u32, word: &u32| (hash.rotate_left(13) ^ word).wrapping_mul(0x9e37_79b1);
    covered.iter().fold(0, mix)
}

/// False if the ticket is another's.
#[inline(always)]
fn keep(ticket: u32, covered: Covered) -> bool {
    // SAFETY: an entry that is replaced meanwhile is reused only for four more integers.
    let is_kept = || unsafe { COVERED.get(ticket) }.is_some_and(|kept| is_same(*kept, covered));
    // Another processor may insert it first.
    is_kept() || COVERED.insert(ticket, covered, BPF_NOEXIST.into()).is_ok() || is_kept()
}

/// `==` would call `memcmp`.
#[inline(always)]
fn is_same([a, b, c, d]: Covered, other: Covered) -> bool {
    (a ^ other[0]) | (b ^ other[1]) | (c ^ other[2]) | (d ^ other[3]) == 0
}

/// Takes off a frame's label, if it has one. False if what that covered has been forgotten.
#[inline(always)]
pub fn detach(context: &TcContext, lane: u32) -> bool {
    if LABELLED.get(lane).is_none_or(|labelled| *labelled == 0) {
        return true;
    }
    if Label::from_words(context.load(0).unwrap_or_default()).is_none() {
        return true;
    }
    // SAFETY: the context is the kernel's own.
    lift(context)
        .map(|priority| unsafe { (*context.skb.skb).priority = priority })
        .is_some()
}

/// WireGuard keeps the hash of the packet that it has encrypted. So does IPsec, but its peer may
/// drop a packet that was overtaken by a few dozen.
#[inline(always)]
fn inner_flow(context: &TcContext) -> Option<u32> {
    const UDP: u8 = 17;
    const TRANSPORT_DATA: u32 = 4_u32.to_le();
    // SAFETY: the context is the kernel's own.
    let packet = unsafe { &*context.skb.skb };
    let hash = packet.hash;
    if packet.ingress_ifindex != 0 || hash == 0 {
        return None;
    }
    let (protocol, transport) = match packet.protocol as u16 {
        IPV4 => (9, 20),
        IPV6 => (6, 40),
        _ => return None,
    };
    (load::<u8>(context, BPF_HDR_START_NET, protocol)? == UDP
        && load::<u32>(context, BPF_HDR_START_NET, transport + 8)? == TRANSPORT_DATA)
        .then_some(hash)
}
