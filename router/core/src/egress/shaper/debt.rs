//! What dropped packets owe a link that they have already crossed.
//!
//! Downstream of the bottleneck, the rate should bound what arrives and not only what is delivered.
//! Charging each drop at once would let a flood spend the whole rate on drops and deliver nothing.
//! So the bytes are owed, and paid off in parts by the packets that are delivered.
//!
//! The debt is at most 16 full packets. Each packet that is delivered pays off up to half its own
//! size, and idle time pays too.

use crate::units::Bytes;

/// At most this many full packets are owed, so the rate is back soon after a flood ends.
const MOST_PACKETS: u32 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Debt {
    bytes: u32,
}

impl Debt {
    #[inline]
    pub fn is_owed(self) -> bool {
        self.bytes != 0
    }

    /// Adds what the link spent on a dropped packet, where a full one costs `full_size`.
    pub fn add(&mut self, charge: u32, full_size: u32) {
        self.bytes = (self.bytes.saturating_add(charge)).min(MOST_PACKETS * full_size);
    }

    /// Moves what a class's queue owes to its port.
    pub fn take_over(&mut self, other: &mut Self, full_size: u32) {
        self.add(std::mem::take(other).bytes, full_size);
    }

    /// What a delivered packet pays on top of its own `charge`. That is at most half as much again,
    /// so two thirds of the rate are always delivered.
    #[inline]
    pub fn take_part(&mut self, charge: u32) -> u32 {
        let part = self.bytes.min(charge / 2);
        self.bytes -= part;
        part
    }

    /// The link was idle for long enough to carry so much.
    pub fn pay(&mut self, unused: Bytes) {
        self.bytes -= unused.0.min(self.bytes.into()) as u32;
    }
}
