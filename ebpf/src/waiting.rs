//! Notices that frames wait for a worker that does not come, as when the router is stopped.
//!
//! A program notes the time as it hands a frame over, and a worker wipes that note on every pass.
//!
//! Once a note is 0.4 s old, they leave frames to the kernel. A worker that finds this, or that has
//! been away as long, drops all that it holds, since newer packets have overtaken it. A driver with
//! no buffers runs no program, so in zero-copy the program drops frames while 128 buffers are left.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_ktime_get_ns};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use aya_ebpf::programs::XdpContext;

use crate::abi::{self, OVERDUE, PATIENCE_NS};
use crate::nap::Nap;

/// A cache line for each receive queue, since each may have a CPU of its own.
#[repr(C)]
struct Note {
    /// 0, the time of a frame that no worker has come for, or [`OVERDUE`].
    since: u64,
    /// The tick of the kernel's clock in which `since` was last found in order.
    checked: u64,
    nap: Nap,
    _rest: [u64; 3],
}

const _: () = assert!(size_of::<Note>() == abi::NOTE_SIZE);

#[map]
static WAITING: Array<Note> = Array::with_max_entries(abi::NOTE_SLOTS, BPF_F_MMAPABLE);

/// Takes note that a frame is about to wait in this queue. False if the worker is overdue.
#[inline(always)]
pub fn join(context: &XdpContext, lane: u32, queue: u32) -> bool {
    let Some(note) = WAITING.get_ptr_mut(abi::note_slot(lane, queue)) else {
        return true;
    };
    // SAFETY: an array's entries live as long as the program, and the helpers take no argument.
    unsafe {
        (*note).nap.note(context);
        // The tick costs a load, and the time a call.
        let tick = bpf_jiffies64();
        if (*note).checked == tick {
            return true;
        }
        let since = &raw mut (*note).since;
        match since.read_volatile() {
            0 => since.write_volatile(bpf_ktime_get_ns()),
            _ if has_run_out(since) => return false,
            _ => {}
        }
        (*note).checked = tick;
    }
    true
}

/// Whether the worker of a lane's only queue is overdue.
#[inline(always)]
pub fn is_overdue(lane: u32) -> bool {
    // SAFETY: an array's entries live as long as the program.
    (WAITING.get_ptr_mut(abi::note_slot(lane, 0))).is_some_and(|note| unsafe {
        (*note).checked != bpf_jiffies64() && has_run_out(&raw mut (*note).since)
    })
}

/// Leaves the verdict in `since`, which must be an entry's, so that the worker knows that its
/// frames have been overtaken.
#[inline(always)]
unsafe fn has_run_out(since: *mut u64) -> bool {
    // SAFETY: the caller vouches for the pointer, and the helper takes no argument.
    unsafe {
        match since.read_volatile() {
            0 => false,
            OVERDUE => true,
            time if bpf_ktime_get_ns() < time + PATIENCE_NS => false,
            _ => {
                since.write_volatile(OVERDUE);
                true
            }
        }
    }
}
