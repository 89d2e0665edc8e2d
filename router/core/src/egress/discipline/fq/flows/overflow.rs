//! Who loses a frame when the port is full.

use super::{Flows, Id};
use crate::egress::queue::Settings;

/// The search for the longest queue looks at about this many flows for each drop.
const SEARCH_PER_DROP: u32 = 8;

impl<const SIZE: usize> Flows<SIZE> {
    /// The flow that should lose a frame to make room for one of `arriving`'s.
    ///
    /// That is the longest, of the host that holds most. Among many flows the search is not repeated
    /// for every drop, and the longer of the last one found and the arriving flow stands in.
    pub fn longest(&mut self, arriving: Id, settings: &Settings) -> Id {
        self.settle(settings);
        let (tree, last) = (&self.tree, self.longest);
        let longer = |one: (u128, Id), id| {
            Some((tree.rank(id), id))
                .filter(|other| other.0 > one.0)
                .unwrap_or(one)
        };
        self.drops_since_search += 1;
        if self.drops_since_search * SEARCH_PER_DROP < self.active {
            // A neighbour is also tried, in case the last one found has emptied.
            let (rank, id) = [last, tree[last].after]
                .into_iter()
                .fold((tree.rank(arriving), arriving), longer);
            if rank > 0 && tree.rank_of_groups(id) >= tree.rank_of_groups(last) {
                self.longest = id;
                return id;
            }
        }
        self.drops_since_search = 0;
        let old = |root| tree.longest(root).unwrap_or(arriving);
        let of_new = tree.members(self.new).fold((0, arriving), longer);
        self.longest = longer(longer(of_new, old(Id::ROOT)), old(Id::BACKGROUND)).1;
        self.longest
    }
}
