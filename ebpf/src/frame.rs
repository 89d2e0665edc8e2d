//! Bounds-checked access to the frame, and its Ethernet header.

use aya_ebpf::helpers::generated::{bpf_xdp_adjust_head, bpf_xdp_get_buff_len};
use aya_ebpf::programs::XdpContext;

use crate::abi::Exception;

pub const IPV4: u16 = 0x0800_u16.to_be();
pub const IPV6: u16 = 0x86dd_u16.to_be();
pub const VLAN: u16 = 0x8100_u16.to_be();
pub const SERVICE_VLAN: u16 = 0x88a8_u16.to_be();
pub const VLAN_ID: u16 = 0x0fff_u16.to_be();

/// Where the IP header starts.
pub const NETWORK: usize = size_of::<Ethernet>();

/// Addresses are in 16-bit words: a copy of bytes would be a call to a byte loop.
#[repr(C)]
pub struct Ethernet {
    pub destination: [u16; 3],
    pub source: [u16; 3],
    pub ether_type: u16,
}

#[inline(always)]
pub fn words(mac: &[u8]) -> [u16; 3] {
    let word = |at: usize| u16::from_ne_bytes([mac[at], mac[at + 1]]);
    [word(0), word(2), word(4)]
}

impl Ethernet {
    #[inline(always)]
    pub fn is_for(&self, mac: &[u8; 8]) -> bool {
        let ([a, b, c], [x, y, z]) = (self.destination, words(mac));
        (a ^ x) | (b ^ y) | (c ^ z) == 0
    }

    /// Writes both addresses, the destination first.
    #[inline(always)]
    pub fn address(&mut self, macs: [u32; 3]) {
        let [[a, b], [c, x], [y, z]] = macs.map(|pair| {
            let [a, b, c, d] = pair.to_ne_bytes();
            [u16::from_ne_bytes([a, b]), u16::from_ne_bytes([c, d])]
        });
        (self.destination, self.source) = ([a, b, c], [x, y, z]);
    }
}

/// The `T` at `offset`, if the frame is long enough. `T` must be made of integers alone.
#[inline(always)]
pub fn at<T>(context: &XdpContext, offset: usize) -> Option<&'static mut T> {
    let start = context.data() + offset;
    // SAFETY: the bytes lie inside the frame, and callers hold views of different headers only.
    // The verifier refuses the program if a view is used after the frame has moved.
    (start + size_of::<T>() <= context.data_end()).then(|| unsafe { &mut *(start as *mut T) })
}

/// The frame's length, over all its buffers.
#[inline(always)]
pub fn length(context: &XdpContext) -> u32 {
    // SAFETY: the context is the kernel's own.
    unsafe { bpf_xdp_get_buff_len(context.ctx) as u32 }
}

/// The source and destination ports at `offset`, which policy and multipath routes may look at.
#[inline(always)]
pub fn ports(context: &XdpContext, protocol: u8, offset: usize) -> [u16; 2] {
    match protocol {
        6 | 17 | 132 => at(context, offset).map_or([0; 2], |ports| *ports),
        _ => [0; 2],
    }
}

/// Removes tags of VLAN 0 and gives the EtherType behind them.
///
/// The kernel forwards such frames as if they had no tag, which would be a way round the queue.
#[inline(always)]
pub fn strip_priority_tags(context: &XdpContext) -> Result<u16, Exception> {
    for _ in 0..3 {
        let ethernet = at::<Ethernet>(context, 0).ok_or(Exception::NotIp)?;
        if ethernet.ether_type != VLAN && ethernet.ether_type != SERVICE_VLAN {
            return Ok(ethernet.ether_type);
        }
        let tagged = at::<[u16; 9]>(context, 0).ok_or(Exception::NotIp)?;
        if tagged[7] & VLAN_ID != 0 {
            return Err(Exception::NotIp);
        }
        for word in (0..6).rev() {
            tagged[word + 2] = tagged[word];
        }
        // SAFETY: the context is the kernel's own, and no view of the frame is used again.
        if unsafe { bpf_xdp_adjust_head(context.ctx, 4) } != 0 {
            break;
        }
    }
    Err(Exception::Unusual)
}
