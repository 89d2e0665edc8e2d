//! What AQMs are made of in the worker, in integers: the interface that every family implements,
//! drop curves, and the verdict that the whole RED family shares.
//!
//! An AQM only judges. The queue, its limit and ECN are in [`crate::egress`].

mod action;
mod average;
mod curve;
mod family;
mod recurrence;
mod red;
mod scale;
mod thresholds;

pub(crate) use action::{Action, Probability};
pub(crate) use average::Forgetting;
pub use curve::DropCurve;
pub(crate) use family::{Family, Pressure, QueueView, Reading};
pub(crate) use recurrence::Recurrence;
pub(crate) use red::{Red, State as RedState};
pub(crate) use scale::{Gauge, RedParameters, Scale};
pub use thresholds::Thresholds;
