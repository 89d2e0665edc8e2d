//! Remembers each flow's next hop, which spares most frames the kernel's route lookup.
//!
//! An answer holds for one tick of the kernel's clock, from 1 to 10 ms. A change need not wait for
//! that: the kernel announces it to a netlink socket before `ip` returns, and [`on_change`] is that
//! socket's filter.

use aya_ebpf::helpers::generated::bpf_jiffies64;
use aya_ebpf::macros::{map, socket_filter};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::SkBuffContext;

use crate::abi::{Exception, Port};

const SLOT_BITS: u32 = 10;
/// The kernel announces some changes just before it makes them, so the pause outlasts this tick.
const PAUSE_TICKS: u64 = 2;

/// Where a packet goes.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct NextHop {
    /// The destination and then the source MAC address, as they lie in a frame.
    pub macs: [u32; 3],
    /// The egress port's index.
    pub port: u16,
    /// The longest packet that is known to fit the way.
    pub fits: u16,
}

#[repr(C)]
struct Entry {
    /// The tick, the ingress port, the family and the protocol.
    head: u64,
    selectors: u64,
    addresses: [u64; 4],
    hop: NextHop,
}

#[map]
static RECENT: PerCpuArray<Entry> = PerCpuArray::with_max_entries(1 << SLOT_BITS, 0);

/// Until this tick nothing is remembered or recalled.
#[map]
static PAUSED_UNTIL: Array<u64> = Array::with_max_entries(1, 0);

/// Runs for each announcement of a change to links, addresses, routes, rules or neighbours.
#[socket_filter]
fn on_change(_: SkBuffContext) -> i64 {
    if let Some(until) = PAUSED_UNTIL.get_ptr_mut(0) {
        // SAFETY: the helper takes no argument, and an array's entries live as long as the program.
        unsafe { until.write_volatile(bpf_jiffies64() + PAUSE_TICKS) };
    }
    // Nobody reads the socket, so it keeps nothing.
    0
}

/// All that a route can depend on, with the addresses in `WORDS` words.
pub struct Question<const WORDS: usize> {
    pub protocol: u8,
    pub ports: [u16; 2],
    /// The TOS byte, or IPv6's flow information.
    pub class: u32,
    pub addresses: [u64; WORDS],
}

/// The place of one question's answer.
pub struct Place<const WORDS: usize> {
    entry: &'static mut Entry,
    head: u64,
    selectors: u64,
    addresses: [u64; WORDS],
    /// While a change is under way. An `Option` of all this would leave registers unset, which the
    /// compiler may then store, and the verifier refuses that.
    is_paused: bool,
}

impl<const WORDS: usize> Place<WORDS> {
    #[inline(always)]
    pub fn of(ingress: &Port, question: Question<WORDS>) -> Result<Self, Exception> {
        // SAFETY: the helper takes no argument.
        let tick = unsafe { bpf_jiffies64() };
        let is_paused = tick < *PAUSED_UNTIL.get(0).ok_or(Exception::Unusual)?;
        let [source, destination] = question.ports.map(u64::from);
        let selectors = u64::from(question.class) << 32 | source << 16 | destination;
        let kind = u64::from(ingress.index) << 16 | (WORDS as u64) << 8;
        let kind = kind | u64::from(question.protocol);
        // Fibonacci hashing: the top bits of the product depend on all the others.
        let mix = |hash: u64, word: &u64| (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = question.addresses.iter().fold(mix(kind, &selectors), mix);
        let entry = RECENT.get_ptr_mut((hash >> (u64::BITS - SLOT_BITS)) as u32);
        let entry = entry.ok_or(Exception::Unusual)?;
        Ok(Self {
            // SAFETY: the entry is this CPU's own, and XDP is not preempted by itself.
            entry: unsafe { &mut *entry },
            head: tick << 24 | kind,
            selectors,
            addresses: question.addresses,
            is_paused,
        })
    }

    /// The answer of this tick, if it covers a packet of `length` bytes.
    #[inline(always)]
    pub fn recall(&self, length: u16) -> Option<NextHop> {
        let entry = &*self.entry;
        let mut differences = (entry.head ^ self.head) | (entry.selectors ^ self.selectors);
        for word in 0..WORDS {
            differences |= entry.addresses[word] ^ self.addresses[word];
        }
        (differences == 0 && !self.is_paused && length <= entry.hop.fits).then_some(entry.hop)
    }

    #[inline(always)]
    pub fn remember(self, hop: NextHop) {
        if self.is_paused {
            return;
        }
        (self.entry.head, self.entry.selectors) = (self.head, self.selectors);
        for word in 0..WORDS {
            self.entry.addresses[word] = self.addresses[word];
        }
        self.entry.hop = hop;
    }
}
