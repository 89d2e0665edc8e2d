//! The queue: its limit, and what is done about the AQM's verdicts. `fair` adds flow queueing.

mod fair;

use strum::EnumCount;

use super::estimate::Estimator;
use super::flows::Flows;
use super::sample::{Backlog, Waits};
use super::shaper::Clock;
use super::share::Usual;
use super::slab::{Index, List, Slab};
use super::{DropReason, Event, Link, Update, Verdict};
use crate::aqm::{Action, Memory, Rule};
use crate::packet::Packet;
use crate::units::Nanos;

#[derive(Debug)]
pub(super) struct Queue<F> {
    pub plan: Update,
    /// The delay line keeps its frames here too.
    pub slab: Slab<F>,
    pub backlog: Backlog,
    /// The single queue's AQM. With flow queueing, only the average that an adapter reads.
    pub memory: Memory,
    pub ledger: Ledger,
    /// With flow queueing this holds only frames from before the switch, which leave first.
    fifo: List,
    flows: Flows,
    usual: Usual,
    random: fastrand::Rng,
}

/// Takes note of what becomes of each packet.
#[derive(Debug)]
pub(super) struct Ledger {
    pub marks: u64,
    pub dropped: [u64; DropReason::COUNT],
    pub bulk: Waits,
    pub estimator: Estimator,
}

impl Ledger {
    /// Marks a frame if it is ECN-capable.
    fn mark(&mut self, headers: &mut [u8]) -> bool {
        let marked = Packet::parse(headers).is_some_and(|packet| packet.mark(headers));
        self.marks += u64::from(marked);
        marked
    }

    #[inline]
    fn record<F>(&mut self, plan: &Update, frame: &mut F, event: Event, link: &mut impl Link<F>) {
        if plan.estimates {
            std::hint::cold_path();
            (self.estimator).outcome(
                link.headers(frame),
                event.verdict,
                plan.hash_key,
                event.time,
            );
        }
        link.observe(frame, event);
    }
}

impl<F> Queue<F> {
    pub fn new(capacity: usize, plan: Update, now: Nanos) -> Self {
        Self {
            slab: Slab::new(capacity),
            backlog: Backlog::empty(now),
            memory: Memory::default(),
            ledger: Ledger {
                marks: 0,
                dropped: [0; DropReason::COUNT],
                bulk: Waits::default(),
                estimator: Estimator::new(),
            },
            fifo: List::EMPTY,
            flows: Flows::new(),
            usual: Usual::default(),
            random: fastrand::Rng::with_seed(plan.seed),
            plan,
        }
    }

    /// Swaps the plan for `other`.
    pub fn replan(&mut self, other: &mut Update) {
        std::mem::swap(&mut self.plan, other);
        if self.plan.seed != other.seed {
            self.random.seed(self.plan.seed);
        }
        // Frames that are queued were sorted by this key.
        self.plan.hash_key = other.hash_key;
        if std::mem::discriminant(&self.plan.rule) != std::mem::discriminant(&other.rule) {
            self.memory = Memory::default();
            (self.flows.memories()).for_each(|memory| *memory = Memory::default());
        }
        if other.flow_queueing && !self.plan.flow_queueing {
            self.merge_flows();
        }
    }

    /// Queues a frame or drops it.
    #[inline(always)]
    pub fn admit(&mut self, mut frame: F, size: u32, now: Nanos, link: &mut impl Link<F>) {
        if self.plan.reads_headers {
            std::hint::cold_path();
            if self.plan.estimates {
                let headers = link.headers(&mut frame);
                (self.ledger.estimator).arrival(headers, size, self.plan.hash_key, now);
            }
            if self.plan.flow_queueing {
                return self.admit_to_flow(frame, size, now, link);
            }
        }
        let Backlog { packets, bytes, .. } = self.backlog;
        let Memory { red, pie, .. } = &mut self.memory;
        let action = if let Rule::Red(rule) = &self.plan.rule {
            rule.on_arrival(red, (packets, bytes), &mut self.random)
        } else if let Rule::Pie(rule) = &self.plan.rule {
            std::hint::cold_path();
            rule.on_arrival(pie, bytes, now, &mut self.random)
        } else {
            Action::Pass
        };
        if action != Action::Pass || self.may_lack_room(size) {
            return self.admit_contested(frame, size, action, now, link);
        }
        self.slab.insert(&mut self.fifo, frame, size, now, false);
        self.backlog.add(size, now);
    }

    /// The verdict on a frame that meets an empty queue and a free link. `None` if it must go
    /// through the queue to get one.
    #[inline(always)]
    pub fn judge_alone(&mut self, size: u32) -> Option<Action> {
        if self.slab.is_full() {
            return None;
        }
        if self.plan.reads_headers {
            return self.judge_alone_among_flows(size);
        }
        match &self.plan.rule {
            Rule::Red(rule) => {
                let action = rule.on_arrival(&mut self.memory.red, (0, 0), &mut self.random);
                self.ledger
                    .bulk
                    .add((action == Action::Pass).into(), Nanos::ZERO);
                Some(action)
            }
            Rule::DropTail | Rule::Codel(_) => {
                self.memory.codel.rest();
                Some(Action::Pass)
            }
            Rule::Pie(_) => None,
        }
    }

    /// Queues, marks or drops a frame at the single queue, after a verdict of `action`.
    #[cold]
    pub fn admit_contested(
        &mut self,
        mut frame: F,
        size: u32,
        action: Action,
        now: Nanos,
        link: &mut impl Link<F>,
    ) {
        if let Some(reason) = self.lacks_room(size) {
            return self.reject(frame, size, now, now, reason, link);
        }
        let marked = action != Action::Pass;
        if marked && !self.mark(action, &mut frame, link) {
            return self.reject(frame, size, now, now, DropReason::Aqm, link);
        }
        self.slab.insert(&mut self.fifo, frame, size, now, marked);
        self.backlog.add(size, now);
    }

    #[inline(always)]
    fn may_lack_room(&self, size: u32) -> bool {
        self.backlog.packets >= self.plan.limit_packets
            || self.backlog.bytes + u64::from(size) > self.plan.limit_bytes
            || self.slab.is_full()
    }

    #[cold]
    fn lacks_room(&self, size: u32) -> Option<DropReason> {
        // An empty queue takes any packet, or one larger than the limit could never pass.
        let over_bytes = self.backlog.bytes + u64::from(size) > self.plan.limit_bytes;
        if self.backlog.packets >= self.plan.limit_packets
            || (over_bytes && self.backlog.packets > 0)
        {
            Some(DropReason::QueueFull)
        } else {
            self.slab.is_full().then_some(DropReason::NoRoom)
        }
    }

    /// A short cut for a single queue that needs no verdict on the way out: moves frames to `line`
    /// for as long as `clock` is not past `until`. Gives how many, which may be none.
    #[inline(always)]
    pub fn dequeue_run(
        &mut self,
        line: &mut List,
        clock: &mut Clock,
        until: Nanos,
        link: &mut impl Link<F>,
    ) -> u32 {
        let unjudged = matches!(self.plan.rule, Rule::Red(_) | Rule::DropTail);
        if !unjudged || self.plan.estimates || clock.free_at() > until {
            return 0;
        }
        // Copies, which can stay in registers.
        let (mut backlog, mut running, mut waited) = (self.backlog, *clock, 0_u64);
        let framing = self.plan.framing;
        self.slab.move_run(&mut self.fifo, line, |slot| {
            let now = running.free_at();
            backlog.remove(slot.size, now);
            let event = slot.depart(now, backlog.packets);
            waited = waited.wrapping_add(event.delay.0);
            if let Some(frame) = &slot.frame {
                link.observe(frame, event);
            }
            running.charge(framing.charge(slot.size));
            running.free_at() <= until
        });
        let count = self.backlog.packets - backlog.packets;
        self.ledger.bulk.add(count, Nanos(waited));
        (self.backlog, *clock) = (backlog, running);
        count
    }

    /// Takes the next frame that the AQM lets through. Gives the bytes that the link spends on it.
    #[inline(always)]
    pub fn dequeue(&mut self, now: Nanos, link: &mut impl Link<F>) -> Option<(Index, u32)> {
        while let Some(index) = self.slab.pop(&mut self.fifo) {
            let (size, wait) = self.leave(index, now);
            let Memory { codel, pie, .. } = &mut self.memory;
            match &self.plan.rule {
                Rule::Red(_) | Rule::DropTail => self.ledger.bulk.add(1, wait),
                Rule::Pie(rule) => rule.on_departure(pie, wait, self.backlog.bytes, now),
                Rule::Codel(rule) => {
                    let action = rule.on_departure(codel, wait, self.backlog.bytes, now);
                    if action != Action::Pass && !self.mark_or_evict(action, index, now, link) {
                        continue;
                    }
                }
            }
            self.depart(index, now, link);
            return Some((index, self.plan.framing.charge(size)));
        }
        self.dequeue_from_flows(now, link)
    }

    /// Takes a popped frame out of the backlog, and gives its size and its wait.
    #[inline(always)]
    fn leave(&mut self, index: Index, now: Nanos) -> (u32, Nanos) {
        let slot = self.slab.slot(index);
        self.backlog.remove(slot.size, now);
        (slot.size, now - slot.since)
    }

    #[inline(always)]
    fn depart(&mut self, index: Index, now: Nanos, link: &mut impl Link<F>) {
        let slot = self.slab.slot(index);
        let event = slot.depart(now, self.backlog.packets);
        if let Some(frame) = &mut slot.frame {
            self.ledger.record(&self.plan, frame, event, link);
        }
    }

    /// Whether a mark took the place of a drop.
    #[inline]
    fn mark(&mut self, action: Action, frame: &mut F, link: &mut impl Link<F>) -> bool {
        std::hint::cold_path();
        self.may_mark(action) && self.ledger.mark(link.headers(frame))
    }

    /// Whether a frame that has been taken off its list survives, with a mark.
    #[cold]
    fn mark_or_evict(
        &mut self,
        action: Action,
        index: Index,
        now: Nanos,
        link: &mut impl Link<F>,
    ) -> bool {
        let may_mark = self.may_mark(action);
        let slot = self.slab.slot(index);
        let frame = slot.frame.as_mut().filter(|_| may_mark);
        let marked = frame.is_some_and(|frame| self.ledger.mark(link.headers(frame)));
        slot.marked = marked;
        if !marked {
            self.evict(index, now, DropReason::Aqm, link);
        }
        marked
    }

    fn may_mark(&self, action: Action) -> bool {
        // Whatever the AQM thinks, a flow that ignores marks must not get to fill the buffer.
        let (packets, bytes) = (self.plan.limit_packets, self.plan.limit_bytes);
        let nearly_full =
            self.backlog.packets > packets - packets / 4 || self.backlog.bytes > bytes - bytes / 4;
        action == Action::Signal && self.plan.ecn && !nearly_full
    }

    /// Drops a frame that has been taken off its list.
    #[cold]
    fn evict(&mut self, index: Index, now: Nanos, reason: DropReason, link: &mut impl Link<F>) {
        let slot = self.slab.slot(index);
        let (size, since) = (slot.size, slot.since);
        if let Some(frame) = self.slab.free(index) {
            self.reject(frame, size, since, now, reason, link);
        }
    }

    #[cold]
    pub fn reject(
        &mut self,
        mut frame: F,
        size: u32,
        since: Nanos,
        now: Nanos,
        reason: DropReason,
        link: &mut impl Link<F>,
    ) {
        let event = Event {
            time: now,
            size,
            backlog: self.backlog.packets,
            delay: now - since,
            verdict: Verdict::Dropped(reason),
        };
        self.ledger.record(&self.plan, &mut frame, event, link);
        self.ledger.dropped[reason as usize] += 1;
        link.discard(frame, reason);
    }

    /// Drops everything that is queued.
    pub fn flush(&mut self, reason: DropReason, now: Nanos, link: &mut impl Link<F>) {
        self.merge_flows();
        while let Some(index) = self.slab.pop(&mut self.fifo) {
            self.leave(index, now);
            self.evict(index, now, reason, link);
        }
    }
}
