//! The receiving half of a socket.

use std::os::fd::{AsRawFd, RawFd};

use nix::sys::socket::{MsgFlags, recv};
use xsk_rs::{FillQueue, FrameDesc, RxQueue};

use crate::sys::bell::Bell;
use crate::sys::cpu;
use crate::sys::gate::{Gate, Keeper};
use crate::sys::umem::{Frame, FreeFrames, RECEIVE_RING, Umem};
use crate::sys::waiting::{Arrivals, Note};

/// The most buffers taken from a receive ring at once.
pub const BATCH: usize = 64;

/// What the kernel has counted for a receive queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shortages {
    /// Frames that it had no buffer for. A zero-copy driver never sees those.
    pub overruns: u64,
    /// The times that it found the fill ring empty.
    pub fill_ring_empty: u64,
}

/// The receive ring of one queue, and the fill ring that feeds it.
pub struct Receiver {
    receive: RxQueue,
    fill: FillQueue,
    lent: usize,
    /// The most buffers to lend.
    share: usize,
    /// Whether the driver may have missed the latest buffers.
    untold: bool,
    gate: Option<Keeper>,
    note: Option<&'static Note>,
    bell: Option<&'static Bell>,
    batch: Box<[FrameDesc; BATCH]>,
    fetched: usize,
    /// The first and the latest buffer of a jumbo frame whose end has not come yet.
    chain: Option<(FrameDesc, FrameDesc)>,
    counted: Shortages,
}

impl Receiver {
    pub(super) fn new(receive: RxQueue, fill: FillQueue) -> Self {
        Self {
            receive,
            fill,
            lent: 0,
            share: RECEIVE_RING,
            untold: false,
            gate: None,
            note: None,
            bell: None,
            batch: Box::new([FrameDesc::default(); BATCH]),
            fetched: 0,
            chain: None,
            counted: Shortages::default(),
        }
    }

    /// Lends the kernel at most this many buffers. Call it before the first refill.
    pub fn limit(&mut self, buffers: usize) {
        self.share = buffers.min(RECEIVE_RING);
    }

    /// Widens `gate` with each buffer that is lent. Call it before the first refill.
    pub(in crate::sys) fn open_gate(&mut self, gate: &'static Gate, chain: usize) {
        self.gate = Some(Keeper::new(gate, self.share, chain));
    }

    pub(in crate::sys) fn answer_to(&mut self, note: &'static Note, bell: &'static Bell) {
        note.wipe();
        (self.note, self.bell) = (Some(note), Some(bell));
    }

    /// What the program rings to end a nap.
    pub(crate) fn bell(&self) -> Option<&'static Bell> {
        self.bell
    }

    /// See [`Note::begin_nap`]. False if a frame has come before that, and so will not ring.
    pub(crate) fn begin_nap(&mut self) -> bool {
        (self.note).inspect(|note| note.begin_nap((self.share / 8).min(2 * BATCH)));
        self.receive.nb_avail(1) == 0
    }

    pub(crate) fn end_nap(&self) -> Option<Arrivals> {
        self.note?.end_nap()
    }

    /// How many frames [`Receiver::drain`] will pass on.
    pub(crate) fn fetched_frames(&self) -> usize {
        let buffers = self.batch[..self.fetched].iter();
        buffers.filter(|buffer| !buffer.has_more_frames()).count()
    }

    /// See [`Note::attend`].
    #[inline]
    pub(crate) fn attend(&self) -> bool {
        self.note.is_none_or(Note::attend)
    }

    /// Frees every frame that waits, and has new ones come. Returns how many there were.
    #[cold]
    pub(crate) fn start_afresh(&mut self, umem: &Umem, free: &mut FreeFrames) -> usize {
        let mut frames = 0;
        // It ends, since nothing is lent meanwhile.
        while self.fetch(umem) > 0 || self.has_fetched() {
            frames += self.drain(umem, |frame| free.push(frame, umem));
        }
        self.refill(free);
        self.note.inspect(|note| note.wipe());
        frames
    }

    /// Takes a batch from the ring, for [`Receiver::drain`], and returns its number of buffers.
    #[inline]
    pub fn fetch(&mut self, umem: &Umem) -> usize {
        // SAFETY: the ring gives descriptors of the socket's own UMEM.
        let count = unsafe { self.receive.consume(&mut self.batch[self.fetched..]) };
        for buffer in &self.batch[self.fetched..][..count] {
            // SAFETY: the kernel has handed this buffer over.
            cpu::prefetch(unsafe { umem.region.data(buffer) }.contents());
        }
        self.lent -= count;
        self.fetched += count;
        count
    }

    /// Whether [`Receiver::drain`] has anything to pass on.
    #[inline]
    pub(crate) fn has_fetched(&self) -> bool {
        self.fetched > 0
    }

    /// Passes on each frame that was fetched, and returns how many there were.
    #[inline]
    pub fn drain(&mut self, umem: &Umem, mut take: impl FnMut(Frame)) -> usize {
        let mut frames = std::mem::take(&mut self.fetched);
        for &buffer in &self.batch[..frames] {
            let mut first = buffer;
            if let Some((head, latest)) = self.chain {
                std::hint::cold_path();
                // SAFETY: no frame has been made of `latest` yet, so its entry is ours.
                unsafe { *umem.link(&latest) = buffer };
                (first, self.chain) = (head, None);
            }
            if buffer.has_more_frames() {
                std::hint::cold_path();
                self.chain = Some((first, buffer));
                frames -= 1;
            } else {
                take(Frame(first));
            }
        }
        if let Some(gate) = &mut self.gate {
            gate.count(frames);
        }
        frames
    }

    /// Lends the kernel the free buffers that it has room for.
    #[inline]
    pub fn refill(&mut self, free: &mut FreeFrames) {
        let count = self.wanted().min(free.len);
        if count > 0 {
            // SAFETY: these buffers are free, and leave the stack as they enter the ring.
            let taken = unsafe { self.fill.produce(&free.slots[free.len - count..free.len]) };
            free.len -= taken;
            self.lent += taken;
            if let Some(gate) = &self.gate {
                gate.allow(self.lent);
            }
            self.untold = true;
        }
        // A driver whose own ring is larger than the share asks for ever, so each refill is told
        // once. It may ask only a moment after the refill, so that is remembered until it does.
        if self.untold && self.fill.needs_wakeup() {
            self.untold = false;
            // It fails while the link is down, and `remind` makes up for that.
            let _ = recv(self.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    /// Has the next refill wake a driver that waits for buffers, even with none to add.
    pub(crate) fn remind(&mut self) {
        self.untold = true;
    }

    /// How many buffers to lend now. They go in batches, since each may cost a system call.
    #[inline]
    pub fn wanted(&self) -> usize {
        let room = self.share - self.lent;
        if room >= BATCH / 2 { room } else { 0 }
    }

    /// How many buffers the kernel has.
    pub fn lent(&self) -> usize {
        self.lent
    }

    /// Since the last call.
    pub(crate) fn take_shortages(&mut self) -> Shortages {
        let before = self.counted;
        if let Ok(all) = self.receive.fd().xdp_statistics() {
            self.counted = Shortages {
                overruns: all.rx_dropped() + all.rx_ring_full(),
                fill_ring_empty: all.rx_fill_ring_empty_descs(),
            };
        }
        Shortages {
            overruns: self.counted.overruns - before.overruns,
            fill_ring_empty: self.counted.fill_ring_empty - before.fill_ring_empty,
        }
    }
}

impl AsRawFd for Receiver {
    fn as_raw_fd(&self) -> RawFd {
        self.receive.fd().as_raw_fd()
    }
}
