//! Asks the kernel's routing table, and addresses the frame to the next hop.
//!
//! The worker has to learn the egress port. Some kernels refuse XDP metadata, and ports may share a
//! MAC address, so the program writes the port's number over the EtherType and the worker puts the
//! EtherType back.
//!
//! Unusual packets take the queue too, or a sender could use them to pass the rate:
//!
//! - IPv4 options and IPv6 extension headers are carried unread. The router does not add itself to
//!   a record-route or timestamp option. Source routes are left to the kernel.
//! - A priority tag (VLAN 0) is removed, as the kernel would remove it.
//! - An IPv4 packet that is too big and may be fragmented is fragmented by the worker.

use aya_ebpf::bindings::{self, BPF_F_NO_PREALLOC};
use aya_ebpf::helpers::generated::bpf_fib_lookup;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use aya_ebpf::programs::XdpContext;

use crate::abi::{self, Exception, Port, Routed};
use crate::frame::{self, Ethernet};
use crate::ports;
use crate::recent::NextHop;

/// The router's own addresses, those of IPv4 in their mapped form.
#[map]
static ADDRESSES: HashMap<[u32; 4], u8> =
    HashMap::with_max_entries(abi::MAX_ADDRESSES, BPF_F_NO_PREALLOC);

#[inline(always)]
pub fn is_local(address: [u32; 4]) -> bool {
    ADDRESSES.get_ptr(address).is_some()
}

/// The kernel's `struct bpf_fib_lookup` without its unions.
#[repr(C)]
pub struct Lookup {
    pub family: u8,
    pub protocol: u8,
    pub ports: [u16; 2],
    /// The packet's length; after a lookup that finds it too big, the MTU.
    pub length: u16,
    /// The ingress interface; after a lookup, the egress interface.
    pub interface: u32,
    /// The TOS byte or the flow information, as it lies in memory.
    pub class: u32,
    pub source: [u32; 4],
    pub destination: [u32; 4],
    pub table: u32,
    /// After a lookup, the source and then the destination MAC address.
    pub macs: [[u16; 3]; 2],
}

const _: () = assert!(size_of::<Lookup>() == size_of::<bindings::bpf_fib_lookup>());

impl Lookup {
    /// Never read. A run of equal bytes would be compiled to `memset`, which is a byte loop here.
    pub const NO_MACS: [[u16; 3]; 2] = [[1; 3]; 2];

    /// Finds the next hop, by the same rules and tables as the kernel's own forwarding.
    #[inline(always)]
    pub fn run(&mut self, context: &XdpContext) -> Result<NextHop, Exception> {
        let fits = self.length;
        let size = size_of::<Self>() as i32;
        // SAFETY: the layout is the kernel's, and its size is checked above.
        let result =
            unsafe { bpf_fib_lookup(context.ctx.cast(), (&raw mut *self).cast(), size, 0) };
        let port = || ports::find(self.interface).ok_or(Exception::OtherInterface);
        match result as u32 {
            bindings::BPF_FIB_LKUP_RET_SUCCESS => {
                let [[a, b, c], [x, y, z]] = self.macs;
                let pair = |first: u16, second: u16| {
                    let ([a, b], [c, d]) = (first.to_ne_bytes(), second.to_ne_bytes());
                    u32::from_ne_bytes([a, b, c, d])
                };
                Ok(NextHop {
                    macs: [pair(x, y), pair(z, a), pair(b, c)],
                    port: port()?.index as u16,
                    fits,
                })
            }
            bindings::BPF_FIB_LKUP_RET_NO_NEIGH => port().and(Err(Exception::NoNeighbour)),
            bindings::BPF_FIB_LKUP_RET_FRAG_NEEDED => Err(Exception::TooBig),
            bindings::BPF_FIB_LKUP_RET_FWD_DISABLED => Err(Exception::ForwardingOff),
            bindings::BPF_FIB_LKUP_RET_UNSUPP_LWT => Err(Exception::OtherInterface),
            _ => Err(Exception::NoRoute),
        }
    }
}

/// Sends the frame to a worker. Nothing is changed unless that succeeds.
#[inline(always)]
pub fn hand_over(
    context: &XdpContext,
    ingress: &Port,
    hop: NextHop,
    routed: Routed,
) -> Result<u32, Exception> {
    let ethernet = frame::at::<Ethernet>(context, 0).ok_or(Exception::NotIp)?;
    let action = ports::redirect(context, ingress)?;
    ethernet.address(hop.macs);
    ethernet.ether_type = u16::from_ne_bytes(routed.to_bytes());
    Ok(action)
}

/// Why an IP packet that claims `length` bytes cannot be taken, if it cannot. Of a super-packet,
/// both lengths are those of its first segment.
#[inline(always)]
pub fn check_length(port: &Port, length: u32, frame_length: u32) -> Result<(), Exception> {
    if frame::NETWORK as u32 + length > frame_length {
        Err(Exception::BadHeader)
    } else if frame_length > port.max_frame {
        Err(Exception::Merged)
    } else {
        Ok(())
    }
}
