//! Picks packets by the byte, each to stand for all that was sent since the one before.

use weir_core::packet::Flow;
use weir_core::units::Nanos;

/// The time that it aims for between two picks.
const GAP: Nanos = Nanos::from_millis(20);
/// Room for the picks between two reports.
pub const MOST_PICKS: usize = 256;

/// A flow, the place of its class, and the bytes that it stands for.
pub type Pick = (Flow, Option<u32>, u64);

pub struct Picker {
    /// The bytes until the next pick, counted down from `drawn`.
    pub left: i64,
    drawn: i64,
    /// The mean of that, which follows the rate.
    stride: i64,
    last: Nanos,
    pub picks: Vec<Pick>,
    random: fastrand::Rng,
}

impl Picker {
    pub fn new() -> Self {
        Self {
            left: 0,
            drawn: 0,
            stride: 1,
            last: Nanos::ZERO,
            picks: Vec::with_capacity(MOST_PICKS),
            random: fastrand::Rng::with_seed(0),
        }
    }

    /// Call it for the packet that has taken `left` below zero.
    pub fn pick(&mut self, flow: Option<Flow>, class: Option<u32>, now: Nanos) {
        let bytes = (self.drawn - self.left).cast_unsigned();
        match flow {
            Some(flow) if self.picks.len() < MOST_PICKS => self.picks.push((flow, class, bytes)),
            _ => {}
        }
        let gap = now - std::mem::replace(&mut self.last, now);
        // After a pause it starts afresh, or a quiet spell's bytes would go to whoever comes next.
        self.stride = match gap < GAP {
            true => self.stride + self.stride / 4 + 64,
            false => self.stride * GAP.0.cast_signed() / gap.0.cast_signed(),
        };
        // A fixed stride could keep in step with the flows' turns.
        self.drawn = self.random.i64(0..=2 * self.stride);
        self.left = self.drawn;
    }
}
