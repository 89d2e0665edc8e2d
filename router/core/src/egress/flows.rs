//! Flow queueing after RFC 8290: a queue for each flow, served by deficit round robin, with the
//! flows that have just become active ahead of the rest.
//!
//! Departure: a flow may use any queue in a set of eight, so flows seldom have to share one.

use std::collections::VecDeque;

use super::slab::List;
use crate::aqm::Memory;

const QUEUES: usize = 2048;
const WAYS: usize = 8;
/// The search for the longest queue looks at about this many flows for each drop.
const SEARCH_PER_DROP: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FlowId(u16);

#[derive(Clone, Copy, Debug)]
pub(super) struct FlowQueue {
    pub frames: List,
    pub bytes: u64,
    /// The bytes that it may still send in this round.
    pub deficit: i64,
    pub memory: Memory,
    /// Whether it is on one of the two rounds.
    active: bool,
    /// Whether it holds frames of a flow other than its owner.
    shared: bool,
}

#[derive(Debug)]
pub(super) struct Flows {
    /// The hash of each queue's owner.
    owners: Box<[u32; QUEUES]>,
    queues: Box<[FlowQueue; QUEUES]>,
    // A queue is on at most one of these, so they never grow.
    new: VecDeque<FlowId>,
    old: VecDeque<FlowId>,
    longest: FlowId,
    drops_since_search: u32,
}

impl Flows {
    pub fn new() -> Self {
        let unused = FlowQueue {
            frames: List::EMPTY,
            bytes: 0,
            deficit: 0,
            memory: Memory::default(),
            active: false,
            shared: false,
        };
        Self {
            owners: Box::new([0; QUEUES]),
            queues: (vec![unused; QUEUES].try_into()).expect("the length is the array's"),
            new: VecDeque::with_capacity(QUEUES),
            old: VecDeque::with_capacity(QUEUES),
            longest: FlowId(0),
            drops_since_search: 0,
        }
    }

    #[inline]
    pub fn queue(&mut self, id: FlowId) -> &mut FlowQueue {
        &mut self.queues[usize::from(id.0) % QUEUES]
    }

    /// How many flows are taking turns.
    #[inline]
    pub fn active(&self) -> u32 {
        (self.new.len() + self.old.len()) as u32
    }

    /// The queue for a flow, which joins the new flows if it was not taking turns.
    #[inline]
    pub fn join(&mut self, hash: u32, quantum: u32) -> FlowId {
        let home = hash as usize % QUEUES;
        let index = if self.owners[home] == hash {
            home
        } else {
            self.find_beyond(home, hash)
        };
        let id = FlowId(index as u16);
        let queue = self.queue(id);
        if !queue.active {
            queue.active = true;
            queue.deficit = quantum.into();
            queue.memory.red = Default::default();
            self.new.push_back(id);
        }
        id
    }

    fn find_beyond(&mut self, home: usize, hash: u32) -> usize {
        let mut set = (0..WAYS).map(|way| home ^ way);
        if let Some(own) = set.clone().find(|&index| self.owners[index] == hash) {
            return own;
        }
        // This flow may be the one that has frames in a shared queue, and must not overtake them.
        if !self.queues[home].shared
            && let Some(unused) = set.find(|&index| !self.queues[index].active)
        {
            self.owners[unused] = hash;
            self.queues[unused].memory = Memory::default();
            return unused;
        }
        self.queues[home].shared = true;
        home
    }

    /// The flow whose turn it is, which has a frame, and whether it goes ahead of older flows.
    #[inline]
    pub fn next(&mut self, quantum: u32) -> Option<(FlowId, bool)> {
        loop {
            let (id, is_new) = match self.new.front() {
                Some(&id) => (id, true),
                None => (*self.old.front()?, false),
            };
            let queue = self.queue(id);
            if queue.deficit > 0 && !queue.frames.is_empty() {
                return Some((id, is_new && !self.old.is_empty()));
            }
            // An emptied new flow waits out a round, or it could be new for ever and starve the rest.
            let stays = queue.deficit <= 0 || is_new;
            if queue.deficit <= 0 {
                queue.deficit += i64::from(quantum);
            }
            if !stays {
                queue.active = false;
                queue.shared = false;
                queue.memory.codel.rest();
            }
            if is_new {
                self.new.pop_front();
            } else {
                self.old.pop_front();
            }
            if stays {
                self.old.push_back(id);
            }
        }
    }

    /// The flow that should lose a frame to make room for one of `arriving`'s.
    ///
    /// That is the longest. Among many flows the search is not repeated for every drop, and the
    /// longer of the last one found and the arriving flow stands in.
    pub fn longest(&mut self, arriving: FlowId) -> FlowId {
        let bytes = |id: &FlowId| self.queues[usize::from(id.0)].bytes;
        self.drops_since_search += 1;
        let longest = if self.drops_since_search * SEARCH_PER_DROP >= self.active() {
            self.drops_since_search = 0;
            (self.new.iter().chain(&self.old).copied()).max_by_key(bytes)
        } else {
            // Flows further on in the round are also tried, in case the last one found has emptied.
            let another = self.old.get(self.drops_since_search as usize).copied();
            ([self.longest, arriving].into_iter().chain(another)).max_by_key(bytes)
        };
        self.longest = longest.unwrap_or(arriving);
        self.longest
    }

    /// The state of the AQM in every queue.
    pub fn memories(&mut self) -> impl Iterator<Item = &mut Memory> {
        self.queues.iter_mut().map(|queue| &mut queue.memory)
    }
}
