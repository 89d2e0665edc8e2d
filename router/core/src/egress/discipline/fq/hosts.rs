//! Finds a flow's place in the tree from its two hosts, with no hint of which is the inside one.
//!
//! A pair of hosts is counted to whichever has had more peers. A host that seeds to twenty peers
//! thus gets one share, not twenty. Two hosts that use one server are both counted to the server,
//! and still get equal parts, as the two pairs below it.

use super::owners::{Level, Owners};
use super::tree::{FULL, Id, Store, Tree};
use crate::packet::keyed;

/// The counts are halved after so many new pairs, so that most of them stay at zero.
const PAIRS_PER_HALVING: u32 = 512;
/// So many waiting flows or pairs make a host a crowd, in a tree of this size. See [`Owners::claim`].
const fn crowd(size: usize) -> u32 {
    if size == FULL { 128 } else { 16 }
}

/// The keys of a flow's groups.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Ends {
    hosts: [u32; 2],
    pair: u32,
}

impl Ends {
    /// Under each root, a host is a group of its own.
    pub fn new(hosts: [u32; 2], root: Id) -> Self {
        let hosts = hosts.map(|host| host ^ u32::from(root.0).reverse_bits());
        Self {
            hosts,
            pair: keyed(0, hosts),
        }
    }
}

#[derive(Debug)]
pub(super) struct Hosts<const SIZE: usize> {
    /// How many peers each host has lately had, by its hash.
    peers: Store<u8, SIZE>,
    new_pairs: u32,
}

impl<const SIZE: usize> Hosts<SIZE> {
    pub fn new() -> Self {
        Self {
            peers: Store::new(0),
            new_pairs: 0,
        }
    }

    /// The node of a flow's pair, which starts to take turns under `root` if it was not.
    #[inline]
    pub fn join(
        &mut self,
        (ends, root): (Ends, Id),
        owners: &mut Owners<SIZE>,
        tree: &mut Tree<SIZE>,
        quantum: u32,
    ) -> Id {
        let known = owners.find(Level::PAIRS, ends.pair);
        if let Some(pair) = known.filter(|&pair| tree[pair].active) {
            return pair;
        }
        if known.is_none() {
            self.count(ends);
        }
        let [source, destination] = ends.hosts.map(|host| self.peers[Id(host as u16)]);
        let key = ends.hosts[usize::from(destination > source)];
        let host = (owners.find(Level::HOSTS, key))
            .unwrap_or_else(|| owners.claim(Level::HOSTS, key, false, tree).0);
        let in_crowd = u32::from(tree[host].children) >= crowd(SIZE);
        let pair = known.unwrap_or_else(|| owners.claim(Level::PAIRS, ends.pair, in_crowd, tree).0);
        for (id, parent) in [(pair, host), (host, root)] {
            if tree[id].active {
                break;
            }
            tree.activate(id, parent, quantum);
            tree.line_up(id);
        }
        pair
    }

    #[cold]
    fn count(&mut self, ends: Ends) {
        self.new_pairs += 1;
        if self.new_pairs == PAIRS_PER_HALVING {
            self.new_pairs = 0;
            self.peers.iter_mut().for_each(|peers| *peers /= 2);
        }
        for host in ends.hosts {
            let peers = &mut self.peers[Id(host as u16)];
            *peers = peers.saturating_add(1);
        }
    }
}

/// Whether one more flow of this pair would have only a sliver of its host's share.
pub(super) fn is_crowd<const SIZE: usize>(pair: Id, tree: &Tree<SIZE>) -> bool {
    let pairs = tree[tree[pair].parent].children;
    (u32::from(tree[pair].children) + 1) * u32::from(pairs) > crowd(SIZE)
}
