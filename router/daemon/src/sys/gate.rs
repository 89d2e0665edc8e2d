//! Keeps a zero-copy driver from ever running out of receive buffers, by having the XDP program drop
//! frames a little before that. A frame that it drops or passes gives its buffer straight back.
//!
//! A driver with no buffers runs no program, so nothing could go past a stopped router. And when igb
//! finds too few buffers at the end of its ring, it leaves an old descriptor looking full, and later
//! delivers that buffer a second time.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed, Ordering::Release};

use super::shared::Shared;

/// The buffers that stay with the driver: twice what it handles in one go.
const RESERVE: usize = 128;

/// One socket's entry in the program's map. Both counts wrap.
#[repr(C)]
pub struct Gate {
    /// The frames that the program has sent to the socket.
    delivered: AtomicU32,
    /// How far that count may go.
    allowed: AtomicU32,
}

// SAFETY: it is made of atomic integers.
unsafe impl Shared for Gate {}

/// A socket's hold on its gate.
pub struct Keeper {
    gate: &'static Gate,
    /// The frames that have been taken from the socket, by the gate's count.
    taken: u32,
    reserve: usize,
    /// The most buffers that a frame takes.
    chain: usize,
}

impl Keeper {
    /// For a new socket, which has been lent nothing and will be lent at most `share` buffers.
    pub fn new(gate: &'static Gate, share: usize, chain: usize) -> Self {
        let keeper = Self {
            gate,
            taken: gate.delivered.load(Relaxed),
            reserve: RESERVE.min(share / 2),
            chain,
        };
        keeper.allow(0);
        keeper
    }

    #[inline]
    pub fn count(&mut self, frames: usize) {
        self.taken = self.taken.wrapping_add(frames as u32);
    }

    /// The kernel has so many buffers now, those of frames that are yet to be taken included.
    #[inline]
    pub fn allow(&self, lent: usize) {
        let frames = lent.saturating_sub(self.reserve) / self.chain;
        (self.gate.allowed).store(self.taken.wrapping_add(frames as u32), Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_frames_leave_the_reserve_however_many_have_come_before() {
        let start = u32::MAX - 10;
        let gate = Box::leak(Box::new(Gate {
            delivered: start.into(),
            allowed: 0.into(),
        }));
        let open_for = |keeper: &Keeper| keeper.gate.allowed.load(Relaxed).wrapping_sub(start);
        let mut keeper = Keeper::new(gate, 2048, 3);
        assert_eq!(open_for(&keeper), 0);
        keeper.allow(2048);
        assert_eq!(open_for(&keeper), (2048 - 128) / 3);
        keeper.count(100);
        keeper.allow(2048);
        assert_eq!(open_for(&keeper), 100 + (2048 - 128) / 3);

        let small = Keeper::new(keeper.gate, 128, 1);
        small.allow(128);
        assert_eq!(open_for(&small), 64);
    }
}
