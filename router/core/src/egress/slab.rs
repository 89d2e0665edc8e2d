//! A fixed store of frames, threaded on lists. Moving a frame between lists needs no memory.

use crate::units::Nanos;

/// Past the end of any slab, so that the bounds check is also the test for it.
const NONE: u32 = u32::MAX;

/// A frame's place in the slab.
#[derive(Clone, Copy, Debug)]
pub(super) struct Index(u32);

#[derive(Debug)]
pub(super) struct Slot<F> {
    pub frame: Option<F>,
    /// When it joined the queue, and later when it left it.
    pub since: Nanos,
    pub size: u32,
    pub marked: bool,
    next: u32,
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
}

#[derive(Debug)]
pub(super) struct Slab<F> {
    slots: Box<[Slot<F>]>,
    /// A stack, so that the slots in use are those still in cache.
    free: u32,
}

impl<F> Slab<F> {
    pub fn new(capacity: usize) -> Self {
        let capacity = u32::try_from(capacity).unwrap_or(NONE).min(NONE - 1);
        let vacant = |next| Slot {
            frame: None,
            since: Nanos::ZERO,
            size: 0,
            marked: false,
            next,
        };
        Self {
            slots: (1..=capacity).map(vacant).collect(),
            free: 0,
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.free as usize >= self.slots.len()
    }

    /// Stores a frame at the end of `list`. The slab must not be full.
    #[inline]
    pub fn insert(&mut self, list: &mut List, frame: F, size: u32, since: Nanos, marked: bool) {
        let index = self.free;
        let slot = &mut self.slots[index as usize];
        self.free = slot.next;
        *slot = Slot {
            frame: Some(frame),
            since,
            size,
            marked,
            next: NONE,
        };
        self.append(list, Index(index));
    }

    /// Puts a slot that was popped at the end of `list`.
    #[inline]
    pub fn append(&mut self, list: &mut List, Index(index): Index) {
        match self.slots.get_mut(list.tail as usize) {
            Some(last) => last.next = index,
            None => list.head = index,
        }
        list.tail = index;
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
