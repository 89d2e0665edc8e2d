//! What a port asks of its queue discipline.

use crate::aqm::{Action, QueueView};
use crate::egress::queue::{Arrival, Queue};
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::units::Nanos;

/// The order in which frames leave, and the points at which the AQM judges them.
///
/// It holds only lists and its own state. The frames and the settings are in the [`Queue`].
pub(super) trait Discipline {
    /// Whether it needs more of a packet's record than the size.
    fn reads_headers(&self) -> bool;

    /// Queues a frame or drops it.
    fn enqueue<F>(&mut self, queue: &mut Queue<F>, arrival: Arrival<F>, sink: &mut impl Sink<F>);

    /// Takes the next frame that the AQM lets through. `None` means that it is empty.
    fn dequeue<F>(
        &mut self,
        queue: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<Index>;

    /// The verdict on a frame that finds the port empty and the link free, and so has no order to
    /// take. `None` sends it through [`Discipline::enqueue`] like any other.
    fn bypass<F>(&mut self, queue: &mut Queue<F>, bytes: u32, now: Nanos) -> Option<Action>;

    /// Gives up its frames, unjudged, in the order in which they would have left.
    fn drain<F>(&mut self, queue: &mut Queue<F>, into: &mut List);

    /// The whole port, as the AQM is to see it.
    fn view<F>(&self, queue: &Queue<F>, now: Nanos) -> QueueView {
        queue.view(now)
    }
}
