//! A rate that follows the line. It is public for the daemon, and is not a stable interface.
//!
//! The workers time a few packets against their answers with the `stopwatch`, and `probes` fill in
//! where the traffic is silent. `paths` turns those round trips into the delay of the line's queue.
//! The `follower` then steers each `way` of the line.

mod follower;
mod paths;
mod probes;
mod stopwatch;
#[cfg(test)]
mod tests;
mod way;

pub use follower::Follower;
pub use probes::{Answer, Probe, Prober};
pub use stopwatch::{Asker, Attention, Heard, Hearer, Question, RoundTrip};
pub use way::{Reason, Steering};

use crate::units::Nanos;

/// How often the follower should be stepped while the line is in use.
pub const ROUND: Nanos = Nanos::from_millis(50);
