//! The workers' side of `ebpf/src/waiting.rs`: the notes by which the programs tell that no worker
//! takes their frames, and let traffic go past.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};

use nix::time::{ClockId, clock_gettime};
use weir_core::units::Nanos;

use super::abi::{NOTE_SIZE, OVERDUE, PATIENCE_NS};
use super::shared::Shared;

/// How long frames wait for a worker.
pub const PATIENCE: Nanos = Nanos(PATIENCE_NS);

/// One receive queue's entry in the programs' map.
#[repr(C)]
pub struct Note {
    since: AtomicU64,
    _checked: AtomicU64,
    room: AtomicU64,
    first: AtomicU64,
    last: AtomicU64,
    _rest: [AtomicU64; NOTE_SIZE / 8 - 5],
}

/// When the first and the last of some frames came.
#[derive(Clone, Copy, Debug)]
pub struct Arrivals {
    pub first: Nanos,
    pub last: Nanos,
}

impl Arrivals {
    pub fn at(time: Nanos) -> Self {
        let (first, last) = (time, time);
        Self { first, last }
    }

    pub fn and(self, other: Self) -> Self {
        let (first, last) = (self.first.min(other.first), self.last.max(other.last));
        Self { first, last }
    }
}

/// The clock that the programs read.
#[inline]
pub fn monotonic() -> Nanos {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("every Linux has it");
    Nanos(time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64)
}

// SAFETY: it is made of atomic integers.
unsafe impl Shared for Note {}

impl Note {
    /// Says that the worker is here. False if it is too late for that: frames are going past, and
    /// go on doing so until [`Note::wipe`].
    #[inline]
    pub fn attend(&self) -> bool {
        match self.since.load(Relaxed) {
            0 => true,
            OVERDUE => false,
            time => self.since.compare_exchange(time, 0, Relaxed, Relaxed) != Err(OVERDUE),
        }
    }

    /// Has the program note when frames come, and ring for a sparse one or for so many buffers.
    pub fn begin_nap(&self, buffers: usize) {
        self.first.store(0, Relaxed);
        self.room.store(buffers as u64, SeqCst);
    }

    /// By the [`monotonic`] clock.
    pub fn end_nap(&self) -> Option<Arrivals> {
        self.room.store(0, Relaxed);
        let [first, last] = [&self.first, &self.last].map(|time| Nanos(time.load(Relaxed)));
        let last = last.max(first);
        (first > Nanos::ZERO).then_some(Arrivals { first, last })
    }

    /// Has frames come to the worker again.
    pub fn wipe(&self) {
        self.since.store(0, Relaxed);
    }
}
