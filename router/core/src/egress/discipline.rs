//! The second stage: the order in which frames leave. Each discipline is a file in this folder.
//!
//! All of them exist from the start, so that a live change of discipline allocates nothing. The
//! frames of the one that is left move to the FIFO, which is always served first.

mod dual;
mod fifo;
mod fq;
mod interface;

use super::classify::Record;
use super::dual_counts::QueueCounts;
use super::event::DropReason;
use super::queue::{Arrival, Queue};
use super::sink::Sink;
use super::slab::{Index, List};
use crate::aqm::{Action, QueueView};
use crate::settings::Scheduler;
use crate::units::Nanos;
use dual::Dual;
use fifo::Fifo;
use fq::Fq;
pub(crate) use fq::Sharing;
pub(super) use fq::{FULL, SMALL};
use interface::Discipline;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub scheduler: Scheduler,
    pub sharing: Sharing,
}

#[derive(Debug)]
pub(super) struct Disciplines<const SIZE: usize = FULL> {
    settings: Settings,
    fifo: Fifo,
    fq: Fq<SIZE>,
    dual: Dual,
}

/// Calls a method of the [`Discipline`] in force.
macro_rules! dispatch {
    ($all:ident.$method:ident($($argument:expr),*)) => {
        match $all.settings.scheduler {
            Scheduler::Fifo => $all.fifo.$method($($argument),*),
            Scheduler::Fq => $all.fq.$method($($argument),*),
            Scheduler::Dual => $all.dual.$method($($argument),*),
        }
    };
}

impl<const SIZE: usize> Disciplines<SIZE> {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            fifo: Fifo::new(),
            fq: Fq::new(settings.sharing),
            dual: Dual::new(),
        }
    }

    pub fn apply<F>(&mut self, settings: Settings, queue: &mut Queue<F>) {
        let is_reshared = settings.sharing != self.settings.sharing;
        if settings.scheduler != self.settings.scheduler || is_reshared {
            self.fifo.frames = self.drain(queue);
        }
        if is_reshared {
            self.fq.share(settings.sharing);
        }
        self.settings = settings;
    }

    /// Classifies a frame, if anything needs that, and queues it or drops it.
    #[inline(always)]
    pub fn enqueue<F>(
        &mut self,
        queue: &mut Queue<F>,
        frame: F,
        bytes: u32,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        if dispatch!(self.reads_headers()) || queue.classifier.estimates() {
            std::hint::cold_path();
            return self.classify_and_enqueue(queue, frame, bytes, now, sink);
        }
        let record = Record::unread(bytes);
        dispatch!(self.enqueue(queue, Arrival { frame, record, now }, sink));
    }

    #[inline(never)]
    fn classify_and_enqueue<F>(
        &mut self,
        queue: &mut Queue<F>,
        mut frame: F,
        bytes: u32,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        let record = queue.classifier.classify(&mut frame, bytes, now, sink);
        dispatch!(self.enqueue(queue, Arrival { frame, record, now }, sink));
    }

    /// See [`Discipline::bypass`].
    #[inline(always)]
    pub fn bypass<F>(&mut self, queue: &mut Queue<F>, bytes: u32, now: Nanos) -> Option<Action> {
        if queue.slab.is_full() {
            return None;
        }
        self.bypass_with_room(queue, bytes, now)
    }

    /// The same for a caller who knows that the frame could be stored. It leaves the slab alone.
    #[inline(always)]
    pub fn bypass_with_room<F>(
        &mut self,
        queue: &mut Queue<F>,
        bytes: u32,
        now: Nanos,
    ) -> Option<Action> {
        if queue.classifier.estimates() {
            return None;
        }
        dispatch!(self.bypass(queue, bytes, now))
    }

    /// Marks and queues, or drops, a frame that [`Disciplines::bypass`] did not pass.
    pub fn enqueue_judged<F>(
        &mut self,
        queue: &mut Queue<F>,
        arrival: Arrival<F>,
        action: Action,
        sink: &mut impl Sink<F>,
    ) {
        self.fifo.enqueue_judged(queue, arrival, action, sink);
    }

    #[inline(always)]
    pub fn dequeue<F>(
        &mut self,
        queue: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<Index> {
        let index = self.fifo.dequeue(queue, now, sink);
        if index.is_some() || self.settings.scheduler == Scheduler::Fifo {
            return index;
        }
        dispatch!(self.dequeue(queue, now, sink))
    }

    /// Drops everything that is queued.
    pub fn flush<F>(
        &mut self,
        queue: &mut Queue<F>,
        reason: DropReason,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        let mut frames = self.drain(queue);
        while let Some(index) = queue.slab.pop(&mut frames) {
            queue.leave(index, now);
            queue.evict(index, now, reason, sink);
        }
    }

    /// Ends every flow's turn. No flow may have a frame.
    #[inline]
    pub fn end_turns<F>(&mut self, queue: &Queue<F>) {
        self.fq.end_turns(queue);
    }

    /// Takes its frames out of the backlog, unjudged, in the order in which they would have left.
    pub fn give_up<F>(&mut self, queue: &mut Queue<F>, now: Nanos) -> List {
        let frames = self.drain(queue);
        queue.backlog.age(now);
        (queue.backlog.packets, queue.backlog.bytes) = (0, 0);
        frames
    }

    /// Takes one such frame, with its wait so far. It leaves before any that arrives later.
    pub fn take_over<F>(&mut self, queue: &mut Queue<F>, index: Index, now: Nanos) {
        queue.backlog.add(queue.slab.slot(index).record.bytes, now);
        queue.slab.append(&mut self.fifo.frames, index);
    }

    pub fn view<F>(&self, queue: &Queue<F>, now: Nanos) -> QueueView {
        dispatch!(self.view(queue, now))
    }

    /// Those of the dual queue, while it is in force.
    pub fn dual_counts(&self) -> Option<[QueueCounts; 2]> {
        (self.settings.scheduler == Scheduler::Dual).then(|| self.dual.counts())
    }

    fn drain<F>(&mut self, queue: &mut Queue<F>) -> List {
        let mut frames = std::mem::replace(&mut self.fifo.frames, List::EMPTY);
        dispatch!(self.drain(queue, &mut frames));
        frames
    }
}
