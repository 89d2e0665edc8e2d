//! Which queue sends next: caps, floors and weights at every level of a tree.
//!
//! Each node has three clocks, as in Gulati, Merchant and Varman's mClock. One says when its cap lets
//! it send again, and until then it sleeps. One says when its floor is owed a packet, which goes
//! first. The third counts what it has had for its weight, and otherwise the lowest of those is next.

use super::heaps::{Heaps, is_before};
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

#[derive(Clone, Copy, Debug)]
struct Node {
    parent: u32,
    /// How many queues in or below it have frames.
    waiting: u32,
    cap: Option<Clock>,
    floor: Option<Clock>,
    per_byte: u64,
    /// What it has had, on its parent's scale, and how far its own children have come.
    had: u64,
    front: u64,
}

/// The classes come first, then the root, and then the queues.
#[derive(Debug)]
pub struct Tree {
    nodes: Vec<Node>,
    root: u32,
    /// Under each node, the children that may send: by what they have had, and by when a floor in
    /// or below them is owed.
    shares: Heaps,
    floors: Heaps,
    sleepers: Heaps,
    /// The bytes of a full packet, which is as much as a node saves up.
    full_size: u32,
    /// The latest time, and the same on the floors' clocks.
    now: Nanos,
    floor_time: Nanos,
}

impl Tree {
    /// Each class comes with its parent, and the most queues that it may have.
    pub fn new(classes: &[(Option<u32>, Terms, u32)], queues: usize, full_size: u32) -> Self {
        let (root, count) = (classes.len() as u32, classes.len() + 1 + queues);
        let mut capacities = Vec::from_iter(classes.iter().map(|it| it.2).chain([0]));
        let mut nodes = vec![Node::new(root, Terms::EVEN); count];
        for (node, &(parent, terms, _)) in nodes.iter_mut().zip(classes) {
            *node = Node::new(parent.unwrap_or(root), terms);
            capacities[node.parent as usize] += 1;
        }
        Self {
            nodes,
            root,
            shares: Heaps::new(&capacities, count),
            floors: Heaps::new(&capacities, count),
            sleepers: Heaps::new(&[count as u32], count),
            full_size,
            now: Nanos::ZERO,
            floor_time: Nanos::ZERO,
        }
    }

    /// Puts an empty queue under a class.
    pub fn attach(&mut self, queue: u32, class: u32, cap: Option<Rate>) {
        self.nodes[(self.root + 1 + queue) as usize] =
            Node::new(class, Terms { cap, ..Terms::EVEN });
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
        let mut id = self.root;
        while id <= self.root {
            let (least, node) = (self.shares.first(id)?, &mut self.nodes[id as usize]);
            // A floor can make up for a short wait, and a node that its cap held back cannot.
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

    /// Takes note of whether a queue has frames, after it has sent so many bytes. Gives from when the
    /// caps above it go unused, if it sends no more.
    #[inline]
    pub fn update(&mut self, queue: u32, has_frames: bool, sent: u32) -> Nanos {
        let id = self.root + 1 + queue;
        let more = i32::from(has_frames) - self.nodes[id as usize].waiting.cast_signed();
        self.review(id, more, sent)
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

    /// As [`Tree::update`], for a frame that has passed while no queue has any. Only caps count that.
    #[inline]
    pub fn pass(&mut self, queue: u32, sent: u32) -> Nanos {
        let (mut id, mut full_at) = (self.root + 1 + queue, Nanos::ZERO);
        while id != self.root {
            let node = &mut self.nodes[id as usize];
            if let Some(cap) = &mut node.cap {
                full_at = full_at.max(spend(cap, sent, self.full_size, self.now));
            }
            id = node.parent;
        }
        full_at
    }

    /// Charges a node and those above it, and gives each its places in the heaps. `more` of their
    /// queues have frames than before.
    fn review(&mut self, mut id: u32, more: i32, sent: u32) -> Nanos {
        let mut full_at = Nanos::ZERO;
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
            // What it missed while empty counts for a packet. What a cap held back or a floor gave
            // counts for a few, where those that went past it may be of the least weight.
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
            if let Some(cap) = &mut node.cap {
                if sent > 0 {
                    full_at = full_at.max(spend(cap, sent, self.full_size, self.now));
                }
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
        full_at
    }
}

/// A cap saves up for one full packet. Gives when it will have.
#[inline(always)]
fn spend(cap: &mut Clock, sent: u32, full_size: u32, now: Nanos) -> Nanos {
    let packet = cap.time_of(full_size);
    cap.bring_up_to(now - packet);
    cap.charge(sent);
    cap.free_at() + packet
}

impl Node {
    fn new(parent: u32, terms: Terms) -> Self {
        Self {
            parent,
            waiting: 0,
            cap: terms.cap.map(Clock::at_rate),
            floor: terms.floor.map(Clock::at_rate),
            per_byte: BYTE / u64::from(terms.weight.max(1)),
            had: 0,
            front: 0,
        }
    }
}
