//! What the control socket says: one JSON object on each line. `docs/socket.md` describes it.

mod change;
#[doc(hidden)]
pub mod current;
mod flows;
mod frame;
mod queue;

pub use change::Change;
#[doc(hidden)]
pub use flows::HostTotal;
pub use flows::{Flows, PortFlows, Usage};
pub use frame::CapturedFrame;
pub(crate) use queue::label;
pub use queue::{DelayBucket, DelayStats, Percentiles, QueueStats};

#[allow(deprecated)]
pub use crate::released::protocol::{
    AqmStats, PoolStats, PortStats, Request, Response, Stats, TraceRecord, WorkerStats,
};
