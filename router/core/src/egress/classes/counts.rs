//! A class's counters.

use std::ops::AddAssign;

use crate::units::Nanos;

/// What a class has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Packets that have left it.
    pub sent_packets: u64,
    /// Their IP bytes.
    pub sent_bytes: u64,
    /// The sum of their waits in its queue.
    pub waited: Nanos,
    /// Packets dropped or lost.
    pub drops: u64,
    /// Packets marked.
    pub marks: u64,
}

impl Counts {
    /// What has been added to `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            sent_packets: self.sent_packets - earlier.sent_packets,
            sent_bytes: self.sent_bytes - earlier.sent_bytes,
            waited: self.waited - earlier.waited,
            drops: self.drops - earlier.drops,
            marks: self.marks - earlier.marks,
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.sent_packets += other.sent_packets;
        self.sent_bytes += other.sent_bytes;
        self.waited += other.waited;
        self.drops += other.drops;
        self.marks += other.marks;
    }
}
