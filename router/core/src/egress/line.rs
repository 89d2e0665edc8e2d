//! The last stage: frames that have left the queue, each waiting until it is due.

mod impairments;
mod jitter;
mod loss;

use super::classify::Record;
use super::event::{DropReason, Event};
use super::queue::Queue;
use super::sink::Sink;
use super::slab::{Index, List, Slab};
use crate::settings::Conditions;
use crate::units::{Nanos, Share};
pub use impairments::Impaired;
use impairments::Impairer;
pub(crate) use impairments::Impairments;
pub(super) use impairments::store;
pub(crate) use jitter::Spread;

/// With a delay behind it the queue need not be served on the dot, which saves wake-ups.
const MOST_SLACK: Nanos = Nanos::from_millis(1);

#[derive(Debug)]
pub(crate) struct Settings {
    pub delay: Nanos,
    /// `None` for a line that only delays.
    pub impairments: Option<Box<Impairments>>,
    pub seed: u64,
}

impl Settings {
    fn slack(&self) -> Nanos {
        let shortest = match self.impairments.as_deref() {
            Some(Impairments { reorder, .. }) if *reorder != Share::NONE => Nanos::ZERO,
            Some(Impairments {
                jitter: Some(spread),
                ..
            }) => self.delay - spread.below(),
            _ => self.delay,
        };
        shortest.min(MOST_SLACK)
    }
}

#[derive(Debug)]
pub(super) struct Line {
    settings: Settings,
    /// In the order in which they are due.
    frames: List,
    held: u32,
    slack: Nanos,
    impairer: Impairer,
    pub sent_packets: u64,
    pub sent_bytes: u64,
}

impl Line {
    pub fn new(settings: Settings) -> Self {
        Self {
            slack: settings.slack(),
            impairer: Impairer::new(settings.seed, Impaired::default()),
            settings,
            frames: List::EMPTY,
            held: 0,
            sent_packets: 0,
            sent_bytes: 0,
        }
    }

    /// Swaps its settings for `settings`. A new delay also moves the frames that are on the line, so none is overtaken.
    pub fn apply<F>(&mut self, settings: &mut Settings, slab: &mut Slab<F>) {
        let (old, new) = (self.settings.delay, settings.delay);
        if new != old {
            slab.for_each(self.frames, |slot| slot.time = slot.time + new - old);
        }
        if settings.seed != self.settings.seed {
            self.impairer = Impairer::new(settings.seed, self.impaired());
        }
        let reach = |of: &Settings| Some(of.impairments.as_ref()?.jitter.as_ref()?.below());
        if reach(settings) != reach(&self.settings) {
            self.impairer.jitter.forget();
        }
        self.slack = settings.slack();
        std::mem::swap(&mut self.settings, settings);
    }

    /// Whether frames must come in by [`Line::enter_impaired`], one at a time.
    #[inline(always)]
    pub fn is_impaired(&self) -> bool {
        self.settings.impairments.is_some()
    }

    #[inline]
    pub fn is_plain(&self) -> bool {
        self.settings.delay == Nanos::ZERO && !self.is_impaired()
    }

    #[inline]
    pub fn held(&self) -> u32 {
        self.held
    }

    /// How late the queue may be served with no frame being sent late.
    #[inline]
    pub fn slack(&self) -> Nanos {
        self.slack
    }

    /// When the first frame is due.
    #[inline]
    pub fn next_due<F>(&self, slab: &Slab<F>) -> Nanos {
        slab.first(self.frames).map_or(Nanos::MAX, |slot| slot.time)
    }

    /// When a frame that leaves the queue `at` is due.
    #[inline(always)]
    fn due(&self, at: Nanos) -> Nanos {
        at + self.settings.delay
    }

    /// Takes a frame that left the queue `at`.
    #[inline(always)]
    pub fn enter<F>(&mut self, slab: &mut Slab<F>, index: Index, at: Nanos) {
        slab.slot(index).time = self.due(at);
        slab.append(&mut self.frames, index);
        self.held += 1;
    }

    /// The same on an impaired line, which tells the sink what became of the frame. `traced` is what
    /// a trace adds at that time.
    pub fn enter_impaired<F>(
        &mut self,
        queue: &mut Queue<F>,
        index: Index,
        event: Event,
        traced: Conditions,
        sink: &mut impl Sink<F>,
    ) {
        let Some(wanted) = &self.settings.impairments else {
            return;
        };
        let survivors = (self.impairer).survivors(wanted, traced.loss, queue, (index, event), sink);
        for index in survivors.into_iter().flatten() {
            let slot = queue.slab.slot(index);
            self.impairer.corrupt(wanted, slot, sink);
            let delay =
                (self.impairer).delay(wanted, self.settings.delay + traced.delay, event.time);
            slot.time = event.time + delay.unwrap_or_default();
            match delay {
                // Where a trace's delay falls, it is due before the one ahead, and follows that.
                Some(_) => queue.slab.append(&mut self.frames, index),
                None => queue.slab.insert_by_time(&mut self.frames, index),
            }
            self.held += 1;
        }
    }

    /// Takes a frame that has left the queue, whether or not the line is impaired.
    #[inline(always)]
    pub fn take<F>(
        &mut self,
        queue: &mut Queue<F>,
        index: Index,
        event: Event,
        traced: Conditions,
        sink: &mut impl Sink<F>,
    ) {
        if self.is_impaired() {
            return self.enter_impaired(queue, index, event, traced, sink);
        }
        if let Some(frame) = &queue.slab.slot(index).frame {
            sink.observe(frame, event);
        }
        self.enter(&mut queue.slab, index, event.time);
    }

    /// Adds its frames to a list, each with the time at which it left its queue.
    pub fn give_up<F>(&mut self, slab: &mut Slab<F>, into: &mut List) {
        slab.for_each(self.frames, |slot| {
            slot.time = slot.time - self.settings.delay
        });
        slab.append_all(into, &mut self.frames);
        self.held = 0;
    }

    /// Takes one of those.
    pub fn take_over<F>(&mut self, slab: &mut Slab<F>, index: Index) {
        let left = slab.slot(index).time;
        self.enter(slab, index, left);
    }

    /// Counts what a class's line has done as its own. That line held so many frames `before`.
    pub fn account_for(&mut self, other: &mut Self, before: u32) {
        self.held = self.held + other.held - before;
        self.sent_packets += std::mem::take(&mut other.sent_packets);
        self.sent_bytes += std::mem::take(&mut other.sent_bytes);
        let (counts, more) = (
            &mut self.impairer.counts,
            std::mem::take(&mut other.impairer.counts),
        );
        counts.reordered += more.reordered;
        counts.duplicated += more.duplicated;
        counts.corrupted += more.corrupted;
    }

    pub fn impaired(&self) -> Impaired {
        self.impairer.counts
    }

    /// Takes a frame that has bypassed the queue, and sends it at once if it need not wait.
    /// The slab must not be full.
    #[inline(always)]
    pub fn enter_unqueued<F>(
        &mut self,
        slab: &mut Slab<F>,
        frame: F,
        bytes: u32,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        if self.settings.delay == Nanos::ZERO && self.frames.is_empty() && sink.has_room() {
            self.sent_packets += 1;
            self.sent_bytes += u64::from(bytes);
            sink.send(frame);
        } else {
            let due = self.due(now);
            slab.insert(&mut self.frames, frame, Record::unread(bytes), due, false);
            self.held += 1;
        }
    }

    /// Sends frames that are due, and gives what is left of the budget.
    #[inline(never)]
    pub fn release<F>(
        &mut self,
        slab: &mut Slab<F>,
        now: Nanos,
        budget: usize,
        sink: &mut impl Sink<F>,
    ) -> usize {
        let mut bytes = 0;
        let sent = slab.free_run(&mut self.frames, (budget, now), |frame, size| {
            bytes += u64::from(size);
            sink.send(frame);
        });
        self.sent_bytes += bytes;
        self.sent_packets += sent as u64;
        self.held -= sent as u32;
        budget - sent
    }

    /// Discards every frame, and gives how many.
    pub fn flush<F>(
        &mut self,
        slab: &mut Slab<F>,
        reason: DropReason,
        sink: &mut impl Sink<F>,
    ) -> u32 {
        let discard = |frame, _| sink.discard(frame, reason);
        slab.free_run(&mut self.frames, (usize::MAX, Nanos::MAX), discard);
        std::mem::take(&mut self.held)
    }
}
