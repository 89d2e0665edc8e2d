//! A port's classes as one worker holds them. The control thread builds all of it.
//!
//! A class that has no traffic takes four bytes here, and room for a place in its parent's heaps.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;

use super::layout::{HOSTS, Layout, Search, Shard, Succession};
use super::leaf::{Leaf, Owner};
use super::lease::SharedCap;
use super::lines::Lines;
use super::reader::{Read, Reader};
use super::tree::{Terms, Tree};
use crate::egress::line;
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::List;
use crate::matching::{DEFAULT, Sort};
use crate::packet::keyed;
use crate::packet::subject::Subject;
use crate::units::Nanos;

/// How many flows' queues are remembered, of those whose class may change.
const MOVABLE: usize = 4096;
const NO_LEAF: u32 = u32::MAX;

/// What a plan is made of.
pub(crate) struct Parts<'a> {
    pub layout: Arc<Layout>,
    pub succession: Arc<Succession>,
    pub shard: Shard,
    /// With several workers: one for each branch, and one for the port.
    pub shared: &'a [Arc<SharedCap>],
    pub port: &'a Arc<SharedCap>,
    pub lines: Vec<(u32, line::Settings)>,
    /// How many leaves it starts with, and the most that it may come to have.
    pub leaves: [usize; 2],
}

#[derive(Debug)]
pub(crate) struct Plan<F> {
    pub(super) layout: Arc<Layout>,
    pub(super) succession: Arc<Succession>,
    pub(super) shard: Shard,
    pub(super) reader: Reader,
    pub(super) tree: Tree,
    pub(super) lines: Lines,
    #[expect(
        clippy::vec_box,
        reason = "a worker moves leaves from list to list, and they are large"
    )]
    pub(super) leaves: Vec<Box<Leaf<F>>>,
    /// The leaves that have an owner, and those that have none: of full size, and small.
    pub(super) bound: Vec<u32>,
    pub(super) free: [Vec<u32>; 2],
    /// How many of `bound` have been told of in this round.
    pub(super) visited: usize,
    /// By class, its leaf, unless it has one for each address.
    by_class: Vec<u32>,
    by_host: HashMap<Owner, u32, FixedState>,
    /// For each class that has, how many.
    hosts: HashMap<u32, u32, FixedState>,
    /// A flow's hash, and the leaf that it last went to.
    pub(super) movable: Box<[(u32, u32)]>,
    /// While a super-packet's segments arrive: their leaf, once the first has been sorted.
    pub(super) run: Option<Option<u32>>,
    /// While a change is near.
    pub(super) search: Option<Search>,
}

impl<F> Plan<F> {
    pub fn new(parts: Parts) -> Box<Self> {
        let (layout, most) = (parts.layout, parts.leaves[1]);
        let mut lines = Lines::default();
        for (class, settings) in parts.lines {
            lines.add(class, settings);
        }
        let queues = layout.queues_on(parts.shard);
        let mut tree = Tree::new(
            (&layout.branches, parts.port.rate),
            queues.map(|(_, seat, count)| (seat.branch, count)),
            parts.leaves,
            layout.templates[0].queue.full_size,
        );
        if parts.shard.of > 1 {
            tree.share(parts.shard.of, &layout.branches, (parts.shared, parts.port));
        }
        let hasher = FixedState::with_seed(layout.entropy);
        let mut hosts = HashMap::with_hasher(hasher.clone());
        let places = layout.classes.iter().zip(0..);
        hosts.extend(places.filter_map(|(class, place)| class.host_rate.and(Some((place, 0)))));
        Box::new(Self {
            succession: parts.succession,
            shard: parts.shard,
            reader: Reader::new(&layout),
            tree,
            lines,
            leaves: Vec::with_capacity(most),
            bound: Vec::with_capacity(most),
            free: [Vec::with_capacity(most), Vec::with_capacity(most)],
            visited: 0,
            by_class: vec![NO_LEAF; layout.classes.len()],
            // At under half its capacity, it tidies itself in place and never grows.
            by_host: HashMap::with_capacity_and_hasher(
                2 * most.min(hosts.len() * (1 + HOSTS as usize)) + 2,
                hasher,
            ),
            hosts,
            movable: vec![(0, 0); MOVABLE].into(),
            run: None,
            search: None,
            layout,
        })
    }

    /// The leaf for an arriving frame.
    #[inline(always)]
    pub(super) fn sort(
        &mut self,
        frame: &mut F,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> u32 {
        if !sink.identifies()
            && self.search.is_none()
            && let Some(class) =
                (self.reader).class_of_plain(sink.peek(frame), &self.layout.matcher)
            && let leaf = self.by_class[class as usize]
            && leaf != NO_LEAF
        {
            return leaf;
        }
        self.sort_any(frame, port, now, sink)
    }

    /// If the frame's flow has gone to another leaf before, the frames there are sorted again first,
    /// so that none is overtaken.
    #[inline(never)]
    fn sort_any(
        &mut self,
        frame: &mut F,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> u32 {
        let read = self.reader.identify(frame, sink);
        let leaf = self.leaf_of(read.as_ref().map(|it| &it.subject), port, now);
        if let Some(Read {
            provisional: Some(written),
            ..
        }) = read
        {
            let flow = keyed(self.layout.entropy, written);
            let (known, last) =
                std::mem::replace(&mut self.movable[flow as usize % MOVABLE], (flow, leaf));
            if known == flow && last != leaf {
                self.sort_again(last, port, now, sink);
            }
        }
        leaf
    }

    #[cold]
    fn sort_again(&mut self, leaf: u32, port: &mut Queue<F>, now: Nanos, sink: &mut impl Sink<F>) {
        if self.leaves[leaf as usize].packets() > 0 {
            let frames = self.leaves[leaf as usize].give_up(port, now);
            self.tree.update(leaf, false);
            self.take_over(frames, port, now, sink);
        }
    }

    /// Puts frames that have been given up into their classes' leaves.
    pub(super) fn take_over(
        &mut self,
        mut frames: List,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) {
        while let Some(index) = port.slab.pop(&mut frames) {
            let frame = port.slab.slot(index).frame.as_mut();
            let read = frame.and_then(|frame| self.reader.identify(frame, sink));
            let leaf = self.leaf_of(read.as_ref().map(|it| &it.subject), port, now);
            self.leaves[leaf as usize].take_over(index, port, now);
            self.tree.update(leaf, true);
        }
    }

    /// The class that impairs a frame, and its line.
    pub(super) fn line_of(&mut self, frame: &mut F, sink: &mut impl Sink<F>) -> Option<(u32, u32)> {
        let read = self.reader.identify(frame, sink);
        let class = read.and_then(|it| self.layout.matcher.find_any(Sort::Line, &it.subject));
        let class = class.unwrap_or(DEFAULT);
        Some((class, self.layout.seats[class as usize].line?))
    }

    pub(super) fn known_leaf(&self, owner: Owner) -> Option<u32> {
        match self.by_class[owner.0 as usize] {
            NO_LEAF => self.by_host.get(&owner).copied(),
            leaf => Some(leaf),
        }
    }

    fn leaf_of(&mut self, subject: Option<&Subject>, port: &mut Queue<F>, now: Nanos) -> u32 {
        let class = self.layout.class_of(subject);
        let leaf = match self.by_class[class as usize] {
            NO_LEAF => {
                let owner = self.layout.owner_in(class, subject);
                (self.known_leaf(owner)).unwrap_or_else(|| self.bind(owner, port, now))
            }
            leaf => leaf,
        };
        if self.search.is_some() {
            self.mark_if_stray(subject);
        }
        leaf
    }

    /// Marks the leaf that holds a frame, if that is about to belong in another.
    #[inline(never)]
    pub(super) fn mark_if_stray(&mut self, subject: Option<&Subject>) {
        let Some(next) = &self.search else { return };
        let owner_by = |layout: &Layout| layout.owner_in(layout.class_of(subject), subject);
        let owner @ (class, host) = owner_by(&self.layout);
        let successor = next.succession.places[class as usize].map(|it| (it, host));
        let has_moved = successor != Some(owner_by(&next.layout));
        // If the pool had no leaf for it, the frame waits in its class's or in the default one.
        let (own, shared) = (self.known_leaf(owner), [class, DEFAULT]);
        let leaf = own.or_else(|| shared.iter().find_map(|&it| self.known_leaf((it, None))));
        if let Some(leaf) = leaf.filter(|_| has_moved || own.is_none()) {
            self.leaves[leaf as usize].has_strays = true;
        }
    }

    /// Whether this worker queues a class's frames.
    pub(super) fn has(&self, class: u32) -> bool {
        let seat = &self.layout.seats[class as usize];
        seat.template.is_some()
            && (class == DEFAULT || seat.shard(self.shard.of) == self.shard.number)
    }

    /// An address that finds no leaf shares its class's, and a class shares the default class's. So
    /// does another worker's class, whose frames come here only while the classes change.
    #[cold]
    pub(super) fn bind(&mut self, (class, host): Owner, port: &mut Queue<F>, now: Nanos) -> u32 {
        let has_room = |hosts: &u32| *hosts < HOSTS && !self.free[1].is_empty();
        let owner = (
            class,
            host.filter(|_| self.hosts.get(&class).is_some_and(has_room)),
        );
        if let Some(leaf) = self.known_leaf(owner) {
            return leaf;
        }
        let is_small = owner.1.is_some() || self.layout.classes[class as usize].is_subscriber();
        let free = self.has(class).then(|| {
            let mut sizes = self.free.iter_mut().skip(is_small.into());
            sizes.find_map(Vec::pop)
        });
        let seat = &self.layout.seats[class as usize];
        let Some((leaf, template)) = free.flatten().zip(seat.template) else {
            return (self.known_leaf((DEFAULT, None)))
                .expect("it is given one first, and keeps it");
        };
        self.leaves[leaf as usize].begin(&self.layout.templates[template as usize], port, now);
        self.enrol(leaf, owner);
        leaf
    }

    /// Gives a leaf this owner.
    pub(super) fn enrol(&mut self, leaf: u32, owner @ (place, host): Owner) {
        let (class, seat) = (
            &self.layout.classes[place as usize],
            &self.layout.seats[place as usize],
        );
        match self.hosts.get_mut(&place) {
            Some(hosts) => {
                *hosts += u32::from(host.is_some());
                self.by_host.insert(owner, leaf);
            }
            None => self.by_class[place as usize] = leaf,
        }
        self.leaves[leaf as usize].belong(owner, class);
        self.bound.push(leaf);
        let cap = class.host_rate.or(seat.terms.cap);
        self.tree
            .attach(leaf, seat.branch, Terms { cap, ..seat.terms });
    }

    /// Forgets that this owner has a leaf.
    pub(super) fn disown(&mut self, owner @ (class, host): Owner) {
        self.by_class[class as usize] = NO_LEAF;
        if let Some(hosts) = self.hosts.get_mut(&class) {
            *hosts -= u32::from(host.is_some());
            self.by_host.remove(&owner);
        }
    }
}
