//! The dual queue of RFC 9332: a short queue for L4S packets, which goes first, and one for the rest.
//!
//! The AQM gives only the probability for classic packets. L4S packets are marked with twice its
//! square root, which makes their senders leave room for the classic ones.
//!
//! Departure: a full buffer costs the longer queue a packet, and not whichever packet comes next.

use super::interface::Discipline;
use crate::aqm::{Action, Pressure, Probability, Recurrence};
use crate::egress::dual_counts::DualQueue::{self, Classic, L4s};
use crate::egress::dual_counts::QueueCounts;
use crate::egress::event::DropReason;
use crate::egress::queue::{Arrival, Queue};
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, List};
use crate::packet::Codepoint;
use crate::units::Nanos;

/// While both queues wait, the L4S one sends this many bytes for each of the classic one.
const PRIORITY: u64 = 9;
/// A drop shortens the delay, and so lowers a curve's probability. Were that read after each drop,
/// the queue with runs of drops would meet lower ones than the other. Were it read only once for
/// each departure, a probability of 1 would empty the queue.
const DROPS_PER_READING: u32 = 8;

#[derive(Debug)]
struct Side {
    frames: List,
    counts: QueueCounts,
    /// Spaces the signals that have the classic probability.
    classic_signals: Recurrence,
}

#[derive(Debug)]
pub(super) struct Dual {
    sides: [Side; 2],
    l4s_marks: Recurrence,
    /// The L4S bytes that have gone ahead of waiting classic ones, and are not yet made up for.
    overtaken: u64,
}

impl Dual {
    pub fn new() -> Self {
        let side = |_| Side {
            frames: List::EMPTY,
            counts: QueueCounts::default(),
            classic_signals: Recurrence::default(),
        };
        Self {
            sides: [L4s, Classic].map(side),
            l4s_marks: Recurrence::default(),
            overtaken: 0,
        }
    }

    pub fn counts(&self) -> [QueueCounts; 2] {
        self.sides.each_ref().map(|side| side.counts)
    }

    #[inline]
    fn side(&mut self, which: DualQueue) -> &mut Side {
        &mut self.sides[which as usize]
    }

    /// The queue whose turn it is, and when the oldest frame of either came.
    #[inline]
    fn next<F>(&self, queue: &Queue<F>) -> Option<(DualQueue, Nanos)> {
        match (self.sides.each_ref()).map(|side| queue.slab.first(side.frames)) {
            [None, None] => None,
            [Some(l4s), None] => Some((L4s, l4s.time)),
            [None, Some(classic)] => Some((Classic, classic.time)),
            [Some(l4s), Some(classic)] => {
                let is_owed = self.overtaken >= PRIORITY * u64::from(classic.record.bytes);
                let which = if is_owed { Classic } else { L4s };
                Some((which, l4s.time.min(classic.time)))
            }
        }
    }

    #[inline]
    fn pop<F>(&mut self, queue: &mut Queue<F>, which: DualQueue) -> Option<Index> {
        let Side { frames, counts, .. } = self.side(which);
        let index = queue.slab.pop(frames)?;
        counts.backlog_packets -= 1;
        counts.backlog_bytes -= u64::from(queue.slab.slot(index).record.bytes);
        Some(index)
    }

    /// Takes note that a queue has used the link.
    #[inline]
    fn take_turn(&mut self, which: DualQueue, bytes: u32) {
        self.overtaken = match which {
            _ if self.side(Classic).frames.is_empty() => 0,
            L4s => self.overtaken + u64::from(bytes),
            Classic => (self.overtaken).saturating_sub(PRIORITY * u64::from(bytes)),
        };
    }

    /// Drops from the head of the other queue, while that is the longer and there is no room.
    /// Gives the reason if there is still none.
    #[cold]
    fn make_room<F>(
        &mut self,
        queue: &mut Queue<F>,
        (which, bytes): (DualQueue, u32),
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<DropReason> {
        let other = if which == L4s { Classic } else { L4s };
        let by_bytes = queue.settings.limit_packets == u32::MAX;
        let length = |side: &Side| match by_bytes {
            true => side.counts.backlog_bytes,
            false => side.counts.backlog_packets.into(),
        };
        loop {
            let reason = queue.lacks_room(bytes)?;
            if length(self.side(other)) <= length(self.side(which)) {
                return Some(reason);
            }
            let Some(index) = self.pop(queue, other) else {
                return Some(reason);
            };
            self.side(other).counts.overflow_drops += 1;
            queue.leave(index, now);
            queue.evict(index, now, reason, sink);
        }
    }

    /// The verdict that the classic probability gives on a packet of either queue. `is_oldest` says
    /// that none has waited longer.
    #[inline]
    fn judge<F>(
        &mut self,
        queue: &mut Queue<F>,
        (which, ecn, is_oldest): (DualQueue, Option<Codepoint>, bool),
        pressure: Pressure,
    ) -> Action {
        let is_overloaded = pressure.now >= Probability::OVERLOAD;
        // A classic flow that overshoots for a round trip is no reason to drop L4S packets.
        let is_lasting = pressure.lasting >= Probability::OVERLOAD;
        let applies = which == Classic || (is_overloaded && (is_lasting || is_oldest));
        let signals = &mut self.side(which).classic_signals;
        if !(applies && signals.strikes(pressure.now, &mut queue.random)) {
            Action::Pass
        } else if is_overloaded || ecn == Some(Codepoint::Ect1) {
            // With L4S turned off, ECT(1) counts as Not-ECT (RFC 9331, section 5.1).
            Action::Drop
        } else {
            Action::Signal
        }
    }
}

impl Discipline for Dual {
    #[inline]
    fn reads_headers(&self) -> bool {
        true
    }

    #[inline(never)]
    fn enqueue<F>(
        &mut self,
        queue: &mut Queue<F>,
        mut arrival: Arrival<F>,
        sink: &mut impl Sink<F>,
    ) {
        let bytes = arrival.record.bytes;
        let which = match arrival.record.ecn {
            Some(Codepoint::Ect1 | Codepoint::Ce) if queue.settings.l4s.is_some() => L4s,
            _ => Classic,
        };
        self.side(which).counts.arrivals += 1;
        if queue.may_lack_room(bytes)
            && let Some(reason) = self.make_room(queue, (which, bytes), arrival.now, sink)
        {
            self.side(which).counts.overflow_drops += 1;
            return queue.refuse(arrival, reason, sink);
        }
        let Side { frames, counts, .. } = self.side(which);
        counts.backlog_packets += 1;
        counts.backlog_bytes += u64::from(bytes);
        arrival.record.queue = Some(which);
        queue.join(frames, arrival, false);
    }

    #[inline(never)]
    fn dequeue<F>(
        &mut self,
        queue: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<Index> {
        let (mut pressure, mut drops) = (Pressure::default(), 0_u32);
        loop {
            let (which, oldest) = self.next(queue)?;
            if drops.is_multiple_of(DROPS_PER_READING) {
                pressure = (queue.settings.rule).pressure(&mut queue.memory, now - oldest, now);
            }
            // It may take seconds to fall after a flood, and must not thin a trickle meanwhile.
            if queue.backlog.packets < 2 {
                pressure = Pressure::default();
            }
            let index = self.pop(queue, which)?;
            let (bytes, wait) = queue.leave(index, now);
            let ecn = queue.slab.slot(index).record.ecn;
            let action = self.judge(queue, (which, ecn, wait == now - oldest), pressure);
            if action != Action::Pass && !queue.mark_or_evict(action, index, now, sink) {
                let counts = &mut self.side(which).counts;
                counts.aqm_drops += 1;
                counts.ecn_drops += u64::from(ecn.is_some_and(|ecn| ecn != Codepoint::NotEct));
                drops += 1;
                continue;
            }
            let threshold = queue.settings.l4s.filter(|_| which == L4s);
            if let Some(threshold) = threshold {
                let share = threshold.ramp(wait).max(pressure.lasting.coupled());
                if self.l4s_marks.strikes(share, &mut queue.random) {
                    queue.mark_early(index, sink);
                }
            }
            match threshold.is_some_and(|threshold| threshold.holds(wait, 0)) {
                true => queue.unsteered.packets += 1,
                false => (queue.bulk).add(bytes, Nanos(wait.0.wrapping_mul(bytes.into()))),
            }
            self.take_turn(which, bytes);
            let counts = &mut self.side(which).counts;
            counts.sent_packets += 1;
            counts.sent_bytes += u64::from(bytes);
            counts.marks += u64::from(queue.slab.slot(index).marked);
            return Some(index);
        }
    }

    /// Every packet is read, so that it counts for its queue.
    #[inline]
    fn bypass<F>(&mut self, _: &mut Queue<F>, _: u32, _: Nanos) -> Option<Action> {
        None
    }

    fn drain<F>(&mut self, queue: &mut Queue<F>, into: &mut List) {
        while let Some((which, _)) = self.next(queue)
            && let Some(index) = self.pop(queue, which)
        {
            let record = &mut queue.slab.slot(index).record;
            record.queue = None;
            self.take_turn(which, record.bytes);
            queue.slab.append(into, index);
        }
    }
}
