//! Tells the packets that none of a lane's classes could match. See `control/sieve.rs`.

use aya_ebpf::bindings::bpf_hdr_start_off::BPF_HDR_START_NET;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use aya_ebpf::maps::lpm_trie::{Key, LpmTrie};
use aya_ebpf::programs::TcContext;

use crate::abi::{self, Mesh, SieveKey};
use crate::frame::{IPV4, IPV6};
use crate::tc::load;

/// By lane: not 0 if it has a sieve.
#[map]
static SIEVED: Array<u32> = Array::with_max_entries(abi::MAX_PORTS, 0);

/// There is room for a lane's new holes beside its old ones.
#[map]
static HOLES: LpmTrie<SieveKey, u8> =
    LpmTrie::with_max_entries((abi::MAX_PORTS + 1) * abi::MOST_HOLES, 0);

/// Whatever is not plain IP is left to the worker to read.
#[inline(always)]
pub fn is_untouched(context: &TcContext, lane: u32) -> bool {
    SIEVED.get(lane).is_some_and(|&it| it != 0) && may_match(context, lane) == Some(false)
}

#[inline(always)]
fn may_match(context: &TcContext, lane: u32) -> Option<bool> {
    // SAFETY: the context is the kernel's own.
    let (is_ipv6, protocol, transport) = match unsafe { (*context.skb.skb).protocol } as u16 {
        IPV4 => {
            let [first, second, third] =
                load::<[u32; 3]>(context, BPF_HDR_START_NET, 0)?.map(u32::from_be);
            (first >> 24 == 0x45 && second & 0x3fff == 0).then_some((
                false,
                (third >> 16) as u8,
                20,
            ))?
        }
        IPV6 => {
            let next = load::<u8>(context, BPF_HDR_START_NET, 6)?;
            (!matches!(next, 0 | 43 | 44 | 60)).then_some((true, next, 40))?
        }
        _ => return None,
    };
    let of_end = |end: u8| {
        let address = match is_ipv6 {
            true => load(context, BPF_HDR_START_NET, 8 + 16 * u32::from(end))?,
            false => [
                load(context, BPF_HDR_START_NET, 12 + 4 * u32::from(end))?,
                0,
                0,
                0,
            ],
        };
        let port = match protocol {
            6 | 17 | 132 => u16::from_be(load(
                context,
                BPF_HDR_START_NET,
                transport + 2 * u32::from(end),
            )?),
            _ => 0,
        };
        let has = |mesh, is_ipv6, words| {
            let key = abi::sieve_key(lane, end, mesh, is_ipv6, words);
            HOLES.get(Key::new(160, key)).is_some()
        };
        let service = [abi::service(protocol, port).to_be(), 0, 0, 0];
        Some(
            has(Mesh::Address, is_ipv6, address)
                || has(Mesh::Service, false, service) && has(Mesh::Server, is_ipv6, address),
        )
    };
    Some(of_end(0)? || of_end(1)?)
}
