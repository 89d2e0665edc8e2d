//! Joins the segments of a super-packet again, as far as they leave a port together.
//!
//! The stages know only of wire packets: each segment is queued, judged and timed by itself. So
//! this comes after them, in the caller's [`Sink`](super::Sink).

use super::shaper::{FOR_SUPER_PACKETS, Framing};
use crate::units::{Nanos, Rate};

/// Flows that share an entry of the table only get smaller packets.
const FLOWS: usize = 256;

/// How much a link may be sent as one packet.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    bytes: u32,
    framing: Framing,
    /// What the link spends on a packet of full size.
    full_size: u32,
}

impl Allowance {
    /// `rate` is zero on an unshaped port.
    pub(super) fn new(rate: Rate, lead: Nanos, framing: Framing, full_size: u32) -> Self {
        let bytes = match rate.0 {
            0 => u32::MAX,
            _ => {
                let bunch = rate.bytes_in(lead).0 + u64::from(full_size);
                let bytes = bunch.max(rate.bytes_in(FOR_SUPER_PACKETS).0);
                bytes.try_into().unwrap_or(u32::MAX)
            }
        };
        Self {
            bytes,
            framing,
            full_size,
        }
    }

    /// The same in whole packets, up to about what one super-packet holds.
    pub(super) fn turn(self) -> u32 {
        (self.bytes.min(1 << 16) / self.full_size.max(1)).max(1) * self.full_size
    }
}

/// Where a segment belongs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The caller's number for its super-packet.
    pub run: u32,
    /// A hash of its flow.
    pub flow: u32,
    /// How many segments come before it in its super-packet.
    pub index: u32,
}

impl Place {
    /// The place of segment `index` of a `run`.
    #[inline]
    pub fn new(run: u32, flow: u32, index: u32) -> Self {
        Self { run, flow, index }
    }
}

#[derive(Debug)]
struct Outgoing<F> {
    first: F,
    segments: u32,
    /// The segment that may join it.
    next: Option<Place>,
    /// What the link spends on it.
    charge: u32,
}

/// The packets that are about to be sent, in order.
///
/// Flow queueing deals out one segment of each flow in turn. So a segment may join an earlier
/// packet than the last, if that is the latest of its flow.
#[derive(Debug)]
pub struct Gatherer<F> {
    packets: Vec<Outgoing<F>>,
    /// By flow, where its latest packet is. A stale entry does no harm, as `next` must match too.
    latest: [u32; FLOWS],
    allowance: Allowance,
}

impl<F> Gatherer<F> {
    /// It allocates here, and never again while it is given no more than [`Gatherer::room`].
    pub fn new(packets: usize, allowance: Allowance) -> Self {
        Self {
            packets: Vec::with_capacity(packets),
            latest: [0; FLOWS],
            allowance,
        }
    }

    /// Follows a change of rate. See [`Egress::allowance`](super::Egress::allowance).
    #[inline]
    pub fn allow(&mut self, allowance: Allowance) {
        self.allowance = allowance;
    }

    /// How many more frames it takes, if none joins another.
    #[inline]
    pub fn room(&self) -> usize {
        self.packets.capacity() - self.packets.len()
    }

    /// Whether nothing waits to be sent.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    /// Adds a frame that is no part of a super-packet.
    #[inline]
    pub fn push(&mut self, frame: F) {
        self.packets.push(Outgoing {
            first: frame,
            segments: 1,
            next: None,
            charge: 0,
        });
    }

    /// Adds a segment of `size` IP bytes. Gives its handle back if it has joined an earlier one.
    #[inline]
    pub fn push_segment(&mut self, frame: F, place: Place, size: u32) -> Option<F> {
        let charge = self.allowance.framing.charge(size);
        let next = Some(Place::new(place.run, place.flow, place.index + 1));
        let latest = &mut self.latest[place.flow as usize % FLOWS];
        if let Some(packet) = self.packets.get_mut(*latest as usize)
            && packet.next == Some(place)
            && packet.charge + charge <= self.allowance.bytes
        {
            packet.segments += 1;
            packet.charge += charge;
            packet.next = next;
            return Some(frame);
        }
        *latest = self.packets.len() as u32;
        self.packets.push(Outgoing {
            first: frame,
            segments: 1,
            next,
            charge,
        });
        None
    }

    /// Each packet: its first frame, and how many segments it has.
    #[inline]
    pub fn packets(&self) -> impl Iterator<Item = (&F, u32)> {
        (self.packets.iter()).map(|packet| (&packet.first, packet.segments))
    }

    /// Gives them up.
    #[inline]
    pub fn drain(&mut self) -> impl Iterator<Item = (F, u32)> {
        (self.packets.drain(..)).map(|packet| (packet.first, packet.segments))
    }
}
