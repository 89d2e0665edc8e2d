//! A port's classes as the worker holds them. The control thread builds all of it.

use std::collections::HashMap;

use foldhash::fast::FixedState;

use super::leaf::{self, Leaf, Owner};
use super::lines::Lines;
use super::reader::{Read, Reader};
use super::tree::{Terms, Tree};
use crate::egress::line;
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::List;
use crate::matching::{Class, DEFAULT, End, Matcher, Sort};
use crate::packet::keyed;
use crate::packet::subject::Subject;
use crate::units::{Nanos, Rate};

/// How many addresses of a class have a queue each. The rest share one.
pub(crate) const HOSTS: u32 = 256;
/// How many flows' queues are remembered, of those whose class may change.
const MOVABLE: usize = 4096;

/// The parts of a plan that come from settings.
pub(crate) struct Parts<'a> {
    pub classes: &'a [Class],
    /// Each class's floor once it has been shrunk, and the place of its queue's settings.
    pub floors: Vec<Option<Rate>>,
    pub queues: Vec<Option<u32>>,
    pub templates: Vec<leaf::Settings>,
    pub blank: leaf::Settings,
    pub lines: Vec<(u32, line::Settings)>,
    /// The place that each class of the plan in force has in this one.
    pub successors: Vec<Option<u32>>,
    /// Whether every frame goes to the same leaf under both.
    pub sorts_alike: bool,
    /// How many leaves that plan has, and how many to add: of full size, and small.
    pub inherited: usize,
    pub added: [usize; 2],
    pub seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub end: End,
    pub host_rate: Option<Rate>,
    pub template: Option<u32>,
    pub line: Option<u32>,
    /// Its own leaf, and how many its addresses have.
    pub leaf: Option<u32>,
    pub hosts: u32,
}

#[derive(Debug)]
pub(crate) struct Plan<F> {
    matcher: Matcher,
    reader: Reader,
    pub(super) entries: Vec<Entry>,
    templates: Vec<leaf::Settings>,
    pub(super) blank: leaf::Settings,
    pub(super) tree: Tree,
    pub(super) lines: Lines,
    pub(super) leaves: Vec<Leaf<F>>,
    /// These join those of the plan before, when this one takes over.
    pub(super) added: Vec<Leaf<F>>,
    pub(super) successors: Vec<Option<u32>>,
    pub(super) sorts_alike: bool,
    /// The leaves that have an owner, and those that have none: of full size, and small.
    pub(super) bound: Vec<u32>,
    pub(super) free: [Vec<u32>; 2],
    pub(super) by_host: HashMap<(u32, u128), u32, FixedState>,
    /// A flow's hash, and the leaf that it last went to.
    movable: Box<[(u32, u32)]>,
    seed: u64,
    /// While a super-packet's segments arrive: their leaf, once the first has been sorted.
    pub(super) run: Option<Option<u32>>,
}

impl<F> Plan<F> {
    pub fn new(parts: Parts) -> Box<Self> {
        let count = parts.inherited + parts.added.iter().sum::<usize>();
        let entry = |(class, &template): (&Class, _)| Entry {
            end: class.end,
            host_rate: class.host_rate,
            template,
            line: None,
            leaf: None,
            hosts: 0,
        };
        let mut entries = Vec::from_iter(parts.classes.iter().zip(&parts.queues).map(entry));
        let mut lines = Lines::default();
        for (class, settings) in parts.lines {
            entries[class as usize].line = Some(lines.add(class, settings));
        }
        let node = |(class, &floor): (&Class, _)| {
            let terms = Terms {
                cap: class.rate,
                floor,
                weight: class.weight,
            };
            (
                class.parent,
                terms,
                1 + class.host_rate.map_or(0, |_| HOSTS),
            )
        };
        let nodes = Vec::from_iter(parts.classes.iter().zip(&parts.floors).map(node));
        let sizes = [true, false].into_iter().zip(parts.added);
        let sizes = sizes.flat_map(|(is_full, count)| std::iter::repeat_n(is_full, count));
        Box::new(Self {
            matcher: Matcher::new(parts.classes),
            reader: Reader::new(parts.seed),
            entries,
            tree: Tree::new(&nodes, count, parts.templates[0].queue.full_size),
            lines,
            leaves: Vec::with_capacity(count),
            added: sizes
                .map(|is_full| Leaf::new(is_full, &parts.blank))
                .collect(),
            templates: parts.templates,
            blank: parts.blank,
            successors: parts.successors,
            sorts_alike: parts.sorts_alike,
            bound: Vec::with_capacity(count),
            free: [Vec::with_capacity(count), Vec::with_capacity(count)],
            // At under half its capacity, it tidies itself in place and never grows.
            by_host: HashMap::with_capacity_and_hasher(
                2 * count + 2,
                FixedState::with_seed(parts.seed),
            ),
            movable: vec![(0, 0); MOVABLE].into(),
            seed: parts.seed,
            run: None,
        })
    }

    /// The leaf for an arriving frame. If its flow has gone to another before, the frames there are
    /// sorted again first, so that none is overtaken.
    #[inline(always)]
    pub(super) fn sort(
        &mut self,
        frame: &mut F,
        port: &mut Queue<F>,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> u32 {
        let read = self.reader.read(frame, sink);
        let leaf = self.leaf_of(read.as_ref().map(|it| &it.subject), port, now);
        if let Some(Read {
            provisional: Some(written),
            ..
        }) = read
        {
            let flow = keyed(self.seed, written);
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
            self.tree.update(leaf, false, 0);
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
            let read = frame.and_then(|frame| self.reader.read(frame, sink));
            let leaf = self.leaf_of(read.as_ref().map(|it| &it.subject), port, now);
            self.leaves[leaf as usize].take_over(index, port, now);
            self.tree.update(leaf, true, 0);
        }
    }

    /// The class that a frame is queued in, and the address if that has a cap for each.
    #[inline(always)]
    fn owner_of(&self, subject: Option<&Subject>) -> Owner {
        let class = subject
            .and_then(|it| self.matcher.find(Sort::Queue, it))
            .unwrap_or(DEFAULT);
        let entry = &self.entries[class as usize];
        (
            class,
            entry
                .host_rate
                .and(subject)
                .map(|it| it.hosts[entry.end as usize]),
        )
    }

    /// The class that impairs a frame, and its line.
    pub(super) fn line_of(&mut self, frame: &mut F, sink: &mut impl Sink<F>) -> Option<(u32, u32)> {
        let read = self.reader.read(frame, sink);
        let class = read
            .and_then(|it| self.matcher.find(Sort::Line, &it.subject))
            .unwrap_or(DEFAULT);
        Some((class, self.entries[class as usize].line?))
    }

    #[inline(always)]
    fn leaf_of(&mut self, subject: Option<&Subject>, port: &mut Queue<F>, now: Nanos) -> u32 {
        let owner = self.owner_of(subject);
        let known = match owner {
            (class, None) => self.entries[class as usize].leaf,
            (class, Some(host)) => self.by_host.get(&(class, host)).copied(),
        };
        known.unwrap_or_else(|| self.bind(owner, port, now))
    }

    /// An address that finds no leaf shares its class's, and a class shares the default class's.
    #[cold]
    pub(super) fn bind(&mut self, (class, host): Owner, port: &mut Queue<F>, now: Nanos) -> u32 {
        let entry = self.entries[class as usize];
        let host = host.filter(|_| entry.hosts < HOSTS && !self.free[1].is_empty());
        if let (None, Some(leaf)) = (host, entry.leaf) {
            return leaf;
        }
        let of_full_size = host.is_none().then(|| self.free[0].pop()).flatten();
        let Some(leaf) = of_full_size.or_else(|| self.free[1].pop()) else {
            return self.entries[DEFAULT as usize]
                .leaf
                .expect("it is given one first, and keeps it");
        };
        let template = &self.templates[entry
            .template
            .expect("only a class with a queue is matched")
            as usize];
        self.leaves[leaf as usize].bind((class, host), template, port, now);
        self.enrol(leaf, (class, host));
        leaf
    }

    /// Enters a leaf that has this owner.
    pub(super) fn enrol(&mut self, leaf: u32, (class, host): Owner) {
        let entry = &mut self.entries[class as usize];
        match host {
            Some(host) => {
                entry.hosts += 1;
                self.by_host.insert((class, host), leaf);
            }
            None => entry.leaf = Some(leaf),
        }
        self.bound.push(leaf);
        self.tree.attach(leaf, class, entry.host_rate);
    }
}
