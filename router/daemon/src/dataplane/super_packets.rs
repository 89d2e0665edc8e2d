//! The super-packets that a lane holds. Each stays in the buffers that it came in, and the queue has
//! a small handle for each of its segments.

use std::ops::Range;

use weir_core::egress::Place;
use weir_core::packet::Run;

use super::ingress;
use super::spill::Spilled;
use crate::sys::umem::{Frame, FreeFrames, Umem};

/// A wire packet in a lane's queue.
#[derive(Debug)]
pub enum Held {
    Frame(Frame),
    Segment(Segment),
    Spilled(Spilled),
}

/// One segment of a super-packet. It moves and is never copied, and ends in [`SuperPackets::release`].
#[derive(Debug)]
pub struct Segment {
    pub place: Place,
    /// In IP bytes.
    pub size: u32,
}

/// A super-packet, in its buffers.
pub struct SuperPacket {
    pub frame: Frame,
    pub run: Run,
}

struct Entry {
    packet: Option<SuperPacket>,
    /// How many of its segments still have a handle.
    handles: u32,
}

pub struct SuperPackets {
    entries: Vec<Entry>,
    vacant: Vec<u32>,
    /// For the headers of one segment.
    room: [u8; Run::LONGEST_HEADERS],
}

impl SuperPacket {
    /// The pieces of the buffers that hold the data of these segments.
    pub fn data<'a>(
        &'a self,
        segments: Range<u32>,
        umem: &'a Umem,
    ) -> impl Iterator<Item = &'a [u8]> {
        let Range { start, end } = self.run.data(segments);
        let mut next = 0;
        let pieces = umem.buffers(&self.frame).map_while(move |buffer| {
            let at = next;
            next += buffer.len();
            (at < end).then(|| &buffer[start.clamp(at, next) - at..end.min(next) - at])
        });
        pieces.filter(|piece| !piece.is_empty())
    }

    /// Copies one segment into a frame of its own, ready for the wire, if there are buffers.
    #[cold]
    pub fn cut(&self, index: u32, umem: &Umem, free: &mut FreeFrames) -> Option<Frame> {
        let (segment, mut room) = (index..index + 1, [0; Run::LONGEST_HEADERS]);
        let headers = &*(self.run).headers(umem.bytes(&self.frame), segment.clone(), &mut room);
        let length = headers.len() + self.run.data(segment.clone()).len();
        let pieces = std::iter::once(headers).chain(self.data(segment, umem));
        let mut frame = free.assemble(length, pieces, umem)?;
        ingress::prepare(&mut frame, umem);
        Some(frame)
    }
}

impl SuperPackets {
    /// With room for so many super-packets.
    pub fn new(capacity: usize) -> Self {
        Self {
            entries: Vec::with_capacity(capacity),
            vacant: Vec::with_capacity(capacity),
            room: [0; Run::LONGEST_HEADERS],
        }
    }

    pub fn has_room(&self) -> bool {
        !self.vacant.is_empty() || self.entries.len() < self.entries.capacity()
    }

    /// Keeps a super-packet, and gives a handle for each segment. There must be room.
    pub fn insert(
        &mut self,
        packet: SuperPacket,
        umem: &Umem,
    ) -> impl Iterator<Item = Segment> + use<> {
        let run = packet.run;
        let flow = run.packet().flow(umem.bytes(&packet.frame)).hash_with(0);
        let entry = Entry {
            packet: Some(packet),
            handles: run.count(),
        };
        let number = self.vacant.pop().unwrap_or(self.entries.len() as u32);
        match self.entries.get_mut(number as usize) {
            Some(vacant) => *vacant = entry,
            None => self.entries.push(entry),
        }
        (0..run.count()).map(move |index| Segment {
            place: Place::new(number, flow, index),
            size: run.size(index),
        })
    }

    pub fn of(&self, segment: &Segment) -> &SuperPacket {
        let packet = self.entries[segment.place.run as usize].packet.as_ref();
        packet.expect("a handle keeps its super-packet")
    }

    /// The headers that a segment has on the wire, but for its TCP checksum.
    pub fn headers(&mut self, segment: &Segment, umem: &Umem) -> &[u8] {
        let (index, mut room) = (segment.place.index, self.room);
        let SuperPacket { frame, run } = self.of(segment);
        let length = (run.headers(umem.bytes(frame), index..index + 1, &mut room)).len();
        self.room = room;
        &self.room[..length]
    }

    /// Ends a handle. Gives the super-packet's buffers if that was the last.
    #[inline]
    pub fn release(&mut self, segment: Segment) -> Option<Frame> {
        let entry = &mut self.entries[segment.place.run as usize];
        entry.handles -= 1;
        if entry.handles > 0 {
            return None;
        }
        self.vacant.push(segment.place.run);
        entry.packet.take().map(|packet| packet.frame)
    }
}
