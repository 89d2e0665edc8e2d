//! One queue of a class, or of one address in it: a port's discipline and AQM, with no shaper.
//!
//! Leaves come from a pool, and belong to a class only while it has traffic. They keep their frames
//! in the port's slab, which is lent to them for each step.

use crate::aqm::Action;
use crate::egress::classify::{self, Record};
use crate::egress::discipline::{self, Disciplines, FULL, SMALL};
use crate::egress::event::{DropReason, Event};
use crate::egress::queue::{self, Arrival, Queue};
use crate::egress::sample::Sample;
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::units::Nanos;

/// What a leaf runs by. Copying it allocates nothing.
#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub classify: classify::Settings,
    pub discipline: discipline::Settings,
    pub queue: queue::Settings,
}

#[derive(Debug)]
enum Order {
    Full(Disciplines<FULL>),
    Small(Disciplines<SMALL>),
}

macro_rules! either {
    ($order:expr, $it:ident => $call:expr) => {
        match $order {
            Order::Full($it) => $call,
            Order::Small($it) => $call,
        }
    };
}

/// Whose a leaf is: a class's, and perhaps one address's in that.
pub(super) type Owner = (u32, Option<u128>);

#[derive(Debug)]
pub(super) struct Leaf<F> {
    pub owner: Option<Owner>,
    queue: Queue<F>,
    order: Order,
    used: Use,
}

/// What has happened since the leaf was given to its owner.
#[derive(Clone, Copy, Debug, Default)]
struct Use {
    started: Nanos,
    sent_packets: u64,
    sent_bytes: u64,
    waited: Nanos,
    idle: Nanos,
    /// When it would have sent again, had it not been empty.
    missed_from: Nanos,
    /// When it last sent with more to send, and the time between two such turns.
    last_turn: Option<Nanos>,
    gap: Nanos,
}

impl<F> Leaf<F> {
    /// With `is_full` it has as many flow queues as a port.
    pub fn new(is_full: bool, blank: &Settings) -> Self {
        Self {
            owner: None,
            queue: Queue::for_a_class(blank.queue.clone(), blank.classify),
            order: match is_full {
                true => Order::Full(Disciplines::new(blank.discipline)),
                false => Order::Small(Disciplines::new(blank.discipline)),
            },
            used: Use::default(),
        }
    }

    pub fn is_full_size(&self) -> bool {
        matches!(self.order, Order::Full(_))
    }

    #[inline]
    pub fn packets(&self) -> u32 {
        self.queue.backlog.packets
    }

    pub fn expect_segments(&mut self, in_super_packet: bool) {
        self.queue.classifier.expect_segments(in_super_packet);
    }

    /// How long it has had nothing to send.
    pub fn unused_for(&self, now: Nanos) -> Nanos {
        if self.packets() == 0 {
            now - self.used.missed_from
        } else {
            Nanos::ZERO
        }
    }

    /// Lends it the slab for one step, and keeps the port's backlog the sum of its leaves'.
    #[inline(always)]
    fn step<T>(
        &mut self,
        port: &mut Queue<F>,
        now: Nanos,
        step: impl FnOnce(&mut Order, &mut Queue<F>) -> T,
    ) -> T {
        let own = &mut self.queue;
        port.backlog.age(now);
        port.backlog.packets -= own.backlog.packets;
        port.backlog.bytes -= own.backlog.bytes;
        std::mem::swap(&mut own.slab, &mut port.slab);
        let outcome = step(&mut self.order, own);
        std::mem::swap(&mut own.slab, &mut port.slab);
        port.backlog.packets += own.backlog.packets;
        port.backlog.bytes += own.backlog.bytes;
        if own.debt.is_owed() {
            port.debt.take_over(&mut own.debt, port.settings.full_size);
        }
        outcome
    }

    /// Swaps its settings for `other`.
    pub fn apply(&mut self, other: &mut Settings, port: &mut Queue<F>, now: Nanos) {
        self.step(port, now, |order, queue| {
            queue.classifier.apply(other.classify);
            queue.apply(&mut other.queue);
            either!(order, it => it.apply(other.discipline, queue));
        });
    }

    /// Gives it an owner. It must have the blank settings, which hold no memory to free.
    pub fn bind(&mut self, owner: Owner, settings: &Settings, port: &mut Queue<F>, now: Nanos) {
        self.apply(&mut settings.clone(), port, now);
        self.owner = Some(owner);
        self.used = Use {
            started: now,
            missed_from: now,
            ..Use::default()
        };
    }

    /// Takes an empty leaf from its owner, and leaves its counts with the port. Gives its settings.
    pub fn release(&mut self, blank: &Settings, port: &mut Queue<F>, now: Nanos) -> Settings {
        let mut settings = blank.clone();
        self.apply(&mut settings, port, now);
        self.queue.hand_counts_to(port);
        self.owner = None;
        settings
    }

    /// Gives the frame back as sent, if it `may_pass` and the AQM agrees.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        (frame, size, may_pass): (F, u32, bool),
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<F> {
        let idle = self.unused_for(now);
        if idle > Nanos::ZERO {
            (self.used.idle, self.used.missed_from) = (self.used.idle + idle, now);
            (self.queue.settings.rule).on_idle(&mut self.queue.memory, idle);
        }
        let passed = self.step(port, now, |order, queue| {
            either!(order, it => {
                let action = if may_pass { it.bypass(queue, size, now) } else { None };
                match action {
                    Some(Action::Pass) => return Some(frame),
                    Some(action) => {
                        let record = Record::unread(size);
                        it.enqueue_judged(queue, Arrival { frame, record, now }, action, sink);
                    }
                    None => {
                        if idle > Nanos::ZERO {
                            // Its last turn found it empty, which ends every flow's turn too.
                            it.end_turns(queue);
                        }
                        it.enqueue(queue, frame, size, now, sink);
                    }
                }
            });
            None
        })?;
        self.used.sent_packets += 1;
        self.used.sent_bytes += u64::from(size);
        Some(passed)
    }

    /// Drops a frame that is not to join.
    #[cold]
    pub fn refuse(&mut self, (frame, size): (F, u32), now: Nanos, sink: &mut impl Sink<F>) {
        (self.queue).discard(frame, size, Nanos::ZERO, now, DropReason::QueueFull, sink);
    }

    #[inline(always)]
    pub fn dequeue(
        &mut self,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<(Index, Event)> {
        let (index, event) = self.step(port, now, |order, queue| {
            let index = either!(order, it => it.dequeue(queue, now, sink))?;
            Some((index, queue.depart(index, now, sink)))
        })?;
        port.has_seen_l4s |= std::mem::take(&mut self.queue.has_seen_l4s);
        self.used.sent_packets += 1;
        self.used.sent_bytes += u64::from(event.size);
        self.used.waited += event.delay;
        Some((index, event))
    }

    /// Takes note of a turn `at` the link's time, after which it loses nothing until `unused_from`.
    #[inline]
    pub fn note_turn(&mut self, at: Nanos, unused_from: Nanos) {
        let used = &mut self.used;
        used.gap = used.last_turn.map_or(used.gap, |last| at - last);
        used.last_turn = (self.queue.backlog.packets > 0).then_some(at);
        used.missed_from = unused_from.max(at + used.gap);
    }

    /// Gives up its frames, in the order in which they would have left.
    pub fn give_up(&mut self, port: &mut Queue<F>, now: Nanos) -> List {
        self.used.last_turn = None;
        self.step(
            port,
            now,
            |order, queue| either!(order, it => it.give_up(queue, now)),
        )
    }

    /// Takes a frame that another has given up. It leaves before any that arrives later.
    pub fn take_over(&mut self, index: Index, port: &mut Queue<F>, now: Nanos) {
        self.step(
            port,
            now,
            |order, queue| either!(order, it => it.take_over(queue, index, now)),
        );
    }

    pub fn flush(
        &mut self,
        reason: DropReason,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        self.step(
            port,
            now,
            |order, queue| either!(order, it => it.flush(queue, reason, now, sink)),
        );
    }

    /// Adds its drops and marks to a sample of the port.
    pub fn add_to(&self, sample: &mut Sample) {
        sample.marks += self.queue.marks;
        for (total, more) in sample.dropped.iter_mut().zip(self.queue.dropped) {
            *total += more;
            sample.arrivals += more;
        }
    }

    /// The leaf as if it were a port, and the sum of its packets' waits.
    pub fn sample(&self, now: Nanos) -> (Sample, Nanos) {
        let (used, idle) = (self.used, self.unused_for(now));
        let view = either!(&self.order, it => it.view(&self.queue, now));
        let mut sample = self.queue.sample(view, now, idle);
        sample.arrivals += used.sent_packets;
        (sample.sent_packets, sample.sent_bytes) = (used.sent_packets, used.sent_bytes);
        (sample.started, sample.idle) = (used.started, used.idle + idle);
        (sample, used.waited)
    }
}
