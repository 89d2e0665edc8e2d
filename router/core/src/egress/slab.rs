//! A fixed store of frames, threaded on lists. Moving a frame between lists needs no memory.

use super::classify::Record;
use super::event::{Event, Verdict};
use crate::units::Nanos;

/// Past the end of any slab, so that the bounds check is also the test for it.
const NONE: u32 = u32::MAX;

/// A frame's place in the slab.
#[derive(Clone, Copy, Debug)]
pub(super) struct Index(u32);

#[derive(Debug)]
pub(super) struct Slot<F> {
    pub frame: Option<F>,
    /// In the queue, when it joined. On the line, when it is due.
    pub time: Nanos,
    pub record: Record,
    pub marked: bool,
    next: u32,
}

impl<F> Slot<F> {
    /// The frame's leaving the queue `now`, with so many others behind it.
    #[inline(always)]
    pub fn departure(&self, now: Nanos, backlog: u32) -> Event {
        Event {
            time: now,
            size: self.record.bytes,
            backlog,
            delay: now - self.time,
            verdict: match self.marked {
                true => Verdict::Marked,
                false => Verdict::Sent,
            },
            queue: self.record.queue,
        }
    }
}

/// First in, first out.
#[derive(Clone, Copy, Debug)]
pub(super) struct List {
    head: u32,
    tail: u32,
}

impl List {
    pub const EMPTY: Self = Self {
        head: NONE,
        tail: NONE,
    };

    #[inline]
    pub fn is_empty(self) -> bool {
        self.head == NONE
    }

    /// The last, unless it is also the first.
    #[inline]
    pub fn last_of_several(self) -> Option<Index> {
        (self.tail != self.head).then_some(Index(self.tail))
    }
}

#[derive(Debug)]
pub(super) struct Slab<F> {
    /// Those that have ever been used. The rest are only reserved, and so take no memory.
    slots: Vec<Slot<F>>,
    capacity: u32,
    /// A stack, so that the slots in use are those still in cache. It ends at the first unused one.
    free: u32,
}

impl<F> Slab<F> {
    pub fn new(capacity: usize) -> Self {
        let capacity = u32::try_from(capacity).unwrap_or(NONE).min(NONE - 1);
        Self {
            slots: Vec::with_capacity(capacity as usize),
            capacity,
            free: 0,
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.free >= self.capacity
    }

    #[inline]
    pub fn capacity(&self) -> u32 {
        self.capacity
    }

    #[cold]
    fn use_another(&mut self) {
        assert!(!self.is_full());
        self.slots.push(Slot {
            frame: None,
            time: Nanos::ZERO,
            record: Record::unread(0),
            marked: false,
            next: self.free + 1,
        });
    }

    /// Stores a frame at the end of `list`. The slab must not be full.
    #[inline(always)]
    pub fn insert(&mut self, list: &mut List, frame: F, record: Record, time: Nanos, marked: bool) {
        if self.free as usize >= self.slots.len() {
            self.use_another();
        }
        let (slots, index) = (&mut *self.slots, self.free);
        let slot = &mut slots[index as usize];
        self.free = slot.next;
        *slot = Slot {
            frame: Some(frame),
            time,
            record,
            marked,
            next: NONE,
        };
        join(slots, list, index);
    }

    /// Puts a slot that was popped at the end of `list`.
    #[inline]
    pub fn append(&mut self, list: &mut List, Index(index): Index) {
        join(&mut self.slots, list, index);
    }

    /// Moves all of `others` to the end of `list`.
    pub fn append_all(&mut self, list: &mut List, others: &mut List) {
        while let Some(index) = self.pop(others) {
            self.append(list, index);
        }
    }

    /// Puts a slot that was popped behind those at the head of `list` whose time is no later.
    pub fn insert_by_time(&mut self, list: &mut List, Index(index): Index) {
        /// Bounds the search. Only a caller that is very late has more frames than this overdue.
        const MOST_PASSED: usize = 256;
        let slots = &mut *self.slots;
        let (mut before, mut after) = (NONE, list.head);
        for _ in 0..MOST_PASSED {
            match slots.get(after as usize) {
                Some(slot) if slot.time <= slots[index as usize].time => {
                    (before, after) = (after, slot.next);
                }
                _ => break,
            }
        }
        slots[index as usize].next = after;
        match slots.get_mut(before as usize) {
            Some(slot) => slot.next = index,
            None => list.head = index,
        }
        if after == NONE {
            list.tail = index;
        }
    }

    /// Frees up to `most` of the first slots of `list`, while their time is not after `latest`.
    /// Gives how many.
    #[inline(always)]
    pub fn free_run(
        &mut self,
        list: &mut List,
        (most, latest): (usize, Nanos),
        mut take: impl FnMut(F, u32),
    ) -> usize {
        let slots = &mut *self.slots;
        let (mut head, mut free, mut left) = (list.head, self.free, most);
        while left > 0
            && let Some(slot) = slots.get_mut(head as usize)
            && slot.time <= latest
            && let Some(frame) = slot.frame.take()
        {
            (slot.next, free, head) = (free, head, slot.next);
            left -= 1;
            take(frame, slot.record.bytes);
        }
        (list.head, self.free) = (head, free);
        if list.is_empty() {
            *list = List::EMPTY;
        }
        most - left
    }

    /// How many slots have ever held a frame.
    pub fn used(&self) -> usize {
        self.slots.len()
    }

    /// The frames in so many slots, from the `first` on.
    pub fn frames(&mut self, first: usize, count: usize) -> impl Iterator<Item = &mut F> {
        let slots = self.slots.iter_mut().skip(first).take(count);
        slots.filter_map(|slot| slot.frame.as_mut())
    }

    /// Visits every slot of `list`.
    pub fn for_each(&mut self, list: List, mut visit: impl FnMut(&mut Slot<F>)) {
        let mut index = list.head;
        while let Some(slot) = self.slots.get_mut(index as usize) {
            visit(slot);
            index = slot.next;
        }
    }

    #[inline]
    pub fn first(&self, list: List) -> Option<&Slot<F>> {
        self.slots.get(list.head as usize)
    }

    /// Takes the first slot off `list`. It must then be appended to another, or freed.
    #[inline]
    pub fn pop(&mut self, list: &mut List) -> Option<Index> {
        let index = list.head;
        let slot = self.slots.get_mut(index as usize)?;
        list.head = std::mem::replace(&mut slot.next, NONE);
        if list.head == NONE {
            std::hint::cold_path();
            list.tail = NONE;
        }
        Some(Index(index))
    }

    #[inline]
    pub fn slot(&mut self, Index(index): Index) -> &mut Slot<F> {
        &mut self.slots[index as usize]
    }

    /// Frees a slot that was popped, and gives its frame.
    #[inline]
    pub fn free(&mut self, Index(index): Index) -> Option<F> {
        let slot = &mut self.slots[index as usize];
        slot.next = std::mem::replace(&mut self.free, index);
        slot.frame.take()
    }
}

/// Puts a slot at the end of `list`.
#[inline(always)]
fn join<F>(slots: &mut [Slot<F>], list: &mut List, index: u32) {
    match slots.get_mut(list.tail as usize) {
        Some(tail) => tail.next = index,
        None => list.head = index,
    }
    list.tail = index;
}
