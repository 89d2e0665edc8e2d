//! The maps by which the tc programs leave in the kernel what a lane has no use for.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, MapData};

use super::abi::{self, SieveKey};

type Holes = BTreeSet<(u32, SieveKey)>;

pub struct Sieves {
    holes: LpmTrie<MapData, SieveKey, u8>,
    switches: Array<MapData, u32>,
    /// What the lanes that have one have in the map.
    lanes: BTreeMap<u32, Holes>,
}

impl Sieves {
    pub fn new(holes: LpmTrie<MapData, SieveKey, u8>, switches: Array<MapData, u32>) -> Self {
        let lanes = BTreeMap::new();
        Self {
            holes,
            switches,
            lanes,
        }
    }

    /// Has a lane take what is `wanted`, or with `None` all. Unless it `may_narrow`, it also goes on
    /// taking what it took.
    pub fn fit(&mut self, lane: u32, wanted: Option<Holes>, may_narrow: bool) -> Result<()> {
        let had = self.lanes.remove(&lane);
        let was_on = had.is_some();
        let had = had.unwrap_or_default();
        let kept = wanted
            .filter(|_| was_on || may_narrow)
            .map(|it| match may_narrow {
                true => it,
                false => &it | &had,
            });
        let kept = kept.filter(|it| it.len() <= abi::MOST_HOLES as usize);
        for &(bits, key) in kept.iter().flat_map(|it| it.difference(&had)) {
            self.holes.insert(&Key::new(bits, key), 1, 0)?;
        }
        if kept.is_some() != was_on {
            self.switches.set(lane, u32::from(kept.is_some()), 0)?;
        }
        for &(bits, key) in had.difference(kept.as_ref().unwrap_or(&Holes::new())) {
            self.holes.remove(&Key::new(bits, key))?;
        }
        self.lanes.extend(kept.map(|it| (lane, it)));
        Ok(())
    }
}
