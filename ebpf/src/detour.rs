//! The tc programs that take a port's packets on a detour through a worker.
//!
//! ```text
//! port ─ `leaving` or `arriving` ─▶ outer ═ inner ─▶ XDP, AF_XDP, queue
//! port ◀─ `returning` ──────────── outer ═ inner ◀── AF_XDP
//! ```
//!
//! Each direction of a port has a veth pair of its own. A packet comes back to the hook that took
//! it, and from there goes on as if nothing had happened. That is host mode. Between veths, router
//! and bridge mode take the same way in, and only what they leave to the kernel comes back.
//!
//! No XDP on the port. A tc hook exists on every kind of interface, needs no offload switched off,
//! and resets no link. The programs go first on their hooks, through tcx links, which Linux has
//! from 6.6 and which end with the process. A packet returns to the hook that took it, with a stamp
//! in `tc_index` that lets it pass. So the user's filters, the qdisc and the IP stack get it once,
//! on the port.

mod borrow;
mod control;
mod labels;
mod sieve;
mod tags;

use aya_ebpf::bindings::{BPF_F_INGRESS, BPF_F_MMAPABLE, bpf_xfrm_state};
use aya_ebpf::helpers::generated::{bpf_skb_change_head, bpf_skb_get_xfrm_state};
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::{Array, HashMap};
use aya_ebpf::programs::TcContext;

use crate::abi::{self, Detour, Exception, Hook};
use crate::frame::NETWORK;
use crate::tc::{DROP, NEXT, RETURNED, TAKEN, send};
use crate::{exception, ports, super_packet, waiting};

/// By interface index and [`Hook`]. Twice the entries, for a port that has just been made again.
#[map]
static DETOURS: HashMap<[u32; 2], Detour> = HashMap::with_max_entries(4 * abi::MAX_PORTS, 0);

/// Holds a robust mutex that the router has locked. See `sys/lifeline.rs`.
#[map]
static LIFELINE: Array<[u32; 16]> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[classifier]
fn leaving(context: TcContext) -> i32 {
    take(&context, Hook::Leaving)
}

#[classifier]
fn arriving(context: TcContext) -> i32 {
    take(&context, Hook::Arriving)
}

/// Router and bridge mode: on a port, in place of the XDP program.
#[classifier]
fn entering(context: TcContext) -> i32 {
    if needs_no_queue(&context) {
        return NEXT;
    }
    // SAFETY: the context is the kernel's own.
    let interface = unsafe { (*context.skb.skb).ifindex };
    match ports::find(interface).filter(|port| port.outer != 0 && is_router_alive()) {
        Some(port) => super_packet::send(&context, port.index, port.outer, true),
        None => NEXT,
    }
}

/// Gives a packet back to its port.
#[classifier]
fn returning(context: TcContext) -> i32 {
    give_back(&context)
}

#[inline(always)]
fn give_back(context: &TcContext) -> i32 {
    let Some(detour) = find(context, Hook::Returning) else {
        return DROP;
    };
    if !tags::lift(context) || !labels::detach(context, detour.lane) {
        return DROP;
    }
    let flags = if detour.arrives != 0 {
        BPF_F_INGRESS
    } else {
        0
    };
    send(context, RETURNED, detour.to, flags.into())
}

/// On both ends: drops what the machine itself sends there, which would come out of the port.
///
/// Where super-packets are carried whole, a worker sends on the outer end, and that goes back too.
#[classifier]
fn silence(context: TcContext) -> i32 {
    // SAFETY: the context is the kernel's own.
    let packet = unsafe { &mut *context.skb.skb };
    if packet.tc_index == TAKEN {
        NEXT
    } else if packet.mark == abi::WORKER_MARK {
        packet.mark = 0;
        give_back(&context)
    } else {
        DROP
    }
}

#[inline(always)]
fn find(context: &TcContext, hook: Hook) -> Option<Detour> {
    // SAFETY: the context is the kernel's own. An entry that is replaced meanwhile is reused only
    // for another whole `Detour`.
    unsafe {
        let interface = (*context.skb.skb).ifindex;
        DETOURS.get([interface, hook as u32]).copied()
    }
}

/// Whether a packet has been to the worker, or is the machine's own copy of a multicast or a
/// broadcast. That has not crossed the line, and would be refused as a forgery if it seemed to have.
#[inline(always)]
fn needs_no_queue(context: &TcContext) -> bool {
    const PACKET_LOOPBACK: u32 = 5;
    // SAFETY: the context is the kernel's own.
    let packet = unsafe { &mut *context.skb.skb };
    let has_returned = packet.tc_index == RETURNED;
    if has_returned {
        packet.tc_index = 0;
    }
    has_returned || packet.pkt_type == PACKET_LOOPBACK
}

#[inline(always)]
fn take(context: &TcContext, hook: Hook) -> i32 {
    if needs_no_queue(context) {
        return NEXT;
    }
    let Some(detour) = find(context, hook).filter(|_| is_router_alive()) else {
        return NEXT;
    };
    if sieve::is_untouched(context, detour.lane) {
        return NEXT;
    }
    if let Some(exception) = exception_for(context, &detour) {
        exception::count(detour.lane, exception);
        return NEXT;
    }
    let is_framed = detour.has_ethernet != 0 || add_ethernet_header(context);
    if !is_framed || !labels::attach(context, detour.lane) {
        return DROP;
    }
    match detour.whole {
        0 => send(context, TAKEN, detour.to, 0),
        _ => super_packet::send(context, detour.lane, detour.to, false),
    }
}

/// Why a packet must go past the queue, if it must.
#[inline(always)]
fn exception_for(context: &TcContext, detour: &Detour) -> Option<Exception> {
    if detour.to == 0 || waiting::is_overdue(detour.lane) {
        Some(Exception::NoSocket)
    } else if detour.arrives != 0 && was_decrypted(context) {
        Some(Exception::Decrypted)
    } else if control::is_link_control(context, detour.has_ethernet != 0)
        && exception::within_allowance(detour.lane, Exception::LinkControl)
    {
        Some(Exception::LinkControl)
    } else {
        None
    }
}

#[inline(always)]
fn is_router_alive() -> bool {
    const OWNER_DIED: u32 = 1 << 30;
    // The lock's word is the first under glibc, and the second under musl.
    (LIFELINE.get(0)).is_some_and(|mutex| (mutex[0] | mutex[1]) & OWNER_DIED == 0)
}

/// IPsec offers a packet to the port again once it is decrypted. It has been through the queue
/// already, and a second detour would lose the kernel's proof that it was protected.
#[inline(always)]
fn was_decrypted(context: &TcContext) -> bool {
    let mut state = core::mem::MaybeUninit::<bpf_xfrm_state>::uninit();
    let size = size_of::<bpf_xfrm_state>() as u32;
    // SAFETY: the helper writes that many bytes, which are never read.
    unsafe { bpf_skb_get_xfrm_state(context.skb.skb, 0, state.as_mut_ptr(), size, 0) == 0 }
}

/// The header has no addresses. The kernel takes it off again on the way back to such a port.
#[inline(always)]
fn add_ethernet_header(context: &TcContext) -> bool {
    // SAFETY: the context is the kernel's own, and no view of the packet is held.
    let (ether_type, added) = unsafe {
        let packet = context.skb.skb;
        let ether_type = (*packet).protocol as u16;
        (ether_type, bpf_skb_change_head(packet, NETWORK as u32, 0))
    };
    added == 0 && context.store(NETWORK - 2, &ether_type, 0).is_ok()
}
