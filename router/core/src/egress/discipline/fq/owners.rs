//! Which node of the tree stands for which flow, pair or host.
//!
//! A key may use any node in a set of eight, so two seldom have to share one.

use super::tree::{FLOWS, FULL, HOSTS, Id, Node, PAIRS, Store, Tree};

const WAYS: usize = 8;
/// The bit of a node's number that tells the two halves of its set apart.
const UPPER_HALF: usize = WAYS / 2;

/// The nodes of one level of the tree.
#[derive(Clone, Copy, Debug)]
pub(super) struct Level {
    start: usize,
    count: usize,
}

impl Level {
    pub const FLOWS: Self = Self::new(0, FLOWS);
    pub const PAIRS: Self = Self::new(FLOWS, PAIRS);
    pub const HOSTS: Self = Self::new(FLOWS + PAIRS, HOSTS);

    const fn new(start: usize, count: usize) -> Self {
        Self { start, count }
    }
}

#[derive(Debug)]
pub(super) struct Owners<const SIZE: usize> {
    keys: Store<u32, SIZE>,
    /// [`UPPER_HALF`] if keys start in that half, which crowds cannot take from them, or else 0.
    refuge: usize,
}

impl<const SIZE: usize> Owners<SIZE> {
    pub fn new() -> Self {
        Self {
            keys: Store::new(0),
            refuge: 0,
        }
    }

    /// Forgets every owner. No node may be active.
    pub fn reset(&mut self, expects_crowds: bool) {
        self.keys.iter_mut().for_each(|key| *key = 0);
        self.refuge = if expects_crowds { UPPER_HALF } else { 0 };
    }

    #[inline]
    fn home(&self, level: Level, key: u32) -> usize {
        level.start + ((key as usize % level.count) & !(FULL - SIZE) | self.refuge)
    }

    /// The node that `key` owns.
    #[inline]
    pub fn find(&self, level: Level, key: u32) -> Option<Id> {
        let home = self.home(level, key);
        let mut set = (0..WAYS).map(|way| Id((home ^ way) as u16));
        set.find(|&id| self.keys[id] == key)
    }

    /// A node for a key that owns none, and whether it now owns that. One of a crowd, such as the
    /// ten thousand flows of one host, keeps to the lower half of its set.
    pub fn claim(
        &mut self,
        level: Level,
        key: u32,
        in_crowd: bool,
        tree: &mut Tree<SIZE>,
    ) -> (Id, bool) {
        let (home, ways) = match in_crowd {
            true => (self.home(level, key) & !UPPER_HALF, WAYS / 2),
            false => (self.home(level, key), WAYS),
        };
        let mut set = (0..ways).map(|way| Id((home ^ way) as u16));
        let home = Id(home as u16);
        // This flow may be the one that has frames in a shared queue, and must not overtake them.
        if !tree[home].shared
            && let Some(unused) = set.find(|&id| !tree[id].active)
        {
            self.keys[unused] = key;
            tree[unused] = Node::unused();
            return (unused, true);
        }
        tree[home].shared = true;
        (home, false)
    }
}
