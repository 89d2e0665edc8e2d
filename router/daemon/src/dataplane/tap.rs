//! Where the workers record each packet, while anyone reads a trace or a capture.

use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam::queue::ArrayQueue;
use weir_core::egress::{Event, Verdict};
use weir_core::packet::{Flow, Packet};
use weir_core::units::Nanos;

/// The most memory for the bytes of packets that wait for the control thread.
const CAPTURE_MEMORY: usize = 32 << 20;

/// What became of a packet.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fate {
    pub port: u8,
    pub time: Nanos,
    /// In IP bytes.
    pub size: u32,
    pub backlog: u32,
    pub delay: Nanos,
    /// `sent`, `marked`, or the reason for the drop.
    pub verdict: &'static str,
}

impl Fate {
    /// As a queue tells of it.
    pub fn of(port: u8, event: Event) -> Self {
        Self {
            port,
            time: event.time,
            size: event.size,
            backlog: event.backlog,
            delay: event.delay,
            verdict: match event.verdict {
                Verdict::Sent => "sent",
                Verdict::Marked => "marked",
                Verdict::Dropped(reason) => reason.into(),
            },
        }
    }

    /// A drop outside any queue.
    pub fn dropped(port: u8, time: Nanos, size: u32, reason: impl Into<&'static str>) -> Self {
        Self {
            port,
            time,
            size,
            verdict: reason.into(),
            ..Self::default()
        }
    }
}

/// One packet, as it left a queue or was dropped.
#[derive(Clone, Debug, Default)]
pub struct Traced {
    pub fate: Fate,
    pub flow: Option<Flow>,
    /// The frame's length, and while anyone captures its first bytes.
    pub length: u32,
    pub bytes: Vec<u8>,
    /// How many more packets met the same fate. Their bytes were not at hand.
    pub repeats: u64,
}

pub struct TraceQueue {
    /// Each with the place of its class, among those of its lane.
    records: ArrayQueue<(Traced, Option<u32>)>,
    /// The most bytes of a frame to keep, and empty buffers for them.
    snap_length: usize,
    buffers: ArrayQueue<Vec<u8>>,
    lost: AtomicU64,
    /// By lane, whether each class's packets are recorded. `None` records all.
    pub(crate) only: Option<Vec<Vec<bool>>>,
}

/// Whether a packet of this lane and class is among those chosen.
pub(crate) fn is_among(chosen: &[Vec<bool>], lane: u8, class: Option<u32>) -> bool {
    let both = chosen.get(usize::from(lane)).zip(class);
    both.is_some_and(|(chosen, class)| chosen.get(class as usize) == Some(&true))
}

impl TraceQueue {
    pub fn new(records: usize, snap_length: usize) -> Self {
        let buffers = ArrayQueue::new(records);
        let count = CAPTURE_MEMORY.checked_div(snap_length).unwrap_or(0);
        for _ in 0..count.min(records) {
            let _ = buffers.push(Vec::with_capacity(snap_length));
        }
        Self {
            records: ArrayQueue::new(records),
            snap_length,
            buffers,
            lost: AtomicU64::new(0),
            only: None,
        }
    }

    pub(crate) fn snap_length(&self) -> usize {
        self.snap_length
    }

    /// Records the frame that `pieces` make up. The first of them holds its headers.
    pub fn record<'a>(&self, fate: Fate, pieces: impl Iterator<Item = &'a [u8]>) {
        self.record_in((fate, None), pieces);
    }

    /// The same for a frame that may have a class.
    pub(crate) fn record_in<'a>(
        &self,
        (fate, class): (Fate, Option<u32>),
        pieces: impl Iterator<Item = &'a [u8]>,
    ) {
        if (self.only.as_ref()).is_some_and(|it| !is_among(it, fate.port, class)) {
            return;
        }
        let mut record = Traced {
            fate,
            ..Traced::default()
        };
        if self.snap_length > 0 {
            let Some(buffer) = self.buffers.pop() else {
                return self.lose(1);
            };
            record.bytes = buffer;
        }
        for piece in pieces {
            if record.length == 0 {
                record.flow = Packet::parse(piece).map(|packet| packet.flow(piece));
            }
            record.length += piece.len() as u32;
            let kept = piece.len().min(self.snap_length - record.bytes.len());
            record.bytes.extend_from_slice(&piece[..kept]);
        }
        self.push(record, class);
    }

    /// Records `count` packets whose bytes are not at hand.
    pub(crate) fn record_unseen(&self, fate: Fate, count: u64) {
        if let Some(repeats) = count.checked_sub(1).filter(|_| self.only.is_none()) {
            self.push(
                Traced {
                    fate,
                    repeats,
                    ..Traced::default()
                },
                None,
            );
        }
    }

    fn push(&self, record: Traced, class: Option<u32>) {
        if let Err((record, _)) = self.records.push((record, class)) {
            self.lose(1 + record.repeats);
            self.recycle(record.bytes);
        }
    }

    fn lose(&self, records: u64) {
        self.lost.fetch_add(records, Ordering::Relaxed);
    }

    /// Keeps a buffer for the next record, since a worker may not free one.
    fn recycle(&self, mut buffer: Vec<u8>) {
        if buffer.capacity() > 0 {
            buffer.clear();
            let _ = self.buffers.push(buffer);
        }
    }

    /// Passes on the records that wait. Returns how many have found no room since the last call.
    pub fn drain(&self, mut take: impl FnMut(&Traced)) -> u64 {
        self.drain_with_classes(|record, _| take(record))
    }

    pub(crate) fn drain_with_classes(&self, mut take: impl FnMut(&Traced, Option<u32>)) -> u64 {
        for (record, class) in std::iter::from_fn(|| self.records.pop()).take(self.records.len()) {
            take(&record, class);
            self.recycle(record.bytes);
        }
        self.lost.swap(0, Ordering::Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_cut_to_the_snap_length_and_those_with_no_room_are_counted() {
        let queue = TraceQueue::new(2, 3);
        for _ in 0..2 {
            queue.record(Fate::default(), [&b"ab"[..], b"cd", b"e"].into_iter());
            queue.record_unseen(Fate::default(), 4);
            queue.record(Fate::default(), [&b"f"[..]].into_iter());
            queue.record_unseen(Fate::default(), 10);
            let mut seen = Vec::new();
            let lost = queue.drain(|at| seen.push((at.bytes.clone(), at.length, at.repeats)));
            assert_eq!(seen, [(b"abc".to_vec(), 5, 0), (Vec::new(), 0, 3)]);
            assert_eq!(lost, 11);
        }
    }
}
