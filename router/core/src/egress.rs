//! The worker's half of a port: AQM, queue, shaper and delay line.
//!
//! It uses only integers, and neither allocates nor frees after [`Egress::new`].
//!
//! The queue runs on the link's own clock. A packet leaves it at the moment the link becomes free,
//! even if the caller looks in later, so a late caller changes neither the rate nor the queue that
//! the AQM sees.

mod estimate;
mod flows;
mod framing;
mod queue;
mod sample;
mod shaper;
mod share;
mod slab;

use crate::aqm::{Action, Rule};
use crate::units::Nanos;
pub(crate) use framing::Framing;
use queue::Queue;
pub use sample::{DropReason, Event, Sample, Verdict};
pub(crate) use shaper::Pace;
use shaper::Shaper;
use slab::List;

/// Once frames have been waiting this long for the device, the device is the bottleneck. The
/// backlog then stays in the queue, where the limit and the AQM apply to it.
const DEVICE_PATIENCE: Nanos = Nanos::from_millis(5);
/// A longer gap between two attempts is the caller's stall, and no fault of the device.
const LONGEST_RETRY: Nanos = Nanos::from_millis(1);
/// With a delay line behind it the queue need not be served on the dot, which saves wake-ups.
const MOST_SLACK: Nanos = Nanos::from_millis(1);

/// Whoever owns the frames that an [`Egress`] holds handles to.
pub trait Link<F> {
    /// The frame from its Ethernet header on. It is asked for only to mark, sort or estimate.
    fn headers<'a>(&'a mut self, frame: &'a mut F) -> &'a mut [u8];

    /// The frame is due.
    fn send(&mut self, frame: F);

    /// Whether it would take a frame now, outside the budget of [`Egress::advance`]. One that need
    /// not wait is then sent from within [`Egress::enqueue`], which costs less.
    fn has_room(&self) -> bool {
        false
    }

    /// The frame will never be sent.
    fn discard(&mut self, frame: F, reason: DropReason);

    /// Called once for each packet, as it leaves the queue or just before it is dropped from it.
    fn observe(&mut self, _frame: &F, _event: Event) {}
}

/// All of a port's settings and tables, as a [`Controller`](crate::controller::Controller) makes them.
#[derive(Debug)]
pub struct Update {
    pub(crate) pace: Pace,
    pub(crate) framing: Framing,
    /// What the link spends on a packet of full size, and what a flow may send in its turn.
    pub(crate) quantum: u32,
    pub(crate) limit_packets: u32,
    pub(crate) limit_bytes: u64,
    pub(crate) delay: Nanos,
    pub(crate) flow_queueing: bool,
    pub(crate) rule: Rule,
    pub(crate) ecn: bool,
    pub(crate) estimates: bool,
    /// `flow_queueing` or `estimates`, so that a packet takes one test for both.
    pub(crate) reads_headers: bool,
    pub(crate) seed: u64,
    pub(crate) hash_key: u64,
}

/// One port's way out. `F` is the caller's handle to a frame.
///
/// The times passed in must never go back.
#[derive(Debug)]
pub struct Egress<F> {
    queue: Queue<F>,
    shaper: Shaper,
    line: List,
    /// Frames that have entered the delay line, and of those the ones sent and the ones flushed.
    departed: u64,
    sent_packets: u64,
    flushed: u64,
    sent_bytes: u64,
    /// The deadline that `advance` last gave.
    deadline: Nanos,
    /// While the budget is too small for the frames that are due: when that was last seen, and for
    /// how long it has been so.
    overdue: Option<(Nanos, Nanos)>,
    /// Whether the device sets the pace, so that frames leave the queue only in `advance`.
    blocked: bool,
    started: Nanos,
}

impl<F> Egress<F> {
    /// A port with room for `capacity` frames, in its queue and its delay line together.
    pub fn new(capacity: usize, update: Box<Update>, now: Nanos) -> Self {
        let mut egress = Self {
            shaper: Shaper::new(&update.pace, now),
            queue: Queue::new(capacity, *update, now),
            line: List::EMPTY,
            departed: 0,
            sent_packets: 0,
            flushed: 0,
            sent_bytes: 0,
            deadline: Nanos::MAX,
            overdue: None,
            blocked: false,
            started: now,
        };
        egress.rejoin_trace();
        egress
    }

    /// Takes a frame of `size` IP bytes, or drops it. Call [`Egress::advance`] after each batch.
    #[inline(always)]
    pub fn enqueue(&mut self, frame: F, size: u32, now: Nanos, link: &mut impl Link<F>) {
        if self.shaper.free_at() > now || self.blocked {
            self.queue.admit(frame, size, now, link);
        } else if self.queue.backlog.packets == 0 {
            self.enqueue_at_empty_queue(frame, size, now, link);
        } else {
            self.enqueue_after_departures(frame, size, now, link);
        }
    }

    /// The caller is late, and the frame must meet the queue as it should be by now.
    #[cold]
    fn enqueue_after_departures(
        &mut self,
        frame: F,
        size: u32,
        now: Nanos,
        link: &mut impl Link<F>,
    ) {
        self.catch_up(now, link);
        self.enqueue(frame, size, now, link);
    }

    /// With the link free and nothing ahead of it, a frame skips the queue if the AQM lets it.
    #[inline(always)]
    fn enqueue_at_empty_queue(&mut self, frame: F, size: u32, now: Nanos, link: &mut impl Link<F>) {
        if !matches!(self.queue.plan.pace, Pace::Unshaped) {
            self.resume(now);
            let action = (self.shaper.free_at() <= now).then(|| self.queue.judge_alone(size));
            match action.flatten() {
                Some(Action::Pass) => self.charge(self.queue.plan.framing.charge(size)),
                action => return self.enqueue_and_serve(frame, size, action, now, link),
            }
        } else if self.queue.slab.is_full() {
            return (self.queue).reject(frame, size, now, now, DropReason::NoRoom, link);
        }
        let event = Event {
            time: now,
            size,
            backlog: 0,
            delay: Nanos::ZERO,
            verdict: Verdict::Sent,
        };
        link.observe(&frame, event);
        self.departed += 1;
        if self.queue.plan.delay == Nanos::ZERO && self.line.is_empty() && link.has_room() {
            self.sent_packets += 1;
            self.sent_bytes += u64::from(size);
            link.send(frame);
        } else {
            (self.queue.slab).insert(&mut self.line, frame, size, now, false);
        }
    }

    /// The long way through an empty queue. `action` is the AQM's, if it has judged already.
    #[cold]
    fn enqueue_and_serve(
        &mut self,
        frame: F,
        size: u32,
        action: Option<Action>,
        now: Nanos,
        link: &mut impl Link<F>,
    ) {
        match action {
            Some(action) => self.queue.admit_contested(frame, size, action, now, link),
            None => self.queue.admit(frame, size, now, link),
        }
        if self.shaper.free_at() <= now {
            self.serve(now, link);
        }
    }

    /// Sends at most `budget` of the frames that are due, and says when to call again.
    ///
    /// A time that is not after `now` means that the budget ran out.
    #[inline]
    pub fn advance(&mut self, now: Nanos, budget: usize, link: &mut impl Link<F>) -> Option<Nanos> {
        if self.is_serving_due(now) && !self.blocked {
            self.catch_up(now, link);
        }
        let budget = self.release(now, budget, link);
        if self.blocked || self.overdue.is_some() || self.line_due() <= now {
            self.follow_device(now, budget, link);
        }
        self.deadline = self.line_due();
        if self.queue.backlog.packets > 0 {
            let slack = self.queue.plan.delay.min(MOST_SLACK);
            self.deadline = self.deadline.min(self.shaper.free_at() + slack);
        }
        (self.deadline != Nanos::MAX).then_some(self.deadline)
    }

    /// Takes up new settings and tables, and leaves the old ones in `update` to be freed elsewhere.
    ///
    /// No frame is lost or reordered. A new delay also applies to the frames in the delay line.
    /// Call [`Egress::advance`] afterwards, since the deadline may have moved.
    pub fn apply(&mut self, update: &mut Update, now: Nanos) {
        self.queue.replan(update);
        let plan = &self.queue.plan;
        if plan.pace.is_same(&update.pace) {
            self.follow_trace();
        } else {
            self.shaper.change_pace(&plan.pace, plan.quantum, now);
            self.rejoin_trace();
        }
    }

    /// Discards every frame that it holds.
    pub fn flush(&mut self, reason: DropReason, now: Nanos, link: &mut impl Link<F>) {
        let discard = |frame, _| link.discard(frame, reason);
        let count = (self.queue.slab).free_run(&mut self.line, (usize::MAX, Nanos::MAX), discard);
        self.flushed += count as u64;
        self.queue.ledger.dropped[reason as usize] += count as u64;
        self.queue.flush(reason, now, link);
        self.deadline = Nanos::MAX;
        self.overdue = None;
        self.blocked = false;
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
        self.queue.backlog.packets as usize + self.in_delay_line() as usize
    }

    /// Reads the counters and the AQM's state. It changes nothing.
    pub fn sample(&self, now: Nanos) -> Sample {
        let Queue {
            plan,
            ledger,
            memory,
            ..
        } = &self.queue;
        let mut backlog = self.queue.backlog;
        // Departures that are due but not yet made will be entered at their own times.
        backlog.age(match self.blocked {
            true => now,
            false => now.min(self.shaper.free_at()),
        });
        let idle = match backlog.packets {
            0 => self.shaper.idle_before(now),
            _ => Nanos::ZERO,
        };
        let mut sample = Sample {
            time: now,
            arrivals: self.sent_packets + ledger.dropped.iter().sum::<u64>() + self.held() as u64,
            sent_packets: self.sent_packets,
            sent_bytes: self.sent_bytes,
            marks: ledger.marks,
            backlog_packets: backlog.packets,
            backlog_bytes: backlog.bytes,
            in_delay_line: self.in_delay_line(),
            backlog_integral: backlog.integral,
            backlog_squared_integral: backlog.squared_integral,
            idle: self.shaper.idle() + idle,
            rate: match &plan.pace {
                Pace::Unshaped => None,
                Pace::Constant(rate) => Some(*rate),
                Pace::Trace(trace) => Some(trace.rate_at(self.shaper.played(now))),
            },
            dropped: ledger.dropped,
            bulk: ledger.bulk,
            traffic: ledger.estimator.traffic(now),
            ..Sample::at_start(self.started)
        };
        let mut memory = *memory;
        match &plan.rule {
            Rule::Red(red) => {
                red.rest(&mut memory.red, idle);
                sample.red = Some(memory.red);
                sample.probability = Some(red.probability(memory.red));
                sample.scale = Some(red.scale);
            }
            Rule::Pie(pie) if !plan.flow_queueing => {
                pie.update_until(&mut memory.pie, now);
                sample.probability = Some(memory.pie.probability());
            }
            _ => {}
        }
        sample
    }

    #[inline]
    fn in_delay_line(&self) -> u32 {
        (self.departed - self.sent_packets - self.flushed) as u32
    }

    #[inline]
    fn is_serving_due(&self, now: Nanos) -> bool {
        self.shaper.free_at() <= now && self.queue.backlog.packets > 0
    }

    /// When the first frame in the delay line is due.
    #[inline]
    fn line_due(&self) -> Nanos {
        let first = self.queue.slab.first(self.line);
        first.map_or(Nanos::MAX, |slot| slot.since + self.queue.plan.delay)
    }

    /// Makes every departure up to `now`, each at its own time.
    #[inline(never)]
    fn catch_up(&mut self, now: Nanos, link: &mut impl Link<F>) {
        if self.shaper.bound_lag(now) {
            self.rejoin_trace();
        }
        let until = self.shaper.steady_until(now);
        let run = (self.queue).dequeue_run(&mut self.line, &mut self.shaper.clock, until, link);
        self.departed += u64::from(run);
        if self.shaper.is_past_change() {
            self.cross_trace_change();
        }
        while self.shaper.free_at() <= now {
            if !self.serve(self.shaper.free_at(), link) {
                return self.shaper.ran_dry(now, now - self.deadline);
            }
        }
        self.shaper.caught_up();
    }

    /// Moves one frame from the queue to the delay line, if there is one.
    #[inline(always)]
    fn serve(&mut self, at: Nanos, link: &mut impl Link<F>) -> bool {
        let Some((index, charge)) = self.queue.dequeue(at, link) else {
            return false;
        };
        self.queue.slab.append(&mut self.line, index);
        self.departed += 1;
        self.charge(charge);
        true
    }

    #[inline(always)]
    fn charge(&mut self, bytes: u32) {
        self.shaper.clock.charge(bytes);
        if self.shaper.is_past_change() {
            self.cross_trace_change();
        }
    }

    #[inline(always)]
    fn resume(&mut self, now: Nanos) {
        let idle = self.shaper.resume(now);
        if idle == Nanos::ZERO {
            return;
        }
        if let Rule::Red(red) = &self.queue.plan.rule {
            red.rest(&mut self.queue.memory.red, idle);
        }
        if self.shaper.is_past_change() {
            self.rejoin_trace();
        }
    }

    /// Sends frames that are due, and gives what is left of the budget.
    #[inline(never)]
    fn release(&mut self, now: Nanos, budget: usize, link: &mut impl Link<F>) -> usize {
        let Some(latest) = now.0.checked_sub(self.queue.plan.delay.0) else {
            return budget;
        };
        let mut bytes = 0;
        let send = |frame, size| {
            bytes += u64::from(size);
            link.send(frame);
        };
        let sent = (self.queue.slab).free_run(&mut self.line, (budget, Nanos(latest)), send);
        self.sent_bytes += bytes;
        self.sent_packets += sent as u64;
        budget - sent
    }

    /// Lets frames out of the queue only as fast as the device takes them, while it is behind.
    #[cold]
    fn follow_device(&mut self, now: Nanos, mut budget: usize, link: &mut impl Link<F>) {
        if self.line_due() <= now {
            // A shaped port is given time, since making up for a stall also outruns the budget.
            let (seen, lasted) = self.overdue.unwrap_or((now, Nanos::ZERO));
            let lasted = lasted + (now - seen).min(LONGEST_RETRY);
            self.overdue = Some((now, lasted));
            self.blocked |=
                lasted > DEVICE_PATIENCE || matches!(self.queue.plan.pace, Pace::Unshaped);
            return;
        }
        self.overdue = None;
        if self.blocked {
            if self.shaper.bound_lag(now) {
                self.rejoin_trace();
            }
            let allowed = budget;
            while budget > 0 && self.is_serving_due(now) && self.serve(now, link) {
                budget -= 1;
            }
            self.release(now, allowed, link);
            self.blocked = self.is_serving_due(now);
        }
    }

    #[cold]
    fn cross_trace_change(&mut self) {
        if let Pace::Trace(trace) = &self.queue.plan.pace {
            self.shaper.cross(trace);
            self.follow_trace();
        }
    }

    #[cold]
    fn rejoin_trace(&mut self) {
        if let Pace::Trace(trace) = &self.queue.plan.pace {
            self.shaper.rejoin(trace);
            self.follow_trace();
        }
    }

    fn follow_trace(&mut self) {
        if let Update {
            pace: Pace::Trace(trace),
            rule: Rule::Red(red),
            ..
        } = &mut self.queue.plan
        {
            red.follow(trace.outlook(self.shaper.played(self.shaper.free_at())));
        }
    }
}
