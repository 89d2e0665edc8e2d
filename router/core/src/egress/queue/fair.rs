//! The queue under flow queueing: where a frame goes, and how each family of AQM judges a flow.

use super::Queue;
use crate::aqm::{Action, Memory, Rule};
use crate::egress::flows::FlowId;
use crate::egress::share::Weight;
use crate::egress::slab::Index;
use crate::egress::{DropReason, Link};
use crate::packet::Packet;
use crate::units::Nanos;

impl<F> Queue<F> {
    /// Moves every flow's frames to the single queue, in the order in which they would have left.
    pub(super) fn merge_flows(&mut self) {
        while let Some((id, _)) = self.flows.next(self.plan.quantum) {
            if let Some((index, size)) = self.pop_flow(id) {
                self.flows.queue(id).deficit -= i64::from(self.plan.framing.charge(size));
                self.slab.append(&mut self.fifo, index);
            }
        }
    }

    /// A frame that does not wait has no turn to take, and so needs no flow.
    #[inline(always)]
    pub(super) fn judge_alone_among_flows(&mut self, size: u32) -> Option<Action> {
        if self.plan.estimates || matches!(self.plan.rule, Rule::Pie(_)) {
            return None;
        }
        if self.flows.active() > 0 {
            self.flows.retire_all(self.plan.quantum);
        }
        if let Rule::Red(rule) = &self.plan.rule {
            rule.note_wait(&mut self.memory.red, Nanos::ZERO);
            self.ledger.bulk.add(size, Nanos::ZERO);
        }
        Some(Action::Pass)
    }

    #[inline(never)]
    pub(super) fn admit_to_flow(
        &mut self,
        mut frame: F,
        size: u32,
        now: Nanos,
        link: &mut impl Link<F>,
    ) {
        let headers = link.headers(&mut frame);
        let flow = Packet::parse(headers).map(|packet| packet.flow(headers));
        let hash = flow.map_or(0, |flow| flow.hash_with(self.plan.hash_key));
        let id = self.flows.join(hash, self.plan.quantum, now);

        let mut marked = false;
        if let Rule::Pie(rule) = &self.plan.rule {
            let queue = self.flows.queue(id);
            let action = rule.on_arrival(&mut queue.memory.pie, queue.bytes, now, &mut self.random);
            marked = action != Action::Pass;
            if marked && !self.mark(action, &mut frame, link) {
                return self.reject(frame, size, now, now, DropReason::Aqm, link);
            }
        }
        while self.may_lack_room(size)
            && let Some(reason) = self.lacks_room(size)
        {
            let longest = self.flows.longest(id);
            match self.pop_flow(longest) {
                Some((index, _)) => {
                    self.leave(index, now);
                    self.evict(index, now, reason, link);
                }
                None => return self.reject(frame, size, now, now, reason, link),
            }
        }
        self.backlog.add(size, now);
        let queue = self.flows.queue(id);
        queue.bytes += u64::from(size);
        self.slab
            .insert(&mut queue.frames, frame, size, now, marked);
    }

    #[inline(always)]
    pub(super) fn dequeue_from_flows(
        &mut self,
        now: Nanos,
        link: &mut impl Link<F>,
    ) -> Option<(Index, u32)> {
        loop {
            let (id, sparse) = self.flows.next(self.plan.quantum)?;
            let (index, _) = self.pop_flow(id)?;
            let (size, wait) = self.leave(index, now);
            let (action, weight) = self.judge_in_flow(id, size, wait, now);
            if action != Action::Pass && !self.mark_or_evict(action, index, now, link) {
                continue;
            }
            if let Rule::Red(rule) = &self.plan.rule {
                self.usual.add(&mut self.flows.queue(id).usage, size);
                if !sparse {
                    rule.note_wait(&mut self.memory.red, wait);
                    // By bytes, or a stream of acknowledgements would hide the data's waits.
                    (self.ledger.bulk).add(size, Nanos(wait.0.wrapping_mul(size.into())));
                }
            }
            self.depart(index, now, link);
            let charge = self.plan.framing.charge(size);
            self.flows.queue(id).deficit -= weight.of_charge(charge);
            return Some((index, charge));
        }
    }

    #[inline]
    fn judge_in_flow(
        &mut self,
        id: FlowId,
        size: u32,
        wait: Nanos,
        now: Nanos,
    ) -> (Action, Weight) {
        let flows = self.flows.active();
        let queue = self.flows.queue(id);
        let Memory { red, codel, pie } = &mut queue.memory;
        let mut weight = Weight::EVEN;
        let action = match &self.plan.rule {
            Rule::Red(rule) => {
                queue.usage.age(now);
                weight = self.usual.weigh(queue.usage, size, flows == 1);
                let action = rule.on_departure(red, weight.of_wait(wait), flows, &mut self.random);
                let overruns_turn = queue.bytes > 0 && queue.deficit <= size.into();
                // A small packet that is caught by chance says nothing of its flow.
                if overruns_turn || (action != Action::Pass && size > self.plan.quantum / 2) {
                    queue.note_bulk(now);
                }
                // Dropping the last packet would only leave the link idle.
                match self.backlog.packets {
                    0 => Action::Pass,
                    _ => action,
                }
            }
            Rule::DropTail => Action::Pass,
            Rule::Codel(rule) => rule.on_departure(codel, wait, self.backlog.bytes, now),
            Rule::Pie(rule) => {
                rule.on_departure(pie, wait, queue.bytes, now);
                Action::Pass
            }
        };
        (action, weight)
    }

    #[inline]
    fn pop_flow(&mut self, id: FlowId) -> Option<(Index, u32)> {
        let queue = self.flows.queue(id);
        let index = self.slab.pop(&mut queue.frames)?;
        let size = self.slab.slot(index).size;
        queue.bytes -= u64::from(size);
        Some((index, size))
    }
}
