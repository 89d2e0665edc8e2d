//! The records that wait for one reader, between the control thread and the reader's.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use crate::protocol::current::TraceRecord;

/// The bytes of records that may wait, for all readers together.
pub const MEMORY: usize = 32 << 20;
/// The records that may wait for one reader.
pub const BACKLOG: usize = 16_384;

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    records: VecDeque<TraceRecord>,
    bytes: usize,
    /// Since the newest record.
    lost: u64,
    /// When the reader wants no more to be recorded.
    end: Option<Instant>,
    is_closed: bool,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics with the lock")
    }
}

/// About the memory that a record takes. The list may be half empty, and the allocator rounds up.
fn weight(record: &TraceRecord) -> usize {
    let frame = record.frame.as_ref().map_or(0, |frame| frame.bytes.len());
    2 * size_of::<TraceRecord>() + 128 + record.port.len() + record.flow.capacity() + frame
}

pub fn pair() -> (Feeder, Feed) {
    let shared = Arc::<Shared>::default();
    (Feeder(shared.clone()), Feed(shared))
}

/// The control thread's end. Dropping it closes the feed.
pub struct Feeder(Arc<Shared>);

impl Feeder {
    pub fn has_reader(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    /// Whether the time that the reader asked for is up.
    pub fn is_over(&self, now: Instant) -> bool {
        self.0.lock().end.is_some_and(|end| now >= end)
    }

    /// Adds `count` records while fewer than `room` bytes wait. Returns how many were lost.
    pub fn offer(&self, mut count: u64, room: usize, record: impl Fn() -> TraceRecord) -> u64 {
        let mut state = self.0.lock();
        if state.records.is_empty() {
            self.0.changed.notify_one();
        }
        while count > 0 && state.bytes < room && state.records.len() < BACKLOG {
            let mut record = record();
            record.lost = std::mem::take(&mut state.lost);
            state.bytes += weight(&record);
            state.records.push_back(record);
            count -= 1;
        }
        state.lost += count;
        count
    }

    /// Counts records that were lost on the way here.
    pub fn miss(&self, count: u64) {
        self.0.lock().lost += count;
    }

    /// Gives up the newest records, until no more than `room` bytes wait. Returns how many.
    pub fn trim(&self, room: usize) -> u64 {
        let (mut state, mut count) = (self.0.lock(), 0);
        while state.bytes > room
            && let Some(record) = state.records.pop_back()
        {
            state.bytes -= weight(&record);
            state.lost += 1 + record.lost;
            count += 1;
        }
        state.records.shrink_to_fit();
        count
    }

    /// Ends the feed, after the records that wait.
    pub fn close(&self) {
        self.0.lock().is_closed = true;
        self.0.changed.notify_one();
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.close();
    }
}

/// The reader's end.
pub struct Feed(Arc<Shared>);

/// What a feed gives.
#[derive(Debug, PartialEq)]
pub enum Next {
    Record(TraceRecord),
    NotYet,
    /// So many records were lost after the last one.
    End(u64),
}

impl Feed {
    pub fn next(&self, patience: Duration) -> Next {
        let is_idle = |state: &mut State| state.records.is_empty() && !state.is_closed;
        let waited = (self.0.changed).wait_timeout_while(self.0.lock(), patience, is_idle);
        let (mut state, _) = waited.expect("nothing panics with the lock");
        match state.records.pop_front() {
            Some(record) => {
                state.bytes -= weight(&record);
                Next::Record(record)
            }
            None if state.is_closed => Next::End(state.lost),
            None => Next::NotYet,
        }
    }

    /// Has nothing recorded after `end`, or after an earlier time that was asked for.
    pub fn end_at(&self, end: Instant) {
        let mut state = self.0.lock();
        state.end = Some(state.end.map_or(end, |asked| asked.min(end)));
    }

    pub fn was_asked_to_end(&self) -> bool {
        self.0.lock().end.is_some()
    }
}
