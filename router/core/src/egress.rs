//! The worker's half of a port. A frame passes four stages, each a module of this folder:
//!
//! 1. `classify` reads its headers into a small record, if a later stage needs them.
//! 2. `discipline` queues it, has the AQM judge it, and chooses which frame leaves next.
//! 3. `shaper` says when the link is free for that one.
//! 4. `line` holds it until it is due, and impairs it if it is asked to.
//!
//! It uses only integers, and neither allocates nor frees after [`Egress::new`].
//!
//! The queue runs on the link's own clock. A packet leaves it at the moment the link becomes free,
//! even if the caller looks in later, so a late caller changes neither the rate nor the queue that
//! the AQM sees.

pub(crate) mod classify;

pub(crate) mod discipline;

pub(crate) mod shaper;

pub(crate) mod line;

// With classes, these take the place of the first two stages.
mod classed;
pub(crate) mod classes;

// What the stages share.
mod backlog;
mod dual_counts;
mod estimate;
mod event;
mod gather;
pub(crate) mod l4s;
pub(crate) mod queue;
mod sample;
mod sink;
mod slab;
pub(crate) mod turns;

use crate::aqm::Action;
use crate::units::Nanos;
use classes::Plan;
use classify::Record;
use discipline::Disciplines;
pub use dual_counts::{DualQueue, QueueCounts};
pub use event::{DropReason, Event, Verdict};
pub use gather::{Allowance, Gatherer, Place};
pub use line::Impaired;
use line::Line;
use queue::{Arrival, Queue};
pub use sample::Sample;
pub(crate) use shaper::Framing;
use shaper::{Debt, Shaper};
/// Another name for [`Sink`].
pub use sink::Sink as Link;
pub use sink::{Hosts, Sink};

/// Once frames have been waiting this long for the device, the device is the bottleneck. The
/// backlog then stays in the queue, where the limit and the AQM apply to it.
const DEVICE_PATIENCE: Nanos = Nanos::from_millis(5);
/// A longer gap between two attempts is the caller's stall, and no fault of the device.
const LONGEST_RETRY: Nanos = Nanos::from_millis(1);

/// All of a port's settings and tables, as a [`Controller`](crate::controller::Controller) makes them.
#[derive(Debug)]
pub struct Update {
    pub(crate) classify: classify::Settings,
    pub(crate) discipline: discipline::Settings,
    pub(crate) queue: queue::Settings,
    pub(crate) shaper: shaper::Settings,
    pub(crate) line: line::Settings,
    pub(crate) is_paused: bool,
}

/// One port's way out. `F` is the caller's handle to a frame.
///
/// The times passed in must never go back.
#[derive(Debug)]
pub struct Egress<F> {
    queue: Queue<F>,
    disciplines: Disciplines,
    /// While there are any, `queue` only adds up theirs.
    classes: Option<Box<Plan<F>>>,
    shaper: Shaper,
    line: Line,
    /// The deadline that `advance` last gave.
    deadline: Nanos,
    /// While the budget is too small for the frames that are due: when that was last seen, and for
    /// how long it has been so.
    overdue: Option<(Nanos, Nanos)>,
    /// Whether the device sets the pace, so that frames leave the queue only in `advance`.
    blocked: bool,
    /// Whether none leave it at all. It is then blocked too.
    is_paused: bool,
    started: Nanos,
}

impl<F> Egress<F> {
    /// A port with room for `capacity` frames, in its queue and its delay line together.
    pub fn new(capacity: usize, update: Box<Update>, now: Nanos) -> Self {
        let mut egress = Self {
            queue: Queue::new(capacity, update.queue, update.classify, now),
            disciplines: Disciplines::new(update.discipline),
            classes: None,
            shaper: Shaper::new(update.shaper, now),
            line: Line::new(update.line),
            deadline: Nanos::MAX,
            overdue: None,
            blocked: update.is_paused,
            is_paused: update.is_paused,
            started: now,
        };
        egress.follow_rate();
        egress
    }

    /// Takes a frame of `size` IP bytes, or drops it. Call [`Egress::advance`] after each batch.
    #[inline(always)]
    pub fn enqueue(&mut self, frame: F, size: u32, now: Nanos, sink: &mut impl Sink<F>) {
        if self.classes.is_some() {
            std::hint::cold_path();
            return self.enqueue_in_class(frame, size, now, sink);
        }
        // The frame must meet the queue as it should be by now, though the caller is late.
        if self.queue.backlog.packets > 0 && self.shaper.free_at() <= now && !self.blocked {
            self.catch_up(now, Nanos::ZERO, sink);
        }
        if self.queue.backlog.packets == 0 && self.shaper.is_open(now) && !self.blocked {
            self.bypass(frame, size, now, sink);
        } else {
            (self.disciplines).enqueue(&mut self.queue, frame, size, now, sink);
        }
    }

    /// Takes the segments of one super-packet, each with its IP bytes.
    ///
    /// Each fares as it would in [`Egress::enqueue`], but their headers are read once. Until the
    /// port is empty again, at least 100 µs' worth may leave together, so that a [`Gatherer`] finds
    /// segments to join.
    #[inline]
    pub fn enqueue_run(
        &mut self,
        segments: impl Iterator<Item = (F, u32)>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        self.shaper.bunch.has_super_packets = true;
        self.shaper.fit_bunch(now);
        self.expect_segments(true);
        for (frame, size) in segments {
            self.enqueue(frame, size, now, sink);
        }
        self.expect_segments(false);
    }

    #[inline]
    fn expect_segments(&mut self, in_super_packet: bool) {
        match &mut self.classes {
            Some(classes) => classes.expect_segments(in_super_packet),
            None => self.queue.classifier.expect_segments(in_super_packet),
        }
    }

    /// How much may leave as one packet, at the present rate.
    #[inline]
    pub fn allowance(&self) -> Allowance {
        let settings = &self.queue.settings;
        let rate = self.shaper.rate();
        Allowance::new(rate, self.lead(), settings.framing, settings.full_size)
    }

    /// How long before the link is free a packet may leave it. A caller that makes arrivals wait
    /// about as long, to take several at once, costs the port no precision that it has.
    #[doc(hidden)]
    #[inline]
    pub fn lead(&self) -> Nanos {
        self.shaper.bunch.lead
    }

    /// Whether it has a rate, and whether it has a delay, an impairment or classes.
    #[doc(hidden)]
    #[inline]
    pub fn keeps_time(&self) -> (bool, bool) {
        (
            !self.shaper.is_unshaped(),
            !self.line.is_plain() || self.classes.is_some(),
        )
    }

    /// The short cut for a frame that finds the queue empty and the link open: it is judged once,
    /// and unless the AQM objects it is neither classified nor queued.
    #[inline(always)]
    fn bypass(&mut self, frame: F, size: u32, now: Nanos, sink: &mut impl Sink<F>) {
        if !self.shaper.is_unshaped() {
            self.resume(now);
            let action = match self.shaper.is_open(now) {
                true => self.disciplines.bypass(&mut self.queue, size, now),
                false => None,
            };
            if action != Some(Action::Pass) {
                return self.queue_after_all(frame, size, action, now, sink);
            }
            self.charge(self.queue.settings.framing.charge(size));
        } else if self.queue.slab.is_full() {
            let record = Record::unread(size);
            return (self.queue).refuse(Arrival { frame, record, now }, DropReason::NoRoom, sink);
        }
        self.pass(frame, size, now, sink);
    }

    /// Puts a frame that has bypassed the queue on the line.
    #[inline(always)]
    fn pass(&mut self, frame: F, size: u32, now: Nanos, sink: &mut impl Sink<F>) {
        let event = Event {
            time: now,
            size,
            backlog: 0,
            delay: Nanos::ZERO,
            verdict: Verdict::Sent,
            queue: None,
        };
        if !self.line.is_impaired() {
            sink.observe(&frame, event);
            (self.line).enter_unqueued(&mut self.queue.slab, frame, size, now, sink);
        } else if let Some(index) = line::store(&mut self.queue.slab, frame, size) {
            self.impair(index, event, sink);
        }
    }

    /// For a frame that may not bypass. `action` is the AQM's, if it has judged already.
    #[cold]
    fn queue_after_all(
        &mut self,
        frame: F,
        size: u32,
        action: Option<Action>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        let Self {
            queue, disciplines, ..
        } = self;
        if let Some(action) = action {
            let record = Record::unread(size);
            disciplines.enqueue_judged(queue, Arrival { frame, record, now }, action, sink);
        } else {
            if self.shaper.is_open(now) {
                // A late caller would have found the queue empty, which ends every flow's turn.
                let none = disciplines.dequeue(queue, now, sink);
                debug_assert!(none.is_none());
            }
            disciplines.enqueue(queue, frame, size, now, sink);
        }
        if self.shaper.is_open(now) {
            self.serve(now, sink);
        }
    }

    #[cold]
    fn impair(&mut self, index: slab::Index, event: Event, sink: &mut impl Sink<F>) {
        let traced = self.shaper.conditions_at(event.time);
        (self.line).enter_impaired(&mut self.queue, index, event, traced, sink);
    }

    /// Sends at most `budget` of the frames that are due, and says when to call again.
    ///
    /// A time that is not after `now` means that the budget ran out.
    #[inline]
    pub fn advance(&mut self, now: Nanos, budget: usize, sink: &mut impl Sink<F>) -> Option<Nanos> {
        if self.classes.is_some() {
            std::hint::cold_path();
            return self.advance_classes(now, budget, sink);
        }
        if self.is_serving_due(now) && !self.blocked {
            self.catch_up(now, self.lead(), sink);
        }
        let budget = self.line.release(&mut self.queue.slab, now, budget, sink);
        if self.blocked || self.overdue.is_some() || self.line_due() <= now {
            if self.is_paused {
                return self.wait_out_pause();
            }
            self.follow_device(now, budget, sink);
        }
        self.deadline = self.line_due();
        let next_bunch = self.shaper.next_bunch();
        if self.queue.backlog.packets > 0 {
            self.deadline = self.deadline.min(next_bunch + self.line.slack());
        }
        self.end_advance(now)
    }

    /// What has left the queue is still delivered.
    #[cold]
    fn wait_out_pause(&mut self) -> Option<Nanos> {
        self.deadline = self.next_due();
        (self.deadline != Nanos::MAX).then_some(self.deadline)
    }

    #[inline(always)]
    fn end_advance(&mut self, now: Nanos) -> Option<Nanos> {
        self.shaper.bunch.has_super_packets &= self.held() > 0;
        if std::mem::take(&mut self.queue.has_seen_l4s) {
            self.shaper.bunch.note_l4s(now);
        }
        self.shaper.fit_bunch(now);
        (self.deadline != Nanos::MAX).then_some(self.deadline)
    }

    /// Takes up new settings and tables, and leaves the old ones in `update` to be freed elsewhere.
    ///
    /// No frame is lost or reordered. A new delay also applies to the frames in the delay line.
    /// Call [`Egress::advance`] afterwards, since the deadline may have moved.
    pub fn apply(&mut self, update: &mut Update, now: Nanos) {
        self.queue.classifier.apply(update.classify);
        self.queue.apply(&mut update.queue);
        self.disciplines.apply(update.discipline, &mut self.queue);
        self.shaper.apply(&mut update.shaper, now);
        self.line.apply(&mut update.line, &mut self.queue.slab);
        if self.is_paused && !update.is_paused && !self.shaper.is_unshaped() {
            // The time of a pause is not made up for.
            self.resume(now);
        }
        self.is_paused = update.is_paused;
        self.blocked |= self.is_paused;
        self.follow_rate();
    }

    /// Discards every frame that it holds.
    pub fn flush(&mut self, reason: DropReason, now: Nanos, sink: &mut impl Sink<F>) {
        if let Some(classes) = &mut self.classes {
            classes.flush((&mut self.line, &mut self.queue), reason, now, sink);
        }
        let count = self.line.flush(&mut self.queue.slab, reason, sink);
        self.queue.dropped[reason as usize] += u64::from(count);
        self.disciplines.flush(&mut self.queue, reason, now, sink);
        self.queue.debt = Debt::default();
        self.deadline = Nanos::MAX;
        self.overdue = None;
        self.blocked = self.is_paused;
    }

    /// Makes room for `capacity` frames. It allocates.
    ///
    /// # Panics
    /// If the port holds a frame.
    pub fn resize(&mut self, capacity: usize) {
        assert_eq!(self.held(), 0, "the port holds frames");
        self.queue.slab = slab::Slab::new(capacity);
    }

    /// The frames in the queue and the delay line.
    #[inline]
    pub fn held(&self) -> usize {
        self.queue.backlog.packets as usize + self.line.held() as usize
    }

    /// Reads the counters and the AQM's state. It changes nothing.
    pub fn sample(&self, now: Nanos) -> Sample {
        let Self { queue, line, .. } = self;
        let ready = match &self.classes {
            Some(classes) => classes.ready_at(),
            None => (queue.backlog.packets > 0).then_some(Nanos::ZERO),
        };
        // Departures that are due but not yet made will be entered at their own times.
        let until = match self.blocked {
            true => now,
            false => now.min(self.shaper.free_at().max(ready.unwrap_or_default())),
        };
        let idle = self
            .shaper
            .idle_before(ready.map_or(now, |ready| ready.min(now)));
        let own = queue.sample(self.disciplines.view(queue, now), until, idle);
        Sample {
            arrivals: own.arrivals + line.sent_packets + u64::from(line.held()),
            sent_packets: line.sent_packets,
            sent_bytes: line.sent_bytes,
            impaired: line.impaired(),
            in_delay_line: line.held(),
            idle: self.shaper.idle() + idle,
            rate: self.shaper.rate_at(now),
            started: self.started,
            dual: self.disciplines.dual_counts(),
            ..own
        }
    }

    #[inline]
    fn is_serving_due(&self, now: Nanos) -> bool {
        self.queue.backlog.packets > 0 && self.shaper.is_open(now)
    }

    #[inline]
    fn line_due(&self) -> Nanos {
        self.line.next_due(&self.queue.slab)
    }

    /// Makes every bunch up to `now`, each at its own time, and goes on while the link is free
    /// within `ahead` of now.
    #[inline(never)]
    fn catch_up(&mut self, now: Nanos, ahead: Nanos, sink: &mut impl Sink<F>) {
        if self.shaper.bound_lag(now) {
            self.rejoin_trace();
        }
        let mut at = self.shaper.free_at().min(now);
        loop {
            if !self.shaper.is_open(at) {
                if self.shaper.free_at() - now > ahead {
                    return self.shaper.caught_up();
                }
                at = self.shaper.free_at().min(now);
            }
            if !self.serve(at, sink) {
                return self.shaper.ran_dry(now, now - self.deadline);
            }
        }
    }

    /// Moves one frame from the discipline through the shaper to the line, if there is one.
    #[inline(always)]
    fn serve(&mut self, at: Nanos, sink: &mut impl Sink<F>) -> bool {
        let Some(index) = self.disciplines.dequeue(&mut self.queue, at, sink) else {
            return false;
        };
        let event = self.queue.depart(index, at, sink);
        if self.line.is_impaired() {
            self.impair(index, event, sink);
        } else {
            if let Some(frame) = &self.queue.slab.slot(index).frame {
                sink.observe(frame, event);
            }
            self.line.enter(&mut self.queue.slab, index, at);
        }
        self.charge(self.queue.settings.framing.charge(event.size));
        true
    }

    #[inline(always)]
    fn charge(&mut self, mut bytes: u32) {
        if self.queue.debt.is_owed() {
            std::hint::cold_path();
            bytes = bytes.saturating_add(self.queue.debt.take_part(bytes));
        }
        if self.shaper.burst.has_bytes() {
            std::hint::cold_path();
            bytes = self.shaper.burst.spend(bytes);
        }
        self.shaper.clock.charge(bytes);
        if self.shaper.is_past_change() {
            self.cross_trace_change();
        }
    }

    /// Ends an idle spell, if there was one.
    #[inline(always)]
    fn resume(&mut self, now: Nanos) {
        let idle = self.shaper.resume(now);
        if idle == Nanos::ZERO {
            return;
        }
        (self.queue.settings.rule).on_idle(&mut self.queue.memory, idle);
        if self.queue.debt.is_owed() {
            std::hint::cold_path();
            self.queue.debt.pay(self.shaper.bytes_in(idle));
        }
        if self.shaper.is_past_change() {
            self.rejoin_trace();
        }
    }

    /// Lets frames out of the queue only as fast as the device takes them, while it is behind.
    #[cold]
    fn follow_device(&mut self, now: Nanos, mut budget: usize, sink: &mut impl Sink<F>) {
        if self.next_due() <= now {
            // A shaped port is given time, since making up for a stall also outruns the budget.
            let (seen, lasted) = self.overdue.unwrap_or((now, Nanos::ZERO));
            let lasted = lasted + (now - seen).min(LONGEST_RETRY);
            self.overdue = Some((now, lasted));
            self.blocked |= lasted > DEVICE_PATIENCE || self.shaper.is_unshaped();
            return;
        }
        self.overdue = None;
        if self.blocked && self.classes.is_some() {
            self.blocked = self.serve_classes(now, self.lead(), budget, sink) == budget;
            self.release(now, budget, sink);
        } else if self.blocked {
            if self.shaper.bound_lag(now) {
                self.rejoin_trace();
            }
            let allowed = budget;
            while budget > 0 && self.is_serving_due(now) && self.serve(now, sink) {
                budget -= 1;
            }
            self.line.release(&mut self.queue.slab, now, allowed, sink);
            self.blocked = self.is_serving_due(now);
        }
    }

    #[cold]
    fn cross_trace_change(&mut self) {
        self.shaper.cross();
        self.follow_rate();
    }

    #[cold]
    fn rejoin_trace(&mut self) {
        self.shaper.rejoin();
        self.follow_rate();
    }

    fn follow_rate(&mut self) {
        self.queue.settings.fit_turns(self.shaper.rate());
        if let Some(rate) = self.shaper.outlook() {
            self.queue.settings.rule.follow(rate);
            if let Some(threshold) = &mut self.queue.settings.l4s {
                threshold.follow(rate);
            }
        }
    }
}
