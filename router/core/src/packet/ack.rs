//! Pure TCP acknowledgements, and when a later one says all that an earlier one did.

use super::ecn::Codepoint;
use super::flow::Flow;
use super::parse::{Packet, Segment, Version, array};

const END: u8 = 0;
const NOP: u8 = 1;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// URG, PSH, RST, SYN and FIN.
const EVENTS: u8 = 0x2f;
/// As many as fit in a header.
const MOST_BLOCKS: usize = 4;

/// What a segment says that has no data, no congestion mark, and no option but SACK and timestamps.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ack {
    /// What two must have in common.
    alike: Alike,
    number: u32,
    /// The edges of its SACK blocks, counted from `number`. Those not in use are empty.
    blocks: [(i32, i32); MOST_BLOCKS],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Alike {
    flow: Flow,
    sequence: u32,
    /// All twelve bits, since accurate ECN counts in three of them.
    flags: [u8; 2],
    codepoint: Codepoint,
}

impl Ack {
    /// The IP bytes of the longest: IPv6, and TCP with all the options that fit.
    pub const LONGEST: u32 = 40 + 60;

    pub fn parse(frame: &[u8]) -> Option<Self> {
        let packet = Packet::parse(frame)?;
        let segment = packet.tcp(frame)?;
        let [offset, flags] = *array(frame, packet.transport + 12)?;
        let codepoint = packet.codepoint(frame);
        let bare_header = match packet.version {
            Version::V4 => 20,
            Version::V6 => 40,
        };
        let is_pure = segment.payload == 0 && flags & (EVENTS | Segment::ACK) == Segment::ACK;
        if !is_pure
            || codepoint == Codepoint::Ce
            || packet.transport - packet.network != bare_header
        {
            return None;
        }
        let number = segment.acknowledgement;
        Some(Self {
            alike: Alike {
                flow: packet.flow(frame),
                sequence: segment.sequence,
                flags: [offset & 0x0f, flags],
                codepoint,
            },
            number,
            blocks: blocks(frame.get(packet.transport + 20..packet.end)?, number)?,
        })
    }

    /// Whether the sender would learn nothing from `earlier` that it does not learn from this.
    ///
    /// A plain duplicate is news, since senders count those. So is a block that reports a segment
    /// as received twice (RFC 2883), which is sent only once.
    pub fn supersedes(&self, earlier: &Self) -> bool {
        let advance = self.number.wrapping_sub(earlier.number).cast_signed();
        self.alike == earlier.alike
            && !earlier.reports_a_duplicate()
            && self.covers(earlier)
            && (advance > 0 || advance == 0 && earlier.has_blocks() && !earlier.covers(self))
    }

    /// Whether a SACK block has the data that ends before this sequence number.
    pub fn selects(&self, end: u32) -> bool {
        let end = end.wrapping_sub(self.number).cast_signed();
        (self.blocks.iter()).any(|&(from, to)| from < end && end <= to)
    }

    fn has_blocks(&self) -> bool {
        self.blocks[0] != (0, 0)
    }

    fn reports_a_duplicate(&self) -> bool {
        let [(from, to), (outer_from, outer_to), ..] = self.blocks;
        self.has_blocks() && (from < 0 || outer_from <= from && to <= outer_to)
    }

    /// Whether it acknowledges all that is in the blocks of `other`.
    fn covers(&self, other: &Self) -> bool {
        let shift = other.number.wrapping_sub(self.number).cast_signed();
        other.blocks.iter().all(|&(from, to)| {
            let (from, to) = (from.wrapping_add(shift), to.wrapping_add(shift));
            let is_within = |&(start, end): &(i32, i32)| start <= from && to <= end;
            from == to || to <= 0 || self.blocks.iter().any(is_within)
        })
    }
}

/// `None` for options that are malformed, or not known to be superseded by later ones.
fn blocks(mut options: &[u8], number: u32) -> Option<[(i32, i32); MOST_BLOCKS]> {
    let mut blocks = [(0, 0); MOST_BLOCKS];
    let mut unused = blocks.iter_mut();
    loop {
        let length = match *options {
            [] | [END, ..] => return Some(blocks),
            [NOP, ..] => 1,
            [TIMESTAMPS, 10, ..] => 10,
            [SACK, length, ..] if length % 8 == 2 => {
                let (edges, _) = options.get(2..length.into())?.as_chunks();
                let edge = |bytes| u32::from_be_bytes(bytes).wrapping_sub(number).cast_signed();
                for &[from, to] in edges.as_chunks().0 {
                    *unused.next()? = (edge(from), edge(to));
                }
                length.into()
            }
            _ => return None,
        };
        options = options.get(length..)?;
    }
}
