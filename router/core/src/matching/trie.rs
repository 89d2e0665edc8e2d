//! Maps ranges of keys to numbers. A lookup takes one step for each four bits, and never goes back.

/// Nothing, a value, or a node with a slot for each of the next four bits' values.
#[derive(Clone, Copy, Debug, Default)]
pub struct Slot(u32);

impl Slot {
    const NODE: u32 = 1 << 31;

    fn node(self) -> Option<usize> {
        (self.0 >= Self::NODE).then_some((self.0 & !Self::NODE) as usize)
    }
}

/// The nodes of any number of tries. Each is known by the slot at its root.
#[derive(Debug, Default)]
pub struct Tries(Vec<[Slot; 16]>);

pub fn all_ones(bits: u32) -> u128 {
    u128::MAX.unbounded_shr(128 - bits)
}

impl Tries {
    /// Gives the keys from `first` to `last`, which have so many bits, this value. Returns the root.
    pub fn paint(&mut self, root: Slot, bits: u32, [first, last]: [u128; 2], value: u32) -> Slot {
        if first == 0 && last == all_ones(bits) {
            return Slot(value + 1);
        }
        let node = root.node().unwrap_or_else(|| {
            self.0.push([root; 16]);
            self.0.len() - 1
        });
        let bits = bits - 4;
        for digit in first >> bits..=last >> bits {
            let start = digit << bits;
            let part = [
                first.saturating_sub(start),
                (last - start).min(all_ones(bits)),
            ];
            self.0[node][digit as usize] =
                self.paint(self.0[node][digit as usize], bits, part, value);
        }
        Slot(Slot::NODE | node as u32)
    }

    /// `key` starts at the top bit.
    #[inline(always)]
    pub fn find(&self, mut slot: Slot, mut key: u128) -> Option<u32> {
        while let Some(node) = slot.node() {
            (slot, key) = (self.0[node][(key >> 124) as usize], key << 4);
        }
        slot.0.checked_sub(1)
    }

    /// The same for keys of up to 32 bits.
    #[inline(always)]
    pub fn find_short(&self, mut slot: Slot, mut key: u32) -> Option<u32> {
        while let Some(node) = slot.node() {
            (slot, key) = (self.0[node][(key >> 28) as usize], key << 4);
        }
        slot.0.checked_sub(1)
    }
}
