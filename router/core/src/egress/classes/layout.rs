//! All that never changes about a port's classes. Its workers share one, and so do ports that are alike.

use super::leaf;
use super::tree::{Branch, Terms};
use crate::matching::{Class, Matcher};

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
