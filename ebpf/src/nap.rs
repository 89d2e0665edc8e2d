//! Watches the frames that come while a worker naps, deaf to its sockets.

use aya_ebpf::bindings::BPF_RB_FORCE_WAKEUP;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use aya_ebpf::programs::XdpContext;

use crate::frame::{self, IPV4, IPV6, NETWORK, SERVICE_VLAN, VLAN};

const FLOW_BITS: u32 = 10;
/// A flow is sparse under 250 kbit/s: its packet comes after 32 µs of quiet for each byte.
const QUIET_BITS: u32 = 15;
const BUFFER: u64 = 2048;

/// The worker waits on it. aya makes it a page.
#[map]
static BELL: RingBuf = RingBuf::with_byte_size(4096, 0);

/// By a flow's hash: the whole hash, and when it was last seen, in units of that quiet.
#[map]
static SEEN: Array<[u32; 2]> = Array::with_max_entries(1 << FLOW_BITS, 0);

/// Part of a receive queue's note. See `sys/waiting.rs`.
#[repr(C)]
pub struct Nap {
    /// How many more buffers may come before the worker is woken. 0 while it is awake.
    room: u64,
    /// When the first frame came, or 0, and the last.
    first: u64,
    last: u64,
}

impl Nap {
    #[inline(always)]
    pub fn note(&mut self, context: &XdpContext) {
        if self.room == 0 {
            return;
        }
        // SAFETY: the helper takes no argument.
        let now = unsafe { bpf_ktime_get_ns() };
        self.last = now;
        if self.first == 0 {
            self.first = now;
        }
        let length = frame::length(context);
        let buffers = u64::from(length) / BUFFER + 1;
        if buffers < self.room && is_sparse(context, length, now) != Some(true) {
            self.room -= buffers;
        } else {
            self.room = 0;
            // If it is full it has been rung.
            let _ = BELL.output::<u32>(0, BPF_RB_FORCE_WAKEUP.into());
        }
    }
}

/// Whether the frame is one that someone may be waiting for, from a flow that sends little.
#[inline(always)]
fn is_sparse(context: &XdpContext, length: u32, now: u64) -> Option<bool> {
    const TCP: u8 = 6;
    const ONLY_ACK: u8 = 0x10;
    /// TCP's flags, less those of ECN.
    const FLAGS: u8 = 0x3f;
    let (addresses, protocol, transport) = ip(context).unwrap_or((0, 0, 0));
    let [source, destination] = frame::ports(context, protocol, transport);
    let flow = addresses ^ (u32::from(source) << 16 | u32::from(destination));
    let flow = (flow ^ u32::from(protocol)).wrapping_mul(0x9e37_79b1);
    // SAFETY: an array's entries live as long as the program, and a race only misjudges a frame.
    let seen = unsafe { &mut *SEEN.get_ptr_mut(flow >> (32 - FLOW_BITS))? };
    let now = (now >> QUIET_BITS) as u32;
    let was_quiet = seen[0] != flow || now.wrapping_sub(seen[1]) >= length;
    // An acknowledgement, or a segment with more behind it.
    let can_wait =
        protocol == TCP && *frame::at::<u8>(context, transport + 13)? & FLAGS == ONLY_ACK;
    *seen = [flow, now];
    Some(was_quiet && !can_wait)
}

/// A hash of the addresses, the protocol, and where its header starts.
#[inline(always)]
fn ip(context: &XdpContext) -> Option<(u32, u8, usize)> {
    const PPPOE: u16 = 0x8864_u16.to_be();
    let mut network = NETWORK;
    let mut kind = *frame::at::<u16>(context, network - 2)?;
    for _ in 0..2 {
        if kind == VLAN || kind == SERVICE_VLAN {
            network += 4;
            kind = *frame::at::<u16>(context, network - 2)?;
        }
    }
    if kind == PPPOE {
        network += 8;
    } else if kind != IPV4 && kind != IPV6 {
        return None;
    }
    let pair = |first: u16, second: u16| u32::from(first) << 16 | u32::from(second);
    let words = frame::at::<[u16; 10]>(context, network)?;
    if words[0].to_ne_bytes()[0] >> 4 == 4 {
        let addresses = pair(words[6], words[7]).rotate_left(7) ^ pair(words[8], words[9]);
        return Some((addresses, words[4].to_ne_bytes()[1], network + 20));
    }
    let words = frame::at::<[u16; 20]>(context, network)?;
    let addresses = pair(words[10], words[11]).rotate_left(7) ^ pair(words[18], words[19]);
    Some((addresses, words[3].to_ne_bytes()[0], network + 40))
}
