//! Turns a received frame into packets that are ready for an egress queue.
//!
//! A veth hands over packets whose checksum the sender left to the device. Where the TCP or UDP
//! checksum field equals the pseudo-header's sum, the worker completes it, also inside IP in IP,
//! GRE, and VXLAN and Geneve on their usual ports. Any other value, right or wrong, is left alone.

use std::ops::Range;

use weir_core::packet::checksum::Partial;
use weir_core::packet::{ETHERNET_HEADER, Packet, Run, fragments};

#[allow(deprecated)]
pub use crate::released::dataplane::Transit;
use crate::sys::abi::{self, Routed};
use crate::sys::cpu;
use crate::sys::umem::{FRAME_CAPACITY, Frame, FreeFrames, Umem};

/// Where the XDP program leaves its decision, and the MTU of a packet to be fragmented.
const ROUTED: usize = ETHERNET_HEADER - 2;
const FRAGMENT_MTU: usize = ETHERNET_HEADER + 10;

/// Ethernet, IPv4 and TCP, with no tag and no options.
const PLAIN_HEADERS: usize = ETHERNET_HEADER + 20 + 20;

/// Any free buffer has room for a fragment of this size, wherever its last frame started.
const LARGEST_FRAGMENT: usize = FRAME_CAPACITY - 64;
const LARGEST_FRAME: usize = ETHERNET_HEADER + u16::MAX as usize;

const _: () = assert!(abi::SMALLEST_SEGMENT as usize == Run::SMALLEST_SEGMENT);

/// Takes out the segment size that the tc program has left in a super-packet, or gives 0.
///
/// Only for frames from an outer end, where every IP header is plain.
#[inline]
pub(super) fn take_segment_size(frame: &mut [u8]) -> u16 {
    const TCP: u8 = 6;
    let transport = match frame.get(ETHERNET_HEADER..ETHERNET_HEADER + 10) {
        Some([0x45, .., TCP]) => ETHERNET_HEADER + 20,
        Some([0x60..=0x6f, .., TCP, _, _, _]) => ETHERNET_HEADER + 40,
        _ => return 0,
    };
    let field = frame.get_mut(transport + abi::URGENT_POINTER..);
    let field = field.and_then(|rest| rest.first_chunk_mut());
    field.map_or(0, |field| u16::from_be_bytes(std::mem::take(field)))
}

/// Reads the XDP program's decision, and puts back the EtherType that it stood in for.
#[inline]
pub fn take_route(frame: &mut [u8]) -> Option<Routed> {
    let field = frame.get_mut(ROUTED..)?.first_chunk_mut()?;
    let routed = Routed::from_bytes(*field);
    *field = routed.ether_type();
    Some(routed)
}

/// Completes a partial checksum if there is one, and returns the size to charge.
#[inline(always)]
pub fn prepare(frame: &mut Frame, umem: &Umem) -> u32 {
    // Both arms do the same. The first is compiled knowing where the headers lie.
    match umem.bytes(frame).first_chunk::<PLAIN_HEADERS>() {
        Some(headers) if frame.is_single() && is_plain_ipv4(headers) => prepare_any(frame, umem),
        _ => prepare_unusual(frame, umem),
    }
}

#[inline(always)]
fn is_plain_ipv4(headers: &[u8; PLAIN_HEADERS]) -> bool {
    let ether_type = u16::from_be_bytes([headers[ROUTED], headers[ROUTED + 1]]);
    ether_type == 0x0800 && headers[ETHERNET_HEADER] == 0x45
}

#[inline(never)]
fn prepare_unusual(frame: &mut Frame, umem: &Umem) -> u32 {
    prepare_any(frame, umem)
}

#[inline(always)]
fn prepare_any(frame: &mut Frame, umem: &Umem) -> u32 {
    let length = umem.length(frame);
    let headers = umem.bytes(frame);
    let Some(packet) = Packet::parse(headers) else {
        return length.saturating_sub(ETHERNET_HEADER) as u32;
    };
    if let Some(partial) = packet.partial_checksum(headers)
        && partial.covers.end <= length
    {
        complete(partial, frame, umem);
    }
    packet.size(length) as u32
}

#[inline(never)]
fn complete(partial: Partial, frame: &mut Frame, umem: &Umem) {
    let sum = match umem.bytes(frame).get(partial.covers.clone()) {
        Some(covered) => cpu::checksum_sum(covered),
        None => sum_of_parts(umem.buffers(frame), partial.covers.clone()),
    };
    partial.complete(umem.bytes_mut(frame), sum);
}

/// The checksum's sum over `range` of the bytes that `buffers` make up together.
#[cold]
fn sum_of_parts<'a>(buffers: impl Iterator<Item = &'a [u8]>, range: Range<usize>) -> u64 {
    let (mut offset, mut total) = (0, 0);
    for buffer in buffers {
        let within = |at: usize| at.saturating_sub(offset).min(buffer.len());
        let (start, end) = (within(range.start), within(range.end));
        let sum = cpu::checksum_sum(&buffer[start..end]);
        // A part that starts on an odd byte has its halves swapped: the same as times 256.
        total += sum << (8 * ((offset + start + range.start) % 2));
        offset += buffer.len();
    }
    total
}

/// Splits IPv4 packets that are too big for their next link.
pub(super) struct Fragmenter {
    whole: Vec<u8>,
    /// The fragments of the latest packet.
    pub parts: Vec<Frame>,
}

impl Fragmenter {
    pub fn new() -> Self {
        Self {
            whole: Vec::with_capacity(LARGEST_FRAME),
            // A fragment carries at least eight bytes.
            parts: Vec::with_capacity(LARGEST_FRAME / 8),
        }
    }

    /// Frees `frame` and leaves its fragments in `parts`, last first. Returns false, with no
    /// parts, if it is malformed or there are too few free buffers.
    #[cold]
    pub fn split(&mut self, frame: Frame, umem: &Umem, free: &mut FreeFrames) -> bool {
        self.whole.clear();
        self.whole
            .extend(umem.buffers(&frame).flatten().take(LARGEST_FRAME));
        free.push(frame, umem);
        let Some(&[high, low]) = self.whole.get(FRAGMENT_MTU..FRAGMENT_MTU + 2) else {
            return false;
        };
        let mtu = usize::from(u16::from_be_bytes([high, low])).min(LARGEST_FRAGMENT);
        let split = || fragments(&self.whole, mtu).into_iter().flatten();
        if split().count() > free.count() {
            return false;
        }
        for (fragment, mut part) in split().zip(std::iter::from_fn(|| free.pop())) {
            umem.resize(&mut part, fragment.frame_length());
            fragment.write(umem.bytes_mut(&mut part));
            self.parts.push(part);
        }
        self.parts.reverse();
        !self.parts.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_over_buffers_does_not_depend_on_where_they_are_cut() {
        // RFC 1071, section 3: these eight bytes sum to ddf2.
        let frame = [9, 9, 0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7, 9];
        for size in 1..frame.len() {
            let sum = sum_of_parts(frame.chunks(size), 2..10) % 0xffff;
            assert_eq!(
                (sum as u16).to_ne_bytes(),
                [0xdd, 0xf2],
                "buffers of {size}"
            );
        }
    }
}
