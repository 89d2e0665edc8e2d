//! `ack_filter`: an acknowledgement takes the place of a waiting one that it makes redundant.

use crate::egress::event::DropReason;
use crate::egress::queue::{Arrival, Queue};
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::packet::Ack;

/// The last frame of a flow, if the arrival supersedes it.
///
/// A flow's only frame is left alone, so that the loss of one acknowledgement never leaves the
/// sender without any, and a queue that does not stand loses none.
#[cold]
pub(super) fn redundant<F>(
    queue: &mut Queue<F>,
    frames: List,
    arrival: &mut Arrival<F>,
    sink: &mut impl Sink<F>,
) -> Option<Index> {
    let last = frames.last_of_several()?;
    let later = Ack::parse(sink.peek(&mut arrival.frame))?;
    let earlier = Ack::parse(sink.peek(queue.slab.slot(last).frame.as_mut()?))?;
    later.supersedes(&earlier).then_some(last)
}

/// Puts the arrival in that frame's place, and gives the bytes by which the flow has grown.
#[cold]
pub(super) fn replace<F>(
    queue: &mut Queue<F>,
    last: Index,
    Arrival { frame, record, now }: Arrival<F>,
    sink: &mut impl Sink<F>,
) -> i64 {
    let (bytes, wait) = queue.leave(last, now);
    let slot = queue.slab.slot(last);
    (slot.time, slot.record) = (now, record);
    if let Some(earlier) = slot.frame.replace(frame) {
        queue.discard(earlier, bytes, wait, now, DropReason::AckFilter, sink);
    }
    queue.backlog.add(record.bytes, now);
    i64::from(record.bytes) - i64::from(bytes)
}
