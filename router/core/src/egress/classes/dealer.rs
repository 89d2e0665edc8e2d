//! Tells which worker has a frame's class.

use std::sync::Arc;

use super::layout::Layout;
use super::reader::Reader;
use crate::matching::{DEFAULT, Sort};

/// Whoever receives frames for a port whose classes are spread over workers needs one.
#[derive(Debug)]
pub struct Dealer {
    layout: Arc<Layout>,
    reader: Reader,
    workers: u32,
}

impl Dealer {
    /// For a port that is spread over so many workers.
    pub fn new(layout: Arc<Layout>, workers: u32) -> Self {
        Self {
            reader: Reader::new(layout.entropy),
            layout,
            workers,
        }
    }

    /// Which of them gets the frame that starts with these bytes.
    #[inline]
    pub fn deal(&mut self, headers: &[u8]) -> u32 {
        let matcher = &self.layout.matcher;
        let class = match Reader::plain(headers) {
            Some(subject) => matcher.find(Sort::Queue, &subject),
            None => (self.reader.read(headers)).and_then(|it| matcher.find_any(Sort::Queue, &it)),
        };
        self.layout.seats[class.unwrap_or(DEFAULT) as usize].shard(self.workers)
    }
}
