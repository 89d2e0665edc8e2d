//! A frame's way through a port's classes.

use super::plan::Plan;
use crate::egress::event::{DropReason, Event};
use crate::egress::line::Line;
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, Slab};
use crate::settings::Conditions;
use crate::units::Nanos;

impl<F> Plan<F> {
    /// `open` is the link's time, if that is free and no class may send by then. The frame may then
    /// bypass its queue, and is given back to be sent.
    #[inline(always)]
    pub(in crate::egress) fn enqueue(
        &mut self,
        (mut frame, size): (F, u32),
        port: &mut Queue<F>,
        (now, open): (Nanos, Option<Nanos>),
        sink: &mut impl Sink<F>,
    ) -> Option<F> {
        let turn = open.unwrap_or(now);
        self.tree.advance(turn);
        let place = match self.run {
            Some(Some(place)) => place,
            _ => self.sort(&mut frame, port, now, sink),
        };
        if self.run == Some(None) {
            self.run = Some(Some(place));
            self.leaves[place as usize].expect_segments(true);
        }
        let leaf = &mut self.leaves[place as usize];
        sink.note_class(leaf.owner.map(|it| it.0));
        let before = leaf.packets();
        if port.backlog.packets >= port.slab.capacity() / 2 && leaf.crowds(port, self.bound.len()) {
            leaf.refuse((frame, size), port, now, sink);
            return None;
        }
        let may_pass =
            open.is_some() && before == 0 && self.lines.is_empty() && self.tree.is_open(place);
        leaf.listen(&mut frame, now, sink);
        let mut passed = leaf.enqueue((frame, size, may_pass), port, now, sink);
        if let Some(frame) = &mut passed {
            leaf.ask(frame, now, sink);
            let (unused_from, _) = self.tree.pass(place, port.settings.framing.charge(size));
            leaf.note_turn(turn, unused_from);
        } else if (before == 0) != (leaf.packets() == 0) {
            self.tree.update(place, before == 0);
        }
        passed
    }

    /// Says that the segments of a super-packet come next, or that they have ended.
    pub(in crate::egress) fn expect_segments(&mut self, in_super_packet: bool) {
        if let Some(Some(place)) = std::mem::replace(&mut self.run, in_super_packet.then_some(None))
        {
            self.leaves[place as usize].expect_segments(false);
        }
    }

    /// When a class may next send, if any has a frame.
    #[inline]
    pub(in crate::egress) fn ready_at(&self) -> Option<Nanos> {
        self.tree.ready_at()
    }

    /// Takes the next frame at the link's time `turn`, and dates it `at`. The link is busy for
    /// `takes` of its bytes. `None` if no class has one then, or the AQM has dropped what one had.
    #[inline(always)]
    pub(in crate::egress) fn dequeue(
        &mut self,
        port: &mut Queue<F>,
        (turn, at): (Nanos, Nanos),
        takes: impl FnOnce(u32) -> Nanos,
        sink: &mut impl Sink<F>,
    ) -> Option<(Index, Event)> {
        self.tree.advance(turn);
        let place = self.tree.next()?;
        let leaf = &mut self.leaves[place as usize];
        sink.note_class(leaf.owner.map(|it| it.0));
        let taken = leaf.dequeue(port, at, sink);
        let bytes = taken.map_or(0, |(_, event)| port.settings.framing.charge(event.size));
        if let Some(frame) = taken.and_then(|(index, _)| port.slab.slot(index).frame.as_mut()) {
            leaf.ask(frame, at, sink);
        }
        let unused_from = self.tree.send(place, leaf.packets() > 0, bytes);
        leaf.note_turn(turn, unused_from.max(turn + takes(bytes)));
        taken
    }

    /// Puts a frame that has left its queue on its class's line, or on the `port`'s.
    #[inline(always)]
    pub(in crate::egress) fn send(
        &mut self,
        (port, queue): (&mut Line, &mut Queue<F>),
        (index, event, traced): (Index, Event, Conditions),
        sink: &mut impl Sink<F>,
    ) {
        if !self.lines.is_empty()
            && let Some(frame) = &mut queue.slab.slot(index).frame
            && let Some((class, line)) = self.line_of(frame, sink)
        {
            sink.note_line(class);
            return self
                .lines
                .enter(line, (port, queue), (index, event, traced), sink);
        }
        port.take(queue, index, event, traced, sink);
    }

    #[inline]
    pub(in crate::egress) fn next_due(&self, slab: &Slab<F>) -> Nanos {
        self.lines.next_due(slab)
    }

    /// Sends the frames that are due on the classes' lines, and gives what is left of the budget.
    #[inline]
    pub(in crate::egress) fn release(
        &mut self,
        (port, slab): (&mut Line, &mut Slab<F>),
        now: Nanos,
        mut budget: usize,
        sink: &mut impl Sink<F>,
    ) -> usize {
        self.lines
            .drain(port, |line| budget = line.release(slab, now, budget, sink));
        budget
    }

    pub(in crate::egress) fn flush(
        &mut self,
        (line, port): (&mut Line, &mut Queue<F>),
        reason: DropReason,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        self.lines.drain(line, |line| {
            port.dropped[reason as usize] += u64::from(line.flush(&mut port.slab, reason, sink));
        });
        for &place in &self.bound {
            let leaf = &mut self.leaves[place as usize];
            sink.note_class(leaf.owner.map(|it| it.0));
            leaf.flush(reason, port, now, sink);
            self.tree.update(place, false);
        }
    }
}
