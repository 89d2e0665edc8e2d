//! Where frames go when a port is done with them.

use std::net::IpAddr;

use super::event::{DropReason, Event};
use crate::packet::subject::Subject;

/// A frame's source and destination, as its [`Sink`] knows them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hosts {
    /// Those in its headers.
    AsWritten,
    /// Those in its headers for now. The sink is asked again at the flow's next frame.
    Pending,
    /// These, as behind NAT.
    Are([IpAddr; 2]),
}

/// Whoever owns the frames that an [`Egress`](crate::egress::Egress) holds handles to.
pub trait Sink<F> {
    /// The frame from its Ethernet header on. It is asked for only to change the frame, as by a mark.
    ///
    /// A segment of a super-packet must get bytes of its own here, so that no other changes.
    fn headers<'a>(&'a mut self, frame: &'a mut F) -> &'a mut [u8];

    /// The same, only to read the headers. A segment of a super-packet can stay part of it.
    #[inline(always)]
    fn peek<'a>(&'a mut self, frame: &'a mut F) -> &'a [u8] {
        self.headers(frame)
    }

    /// Whom the frame counts to under `fairness = "hosts"`.
    ///
    /// It is asked when a flow is given a queue, and the answer is kept with that.
    fn hosts(&mut self, _frame: &mut F) -> Hosts {
        Hosts::AsWritten
    }

    /// A hash of the flow inside an encrypted frame, where the owner knows that, or else 0.
    #[doc(hidden)]
    #[inline(always)]
    fn inner_flow(&mut self, _frame: &mut F) -> u32 {
        0
    }

    /// Whether [`Sink::identify`] ever corrects anything.
    #[doc(hidden)]
    #[inline(always)]
    fn identifies(&self) -> bool {
        false
    }

    /// Corrects what a frame is matched to a class by, where the owner knows more than its headers
    /// say. Returns whether a later frame of the same flow may be corrected otherwise.
    #[doc(hidden)]
    #[inline(always)]
    fn identify(&mut self, _frame: &mut F, _subject: &mut Subject) -> bool {
        false
    }

    /// The events that follow are about the class at this place.
    #[doc(hidden)]
    #[inline(always)]
    fn note_class(&mut self, _class: Option<u32>) {}

    /// The next event's frame is also impaired by the class at this place.
    #[doc(hidden)]
    #[inline(always)]
    fn note_line(&mut self, _class: u32) {}

    /// The frame is due.
    fn send(&mut self, frame: F);

    /// Whether it would take a frame now, outside the budget of `advance`. One that need
    /// not wait is then sent from within `enqueue`, which costs less.
    fn has_room(&self) -> bool {
        false
    }

    /// The frame will never be sent.
    fn discard(&mut self, frame: F, reason: DropReason);

    /// A second frame with the same bytes, for `duplicate`. Without one, the copy counts as dropped
    /// for lack of room.
    fn copy(&mut self, _frame: &F) -> Option<F> {
        None
    }

    /// Flips the bits of `mask` in the byte `at`, for `corrupt`. A place past the end wraps round.
    fn corrupt(&mut self, frame: &mut F, at: usize, mask: u8) {
        let bytes = self.headers(frame);
        if let Some(at) = at.checked_rem(bytes.len()) {
            bytes[at] ^= mask;
        }
    }

    /// Called once for each packet, as it leaves the queue or just before it is dropped from it.
    fn observe(&mut self, _frame: &F, _event: Event) {}
}
