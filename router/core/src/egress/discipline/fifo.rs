//! A single queue, in order of arrival.

use super::interface::Discipline;
use crate::aqm::{Action, QueueView};
use crate::egress::event::DropReason;
use crate::egress::queue::{Arrival, Queue};
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::units::Nanos;

#[derive(Debug)]
pub(super) struct Fifo {
    pub frames: List,
}

impl Fifo {
    pub fn new() -> Self {
        Self {
            frames: List::EMPTY,
        }
    }

    /// Queues, marks or drops a frame after a verdict of `action`.
    #[cold]
    pub fn enqueue_judged<F>(
        &mut self,
        queue: &mut Queue<F>,
        mut arrival: Arrival<F>,
        action: Action,
        sink: &mut impl Sink<F>,
    ) {
        if let Some(reason) = queue.lacks_room(arrival.record.bytes) {
            return queue.refuse(arrival, reason, sink);
        }
        let marked = action != Action::Pass;
        if marked && !queue.mark(action, &mut arrival, sink) {
            return queue.refuse(arrival, DropReason::Aqm, sink);
        }
        queue.join(&mut self.frames, arrival, marked);
    }
}

impl Discipline for Fifo {
    #[inline]
    fn reads_headers(&self) -> bool {
        false
    }

    #[inline(always)]
    fn enqueue<F>(&mut self, queue: &mut Queue<F>, arrival: Arrival<F>, sink: &mut impl Sink<F>) {
        let (rule, view) = (&queue.settings.rule, queue.view(arrival.now));
        let action = rule.on_arrival(&mut queue.memory, view, &mut queue.random);
        if action != Action::Pass || queue.may_lack_room(arrival.record.bytes) {
            // Rebuilt here, or the compiler would write it to memory for every frame, in case of this call.
            let Arrival { frame, record, now } = arrival;
            return self.enqueue_judged(queue, Arrival { frame, record, now }, action, sink);
        }
        queue.join(&mut self.frames, arrival, false);
    }

    #[inline(always)]
    fn dequeue<F>(
        &mut self,
        queue: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<Index> {
        loop {
            let index = queue.slab.pop(&mut self.frames)?;
            let (_, wait) = queue.leave(index, now);
            let (rule, view) = (&queue.settings.rule, queue.view(now));
            if rule.ignores_departures() {
                queue.bulk.add(1, wait);
            } else {
                let action = rule.on_departure(&mut queue.memory, wait, view, &mut queue.random);
                if action != Action::Pass && !queue.mark_or_evict(action, index, now, sink) {
                    continue;
                }
            }
            return Some(index);
        }
    }

    #[inline(always)]
    fn bypass<F>(&mut self, queue: &mut Queue<F>, _: u32, now: Nanos) -> Option<Action> {
        let rule = &queue.settings.rule;
        let action = rule.on_bypass(&mut queue.memory, QueueView::empty(now), &mut queue.random)?;
        if action == Action::Pass {
            queue.bulk.add(1, Nanos::ZERO);
        }
        Some(action)
    }

    fn drain<F>(&mut self, queue: &mut Queue<F>, into: &mut List) {
        while let Some(index) = queue.slab.pop(&mut self.frames) {
            queue.slab.append(into, index);
        }
    }
}
