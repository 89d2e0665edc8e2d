//! How a port's classes answer their mail, and give way to new ones with no frame lost or reordered.
//!
//! A *stray* is a frame that the new classes would queue elsewhere. Reading every frame at once would
//! stall the worker, so it looks for strays beforehand, a slice at a time, and among the arrivals.

use super::layout::Search;
use super::mail::{Mail, SLICE};
use super::plan::Plan;
use crate::egress::discipline::Disciplines;
use crate::egress::line::Line;
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::List;
use crate::matching::DEFAULT;
use crate::units::Nanos;

/// The most frames that one exchange looks at.
const FRAMES: usize = 512;

/// The port's own parts, which stand empty while it has classes.
pub(in crate::egress) struct Port<'a, F> {
    pub queue: &'a mut Queue<F>,
    pub disciplines: &'a mut Disciplines,
    pub line: &'a mut Line,
}

impl<F> Plan<F> {
    /// Takes up new leaves and settings. If asked, it tells of the next slice of leaves, and releases
    /// those of them that are not in use.
    pub(in crate::egress) fn answer(
        &mut self,
        mail: &mut Mail<F>,
        port: &mut Queue<F>,
        now: Nanos,
    ) {
        for (leaf, since, settings) in &mut mail.tunings {
            let leaf = &mut self.leaves[*leaf as usize];
            if leaf.owner.is_some() && leaf.started() == *since {
                leaf.apply(settings, port, now);
            }
        }
        mail.lines.extend(self.lines.take_counts());
        if mail.plan.is_some() {
            return;
        }
        self.stock(mail);
        for _ in 0..SLICE * usize::from(mail.visits) {
            let Some(&place) = self.bound.get(self.visited) else {
                self.tree.withdraw_idle_claims();
                (mail.visits, self.visited) = (false, 0);
                break;
            };
            let leaf = &self.leaves[place as usize];
            match leaf.owner {
                Some(owner) if leaf.is_forsaken(now) && owner != (DEFAULT, None) => {
                    self.disown(owner);
                    self.bound.swap_remove(self.visited);
                    self.retire(place, mail, port, now);
                }
                _ => {
                    mail.samples.extend(leaf.tell(place, false, now));
                    self.visited += 1;
                }
            }
        }
        mail.spare = self.free[1].len();
    }

    fn stock(&mut self, mail: &mut Mail<F>) {
        for leaf in mail.leaves.drain(..) {
            self.free[usize::from(!leaf.is_full_size())].push(self.leaves.len() as u32);
            self.leaves.push(leaf);
        }
    }

    /// Puts an empty leaf back in the pool.
    fn retire(&mut self, place: u32, mail: &mut Mail<F>, port: &mut Queue<F>, now: Nanos) {
        let leaf = &mut self.leaves[place as usize];
        mail.samples.extend(leaf.tell(place, true, now));
        (mail.retired).push(leaf.release(&self.layout.blank, port, now));
        self.free[usize::from(!leaf.is_full_size())].push(place);
    }

    /// Moves every frame from the `old` classes, or from the port's own queue, to the `new` ones, or
    /// to that. A leaf whose class is still there keeps its state.
    pub(in crate::egress) fn change(
        (mut old, new): (Option<&mut Self>, Option<&mut Self>),
        (port, mail): (Port<F>, &mut Mail<F>),
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        let Port {
            queue,
            disciplines,
            line,
        } = port;
        let (mut waiting, mut delayed) = (List::EMPTY, List::EMPTY);
        match &mut old {
            Some(old) => {
                (old.lines).drain(line, |line| line.give_up(&mut queue.slab, &mut delayed))
            }
            None => waiting = disciplines.give_up(queue, now),
        }
        let Some(new) = new else {
            while let Some(old) = &mut old
                && let Some(place) = old.bound.pop()
            {
                let mut frames = old.leaves[place as usize].give_up(queue, now);
                queue.slab.append_all(&mut waiting, &mut frames);
                old.retire(place, mail, queue, now);
            }
            while let Some(index) = queue.slab.pop(&mut waiting) {
                disciplines.take_over(queue, index, now);
            }
            while let Some(index) = queue.slab.pop(&mut delayed) {
                line.take_over(&mut queue.slab, index);
            }
            return;
        };
        new.tree.advance(now);
        if let Some(old) = old {
            (new.tree).carry_branches_on(&new.succession.branches, &old.tree);
            new.leaves.append(&mut old.leaves);
            for (free, earlier) in new.free.iter_mut().zip(&mut old.free) {
                free.append(earlier);
            }
            std::mem::swap(&mut new.movable, &mut old.movable);
            for &place in &old.bound {
                let mut frames = new.inherit(place, old, (queue, mail), now);
                queue.slab.append_all(&mut waiting, &mut frames);
            }
        }
        new.stock(mail);
        new.bind((DEFAULT, None), queue, now);
        new.take_over(waiting, queue, now, sink);
        while let Some(index) = queue.slab.pop(&mut delayed) {
            let frame = queue.slab.slot(index).frame.as_mut();
            match frame.and_then(|frame| new.line_of(frame, sink)) {
                Some((_, place)) => new.lines.take_over(place, line, &mut queue.slab, index),
                None => line.take_over(&mut queue.slab, index),
            }
        }
        mail.spare = new.free[1].len();
    }

    /// Goes through the next slice of frames for strays, and says whether more are left.
    pub(in crate::egress) fn look_for_strays(
        &mut self,
        search: &mut Option<Search>,
        port: &mut Queue<F>,
        sink: &mut impl Sink<F>,
    ) -> bool {
        if search.is_some() {
            std::mem::swap(&mut self.search, search);
        }
        let Some(first) = self.search.as_ref().map(|it| it.done) else {
            return false;
        };
        let mut is_unsure = false;
        for frame in port.slab.frames(first, FRAMES) {
            let read = self.reader.identify(frame, sink);
            is_unsure |= read.as_ref().is_some_and(|it| it.provisional.is_some());
            self.mark_if_stray(read.as_ref().map(|it| &it.subject));
        }
        self.search.as_mut().is_some_and(|search| {
            search.is_unsure |= is_unsure;
            search.done += FRAMES;
            search.done < port.slab.used()
        })
    }

    /// Enters a leaf of the `old` plan, and gives those of its frames that must be sorted again.
    fn inherit(
        &mut self,
        place: u32,
        old: &Self,
        (port, mail): (&mut Queue<F>, &mut Mail<F>),
        now: Nanos,
    ) -> List {
        let before = self.leaves[place as usize].owner;
        let owner = before.and_then(|(class, host)| {
            let class = self.succession.places[class as usize].filter(|&it| self.has(it))?;
            (host.is_none() || self.layout.classes[class as usize].host_rate.is_some())
                .then_some((class, host))
        });
        let leaf = &mut self.leaves[place as usize];
        let is_unsure = old.search.as_ref().is_none_or(|it| it.is_unsure);
        let strays = match std::mem::take(&mut leaf.has_strays) || is_unsure || owner.is_none() {
            true => leaf.give_up(port, now),
            false => List::EMPTY,
        };
        let Some(((earlier, _), owner)) = before.zip(owner) else {
            self.retire(place, mail, port, now);
            return strays;
        };
        let kept = (old.layout.seats[earlier as usize].template)
            .and_then(|it| self.succession.templates[it as usize]);
        let template = self.layout.seats[owner.0 as usize].template;
        if let Some(template) = template.filter(|&it| Some(it) != kept) {
            let mut settings = self.layout.templates[template as usize].clone();
            leaf.apply(&mut settings, port, now);
            mail.retired.push(settings);
        }
        let has_frames = leaf.packets() > 0;
        self.enrol(place, owner);
        self.tree.carry_on(place, &old.tree);
        if has_frames {
            self.tree.update(place, true);
        }
        strays
    }
}
