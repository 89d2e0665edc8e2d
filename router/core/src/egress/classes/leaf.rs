//! One queue of a class, or of one address in it: a port's discipline and AQM, with no shaper.
//!
//! Leaves come from a pool, and belong to a class only while it has traffic. They keep their frames
//! in the port's slab, which is lent to them for each step.

use std::sync::Arc;

use strum::EnumCount;

use crate::aqm::Action;
use crate::egress::classify::{self, Record};
use crate::egress::discipline::{self, Disciplines, FULL, SMALL};
use crate::egress::event::{DropReason, Event};
use crate::egress::queue::{self, Arrival, Queue};
use crate::egress::sample::Sample;
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::matching::{Class, End};
use crate::packet::Packet;
use crate::packet::question::Timer;
use crate::units::Nanos;

/// An empty leaf goes back to the pool after this long, or sooner if its AQM has had nothing to learn.
const PATIENCE: [Nanos; 2] = [Nanos::from_secs(3), Nanos::from_millis(250)];
/// A queue moves quickly if its last frame waited no longer.
const QUICK: Nanos = Nanos::from_millis(100);
/// The time between two of a subscriber's packets that are timed, and between two tries to find one.
const ASK_EVERY: Nanos = Nanos::from_millis(250);
const TRY_EVERY: Nanos = Nanos::from_millis(50);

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

/// A leaf that is in use, or has been until now.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LeafSample {
    pub leaf: u32,
    pub class: u32,
    pub sample: Sample,
    pub waited: Nanos,
    pub is_last: bool,
}

/// Whose a leaf is: a class's, and perhaps one address's in that.
pub(super) type Owner = (u32, Option<u128>);

#[derive(Debug)]
pub(crate) struct Leaf<F> {
    pub(super) owner: Option<Owner>,
    /// Whether a change of classes has taken some of its frames away.
    pub(super) has_strays: bool,
    /// Its subscriber's. It listens for answers, unless it has a time to ask.
    timer: Option<Arc<Timer>>,
    next_question: Nanos,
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
    last_wait: Nanos,
    idle: Nanos,
    /// When it would have sent again, had it not been empty.
    missed_from: Nanos,
    /// When it last sent with more to send, and the time between two such turns.
    last_turn: Option<Nanos>,
    gap: Nanos,
    /// The marks and drops that the port has been told of.
    told: (u64, [u64; DropReason::COUNT]),
}

impl<F> Leaf<F> {
    /// With `is_full` it has as many flow queues as a port.
    pub fn new(is_full: bool, blank: &Settings) -> Self {
        Self {
            owner: None,
            has_strays: false,
            timer: None,
            next_question: Nanos::MAX,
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
    pub(super) fn packets(&self) -> u32 {
        self.queue.backlog.packets
    }

    pub(super) fn expect_segments(&mut self, in_super_packet: bool) {
        self.queue.classifier.expect_segments(in_super_packet);
    }

    /// How long it has had nothing to send.
    pub(super) fn unused_for(&self, now: Nanos) -> Nanos {
        if self.packets() == 0 {
            now - self.used.missed_from
        } else {
            Nanos::ZERO
        }
    }

    pub(super) fn started(&self) -> Nanos {
        self.used.started
    }

    /// Whether it should go back to the pool.
    pub(super) fn is_forsaken(&self, now: Nanos) -> bool {
        self.unused_for(now) >= PATIENCE[usize::from(self.used.told == Default::default())]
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
        if own.has_signalled {
            self.tell_port(port);
        }
        outcome
    }

    /// Keeps the port's drops and marks the sums of its leaves'.
    #[inline(never)]
    fn tell_port(&mut self, port: &mut Queue<F>) {
        let own = &mut self.queue;
        let (marks, dropped) = std::mem::replace(&mut self.used.told, (own.marks, own.dropped));
        port.marks += own.marks - marks;
        for (reason, total) in port.dropped.iter_mut().enumerate() {
            *total += own.dropped[reason] - dropped[reason];
        }
        port.debt.take_over(&mut own.debt, port.settings.full_size);
        own.has_signalled = false;
    }

    /// Swaps its settings for `other`.
    pub(super) fn apply(&mut self, other: &mut Settings, port: &mut Queue<F>, now: Nanos) {
        self.step(port, now, |order, queue| {
            queue.classifier.apply(other.classify);
            queue.apply(&mut other.queue);
            either!(order, it => it.apply(other.discipline, queue));
        });
    }

    /// Readies it for an owner. It must have the blank settings, which hold no memory to free.
    pub(super) fn begin(&mut self, settings: &Settings, port: &mut Queue<F>, now: Nanos) {
        self.apply(&mut settings.clone(), port, now);
        self.used = Use {
            started: now,
            missed_from: now,
            ..Use::default()
        };
    }

    /// The layout of its class must outlive this, or the timer could be freed here.
    pub(super) fn belong(&mut self, owner: Owner, class: &Class) {
        (self.owner, self.timer) = (Some(owner), class.timer.clone());
        let asks = class.end == End::To && self.timer.is_some();
        self.next_question = if asks { Nanos::ZERO } else { Nanos::MAX };
    }

    /// Shows it a frame that leaves.
    #[inline(always)]
    pub(super) fn ask(&mut self, frame: &mut F, now: Nanos, sink: &mut impl Sink<F>) {
        if now >= self.next_question {
            self.ask_by(sink.peek(frame), now);
        }
    }

    #[cold]
    fn ask_by(&mut self, headers: &[u8], now: Nanos) {
        let question = Packet::behind_labels(headers).and_then(|it| it.question(headers));
        self.next_question = now + question.map_or(TRY_EVERY, |_| ASK_EVERY);
        if let Some((timer, question)) = self.timer.as_ref().zip(question) {
            timer.ask(question, now);
        }
    }

    /// Shows it a frame that arrives.
    #[inline(always)]
    pub(super) fn listen(&self, frame: &mut F, now: Nanos, sink: &mut impl Sink<F>) {
        if let Some(timer) = &self.timer
            && self.next_question == Nanos::MAX
            && timer.is_open()
        {
            hear(timer, sink.peek(frame), now);
        }
    }

    /// Takes an empty leaf from its owner. Gives its settings.
    pub(super) fn release(
        &mut self,
        blank: &Settings,
        port: &mut Queue<F>,
        now: Nanos,
    ) -> Settings {
        let mut settings = blank.clone();
        self.apply(&mut settings, port, now);
        self.queue.forget();
        (self.owner, self.timer) = (None, None);
        settings
    }

    /// Gives the frame back as sent, if it `may_pass` and the AQM agrees.
    #[inline(always)]
    pub(super) fn enqueue(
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
        let mut action = None;
        if may_pass && !port.slab.is_full() {
            action =
                either!(&mut self.order, it => it.bypass_with_room(&mut self.queue, size, now));
        }
        if action == Some(Action::Pass) {
            self.used.sent_packets += 1;
            self.used.sent_bytes += u64::from(size);
            return Some(frame);
        }
        self.step(port, now, |order, queue| {
            either!(order, it => match action {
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
            });
        });
        None
    }

    /// Whether it may have no more of a half-full port's room, which so many leaves use. The third
    /// quarter is for those that move quickly, and so need many frames. The last is shared out evenly.
    #[cold]
    pub(super) fn crowds(&self, port: &Queue<F>, leaves: usize) -> bool {
        let quarter = port.slab.capacity() / 4;
        self.packets() as usize * leaves >= quarter as usize
            && (self.used.last_wait > QUICK || port.backlog.packets >= 3 * quarter)
    }

    /// Drops a frame that is not to join.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        (frame, size): (F, u32),
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        (self.queue).discard(frame, size, Nanos::ZERO, now, DropReason::QueueFull, sink);
        self.tell_port(port);
    }

    #[inline(always)]
    pub(super) fn dequeue(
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
        self.used.last_wait = event.delay;
        Some((index, event))
    }

    /// Takes note of a turn `at` the link's time, after which it loses nothing until `unused_from`.
    #[inline]
    pub(super) fn note_turn(&mut self, at: Nanos, unused_from: Nanos) {
        let used = &mut self.used;
        used.gap = used.last_turn.map_or(used.gap, |last| at - last);
        used.last_turn = (self.queue.backlog.packets > 0).then_some(at);
        used.missed_from = unused_from.max(at + used.gap);
    }

    /// Gives up its frames, in the order in which they would have left.
    pub(super) fn give_up(&mut self, port: &mut Queue<F>, now: Nanos) -> List {
        self.used.last_turn = None;
        self.step(
            port,
            now,
            |order, queue| either!(order, it => it.give_up(queue, now)),
        )
    }

    /// Takes a frame that another has given up. It leaves before any that arrives later.
    pub(super) fn take_over(&mut self, index: Index, port: &mut Queue<F>, now: Nanos) {
        self.step(
            port,
            now,
            |order, queue| either!(order, it => it.take_over(queue, index, now)),
        );
    }

    pub(super) fn flush(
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

    /// The leaf at this place as if it were a port, if it has an owner.
    pub(super) fn tell(&self, leaf: u32, is_last: bool, now: Nanos) -> Option<LeafSample> {
        let (used, idle) = (&self.used, self.unused_for(now));
        let view = either!(&self.order, it => it.view(&self.queue, now));
        let mut sample = self.queue.sample(view, now, idle);
        sample.arrivals += used.sent_packets;
        (sample.sent_packets, sample.sent_bytes) = (used.sent_packets, used.sent_bytes);
        (sample.started, sample.idle) = (used.started, used.idle + idle);
        Some(LeafSample {
            leaf,
            class: self.owner?.0,
            sample,
            waited: used.waited,
            is_last,
        })
    }
}

#[cold]
fn hear(timer: &Timer, headers: &[u8], now: Nanos) {
    timer.hear(
        Packet::behind_labels(headers).and_then(|it| it.answer(headers)),
        now,
    );
}
