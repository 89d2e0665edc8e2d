//! End-to-end throughput, delay and jitter, from the data packets themselves.
//!
//! The kernel stamps each packet as it leaves one host and as it reaches the other. The hosts
//! share a clock, so the difference is the packet's one-way delay. Time in a socket's buffer is
//! no part of it, as in section 3.2 of the BetaRED paper.

mod pairing;
mod sighting;
mod stream;
mod tally;
mod tap;
mod ways;
mod windows;

pub use pairing::{Meter, Recent};
pub use sighting::{Content, FlowId, Sighting};
pub use tally::{Tally, ratio};
pub use tap::Taps;
pub(crate) use {ways::Ways, windows::Windows};
