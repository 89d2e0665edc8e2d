//! A port's steps while it has classes. Unlike one queue, those can hold frames and have none to send.

use super::classes::{Mail, Plan, Port};
use super::shaper::MOST_CATCH_UP;
use super::{Egress, Sink};
use crate::units::Nanos;

impl<F> Egress<F> {
    /// Reports on the classes, and then takes up what the mail brings. No frame is lost or reordered.
    /// Call [`Egress::advance`] afterwards.
    #[doc(hidden)]
    pub fn exchange(&mut self, mail: &mut Mail<F>, now: Nanos, sink: &mut impl Sink<F>) {
        if !self.blocked {
            self.serve_classes(now, Nanos::ZERO, usize::MAX, sink);
        }
        match &mut self.classes {
            Some(classes) if mail.searches => {
                mail.searches = classes.look_for_strays(&mut mail.search, &mut self.queue, sink);
            }
            Some(classes) => classes.answer(mail, &mut self.queue, now),
            None => (mail.visits, mail.searches) = (false, false),
        }
        if let Some(mut new) = mail.plan.take() {
            let port = Port {
                queue: &mut self.queue,
                disciplines: &mut self.disciplines,
                line: &mut self.line,
            };
            Plan::change(
                (self.classes.as_deref_mut(), new.as_deref_mut()),
                (port, mail),
                now,
                sink,
            );
            mail.plan = Some(std::mem::replace(&mut self.classes, new));
            sink.note_class(None);
            self.resume(now);
        }
    }

    #[inline(never)]
    pub(super) fn enqueue_in_class(
        &mut self,
        frame: F,
        size: u32,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        // The frame must meet the queues as they should be by now, though the caller is late.
        let mut ready = self.classes_ready_at();
        if ready.max(self.shaper.free_at()) <= now && !self.blocked {
            self.serve_classes(now, Nanos::ZERO, usize::MAX, sink);
            ready = self.classes_ready_at();
        }
        let turn = self.shaper.free_at().max(now);
        let open = (self.shaper.is_open(now) && !self.blocked && ready > turn).then_some(turn);
        if let Some(classes) = &mut self.classes
            && let Some(frame) = classes.enqueue((frame, size), &mut self.queue, (now, open), sink)
        {
            self.resume(now);
            self.charge(self.queue.settings.framing.charge(size));
            self.pass(frame, size, now, sink);
        }
    }

    #[inline(always)]
    fn classes_ready_at(&self) -> Nanos {
        let ready = self.classes.as_ref().and_then(|it| it.ready_at());
        ready.unwrap_or(Nanos::MAX)
    }

    #[inline(never)]
    pub(super) fn advance_classes(
        &mut self,
        now: Nanos,
        budget: usize,
        sink: &mut impl Sink<F>,
    ) -> Option<Nanos> {
        if !self.blocked {
            self.serve_classes(now, self.lead(), usize::MAX, sink);
        }
        let budget = self.release(now, budget, sink);
        if self.blocked || self.overdue.is_some() || self.next_due() <= now {
            if self.is_paused {
                return self.wait_out_pause();
            }
            self.follow_device(now, budget, sink);
        }
        let (ready, next_bunch) = (self.classes.as_ref()?.ready_at(), self.shaper.next_bunch());
        self.deadline = ready
            .map_or(Nanos::MAX, |it| it.max(next_bunch))
            .min(self.next_due());
        self.end_advance(now)
    }

    /// Sends at most `most` frames, each at its own time up to `now`, and goes on while the link and
    /// a class's caps are free within `ahead` of now. Gives how many.
    pub(super) fn serve_classes(
        &mut self,
        now: Nanos,
        ahead: Nanos,
        most: usize,
        sink: &mut impl Sink<F>,
    ) -> usize {
        let Some(mut classes) = self.classes.take() else {
            return 0;
        };
        // While the device sets the pace, no time is made up for.
        let earliest = if self.blocked {
            now
        } else {
            now - MOST_CATCH_UP
        };
        let mut served = 0;
        while let Some(ready) = classes.ready_at().filter(|_| served < most) {
            let free_at = self.shaper.free_at();
            if ready.max(free_at) - now > ahead {
                break;
            }
            let turn = ready.max(earliest);
            if turn > free_at {
                self.shaper.caught_up();
                self.resume(turn);
                if self.shaper.free_at() - now > ahead {
                    break;
                }
            }
            let (turn, clock) = (self.shaper.free_at().max(turn), self.shaper.clock);
            let (at, takes) = (turn.min(now), |bytes| clock.time_of(bytes));
            if let Some((index, event)) = classes.dequeue(&mut self.queue, (turn, at), takes, sink)
            {
                let leaving = (index, event, self.shaper.conditions_at(at));
                classes.send((&mut self.line, &mut self.queue), leaving, sink);
                self.charge(self.queue.settings.framing.charge(event.size));
                served += 1;
            }
        }
        self.classes = Some(classes);
        served
    }

    /// Sends the frames that are due on any line, and gives what is left of the budget.
    pub(super) fn release(&mut self, now: Nanos, budget: usize, sink: &mut impl Sink<F>) -> usize {
        let (line, slab) = (&mut self.line, &mut self.queue.slab);
        let classes = self.classes.as_mut();
        let budget = classes.map_or(budget, |it| it.release((line, slab), now, budget, sink));
        line.release(slab, now, budget, sink)
    }

    /// When the first frame on any line is due.
    pub(super) fn next_due(&self) -> Nanos {
        let classes = self.classes.as_ref();
        classes
            .map_or(Nanos::MAX, |it| it.next_due(&self.queue.slab))
            .min(self.line_due())
    }
}
