//! Makes the plans for one worker's part of a port's classes, stocks its pool of leaves, and tends each
//! that is in use.

use std::sync::Arc;

use super::change::{Change, Shared};
use super::tended::Tended;
use crate::controller::Controller;
use crate::egress::classes::layout::{Layout, Search, Shard};
use crate::egress::classes::leaf::Leaf;
use crate::egress::classes::lease::SharedCap;
use crate::egress::classes::plan::{Parts, Plan};
use crate::egress::classes::{Counts, LeafSample, Mail, SLICE};
use crate::matching::Class;
use crate::settings::SettingsError;
use crate::units::Rate;

/// So many classes have as many flow queues as a port. The others, and single addresses, have fewer.
const MOST_OF_FULL_SIZE: usize = 16;
/// The most of those that can be in use at once.
const MOST_SMALL: usize = 1 << 17;
/// The workers of a port have at least so many to spare between them, or an eighth of those in use.
const SPARE: usize = 1024;
const SPARE_DIVISOR: usize = 8;

/// The control thread's half of one worker's classes on one port.
pub struct Tender<F> {
    layout: Option<Arc<Layout>>,
    shared: Shared,
    /// By leaf.
    tended: Vec<Tended>,
    /// How many leaves there are: of full size, and small.
    leaves: [usize; 2],
    /// The most small ones that the plan has a use for, and the least to have to spare.
    most: usize,
    reserve: usize,
    mail: Box<Mail<F>>,
}

/// Is told what one of these classes has done since the last time, and its backlog.
pub trait Counter: FnMut(&[Class], u32, Counts, u32) {}
impl<T: FnMut(&[Class], u32, Counts, u32)> Counter for T {}

/// Has the worker's [`Egress::exchange`](crate::egress::Egress::exchange) take the mail, and gives it back.
pub trait Post<F, E>: FnMut(Box<Mail<F>>) -> Result<Box<Mail<F>>, E> {}
impl<F, E, T: FnMut(Box<Mail<F>>) -> Result<Box<Mail<F>>, E>> Post<F, E> for T {}

impl<F> Default for Tender<F> {
    fn default() -> Self {
        Self {
            layout: None,
            shared: Shared::default(),
            tended: Vec::new(),
            leaves: [0; 2],
            most: 0,
            reserve: 0,
            mail: Box::default(),
        }
    }
}

impl<F> Tender<F> {
    /// Its `change` for a port whose classes are spread over so many workers, which hold its `rate`
    /// together. All of the port's tenders must be given this one.
    pub fn spread(&self, change: &Change, workers: u32, rate: Option<Rate>) -> Change {
        let new = change.layout.iter().filter(|_| workers > 1);
        let caps = new.flat_map(|it| &it.branches).map(|it| it.terms.cap);
        let mut shared = Shared {
            branches: caps.map(SharedCap::new).collect(),
            port: SharedCap::new(rate.filter(|_| workers > 1)),
        };
        // The workers change one after another, and must hold the same caps meanwhile.
        let keep = |new: &mut Arc<SharedCap>, old: &Arc<SharedCap>| {
            if new.rate == old.rate {
                new.clone_from(old);
            }
        };
        keep(&mut shared.port, &self.shared.port);
        for (place, old) in change.succession.branches.iter().zip(&self.shared.branches) {
            if let Some(new) = place.and_then(|it| shared.branches.get_mut(it as usize)) {
                keep(new, old);
            }
        }
        Change {
            layout: change.layout.clone(),
            succession: Arc::clone(&change.succession),
            workers,
            shared,
        }
    }

    /// The one in force.
    pub fn layout(&self) -> Option<&Arc<Layout>> {
        self.layout.as_ref()
    }

    /// How many leaves have an owner.
    pub fn in_use(&self) -> usize {
        self.leaves.iter().sum::<usize>() - self.mail.spare
    }

    /// Has the worker of this `number` make a change.
    pub fn change<E: From<SettingsError>>(
        &mut self,
        (change, number): (&Change, u32),
        mut post: impl Post<F, E>,
        mut count: impl Counter,
    ) -> Result<(), E> {
        let all = self.leaves.iter().sum();
        let mut plan = None;
        if let Some(layout) = &change.layout {
            plan = Some(self.plan(layout, change, number)?);
            self.mail.search = Some(Search {
                layout: Arc::clone(layout),
                succession: Arc::clone(&change.succession),
                done: 0,
                is_unsure: false,
            });
            self.mail.searches = self.layout.is_some();
            while self.mail.searches {
                self.exchange(0, &mut post, &mut count)?;
            }
        }
        (self.mail.search, self.mail.plan) = (None, Some(plan));
        self.exchange(all, &mut post, &mut count)?;
        if change.layout.is_none() {
            *self = Self::default();
        }
        self.layout.clone_from(&change.layout);
        self.shared.clone_from(&change.shared);
        self.mail.plan = None;
        self.mail.samples.shrink_to(SLICE);
        self.mail.retired.shrink_to(SLICE);
        Ok(())
    }

    fn plan(
        &mut self,
        layout: &Arc<Layout>,
        change: &Change,
        number: u32,
    ) -> Result<Box<Plan<F>>, SettingsError> {
        let shard = Shard {
            number,
            of: change.workers,
        };
        let (mut queues, mut large) = (0, 0);
        for (class, _, count) in layout.queues_on(shard) {
            queues += count as usize;
            large += usize::from(!class.is_subscriber());
        }
        let large = large.min(MOST_OF_FULL_SIZE);
        self.most = (queues - large).min(MOST_SMALL);
        self.reserve = SPARE / change.workers as usize;
        self.add(layout, true, large.saturating_sub(self.leaves[0]));
        self.stock(layout);
        let mut lines = Vec::new();
        for (class, place) in layout.classes.iter().zip(0..) {
            if let Some(settings) = &class.line {
                let entropy = layout.entropy.wrapping_add(u64::from(place) << 32);
                lines.push((place, Controller::new(settings, entropy)?.1.line));
            }
        }
        let [full, small] = self.leaves;
        Ok(Plan::new(Parts {
            layout: Arc::clone(layout),
            succession: Arc::clone(&change.succession),
            shard,
            shared: &change.shared.branches,
            port: &change.shared.port,
            lines,
            leaves: [full + small, full + small.max(self.most)],
        }))
    }

    fn add(&mut self, layout: &Layout, is_full: bool, count: usize) {
        let made = std::iter::repeat_with(|| Box::new(Leaf::new(is_full, &layout.blank)));
        self.mail.leaves.extend(made.take(count));
        self.leaves[usize::from(!is_full)] += count;
        (self.tended).resize_with(self.leaves.iter().sum(), Tended::default);
    }

    /// Says whether the pool had run low, so that it should be looked at again soon.
    fn stock(&mut self, layout: &Layout) -> bool {
        let (small, spare) = (self.leaves[1], self.mail.spare);
        let wanted = self.reserve.max((small - spare) / SPARE_DIVISOR);
        let more = (wanted.saturating_sub(spare)).min(self.most.saturating_sub(small));
        self.add(layout, false, more);
        more > wanted / 2
    }

    /// Adds to the pool of leaves what it lacks. Says whether it should be called again soon.
    pub fn restock<E>(
        &mut self,
        mut post: impl Post<F, E>,
        mut count: impl Counter,
    ) -> Result<bool, E> {
        let Some(layout) = self.layout.clone() else {
            return Ok(false);
        };
        self.exchange(0, &mut post, &mut count)?;
        let was_low = self.stock(&layout);
        if !self.mail.leaves.is_empty() {
            self.exchange(0, &mut post, &mut count)?;
        }
        Ok(was_low)
    }

    /// Hears of every leaf that is in use, a slice at a time, and steps their adapters.
    pub fn visit<E>(
        &mut self,
        mut post: impl Post<F, E>,
        mut count: impl Counter,
    ) -> Result<(), E> {
        self.mail.visits = self.layout.is_some();
        while self.mail.visits || !self.mail.tunings.is_empty() {
            self.exchange(SLICE, &mut post, &mut count)?;
        }
        Ok(())
    }

    /// The answer may tell of so many `leaves`.
    fn exchange<E>(
        &mut self,
        leaves: usize,
        post: &mut impl Post<F, E>,
        count: &mut impl Counter,
    ) -> Result<(), E> {
        self.mail.samples.reserve(leaves);
        self.mail.retired.reserve(leaves);
        (self.mail.lines).reserve(self.layout.as_ref().map_or(0, |it| it.lines));
        self.mail = post(std::mem::take(&mut self.mail))?;
        let mail = &mut *self.mail;
        mail.tunings.clear();
        mail.retired.clear();
        let Some(layout) = &self.layout else {
            return Ok(());
        };
        let classes = &layout.classes[..];
        for told in mail.samples.drain(..) {
            let LeafSample { leaf, class, .. } = told;
            let (tended, sample) = (&mut self.tended[leaf as usize], &told.sample);
            let gained = tended.count(sample, told.waited);
            count(classes, class, gained, sample.backlog_packets);
            match &classes[class as usize].queue {
                Some(settings) if !told.is_last => {
                    let tuning = tended.step((settings, layout.entropy), sample);
                    (mail.tunings).extend(tuning.map(|it| (leaf, sample.started, it)));
                }
                _ => *tended = Tended::default(),
            }
        }
        for (class, counts) in mail.lines.drain(..) {
            let lost = Counts {
                drops: counts.drops,
                ..Counts::default()
            };
            // Its queue has counted what it sent.
            let has_queue = classes[class as usize].queue.is_some();
            count(classes, class, if has_queue { lost } else { counts }, 0);
        }
        Ok(())
    }
}
