//! Tells which worker has a frame's class.

use std::sync::Arc;

use super::layout::Layout;
use super::reader::Reader;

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
            reader: Reader::new(&layout),
            layout,
            workers,
        }
    }

    /// Which of them gets the frame that starts with these bytes.
    #[inline]
    pub fn deal(&mut self, headers: &[u8]) -> u32 {
        let Self { layout, reader, .. } = self;
        let class = reader.class_of_plain(headers, &layout.matcher);
        let class = class.unwrap_or_else(|| layout.class_of(reader.read(headers).as_ref()));
        layout.seats[class as usize].shard(self.workers)
    }
}
