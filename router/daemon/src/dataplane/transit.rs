//! What the switch hands to a port, on its own worker or through another's mailbox.

use weir_core::packet::Run;

use crate::sys::umem::{Frame, Umem};

/// A frame on its way to a port's queue.
#[derive(Debug)]
pub struct Transit {
    pub frame: Frame,
    pub port: u8,
    /// In IP bytes.
    pub size: u32,
    /// Of a super-packet, the data in each segment. Otherwise 0.
    pub(super) segment_size: u16,
}

impl Transit {
    #[inline(always)]
    pub(super) fn single(frame: Frame, port: u8, size: u32) -> Self {
        Self {
            frame,
            port,
            size,
            segment_size: 0,
        }
    }

    /// Its segments, if it is a super-packet that can be split.
    #[inline]
    pub(super) fn run(&self, umem: &Umem) -> Option<Run> {
        let size = usize::from(std::num::NonZero::new(self.segment_size)?.get());
        Run::parse(umem.bytes(&self.frame), umem.length(&self.frame), size)
    }
}
