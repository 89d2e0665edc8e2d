//! Counts the frames that go to the kernel, and rations those that it would forward past the queue.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};

use crate::abi::{EXCEPTION_SLOTS, Exception, Port};

const SECOND: u64 = 1_000_000_000;

#[map]
static EXCEPTIONS: PerCpuArray<u64> = PerCpuArray::with_max_entries(EXCEPTION_SLOTS, 0);

/// Until when each allowance is spent. A race between CPUs lets a frame more through, no worse.
#[map]
static SPENT: Array<u64> = Array::with_max_entries(EXCEPTION_SLOTS, 0);

/// The action for a frame that weir does not forward.
#[inline(always)]
pub fn pass(port: &Port, exception: Exception) -> u32 {
    let allowed = match exception {
        // A large network must be able to resolve its hosts quickly after a start.
        Exception::NoNeighbour => within_allowance(port, exception, SECOND / 1000),
        Exception::Unusual | Exception::LocalSource | Exception::Merged => {
            within_allowance(port, exception, SECOND / 20)
        }
        _ => true,
    };
    let (counted, action) = match allowed {
        true => (exception, XDP_PASS),
        false => (Exception::OverAllowance, XDP_DROP),
    };
    if let Some(count) = EXCEPTIONS.get_ptr_mut(counted.slot(port.index)) {
        // SAFETY: the entry is this CPU's own, and XDP is not preempted by itself.
        unsafe { *count += 1 };
    }
    action
}

/// One frame every `spacing` nanoseconds, with a second's worth in hand.
#[inline(always)]
fn within_allowance(port: &Port, exception: Exception, spacing: u64) -> bool {
    let Some(spent) = SPENT.get_ptr_mut(exception.slot(port.index)) else {
        return false;
    };
    // SAFETY: the helper takes no argument, and an array's entries live as long as the program.
    unsafe {
        let now = bpf_ktime_get_ns();
        let until = spent.read_volatile().max(now) + spacing;
        let allowed = until <= now + SECOND;
        if allowed {
            spent.write_volatile(until);
        }
        allowed
    }
}
