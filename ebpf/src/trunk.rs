//! A bridge on one port: a frame of one VLAN leaves in the other.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;

use crate::abi::{Exception, Port};
use crate::frame::{self, NETWORK, SERVICE_VLAN, VLAN, VLAN_ID};
use crate::{cut, exception, ports};

/// The two ids, in the network's byte order.
#[map]
static VLANS: Array<[u16; 2]> = Array::with_max_entries(1, 0);

#[xdp(frags)]
fn trunk(context: XdpContext) -> u32 {
    let Some(port) = ports::find(context.ingress_ifindex() as u32) else {
        return XDP_PASS;
    };
    cross(&context, port).unwrap_or_else(|exception| exception::pass(port, exception))
}

/// Every other frame is the kernel's, so the port can carry the machine's own traffic too.
#[inline(always)]
fn cross(context: &XdpContext, port: &Port) -> Result<u32, Exception> {
    let [kind, tag] = frame::at::<[u16; 2]>(context, NETWORK - 2).ok_or(Exception::NotIp)?;
    let &[one, other] = VLANS.get(0).ok_or(Exception::NotIp)?;
    let id = *tag & VLAN_ID;
    if (*kind != VLAN && *kind != SERVICE_VLAN) || (id != one && id != other) {
        return Err(Exception::Local);
    }
    cut::check(context, port, frame::length(context))?;
    // The kernel must see the tag as it came, if the frame is left to it.
    let action = ports::redirect(context, port)?;
    *tag ^= one ^ other;
    Ok(action)
}
