//! How a port's classes answer their mail, and give way to new ones with no frame lost or reordered.

use super::mail::{LeafSample, Mail};
use super::plan::Plan;
use crate::egress::discipline::Disciplines;
use crate::egress::line::Line;
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::List;
use crate::matching::DEFAULT;
use crate::units::Nanos;

/// A leaf that has been empty for this long goes back to the pool.
const UNUSED: Nanos = Nanos::from_secs(3);

/// The port's own parts, which stand empty while it has classes.
pub(in crate::egress) struct Port<'a, F> {
    pub queue: &'a mut Queue<F>,
    pub disciplines: &'a mut Disciplines,
    pub line: &'a mut Line,
}

impl<F> Plan<F> {
    /// Takes up new settings for its leaves, tells of each, and releases those that are not in use.
    pub(in crate::egress) fn answer(
        &mut self,
        mail: &mut Mail<F>,
        port: &mut Queue<F>,
        now: Nanos,
    ) {
        for (leaf, since, settings) in &mut mail.tunings {
            let leaf = &mut self.leaves[*leaf as usize];
            if leaf.owner.is_some() && leaf.sample(now).0.started == *since {
                leaf.apply(settings, port, now);
            }
        }
        mail.lines.extend(self.lines.take_counts());
        self.bound.retain(|&place| {
            let leaf = &mut self.leaves[place as usize];
            let (Some((class, host)), (sample, waited)) = (leaf.owner, leaf.sample(now)) else {
                return false;
            };
            mail.samples.push(LeafSample {
                leaf: place,
                class,
                sample,
                waited,
            });
            if leaf.unused_for(now) < UNUSED || (class, host) == (DEFAULT, None) {
                return true;
            }
            let entry = &mut self.entries[class as usize];
            match host {
                Some(host) => {
                    entry.hosts -= u32::from(self.by_host.remove(&(class, host)).is_some())
                }
                None => entry.leaf = None,
            }
            mail.retired.push(leaf.release(&self.blank, port, now));
            self.free[usize::from(!leaf.is_full_size())].push(place);
            false
        });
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
            for leaf in old.iter_mut().flat_map(|old| &mut old.leaves) {
                let mut frames = leaf.give_up(queue, now);
                queue.slab.append_all(&mut waiting, &mut frames);
            }
            for old in old.iter_mut() {
                let bound = old.leaves.iter_mut().filter(|leaf| leaf.owner.is_some());
                mail.retired
                    .extend(bound.map(|leaf| leaf.release(&old.blank, queue, now)));
            }
            while let Some(index) = queue.slab.pop(&mut waiting) {
                disciplines.take_over(queue, index, now);
            }
            while let Some(index) = queue.slab.pop(&mut delayed) {
                line.take_over(&mut queue.slab, index);
            }
            return;
        };
        if let Some(old) = old {
            new.leaves.append(&mut old.leaves);
        }
        new.leaves.append(&mut new.added);
        new.tree.advance(now);
        for place in (0..new.leaves.len() as u32).rev() {
            let mut frames = new.inherit(place, (queue, mail), now);
            queue.slab.append_all(&mut waiting, &mut frames);
        }
        new.bind((DEFAULT, None), queue, now);
        new.take_over(waiting, queue, now, sink);
        while let Some(index) = queue.slab.pop(&mut delayed) {
            let frame = queue.slab.slot(index).frame.as_mut();
            match frame.and_then(|frame| new.line_of(frame, sink)) {
                Some((_, place)) => new.lines.take_over(place, line, &mut queue.slab, index),
                None => line.take_over(&mut queue.slab, index),
            }
        }
    }

    /// Enters a leaf of the plan before, and gives those of its frames that must be sorted again.
    fn inherit(
        &mut self,
        place: u32,
        (port, mail): (&mut Queue<F>, &mut Mail<F>),
        now: Nanos,
    ) -> List {
        let owner = self.leaves[place as usize].owner.and_then(|(class, host)| {
            let class = self.successors[class as usize]?;
            let entry = &self.entries[class as usize];
            (entry.template.is_some() && (host.is_none() || entry.host_rate.is_some()))
                .then_some((class, host))
        });
        let leaf = &mut self.leaves[place as usize];
        let strays = if owner.is_some() && self.sorts_alike {
            List::EMPTY
        } else {
            leaf.give_up(port, now)
        };
        match owner {
            Some(owner) => {
                let has_frames = leaf.packets() > 0;
                leaf.owner = Some(owner);
                self.enrol(place, owner);
                self.tree.update(place, has_frames, 0);
            }
            None => {
                mail.retired
                    .extend(leaf.owner.map(|_| leaf.release(&self.blank, port, now)));
                self.free[usize::from(!leaf.is_full_size())].push(place);
            }
        }
        strays
    }
}
