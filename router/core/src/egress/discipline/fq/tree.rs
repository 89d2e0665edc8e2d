//! Deficit round robin at every level of a tree, whose leaves are the flows.
//!
//! ```text
//! fairness = "flows":  root ─ flow
//! fairness = "hosts":  root ─ host ─ pair of hosts ─ flow
//! ```

use crate::aqm::QueueView;
use crate::egress::slab::List;

/// The nodes are numbered in this order: flows, pairs, hosts, roots.
pub(super) const FLOWS: usize = 2048;
pub(super) const PAIRS: usize = 1024;
pub(super) const HOSTS: usize = 512;

/// The numbers come in blocks of this size, and a tree has nodes for the first so many of each: a
/// port's for all, and a small leaf's for 32 flows.
pub(in crate::egress) const FULL: usize = 512;
pub(in crate::egress) const SMALL: usize = 8;
pub(super) const BLOCKS: usize = 8;

/// One thing for each node in so many blocks.
#[derive(Debug)]
pub(super) struct Store<T, const SIZE: usize, const COUNT: usize = BLOCKS>(Box<[[T; SIZE]; COUNT]>);

impl<T: Copy + std::fmt::Debug, const SIZE: usize, const COUNT: usize> Store<T, SIZE, COUNT> {
    pub fn new(blank: T) -> Self {
        Self((vec![[blank; SIZE]; COUNT].try_into()).expect("the length is the array's"))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.as_flattened_mut().iter_mut()
    }

    /// Taking the remainders lets the compiler leave out the bounds check.
    #[inline(always)]
    fn place(id: Id) -> usize {
        match SIZE {
            FULL => usize::from(id.0) % (FULL * COUNT),
            _ => usize::from(id.0) / FULL % COUNT * SIZE + usize::from(id.0) % SIZE,
        }
    }
}

impl<T: Copy + std::fmt::Debug, const SIZE: usize, const COUNT: usize> std::ops::Index<Id>
    for Store<T, SIZE, COUNT>
{
    type Output = T;

    #[inline(always)]
    fn index(&self, id: Id) -> &T {
        &self.0.as_flattened()[Self::place(id)]
    }
}

impl<T: Copy + std::fmt::Debug, const SIZE: usize, const COUNT: usize> std::ops::IndexMut<Id>
    for Store<T, SIZE, COUNT>
{
    #[inline(always)]
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.0.as_flattened_mut()[Self::place(id)]
    }
}

/// A group may send ahead of its turn until it owes so many turns.
const MOST_DEBT: i64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Id(pub u16);

impl Id {
    pub const ROOT: Self = Self((FLOWS + PAIRS + HOSTS) as u16);
    /// The root of the background traffic, which has a tree of its own.
    pub const BACKGROUND: Self = Self(Self::ROOT.0 + 1);

    #[inline]
    pub fn is_root(self) -> bool {
        self.0 >= Self::ROOT.0
    }

    #[inline]
    fn is_flow(self) -> bool {
        usize::from(self.0) < FLOWS
    }
}

/// Nodes in the order of their turns, linked through [`Node::after`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Round {
    /// The first and the last.
    ends: Option<(Id, Id)>,
}

impl Round {
    #[inline]
    pub fn first(self) -> Option<Id> {
        self.ends.map(|(first, _)| first)
    }

    /// Puts `id` last, and gives the node that must now link to it.
    #[inline]
    pub fn push(&mut self, id: Id) -> Id {
        std::mem::replace(&mut self.ends.get_or_insert((id, id)).1, id)
    }

    /// Takes off the first, which links to `after`.
    #[inline]
    pub fn pop(&mut self, after: Id) {
        match &mut self.ends {
            Some((first, last)) if first != last => *first = after,
            _ => self.ends = None,
        }
    }
}

/// A flow, or a group of them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Node {
    /// Only a flow has any.
    pub frames: List,
    /// What is queued in it or below it.
    pub bytes: u64,
    /// The bytes that it may still send in this round.
    pub deficit: i64,
    /// How far the busiest of its children has come, in bytes. It wraps.
    lead: u32,
    /// How far it has come itself, on its parent's scale.
    served: u32,
    /// The bytes by which it was behind the busiest when it last sent.
    lag: u32,
    pub round: Round,
    /// How many of its children are active.
    pub children: u16,
    pub parent: Id,
    /// The next in its round, unless it is the last.
    pub after: Id,
    /// Whether it is taking turns.
    pub active: bool,
    /// Whether it also stands for a flow or a group other than its owner.
    pub shared: bool,
}

impl Node {
    pub fn unused() -> Self {
        Self {
            frames: List::EMPTY,
            bytes: 0,
            deficit: 0,
            // A newcomer has had nothing, and so starts as far behind as any.
            served: 1 << 31,
            lead: 0,
            lag: 0,
            round: Round::default(),
            children: 0,
            parent: Id::ROOT,
            after: Id(0),
            active: false,
            shared: false,
        }
    }
}

pub(super) type Tree<const SIZE: usize> = Store<Node, SIZE>;

impl<const SIZE: usize> Tree<SIZE> {
    /// Makes `id` an active child of `parent`, with a whole turn. It is in no round yet.
    #[inline]
    pub fn activate(&mut self, id: Id, parent: Id, quantum: u32) {
        let node = &mut self[id];
        (node.active, node.parent, node.deficit) = (true, parent, quantum.into());
        self[parent].children += 1;
    }

    /// Puts `id` last in its parent's round.
    #[inline]
    pub fn line_up(&mut self, id: Id) {
        let parent = self[id].parent;
        let last = self[parent].round.push(id);
        self[last].after = id;
    }

    /// A flow's pair and host, if it has them.
    #[inline(always)]
    pub fn groups(&self, flow: Id) -> Option<[Id; 2]> {
        let pair = self[flow].parent;
        (!pair.is_root()).then(|| [pair, self[pair].parent])
    }

    /// Counts bytes that join a flow, or with a negative number, leave it.
    #[inline(always)]
    pub fn hold(&mut self, flow: Id, bytes: i64) {
        let groups = self.groups(flow);
        let mut add = |id| self[id].bytes = self[id].bytes.wrapping_add_signed(bytes);
        add(flow);
        if let Some(groups) = groups {
            groups.into_iter().for_each(add);
        }
    }

    /// The flow under `root` whose turn it is, which has a frame. The empty ones that it passes
    /// stop taking turns, and `retire` is told of each.
    #[inline(always)]
    pub fn next(&mut self, root: Id, quantum: u32, mut retire: impl FnMut(Id)) -> Option<Id> {
        let mut parent = root;
        loop {
            let Some(id) = self[parent].round.first() else {
                if parent == root {
                    return None;
                }
                parent = self[parent].parent;
                self.retire_first(parent);
                continue;
            };
            let node = &mut self[id];
            if node.deficit <= 0 {
                // Whoever is farthest behind has turns of twice the length.
                node.deficit += i64::from(quantum + node.lag / QueueView::MOST_LAG);
                let after = node.after;
                if let Some((first, last)) = &mut self[parent].round.ends
                    && first != last
                {
                    *first = after;
                    let last = std::mem::replace(last, id);
                    self[last].after = id;
                }
            } else if !id.is_flow() {
                parent = id;
            } else if !node.frames.is_empty() {
                return Some(id);
            } else {
                self.retire_first(parent);
                retire(id);
            }
        }
    }

    /// Stops the first in a round from taking turns.
    #[inline]
    pub fn retire_first(&mut self, parent: Id) {
        if let Some(id) = self[parent].round.first() {
            let after = self[id].after;
            self[parent].round.pop(after);
            self.retire(id);
        }
    }

    /// The same for a node that is in no round.
    #[inline]
    pub fn retire(&mut self, id: Id) {
        let node = &mut self[id];
        (node.active, node.shared) = (false, false);
        let parent = node.parent;
        self[parent].children -= 1;
    }

    /// Whether a node has sent as far ahead of its turn as it may.
    #[inline]
    pub fn is_overdrawn(&self, id: Id, quantum: u32) -> bool {
        self[id].deficit <= -MOST_DEBT * i64::from(quantum)
    }

    /// Forgives what a node owes beyond that.
    pub fn cap_debt(&mut self, id: Id, quantum: u32) {
        self[id].deficit = self[id].deficit.max(-MOST_DEBT * i64::from(quantum));
    }

    /// Tells a flow's groups of the bytes that it has been charged, and of those that have left it.
    #[inline(always)]
    pub fn settle(&mut self, flow: Id, spent: u32, taken: u32, most_lag: u32) {
        self.serve(flow, spent, most_lag);
        if let Some(groups) = self.groups(flow) {
            for id in groups {
                self[id].bytes -= u64::from(taken);
                self[id].deficit -= i64::from(spent);
                self.serve(id, spent, most_lag);
            }
        }
    }

    /// What a node sends first makes up for its lag. The rest puts its siblings behind.
    #[inline(always)]
    fn serve(&mut self, id: Id, bytes: u32, most_lag: u32) {
        let Node { parent, served, .. } = self[id];
        let lag = self[parent].lead.wrapping_sub(served).min(most_lag);
        let made_up = lag.min(bytes);
        let lead = self[parent].lead.wrapping_add(bytes - made_up);
        self[parent].lead = lead;
        let node = &mut self[id];
        node.lag = lag - made_up;
        node.served = lead.wrapping_sub(node.lag);
    }

    /// The bytes by which a flow, its pair and its host are each behind their busiest sibling.
    #[inline(always)]
    pub fn lag(&self, flow: Id) -> u32 {
        let of_groups = |[pair, host]: [Id; 2]| self[pair].lag + self[host].lag;
        self[flow].lag + self.groups(flow).map_or(0, of_groups)
    }

    pub fn members(&self, round: Round) -> impl Iterator<Item = Id> {
        let last = round.ends.map(|(_, last)| last);
        std::iter::successors(round.first(), move |&id| {
            (Some(id) != last).then(|| self[id].after)
        })
    }

    /// Orders flows by what their hosts hold, then their pairs, and then they themselves. It is 0 for
    /// one that holds nothing.
    #[inline(always)]
    pub fn rank(&self, flow: Id) -> u128 {
        match self[flow].bytes {
            0 => 0,
            bytes => u128::from(self.rank_of_groups(flow)) << 64 | u128::from(bytes),
        }
    }

    #[inline(always)]
    pub fn rank_of_groups(&self, flow: Id) -> u64 {
        // Beyond 4 GB in a queue, the order among pairs would only be rougher.
        (self.groups(flow)).map_or(0, |[pair, host]| self[host].bytes << 32 | self[pair].bytes)
    }

    /// The longest flow of the longest group, among those in the rounds under `id`.
    pub fn longest(&self, mut id: Id) -> Option<Id> {
        while !id.is_flow() {
            let (mut child, last) = self[id].round.ends?;
            let mut most = 0;
            loop {
                if self[child].bytes >= most {
                    (most, id) = (self[child].bytes, child);
                }
                if child == last {
                    break;
                }
                child = self[child].after;
            }
        }
        Some(id)
    }
}
