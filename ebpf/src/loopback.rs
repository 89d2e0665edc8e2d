//! Leads chosen ports of a command's loopback across its link, by rewriting each packet.
//!
//! On the link, the loopback has two addresses: one as a client of the caller's, and one as a
//! server. So no state is kept, and a fragment with no ports is translated as its first was.

use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::bindings::{BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use aya_ebpf::helpers::generated::bpf_redirect;
use aya_ebpf::macros::{classifier, map};
use aya_ebpf::maps::{Array, HashMap};
use aya_ebpf::programs::TcContext;

use crate::abi::{Address, Loopback, MAX_RELAYED, Relayed};
use crate::frame::{IPV4, IPV6, NETWORK};
use crate::tc::{DROP, NEXT, load};

const TCP: u8 = 6;
const UDP: u8 = 17;
const SOURCE: usize = 0;
const DESTINATION: usize = 1;

/// For IPv4 and IPv6.
#[map]
static LOOPBACK: Array<Loopback> = Array::with_max_entries(2, 0);

/// By port and [`Relayed`], the port that takes its place. All are in the network's order.
#[map]
static RELAYED: HashMap<[u16; 2], u16> = HashMap::with_max_entries(2 * MAX_RELAYED, 0);

/// On the loopback's way out, and on the link's.
#[classifier]
fn leaving_loopback(context: TcContext) -> i32 {
    // SAFETY: the context is the kernel's own.
    match unsafe { (*context.skb.skb).protocol } as u16 {
        IPV4 => Packet::<1>::read(&context).and_then(|it| it.leave()),
        IPV6 => Packet::<4>::read(&context).and_then(|it| it.leave()),
        _ => None,
    }
    .unwrap_or(NEXT)
}

/// On the link's way in.
#[classifier]
fn entering_loopback(context: TcContext) -> i32 {
    // SAFETY: the context is the kernel's own.
    match unsafe { (*context.skb.skb).protocol } as u16 {
        IPV4 => Packet::<1>::read(&context).and_then(|it| it.enter()),
        IPV6 => Packet::<4>::read(&context).and_then(|it| it.enter()),
        _ => None,
    }
    .unwrap_or(NEXT)
}

/// TCP or UDP, with addresses of so many words.
struct Packet<'a, const WORDS: usize> {
    context: &'a TcContext,
    plan: &'static Loopback,
    addresses: [[u32; WORDS]; 2],
    protocol: u8,
    /// From the start of the IP header. A later fragment has none.
    transport: Option<u32>,
}

impl<'a, const WORDS: usize> Packet<'a, WORDS> {
    const ADDRESSES: usize = if WORDS == 1 { 12 } else { 8 };

    #[inline(always)]
    fn read(context: &'a TcContext) -> Option<Self> {
        const FRAGMENT: u8 = 44;
        let byte = |at| load::<u8>(context, BPF_HDR_START_NET, at);
        let pair = |at| load(context, BPF_HDR_START_NET, at).map(u16::from_be);
        let (protocol, offset, transport) = match WORDS {
            1 => (byte(9)?, pair(6)? & 0x1fff, 4 * u32::from(byte(0)? & 15)),
            _ if byte(6)? == FRAGMENT => (byte(40)?, pair(42)? >> 3, 48),
            _ => (byte(6)?, 0, 40),
        };
        if protocol != TCP && protocol != UDP {
            return None;
        }
        Some(Self {
            context,
            plan: LOOPBACK.get(u32::from(WORDS != 1))?,
            addresses: load(context, BPF_HDR_START_NET, Self::ADDRESSES as u32)?,
            protocol,
            transport: (offset == 0).then_some(transport),
        })
    }

    #[inline(always)]
    fn leave(&self) -> Option<i32> {
        let plan = self.plan;
        if !self.has(SOURCE, &plan.own) {
            return None;
        }
        if !self.has(DESTINATION, &plan.own) {
            return Some(self.translate(SOURCE, &plan.server).map_or(DROP, |()| NEXT));
        }
        // Only the routes to those ports are narrow enough to make fragments.
        self.map_port(DESTINATION, Relayed::Outward)?;
        let done = self.translate(SOURCE, &plan.client).is_some()
            && self.translate(DESTINATION, &plan.caller).is_some()
            && self.context.store(0, &plan.mac, 0).is_ok();
        Some(if done {
            // SAFETY: it takes only numbers.
            unsafe { bpf_redirect(plan.link, 0) as i32 }
        } else {
            DROP
        })
    }

    #[inline(always)]
    fn enter(&self) -> Option<i32> {
        const LOOPBACK_INDEX: u32 = 1;
        let plan = self.plan;
        let admitted = if self.has(DESTINATION, &plan.client) {
            (self.map_port(SOURCE, Relayed::Inward))
                .and_then(|()| self.translate(SOURCE, &plan.own))
        } else if self.has(DESTINATION, &plan.server) {
            self.map_port(DESTINATION, Relayed::Exposed)
        } else {
            return None;
        };
        let done = admitted.is_some()
            && self.translate(DESTINATION, &plan.own).is_some()
            && self.context.store(0, &[0_u8; 6], 0).is_ok();
        // SAFETY: it takes only numbers.
        let deliver = || unsafe { bpf_redirect(LOOPBACK_INDEX, BPF_F_INGRESS.into()) as i32 };
        Some(if done { deliver() } else { DROP })
    }

    #[inline(always)]
    fn has(&self, end: usize, address: &Address) -> bool {
        let differences = (0..WORDS).map(|word| self.addresses[end][word] ^ address[word]);
        differences.fold(0, |all, it| all | it) == 0
    }

    /// None if the port is not relayed.
    #[inline(always)]
    fn map_port(&self, end: usize, way: Relayed) -> Option<()> {
        let Some(transport) = self.transport else {
            return Some(());
        };
        let at = transport + 2 * end as u32;
        let old: u16 = load(self.context, BPF_HDR_START_NET, at)?;
        // SAFETY: no entry is ever replaced.
        let new = *unsafe { RELAYED.get([old, way as u16]) }?;
        self.mend_checksum(old.into(), new.into(), 2)?;
        self.context.store(NETWORK + at as usize, &new, 0).ok()
    }

    #[inline(always)]
    fn translate(&self, end: usize, address: &Address) -> Option<()> {
        for (word, (old, new)) in self.addresses[end].into_iter().zip(*address).enumerate() {
            self.mend_checksum(old.into(), new.into(), 4 | BPF_F_PSEUDO_HDR)?;
            if WORDS == 1 {
                (self
                    .context
                    .l3_csum_replace(NETWORK + 10, old.into(), new.into(), 4))
                .ok()?;
            }
            let at = NETWORK + Self::ADDRESSES + 4 * (WORDS * end + word);
            self.context.store(at, &new, 0).ok()?;
        }
        Some(())
    }

    #[inline(always)]
    fn mend_checksum(&self, old: u64, new: u64, flags: u32) -> Option<()> {
        let Some(transport) = self.transport else {
            return Some(());
        };
        let (field, flags) = match self.protocol {
            TCP => (16, flags),
            _ => (6, flags | BPF_F_MARK_MANGLED_0),
        };
        let at = NETWORK + transport as usize + field;
        self.context
            .l4_csum_replace(at, old, new, flags.into())
            .ok()
    }
}
