//! Gives a returning frame's VLAN tag the place that it had when the frame was taken.

use aya_ebpf::helpers::generated::{bpf_skb_vlan_pop, bpf_skb_vlan_push};
use aya_ebpf::programs::TcContext;

use crate::frame::{NETWORK, SERVICE_VLAN, VLAN};

/// Moves the outer tag from the frame to beside it. A packet socket leaves it in the frame, where
/// the kernel misreads the flow. Returns false if the tag was lost.
#[inline(always)]
pub fn lift(context: &TcContext) -> bool {
    let packet = context.skb.skb;
    // SAFETY: the context is the kernel's own, and no view of the packet is held.
    unsafe {
        let kind = (*packet).protocol as u16;
        if (kind != VLAN && kind != SERVICE_VLAN) || (*packet).vlan_present != 0 {
            return true;
        }
        let Ok(tag) = context.load::<u16>(NETWORK) else {
            return true;
        };
        bpf_skb_vlan_pop(packet) == 0 && bpf_skb_vlan_push(packet, kind, u16::from_be(tag)) == 0
    }
}
