//! All that never changes about a port's classes. Its workers share one, and so do ports that are alike.

use std::sync::Arc;

use super::leaf::{self, Owner};
use super::tree::{Branch, Terms};
use crate::matching::{Class, DEFAULT, Matcher, Sort};
use crate::packet::subject::Subject;

/// How many addresses of a class have a queue each. The rest share one.
pub(crate) const HOSTS: u32 = 256;

/// Where a class's queues go.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Seat {
    /// The place of their settings, if it has a queue.
    pub template: Option<u32>,
    /// The branch that they hang from, unless that is the root.
    pub branch: Option<u32>,
    /// A class with one queue and no child has no branch, and its queue has its terms.
    pub terms: Terms,
    pub line: Option<u32>,
    /// Of its name, so that a change of the others leaves it on its worker.
    pub hash: u32,
}

/// A port's classes, made ready for its workers.
#[derive(Debug)]
pub struct Layout {
    pub(crate) classes: Vec<Class>,
    pub(crate) matcher: Matcher,
    pub(crate) seats: Vec<Seat>,
    pub(crate) branches: Vec<Branch>,
    pub(crate) templates: Vec<leaf::Settings>,
    /// Those of a leaf that has no owner.
    pub(crate) blank: leaf::Settings,
    /// How many classes have a line.
    pub(crate) lines: usize,
    pub(crate) entropy: u64,
}

/// What becomes of one layout's classes in the next.
#[derive(Debug, Default)]
pub(crate) struct Succession {
    /// The place that each has there.
    pub places: Vec<Option<u32>>,
    /// The same for the settings of their queues.
    pub templates: Vec<Option<u32>>,
    /// And for their branches.
    pub branches: Vec<Option<u32>>,
}

/// The layout that is to come, while a worker looks for the frames that it would sort otherwise.
#[derive(Debug)]
pub(crate) struct Search {
    pub layout: Arc<Layout>,
    pub succession: Arc<Succession>,
    /// How many of the slab's slots have been looked at.
    pub done: usize,
    /// Whether connection tracking may have answered since one of their frames was sorted.
    pub is_unsure: bool,
}

/// One of the workers that a port's classes are spread over.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shard {
    pub number: u32,
    pub of: u32,
}

impl Seat {
    #[inline]
    pub fn shard(&self, of: u32) -> u32 {
        ((u64::from(self.hash) * u64::from(of)) >> 32) as u32
    }
}

impl Layout {
    /// The default class is the first.
    pub fn classes(&self) -> &[Class] {
        &self.classes
    }

    /// What finds a packet's place among those.
    pub fn matcher(&self) -> &Matcher {
        &self.matcher
    }

    /// The class that a frame is queued in.
    pub(super) fn class_of(&self, subject: Option<&Subject>) -> u32 {
        let place = subject.and_then(|it| self.matcher.find_any(Sort::Queue, it));
        place.unwrap_or(DEFAULT)
    }

    /// That class, and the frame's address if it has a cap for each.
    pub(super) fn owner_in(&self, place: u32, subject: Option<&Subject>) -> Owner {
        let class = &self.classes[place as usize];
        let host = class.host_rate.and(subject);
        (place, host.map(|it| it.hosts[class.end as usize]))
    }

    /// Each class that may have queues on a worker, with how many. The default class has one on all.
    pub(crate) fn queues_on(&self, shard: Shard) -> impl Iterator<Item = (&Class, &Seat, u32)> {
        let all = self.classes.iter().zip(&self.seats).enumerate();
        all.filter_map(move |(place, (class, seat))| {
            let is_here = place == 0 || seat.shard(shard.of) == shard.number;
            let queues = 1 + class.host_rate.map_or(0, |_| HOSTS);
            seat.template
                .filter(|_| is_here)
                .map(|_| (class, seat, queues))
        })
    }
}
