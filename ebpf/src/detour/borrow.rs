//! Takes the packets of any number of interfaces through one bridge, in another namespace.
//!
//! A packet's label stands for its interface, in place of its priority.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::TcContext;

use super::{add_ethernet_header, control, is_router_alive, labels, needs_no_queue};
use crate::abi::{Detour, Hook, MAX_PORTS};
use crate::tc::{DROP, NEXT, RETURNED, send};
use crate::{ports, waiting};

/// By interface index and [`Hook`]. Here `lane` is the index of the bridge's interface behind `to`.
#[map]
static BORROWED: HashMap<[u32; 2], Detour> = HashMap::with_max_entries(4 * MAX_PORTS, 0);

#[classifier]
fn borrow_leaving(context: TcContext) -> i32 {
    borrow(&context, Hook::Leaving).unwrap_or(NEXT)
}

#[classifier]
fn borrow_arriving(context: TcContext) -> i32 {
    borrow(&context, Hook::Arriving).unwrap_or(NEXT)
}

/// On the far ends of the bridge's two interfaces.
#[classifier]
fn repay(context: TcContext) -> i32 {
    match (find(&context, Hook::Returning), labels::lift(&context)) {
        (Some(detour), Some(interface)) => {
            let flags = if detour.arrives != 0 {
                BPF_F_INGRESS
            } else {
                0
            };
            send(&context, RETURNED, interface, flags.into())
        }
        _ => DROP,
    }
}

#[inline(always)]
fn borrow(context: &TcContext, hook: Hook) -> Option<i32> {
    // SAFETY: the context is the kernel's own.
    let (interface, is_tagged) = unsafe {
        (
            (*context.skb.skb).ifindex,
            (*context.skb.skb).vlan_present != 0,
        )
    };
    // A tagged packet is taken on its VLAN's own interface.
    if needs_no_queue(context) || is_tagged || !is_router_alive() {
        return None;
    }
    let detour = find(context, hook)?;
    let port = ports::find(detour.lane).filter(|port| port.queues != 0)?;
    let has_ethernet = detour.has_ethernet != 0;
    if waiting::is_overdue(port.index) || control::is_link_control(context, has_ethernet) {
        return None;
    }
    let is_ready =
        (has_ethernet || add_ethernet_header(context)) && labels::cover(context, interface);
    Some(if is_ready {
        send(context, 0, detour.to, 0)
    } else {
        DROP
    })
}

#[inline(always)]
fn find(context: &TcContext, hook: Hook) -> Option<Detour> {
    // SAFETY: the context is the kernel's own, and no entry is ever replaced.
    unsafe {
        BORROWED
            .get([(*context.skb.skb).ifindex, hook as u32])
            .copied()
    }
}
