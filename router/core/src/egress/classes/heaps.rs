//! Many binary heaps in one store of fixed size. A node is in at most one of them.

const ABSENT: u32 = u32::MAX;

/// Keys wrap, so those in one heap must lie within half their range.
#[inline]
pub fn is_before(one: u64, other: u64) -> bool {
    one.wrapping_sub(other).cast_signed() < 0
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Entry {
    pub key: u64,
    pub node: u32,
}

#[derive(Clone, Copy, Debug)]
struct Span {
    start: u32,
    length: u32,
}

#[derive(Debug)]
pub struct Heaps {
    entries: Vec<Entry>,
    spans: Vec<Span>,
    /// Each node's place in its heap.
    places: Vec<u32>,
}

impl Heaps {
    /// A heap for each of these capacities.
    pub fn new(capacities: &[u32], nodes: usize) -> Self {
        let mut end = 0;
        let span = |&capacity: &u32| {
            end += capacity;
            Span {
                start: end - capacity,
                length: 0,
            }
        };
        Self {
            spans: capacities.iter().map(span).collect(),
            entries: vec![Entry::default(); end as usize],
            places: vec![ABSENT; nodes],
        }
    }

    #[inline]
    pub fn first(&self, heap: u32) -> Option<Entry> {
        let span = self.spans[heap as usize];
        (span.length > 0).then(|| self.entries[span.start as usize])
    }

    pub fn length(&self, heap: u32) -> u32 {
        self.spans[heap as usize].length
    }

    #[inline]
    pub fn has(&self, node: u32) -> bool {
        self.places[node as usize] != ABSENT
    }

    /// Puts a node in with this key, moves it, or with no key takes it out.
    #[inline(always)]
    pub fn set(&mut self, heap: u32, node: u32, key: Option<u64>) {
        let span = self.spans[heap as usize];
        match (key, self.has(node)) {
            (None, false) => {}
            // Most classes have one queue and no other child.
            (Some(key), true) if span.length == 1 => self.entries[span.start as usize].key = key,
            _ => self.change(heap, node, key),
        }
    }

    fn change(&mut self, heap: u32, node: u32, key: Option<u64>) {
        let (span, places) = (&mut self.spans[heap as usize], &mut self.places[..]);
        let entries = &mut self.entries[span.start as usize..];
        let mut place = std::mem::replace(&mut places[node as usize], ABSENT);
        if place == ABSENT {
            place = span.length;
            span.length += 1;
        }
        let entry = key.map(|key| Entry { key, node }).unwrap_or_else(|| {
            span.length -= 1;
            entries[span.length as usize]
        });
        let (entries, mut place) = (&mut entries[..span.length as usize], place as usize);
        if place == entries.len() {
            return;
        }
        let mut fill = |entries: &mut [Entry], place: usize, from: usize| {
            entries[place] = entries[from];
            places[entries[place].node as usize] = place as u32;
            from
        };
        while place > 0 && is_before(entry.key, entries[(place - 1) / 2].key) {
            place = fill(entries, place, (place - 1) / 2);
        }
        loop {
            let mut below = 2 * place + 1;
            if below + 1 < entries.len() && is_before(entries[below + 1].key, entries[below].key) {
                below += 1;
            }
            if below >= entries.len() || is_before(entry.key, entries[below].key) {
                break;
            }
            place = fill(entries, place, below);
        }
        entries[place] = entry;
        places[entry.node as usize] = place as u32;
    }
}
