//! Which queue sends next: caps, floors and weights at every level of a tree.
//!
//! Each node has three clocks, as in Gulati, Merchant and Varman's mClock. One says when its cap lets
//! it send again, and until then it sleeps. One says when its floor is owed a packet, which goes
//! first. The third counts what it has had for its weight, and otherwise the lowest of those is next.
//!
//! A node at its cap sleeps in a heap.

use std::sync::Arc;

use super::heaps::{Heaps, is_before};
use super::lease::{Lease, SharedCap};
use crate::egress::shaper::Clock;
use crate::units::{Nanos, Rate};

/// The floors' time stands still while one of them is this far behind, so that floors which the link
/// cannot meet fall short in proportion, and are not owed for ever.
const MOST_OWED: Nanos = Nanos::from_millis(250);
/// For how long a floor lets a node that is behind its share go first.
const FLOOR_YIELDS: Nanos = Nanos::from_millis(5);
/// The most packets that a node can be from its weight's share.
const MOST_APART: i64 = 4;
/// What a byte counts for at a weight of 1.
const BYTE: u64 = 1 << 24;
/// A cap saves up for a full packet, or for this long. Frames that come in one batch have one time.
const LEAST_SAVED: Nanos = Nanos::from_micros(100);
/// The one heap of the nodes that sleep.
const ASLEEP: u32 = 0;

/// What a node is entitled to.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub cap: Option<Rate>,
    pub floor: Option<Rate>,
    pub weight: u32,
}

impl Terms {
    pub const EVEN: Self = Self {
        cap: None,
        floor: None,
        weight: 1,
    };
}

/// A class that has others below it, or several queues.
#[derive(Clone, Copy, Debug)]
pub struct Branch {
    pub class: u32,
    pub parent: Option<u32>,
    pub terms: Terms,
}

#[derive(Clone, Copy, Debug)]
struct Node {
    parent: u32,
    /// How many queues in or below it have frames.
    waiting: u32,
    cap: Option<Clock>,
    /// How far the cap's clock may be behind.
    saves: Nanos,
    floor: Option<Clock>,
    per_byte: u64,
    /// What it has had, on its parent's scale, and how far its own children have come.
    had: u64,
    front: u64,
}

/// The branches come first, then the root, and then the queues.
#[derive(Debug)]
pub struct Tree {
    nodes: Vec<Node>,
    root: u32,
    /// What has no other parent hangs from this: the root, or a branch with the port's rate.
    top: u32,
    /// By branch, where there are several workers.
    leases: Vec<Option<Lease>>,
    /// The queue that is sending small packets, and their bytes so far.
    turn: Option<(u32, u32)>,
    /// Under each node, the children that may send: by what they have had, and by when a floor in
    /// or below them is owed.
    shares: Heaps,
    floors: Heaps,
    sleepers: Heaps,
    /// The bytes of a full packet.
    full_size: u32,
    /// The latest time, and the same on the floors' clocks.
    now: Nanos,
    floor_time: Nanos,
}

impl Tree {
    /// `port` is a cap over all. `queues` says how many may hang from which branch. There are so many
    /// `leaves` now, and at most.
    pub fn new(
        (branches, port): (&[Branch], Option<Rate>),
        queues: impl Iterator<Item = (Option<u32>, u32)>,
        leaves: [usize; 2],
        full_size: u32,
    ) -> Self {
        let top = branches.len() as u32;
        let root = top + u32::from(port.is_some());
        let [count, most] = leaves.map(|it| root as usize + 1 + it);
        let mut nodes = Vec::with_capacity(most);
        nodes.extend(
            branches
                .iter()
                .map(|it| Node::new(it.parent.unwrap_or(top), it.terms, full_size)),
        );
        nodes.extend(port.map(|_| {
            Node::new(
                root,
                Terms {
                    cap: port,
                    ..Terms::EVEN
                },
                full_size,
            )
        }));
        let mut capacities = vec![0; root as usize + 1];
        let queues = queues.map(|(branch, count)| (branch.unwrap_or(top), count));
        for (parent, count) in nodes.iter().map(|it| (it.parent, 1)).chain(queues) {
            let capacity: &mut u32 = &mut capacities[parent as usize];
            *capacity = (*capacity + count).min(most as u32);
        }
        nodes.resize(count, Node::new(root, Terms::EVEN, full_size));
        Self {
            nodes,
            root,
            top,
            leases: Vec::new(),
            turn: None,
            shares: Heaps::new(&capacities, most),
            floors: Heaps::new(&capacities, most),
            sleepers: Heaps::new(&[most as u32], most),
            full_size,
            now: Nanos::ZERO,
            floor_time: Nanos::ZERO,
        }
    }

    /// Makes it the tree of one of so many workers, who hold each branch's cap together.
    pub fn share(
        &mut self,
        workers: u32,
        branches: &[Branch],
        (caps, port): (&[Arc<SharedCap>], &Arc<SharedCap>),
    ) {
        let part = |floor: Rate| Clock::at_rate(Rate(floor.0.div_ceil(workers.into())));
        for (node, branch) in self.nodes.iter_mut().zip(branches) {
            node.floor = branch.terms.floor.map(part);
        }
        let lease = |cap| Lease::new(cap, workers, self.full_size);
        self.leases = caps.iter().chain([port]).map(lease).collect();
    }

    /// A claim that was left standing would slow the other workers down.
    pub fn withdraw_idle_claims(&mut self) {
        for (lease, node) in self.leases.iter_mut().zip(&self.nodes) {
            if let Some(lease) = lease.as_mut().filter(|_| node.waiting == 0) {
                lease.stake(0);
            }
        }
    }

    /// Hangs an empty queue from a branch.
    pub fn attach(&mut self, queue: u32, branch: Option<u32>, terms: Terms) {
        let (id, parent) = ((self.root + 1 + queue) as usize, branch.unwrap_or(self.top));
        let mut node = Node::new(parent, terms, self.full_size);
        // It starts as a queue does that has been empty for long: with a little credit, and no more.
        node.had = self.nodes[parent as usize]
            .front
            .wrapping_sub(u64::from(self.full_size) * node.per_byte);
        // Caps that all began to save at time zero would keep step for good, and send in one burst.
        if let Some(cap) = node.cap.as_mut().filter(|_| self.now < node.saves) {
            cap.bring_up_to(self.now);
        }
        self.nodes.resize(self.nodes.len().max(id + 1), node);
        self.nodes[id] = node;
    }

    /// Has a queue's cap go on from where it was in an `old` tree. Otherwise a change would let every
    /// queue send at once.
    pub fn carry_on(&mut self, queue: u32, old: &Self) {
        let before = &old.nodes[(old.root + 1 + queue) as usize];
        self.nodes[(self.root + 1 + queue) as usize].carry_on(before, self.now);
    }

    /// The same for the branches, given the place that each old one has now.
    pub fn carry_branches_on(&mut self, places: &[Option<u32>], old: &Self) {
        for (place, before) in places.iter().chain([&Some(self.top)]).zip(&old.nodes) {
            if let &Some(place) = place {
                self.nodes[place as usize].carry_on(before, self.now);
            }
        }
    }

    /// When a queue may next send, if any has a frame.
    #[inline]
    pub fn ready_at(&self) -> Option<Nanos> {
        match self.shares.first(self.root) {
            Some(_) => Some(self.now),
            None => Some(Nanos(self.sleepers.first(ASLEEP)?.key).max(self.now)),
        }
    }

    /// Lets time pass, and wakes the nodes whose caps allow it.
    #[inline]
    pub fn advance(&mut self, now: Nanos) {
        if now <= self.now {
            return;
        }
        let owed = self
            .floors
            .first(self.root)
            .map_or(Nanos::MAX, |it| Nanos(it.key));
        self.floor_time += (now - self.now).min(owed + MOST_OWED - self.floor_time);
        self.now = now;
        while let Some(sleeper) = self.sleepers.first(ASLEEP).filter(|it| it.key <= now.0) {
            self.review(sleeper.node, 0, 0);
        }
    }

    /// The queue whose turn it is.
    #[inline]
    pub fn next(&mut self) -> Option<u32> {
        if let Some((queue, _)) = self.turn {
            return Some(queue);
        }
        let mut id = self.root;
        while id <= self.root {
            let (least, node) = (self.shares.first(id)?, &mut self.nodes[id as usize]);
            // A floor saves up during a short wait for its turn. It must not while its cap is the cause.
            let due = if is_before(least.key, node.front) {
                self.floor_time - FLOOR_YIELDS
            } else {
                node.front = least.key;
                self.floor_time
            };
            let owed = self.floors.first(id).filter(|it| it.key <= due.0);
            id = owed.unwrap_or(least).node;
        }
        Some(id - self.root - 1)
    }

    /// Takes note of whether a queue has frames.
    pub fn update(&mut self, queue: u32, has_frames: bool) {
        let id = self.root + 1 + queue;
        let more = i32::from(has_frames) - self.nodes[id as usize].waiting.cast_signed();
        let turn = self.turn.take_if(|turn| turn.0 == queue);
        self.review(id, more, turn.map_or(0, |turn| turn.1));
    }

    /// The same once the queue whose turn it is has sent so many bytes. Small packets share a turn, up
    /// to the size of a full one. Gives from when the caps above it go unused, if it sends no more.
    #[inline]
    pub fn send(&mut self, queue: u32, has_frames: bool, bytes: u32) -> Nanos {
        let (full_at, is_open) = self.pass(queue, bytes);
        let sent = bytes + self.turn.map_or(0, |turn| turn.1);
        self.turn = Some((queue, sent));
        if !has_frames || !is_open || sent + bytes > self.full_size {
            self.update(queue, has_frames);
        }
        full_at
    }

    /// Whether no cap holds a queue back.
    #[inline]
    pub fn is_open(&self, queue: u32) -> bool {
        let mut id = self.root + 1 + queue;
        while id != self.root {
            let node = &self.nodes[id as usize];
            if node.cap.as_ref().is_some_and(|it| it.free_at() > self.now) {
                return false;
            }
            id = node.parent;
        }
        true
    }

    /// Charges the caps above a queue, which alone count a frame that has bypassed it. Gives when they
    /// will have saved up all that they may, and whether they are still open.
    #[inline(always)]
    pub fn pass(&mut self, queue: u32, sent: u32) -> (Nanos, bool) {
        let (mut id, mut full_at, mut is_open) = (self.root + 1 + queue, Nanos::ZERO, true);
        while id != self.root {
            let node = &mut self.nodes[id as usize];
            if let Some(cap) = &mut node.cap {
                cap.bring_up_to(self.now - node.saves);
                if let Some(Some(lease)) = self.leases.get_mut(id as usize) {
                    lease.spend(sent, cap, self.shares.length(id), self.now);
                }
                cap.charge(sent);
                full_at = full_at.max(cap.free_at() + node.saves);
                is_open &= cap.free_at() <= self.now;
            }
            id = node.parent;
        }
        (full_at, is_open)
    }

    /// Counts bytes towards the shares and floors of a node and those above it, and gives each its
    /// places in the heaps. `more` of their queues have frames than before.
    fn review(&mut self, mut id: u32, more: i32, sent: u32) {
        while id != self.root {
            let parent = self.nodes[id as usize].parent;
            let front = self.nodes[parent as usize].front;
            let node = &mut self.nodes[id as usize];
            let was_waiting = node.waiting > 0;
            node.waiting = node.waiting.wrapping_add_signed(more);
            let has_work = if id > self.root {
                node.waiting > 0
            } else {
                self.shares.first(id).is_some()
            };
            // A node keeps only so much credit or debt beside its siblings: a packet for having been
            // empty, and a few for what a cap held back or a floor gave. Those few are counted at
            // the least weight, which the siblings that went past it may have.
            let [own, lightest] =
                [node.per_byte, BYTE].map(|it| (u64::from(self.full_size) * it).cast_signed());
            let behind = if was_waiting {
                MOST_APART * lightest
            } else {
                own
            };
            let lead = node.had.wrapping_sub(front).cast_signed();
            let lead = lead.clamp(-behind, MOST_APART * own);
            node.had = front
                .wrapping_add_signed(lead)
                .wrapping_add(u64::from(sent) * node.per_byte);

            let mut is_ready = has_work;
            if let Some(cap) = &node.cap {
                is_ready &= cap.free_at() <= self.now;
                (self.sleepers).set(
                    ASLEEP,
                    id,
                    (has_work && !is_ready).then_some(cap.free_at().0),
                );
            }
            let mut owed = (id < self.root)
                .then(|| self.floors.first(id))
                .flatten()
                .map(|it| it.key);
            if let Some(floor) = &mut node.floor {
                let packet = floor.time_of(self.full_size);
                if !self.shares.has(id) {
                    let others = self
                        .floors
                        .first(self.root)
                        .map_or(Nanos::MAX, |it| Nanos(it.key));
                    floor.bring_up_to(others.min(self.floor_time) - packet);
                }
                if sent > 0 {
                    floor.hold_back_to(self.floor_time + packet);
                    floor.charge(sent);
                }
                owed = Some(owed.unwrap_or(u64::MAX).min(floor.free_at().0));
            }
            self.shares.set(parent, id, is_ready.then_some(node.had));
            self.floors.set(parent, id, owed.filter(|_| is_ready));
            id = parent;
        }
    }
}

impl Node {
    fn new(parent: u32, terms: Terms, full_size: u32) -> Self {
        let cap = terms.cap.map(Clock::at_rate);
        Self {
            parent,
            waiting: 0,
            cap,
            saves: cap.map_or(Nanos::ZERO, |it| it.time_of(full_size).max(LEAST_SAVED)),
            floor: terms.floor.map(Clock::at_rate),
            per_byte: BYTE / u64::from(terms.weight.max(1)),
            had: 0,
            front: 0,
        }
    }

    /// What is left of the cap's wait is scaled to its new rate.
    fn carry_on(&mut self, before: &Self, now: Nanos) {
        if let Some((cap, old)) = self.cap.as_mut().zip(before.cap) {
            let left = u128::from((old.free_at() - now).0) * u128::from(self.saves.0);
            let left = Nanos((left / u128::from(before.saves.0)) as u64);
            cap.bring_up_to(old.free_at().min(now) + left);
        }
    }
}
