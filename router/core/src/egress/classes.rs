//! A port's classes, which take the place of its one queue.
//!
//! The `reader` and the matcher give each frame a `leaf`, which is a queue like a port's. The `tree`
//! says which leaf sends next, or that none may before some time. A class that impairs its packets
//! has one of the `lines`.

mod change;
mod counts;
mod heaps;
pub(crate) mod leaf;
mod lines;
mod mail;
pub(crate) mod plan;
mod reader;
mod serving;
mod tree;

pub(super) use change::Port;
pub use counts::Counts;
pub(crate) use mail::LeafSample;
pub use mail::Mail;
pub(super) use plan::Plan;
