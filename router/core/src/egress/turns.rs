//! How flows take turns.

use crate::aqm::QueueView;
use crate::units::Nanos;

/// A flow that outlasted its turn, or was signalled, is not new for so long. Many TCP flows with
/// short queues would otherwise count as sparse, and the really sparse ones wait behind them.
const BULK_MEMORY: Nanos = Nanos::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Turns {
    /// The bytes of a turn.
    pub quantum: u32,
    /// The bytes by which one may be known to be behind the busiest.
    pub most_lag: u32,
    pub bulk_memory: Nanos,
}

impl Turns {
    /// Those of RFC 8290: one full packet each, and nothing is remembered.
    pub fn plain(full_size: u32) -> Self {
        Self {
            quantum: full_size,
            most_lag: 0,
            bulk_memory: Nanos::ZERO,
        }
    }

    /// Round robin is fair only among flows that have frames waiting. When queues are short most
    /// have none, so these turns remember.
    ///
    /// `quantum` is as much as may leave as one super-packet, or the flows of a fast link would cut
    /// each other's into small pieces.
    pub fn evening_out(quantum: u32) -> Self {
        Self {
            quantum,
            most_lag: QueueView::MOST_LAG * quantum,
            bulk_memory: BULK_MEMORY,
        }
    }
}
