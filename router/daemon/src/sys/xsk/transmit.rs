//! The sending half of a socket.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};
use xsk_rs::{CompQueue, FrameDesc, TxQueue};

use crate::sys::umem::{Frame, FreeFrames, Umem};

/// The entries of the ring.
pub const TRANSMIT_RING: usize = 256;
/// The most buffers between the queue and the wire, in the ring or in the driver. The AQM cannot
/// see them. Intel's drivers share a ring of 256 with the kernel, and igc loses a frame if it fills.
const MOST_IN_FLIGHT: usize = 192;
/// Ethernet's least frame, without the CRC. Zero-copy drivers leave the padding to the sender.
const SHORTEST_FRAME: usize = 60;

/// How sending has gone since the socket was bound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Buffers that the driver has given back.
    pub completed: u64,
    /// Whether frames wait for the driver now.
    pub waiting: bool,
    /// System calls that failed, and descriptors that the kernel refused.
    pub errors: u64,
    pub last_error: Option<Errno>,
}

impl Progress {
    /// Adds that of another queue of the same port.
    pub(crate) fn add(&mut self, other: Self) {
        self.completed += other.completed;
        self.waiting |= other.waiting;
        self.errors += other.errors;
        self.last_error = self.last_error.or(other.last_error);
    }
}

/// The transmit ring of one queue, and the completion ring that gives its buffers back.
pub struct Transmitter {
    transmit: TxQueue,
    completions: CompQueue,
    zero_copy: bool,
    longest_chain: usize,
    staged: Vec<FrameDesc>,
    /// In the ring when it was last looked at.
    waiting: usize,
    lent: usize,
    progress: Progress,
}

impl Transmitter {
    pub(super) fn new(transmit: TxQueue, completions: CompQueue, zero_copy: bool) -> Self {
        Self {
            transmit,
            completions,
            zero_copy,
            longest_chain: 1,
            staged: Vec::with_capacity(TRANSMIT_RING),
            waiting: 0,
            lent: 0,
            progress: Progress::default(),
        }
    }

    /// Keeps room for frames of so many buffers.
    pub(crate) fn expect_chains(&mut self, buffers: usize) {
        self.longest_chain = buffers;
    }

    /// Whether the kernel really bound the socket in zero-copy mode.
    pub fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    /// How many more frames [`Transmitter::stage`] takes.
    #[inline]
    pub fn room(&self) -> usize {
        MOST_IN_FLIGHT.saturating_sub(self.lent + self.staged.len()) / self.longest_chain
    }

    /// Whether [`Transmitter::room`] is above zero.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.lent + self.staged.len() + self.longest_chain <= MOST_IN_FLIGHT
    }

    /// Adds a frame to the next [`Transmitter::flush`].
    #[inline(always)]
    pub fn stage(&mut self, mut frame: Frame, umem: &Umem) {
        if !frame.is_single() {
            return self.stage_chain(frame, umem);
        }
        if umem.length(&frame) < SHORTEST_FRAME && self.zero_copy {
            pad(&mut frame, umem);
        }
        self.staged.push(frame.0);
    }

    #[cold]
    fn stage_chain(&mut self, frame: Frame, umem: &Umem) {
        self.staged.extend(umem.chain(&frame));
    }

    /// Whether [`Transmitter::flush`] has anything new to send.
    #[inline]
    pub(crate) fn has_staged(&self) -> bool {
        !self.staged.is_empty()
    }

    /// Sends what is staged or still waits, and frees what was sent. Returns how many frames the
    /// driver dropped.
    pub fn flush(&mut self, free: &mut FreeFrames) -> u64 {
        // SAFETY: the buffers came from frames that were given up, and are forgotten here.
        let submitted = unsafe { self.transmit.produce(&self.staged) };
        self.staged.drain(..submitted);
        self.waiting += submitted;
        self.lent += submitted;
        let mut dropped = 0;
        // In copy mode one call sends only part of the ring, and stops at a dropped frame.
        while self.waiting > 0 {
            dropped += u64::from(self.wake_driver());
            let before = self.waiting;
            self.look_at_ring();
            if self.zero_copy || self.waiting == before {
                break;
            }
        }
        self.reclaim(free);
        dropped
    }

    /// Returns whether the driver dropped a frame. xsk-rs's own wake-up would hide the error.
    fn wake_driver(&mut self) -> bool {
        if !self.transmit.needs_wakeup() {
            return false;
        }
        match send(self.transmit.fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
            // The second only says that frames are left for the next call.
            Ok(_) | Err(Errno::EAGAIN) => false,
            Err(Errno::EBUSY) if !self.zero_copy => true,
            Err(error) => {
                self.progress.errors += 1;
                self.progress.last_error = Some(error);
                false
            }
        }
    }

    #[inline]
    fn look_at_ring(&mut self) {
        self.waiting = TRANSMIT_RING - self.transmit.nb_free_exact() as usize;
    }

    /// Frees the buffers that the driver has sent, and returns whether there were any.
    #[inline]
    pub(crate) fn reclaim(&mut self, free: &mut FreeFrames) -> bool {
        if self.lent == 0 {
            return false;
        }
        // SAFETY: the ring gives descriptors of the socket's own UMEM.
        let completed = unsafe { self.completions.consume(&mut free.slots[free.len..]) };
        free.len += completed;
        self.lent -= completed;
        self.progress.completed += completed as u64;
        if self.waiting > 0 {
            self.look_at_ring();
        }
        completed > 0
    }

    /// Whether frames wait in the ring, so that `flush` must be called again.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        self.waiting > 0
    }

    /// How many buffers the kernel has.
    pub fn lent(&self) -> usize {
        self.lent
    }

    pub(crate) fn progress(&self) -> Progress {
        let statistics = self.transmit.fd().xdp_statistics();
        let refused = statistics.map_or(0, |all| all.tx_invalid_descs());
        Progress {
            waiting: self.is_backed_up() || !self.has_room(),
            errors: self.progress.errors + refused,
            last_error: (self.progress.last_error).or((refused > 0).then_some(Errno::EINVAL)),
            ..self.progress
        }
    }
}

/// With zeros, since the buffer still holds part of an earlier frame.
#[cold]
fn pad(frame: &mut Frame, umem: &Umem) {
    let length = umem.length(frame);
    umem.resize(frame, SHORTEST_FRAME);
    umem.bytes_mut(frame)[length..].fill(0);
}

impl AsFd for Transmitter {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the ring keeps its socket open for as long as it lives.
        unsafe { BorrowedFd::borrow_raw(self.transmit.fd().as_raw_fd()) }
    }
}
