//! The workers' side of `ebpf/src/waiting.rs`: the notes by which the programs tell that no worker
//! takes their frames, and let traffic go past.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use weir_core::units::Nanos;

use super::abi::{NOTE_SIZE, OVERDUE, PATIENCE_NS};
use super::shared::Shared;

/// How long frames wait for a worker.
pub const PATIENCE: Nanos = Nanos(PATIENCE_NS);

/// One receive queue's entry in the programs' map.
#[repr(C)]
pub struct Note {
    since: AtomicU64,
    _programs_own: [AtomicU64; NOTE_SIZE / 8 - 1],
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

    /// Has frames come to the worker again.
    pub fn wipe(&self) {
        self.since.store(0, Relaxed);
    }
}
