//! What every discipline shares: the frames' store, the limit, the AQM, ECN and the counters.
//!
//! A discipline decides which list a frame joins and which is served next. It leaves the rest to
//! this, so that a frame is counted, marked and dropped in one way.

use strum::EnumCount;

use super::backlog::{Backlog, Waits};
use super::classify::{self, Classifier, Record};
use super::event::{DropReason, Event, Verdict};
use super::gather::Allowance;
use super::l4s::{Threshold, Unsteered};
use super::shaper::{Debt, Framing};
use super::sink::Sink;
use super::slab::{Index, List, Slab};
use super::turns::Turns;
use crate::aqm::{Action, QueueView};
use crate::kinds::{Memory, Rule};
use crate::packet::{Class, Codepoint, Packet};
use crate::units::{Nanos, Rate};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub limit_packets: u32,
    pub limit_bytes: u64,
    /// What the link spends on a packet.
    pub framing: Framing,
    /// What it spends on one of full size.
    pub full_size: u32,
    /// Whether `turns` follow the rate as [`Turns::evening_out`].
    pub evens_out: bool,
    pub turns: Turns,
    /// Whether dropped packets are charged to the shaper.
    pub downstream: bool,
    pub ack_filter: bool,
    pub rule: Rule,
    pub ecn: bool,
    /// `None` if L4S is off.
    pub l4s: Option<Threshold>,
    pub seed: u64,
}

impl Settings {
    pub fn fit_turns(&mut self, rate: Rate) {
        if self.evens_out {
            let allowance = Allowance::new(rate, Nanos::ZERO, self.framing, self.full_size);
            self.turns = Turns::evening_out(allowance.turn());
        }
    }
}

/// A frame on its way into the queue.
pub(super) struct Arrival<F> {
    pub frame: F,
    pub record: Record,
    pub now: Nanos,
}

#[derive(Debug)]
pub(super) struct Queue<F> {
    pub settings: Settings,
    /// The line keeps its frames here too.
    pub slab: Slab<F>,
    pub backlog: Backlog,
    /// The single queue's AQM. With flow queueing, only the average that an adapter reads.
    pub memory: Memory,
    pub random: fastrand::Rng,
    /// It is told what becomes of each packet.
    pub classifier: Classifier,
    pub marks: u64,
    pub dropped: [u64; DropReason::COUNT],
    /// The waits that an adapter steers by.
    pub bulk: Waits,
    pub unsteered: Unsteered,
    /// Whether an L4S packet has been judged by its wait. The reader resets it.
    pub has_seen_l4s: bool,
    /// Whether it has dropped or marked. The reader resets it.
    pub has_signalled: bool,
    /// What the shaper has yet to be charged for drops.
    pub debt: Debt,
}

impl<F> Queue<F> {
    pub fn new(
        capacity: usize,
        settings: Settings,
        classify: classify::Settings,
        now: Nanos,
    ) -> Self {
        Self::with(
            Slab::new(capacity),
            settings,
            Classifier::new(classify, true),
            now,
        )
    }

    /// One that borrows its port's slab.
    pub fn for_a_class(settings: Settings, classify: classify::Settings) -> Self {
        Self::with(
            Slab::new(0),
            settings,
            Classifier::new(classify, false),
            Nanos::ZERO,
        )
    }

    fn with(slab: Slab<F>, settings: Settings, classifier: Classifier, now: Nanos) -> Self {
        Self {
            slab,
            backlog: Backlog::empty(now),
            memory: Memory::default(),
            random: fastrand::Rng::with_seed(settings.seed),
            classifier,
            marks: 0,
            dropped: [0; DropReason::COUNT],
            bulk: Waits::default(),
            unsteered: Unsteered::default(),
            has_seen_l4s: false,
            has_signalled: false,
            debt: Debt::default(),
            settings,
        }
    }

    /// Swaps its settings for `other`.
    pub fn apply(&mut self, other: &mut Settings) {
        std::mem::swap(&mut self.settings, other);
        if self.settings.seed != other.seed {
            self.random.seed(self.settings.seed);
        }
        if !self.settings.downstream {
            self.debt = Debt::default();
        }
    }

    /// Starts an empty queue afresh.
    pub fn forget(&mut self) {
        (self.marks, self.dropped) = Default::default();
        self.backlog = Backlog::empty(self.backlog.until);
        (self.memory, self.bulk, self.unsteered) = Default::default();
    }

    /// The whole port as a single queue.
    #[inline(always)]
    pub fn view(&self, now: Nanos) -> QueueView {
        QueueView {
            now,
            size: 0,
            lag: 0,
            bytes: self.backlog.bytes,
            port_packets: self.backlog.packets,
            port_bytes: self.backlog.bytes,
            flows: None,
        }
    }

    /// A quick test that is true whenever [`Queue::lacks_room`] has a reason.
    #[inline(always)]
    pub fn may_lack_room(&self, bytes: u32) -> bool {
        self.backlog.packets >= self.settings.limit_packets
            || self.backlog.bytes + u64::from(bytes) > self.settings.limit_bytes
            || self.slab.is_full()
    }

    /// Why a packet of so many bytes does not fit, if it does not.
    #[cold]
    pub fn lacks_room(&self, bytes: u32) -> Option<DropReason> {
        let Backlog { packets, .. } = self.backlog;
        let over_bytes = self.backlog.bytes + u64::from(bytes) > self.settings.limit_bytes;
        // An empty queue takes any packet, or one larger than the limit could never pass.
        if packets >= self.settings.limit_packets || (over_bytes && packets > 0) {
            Some(DropReason::QueueFull)
        } else {
            self.slab.is_full().then_some(DropReason::NoRoom)
        }
    }

    /// Puts a frame at the end of `list`. There must be room.
    #[inline(always)]
    pub fn join(&mut self, list: &mut List, arrival: Arrival<F>, marked: bool) {
        let Arrival { frame, record, now } = arrival;
        self.slab.insert(list, frame, record, now, marked);
        self.backlog.add(record.bytes, now);
    }

    /// Takes a popped frame out of the backlog, and gives its bytes and its wait.
    #[inline(always)]
    pub fn leave(&mut self, index: Index, now: Nanos) -> (u32, Nanos) {
        let slot = self.slab.slot(index);
        self.backlog.remove(slot.record.bytes, now);
        (slot.record.bytes, now - slot.time)
    }

    /// Whether a flow that holds so many bytes behind this packet has no queue to answer for.
    ///
    /// Downstream, two full packets are none: TCP cannot go much slower, and drops would only use
    /// up the rate. Nor are they in the background, whose wait is the doing of others.
    #[inline(always)]
    pub fn may_keep(&self, record: Record, behind: u64) -> bool {
        (self.settings.downstream || record.class == Class::Background)
            && behind + u64::from(record.bytes) <= 2 * u64::from(self.settings.full_size)
    }

    /// Lets a frame that has left the backlog go on to the shaper. The sink has yet to hear of it,
    /// since the line may still lose the frame.
    #[inline(always)]
    pub fn depart(&mut self, index: Index, now: Nanos, sink: &mut impl Sink<F>) -> Event {
        let slot = self.slab.slot(index);
        let event = slot.departure(now, self.backlog.packets);
        if let Some(frame) = &mut slot.frame {
            self.classifier.note_outcome(frame, event, sink);
        }
        event
    }

    /// Whether an arrival that the AQM did not pass survives, with a mark.
    #[inline]
    pub fn mark(
        &mut self,
        action: Action,
        arrival: &mut Arrival<F>,
        sink: &mut impl Sink<F>,
    ) -> bool {
        std::hint::cold_path();
        let marked =
            self.may_mark(action, arrival.record) && set_ce(sink.headers(&mut arrival.frame));
        self.count_marks(marked.into());
        marked
    }

    /// The same for a frame that has left the backlog, which is dropped if it does not survive.
    #[cold]
    pub fn mark_or_evict(
        &mut self,
        action: Action,
        index: Index,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> bool {
        let record = self.slab.slot(index).record;
        let may_mark = self.may_mark(action, record);
        let slot = self.slab.slot(index);
        let frame = slot.frame.as_mut().filter(|_| may_mark);
        let marked = frame.is_some_and(|frame| set_ce(sink.headers(frame)));
        slot.marked = marked;
        self.count_marks(marked.into());
        if !marked {
            self.evict(index, now, DropReason::Aqm, sink);
        }
        marked
    }

    /// Gives an L4S mark to a frame that has left the backlog. Such a mark never turns into a drop.
    #[inline(never)]
    pub fn mark_early(&mut self, index: Index, sink: &mut impl Sink<F>) {
        let slot = self.slab.slot(index);
        if !slot.marked && (slot.frame.as_mut()).is_some_and(|frame| set_ce(sink.headers(frame))) {
            slot.marked = true;
            self.count_marks(1);
            self.unsteered.marks += 1;
        }
    }

    /// Marks an ECT(1) frame that has left its flow's queue, if L4S is on and its wait among so many
    /// `others` calls for it. Says whether it did.
    #[inline(always)]
    pub fn mark_by_wait(
        &mut self,
        index: Index,
        record: Record,
        (wait, others): (Nanos, u32),
        sink: &mut impl Sink<F>,
    ) -> bool {
        let Some(threshold) = self.l4s_for(record) else {
            return false;
        };
        self.has_seen_l4s = true;
        self.unsteered.packets += u64::from(threshold.holds(wait, others));
        let is_due = wait > threshold.step(others);
        if is_due {
            self.mark_early(index, sink);
        }
        is_due
    }

    /// Whether such marks are holding a packet's flow, so that the AQM should leave it alone.
    #[inline(always)]
    pub fn is_held_by_l4s(&self, record: Record, wait: Nanos, others: u32) -> bool {
        self.l4s_for(record)
            .is_some_and(|threshold| threshold.holds(wait, others))
    }

    #[inline(always)]
    fn l4s_for(&self, record: Record) -> Option<Threshold> {
        (self.settings.l4s).filter(|_| record.ecn == Some(Codepoint::Ect1))
    }

    fn count_marks(&mut self, marks: u64) {
        self.marks += marks;
        self.has_signalled = true;
    }

    fn may_mark(&self, action: Action, record: Record) -> bool {
        // Whatever the AQM thinks, a flow that ignores marks must not get to fill the buffer.
        let (packets, bytes) = (self.settings.limit_packets, self.settings.limit_bytes);
        let nearly_full =
            self.backlog.packets > packets - packets / 4 || self.backlog.bytes > bytes - bytes / 4;
        let may_be_capable = record.ecn != Some(Codepoint::NotEct);
        action == Action::Signal && self.settings.ecn && may_be_capable && !nearly_full
    }

    /// Drops a frame that has left the backlog.
    #[cold]
    pub fn evict(&mut self, index: Index, now: Nanos, reason: DropReason, sink: &mut impl Sink<F>) {
        let slot = self.slab.slot(index);
        let (bytes, wait) = (slot.record.bytes, now - slot.time);
        if let Some(frame) = self.slab.free(index) {
            self.discard(frame, bytes, wait, now, reason, sink);
        }
    }

    /// Drops a frame that has not joined.
    #[inline(always)]
    pub fn refuse(&mut self, arrival: Arrival<F>, reason: DropReason, sink: &mut impl Sink<F>) {
        let Arrival { frame, record, now } = arrival;
        self.discard(frame, record.bytes, Nanos::ZERO, now, reason, sink);
    }

    /// Drops a frame that is in neither the backlog nor the slab.
    #[cold]
    pub fn discard(
        &mut self,
        mut frame: F,
        bytes: u32,
        wait: Nanos,
        now: Nanos,
        reason: DropReason,
        sink: &mut impl Sink<F>,
    ) {
        let event = Event {
            time: now,
            size: bytes,
            backlog: self.backlog.packets,
            delay: wait,
            verdict: Verdict::Dropped(reason),
            queue: None,
        };
        self.classifier.note_outcome(&mut frame, event, sink);
        sink.observe(&frame, event);
        self.dropped[reason as usize] += 1;
        self.has_signalled = true;
        if self.settings.downstream {
            let charge = self.settings.framing.charge(bytes);
            self.debt.add(charge, self.settings.full_size);
        }
        sink.discard(frame, reason);
    }
}

/// Marks a frame if it is ECN-capable.
fn set_ce(headers: &mut [u8]) -> bool {
    Packet::parse(headers).is_some_and(|packet| packet.mark(headers))
}
