//! Flow queueing: each flow has a queue and an AQM state of its own, and they take turns.

mod acks;
mod classes;
mod flows;
mod hosts;
mod owners;
mod tree;
mod turn;

use super::interface::Discipline;
use crate::aqm::{Action, QueueView};
use crate::egress::event::DropReason;
use crate::egress::queue::{Arrival, Queue};
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::packet::Ack;
use crate::units::Nanos;
use flows::Flows;
pub(crate) use flows::Sharing;
use tree::Id;
pub(in crate::egress) use tree::{FULL, SMALL};

#[derive(Debug)]
pub(super) struct Fq<const SIZE: usize> {
    flows: Flows<SIZE>,
}

impl<const SIZE: usize> Fq<SIZE> {
    pub fn new(sharing: Sharing) -> Self {
        let mut flows = Flows::new();
        flows.share(sharing);
        Self { flows }
    }

    /// It must have been drained.
    pub fn share(&mut self, sharing: Sharing) {
        self.flows.share(sharing);
    }

    /// No flow may have a frame.
    #[inline(always)]
    pub fn end_turns<F>(&mut self, queue: &Queue<F>) {
        if self.flows.active() > 0 {
            self.flows.retire_all(&queue.settings);
        }
    }

    #[inline(always)]
    fn join<F>(&mut self, queue: &mut Queue<F>, id: Id, arrival: Arrival<F>, marked: bool) {
        self.flows.tree.hold(id, arrival.record.bytes.into());
        queue.join(&mut self.flows.tree[id].frames, arrival, marked);
    }

    /// For a frame that may be dropped, or have another dropped.
    #[inline(never)]
    fn enqueue_judged<F>(
        &mut self,
        queue: &mut Queue<F>,
        id: Id,
        mut arrival: Arrival<F>,
        sink: &mut impl Sink<F>,
    ) {
        let (record, now) = (arrival.record, arrival.now);
        if queue.settings.ack_filter
            && record.bytes <= Ack::LONGEST
            && let Some(last) =
                acks::redundant(queue, self.flows.tree[id].frames, &mut arrival, sink)
        {
            return (self.flows.tree).hold(id, acks::replace(queue, last, arrival, sink));
        }
        let view = self.view_of(queue, id, now);
        let memory = &mut self.flows.flow(id).memory;
        let action = (queue.settings.rule).on_arrival(memory, view, &mut queue.random);
        let marked = action != Action::Pass;
        if marked && !queue.mark(action, &mut arrival, sink) {
            return queue.refuse(arrival, DropReason::Aqm, sink);
        }
        if let Err(reason) = self.make_room(queue, (id, record.bytes, now), sink) {
            return queue.refuse(arrival, reason, sink);
        }
        self.join(queue, id, arrival, marked);
    }

    /// Drops from the longest flows until a packet for `id` fits, or says why it cannot.
    #[inline(always)]
    fn make_room<F>(
        &mut self,
        queue: &mut Queue<F>,
        (id, bytes, now): (Id, u32, Nanos),
        sink: &mut impl Sink<F>,
    ) -> Result<(), DropReason> {
        while let Some(reason) = queue.lacks_room(bytes) {
            let longest = self.flows.longest(id, &queue.settings);
            let index = queue.slab.pop(&mut self.flows.tree[longest].frames);
            let index = index.ok_or(reason)?;
            let (bytes, _) = queue.leave(index, now);
            self.flows.tree.hold(longest, -i64::from(bytes));
            queue.evict(index, now, reason, sink);
        }
        Ok(())
    }

    #[inline(always)]
    fn view_of<F>(&mut self, queue: &Queue<F>, id: Id, now: Nanos) -> QueueView {
        QueueView {
            bytes: self.flows.tree[id].bytes,
            ..self.view(queue, now)
        }
    }
}

impl<const SIZE: usize> Discipline for Fq<SIZE> {
    #[inline]
    fn reads_headers(&self) -> bool {
        true
    }

    #[inline(always)]
    fn enqueue<F>(&mut self, queue: &mut Queue<F>, arrival: Arrival<F>, sink: &mut impl Sink<F>) {
        let Arrival {
            mut frame,
            record,
            now,
        } = arrival;
        let hosts = || queue.classifier.hosts(&mut frame, sink);
        let id = self.flows.join(record, hosts, &queue.settings, now);
        let is_judged = queue.settings.ack_filter || queue.settings.rule.judges_flows_arrivals();
        if is_judged || queue.may_lack_room(record.bytes) {
            // Rebuilt here, or the compiler would write it to memory for every frame.
            return self.enqueue_judged(queue, id, Arrival { frame, record, now }, sink);
        }
        self.join(queue, id, Arrival { frame, record, now }, false);
    }

    #[inline(always)]
    fn dequeue<F>(
        &mut self,
        queue: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<Index> {
        loop {
            let index = self.flows.pop(&mut queue.slab, &queue.settings)?;
            let (turn, record) = (self.flows.turn(), queue.slab.slot(index).record);
            let (id, (bytes, wait)) = (turn.id, queue.leave(index, now));
            let view = QueueView {
                size: bytes,
                lag: turn.lag,
                ..self.view_of(queue, id, now)
            };
            let others = self.flows.active().saturating_sub(1);
            let is_held_by_l4s = queue.is_held_by_l4s(record, wait, others);
            let is_spared = is_held_by_l4s || queue.may_keep(record, view.bytes);
            let judged = if is_spared { Nanos::ZERO } else { wait };
            let (rule, memory) = (&queue.settings.rule, &mut self.flows.flow(id).memory);
            let action = rule.on_departure(memory, judged, view, &mut queue.random);
            if turn.is_bulk && !is_held_by_l4s {
                rule.on_bulk(&mut queue.memory, wait, action);
                // By bytes, or a stream of acknowledgements would hide the data's waits.
                (queue.bulk).add(bytes, Nanos(wait.0.wrapping_mul(bytes.into())));
            }
            if action != Action::Pass {
                self.flows.note_bulk(id, &queue.settings, now);
                if !queue.mark_or_evict(action, index, now, sink) {
                    continue;
                }
            }
            if queue.mark_by_wait(index, record, (wait, others), sink) {
                // It must not count as sparse. Served ahead of the turns it would never wait,
                // so it would get no marks, and its window would outgrow its share.
                self.flows.note_bulk(id, &queue.settings, now);
            }
            self.flows
                .charge(queue.settings.framing.charge(bytes), &queue.settings, now);
            return Some(index);
        }
    }

    #[inline(always)]
    fn bypass<F>(&mut self, queue: &mut Queue<F>, bytes: u32, now: Nanos) -> Option<Action> {
        let (rule, view) = (&queue.settings.rule, self.view(queue, now));
        let action = rule.on_bypass(&mut queue.memory, view, &mut queue.random)?;
        queue.bulk.add(bytes, Nanos::ZERO);
        self.end_turns(queue);
        Some(action)
    }

    fn drain<F>(&mut self, queue: &mut Queue<F>, into: &mut List) {
        while let Some(index) = self.flows.pop(&mut queue.slab, &queue.settings) {
            let slot = queue.slab.slot(index);
            let charge = queue.settings.framing.charge(slot.record.bytes);
            self.flows.charge(charge, &queue.settings, slot.time);
            queue.slab.append(into, index);
        }
    }

    #[inline(always)]
    fn view<F>(&self, queue: &Queue<F>, now: Nanos) -> QueueView {
        QueueView {
            flows: Some(self.flows.active()),
            ..queue.view(now)
        }
    }
}
