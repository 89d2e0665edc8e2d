//! What all the tc programs share.

use core::mem::MaybeUninit;

use aya_ebpf::helpers::generated::{bpf_redirect, bpf_skb_load_bytes_relative};
use aya_ebpf::programs::TcContext;

/// Leaves the packet to the user's own programs and filters.
pub const NEXT: i32 = -1;
pub const DROP: i32 = 2;

/// In `tc_index`, which nothing else reads on the way: the packet is going to the worker, or has
/// been there.
pub const TAKEN: u32 = 0x7e1a;
pub const RETURNED: u32 = 0x7e1b;

#[inline(always)]
pub fn send(context: &TcContext, stage: u32, interface: u32, flags: u64) -> i32 {
    // SAFETY: the context is the kernel's own.
    unsafe {
        (*context.skb.skb).tc_index = stage;
        bpf_redirect(interface, flags) as i32
    }
}

/// `T` must be made of integers alone.
#[inline(always)]
pub fn load<T>(context: &TcContext, start: u32, at: u32) -> Option<T> {
    let mut value = MaybeUninit::<T>::uninit();
    let (packet, size) = (context.skb.skb.cast(), size_of::<T>() as u32);
    // SAFETY: the helper fills the whole value, and any bytes make a `T`.
    unsafe {
        let failed =
            bpf_skb_load_bytes_relative(packet, at, value.as_mut_ptr().cast(), size, start);
        (failed == 0).then(|| value.assume_init())
    }
}
