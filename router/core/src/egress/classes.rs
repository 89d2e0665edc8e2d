//! A port's classes, which take the place of its one queue.
//!
//! The `reader` and the matcher give each frame a `leaf`, which is a queue like a port's. The `tree`
//! says which leaf sends next, or that none may before some time. A class that impairs its packets
//! has one of the `lines`. With several workers, the `dealer` finds a frame's, and each holds a `lease` of the caps that they share.
//!
//! A frame may bypass its leaf as it would a port's queue, if no other class may send, no cap holds
//! it back, and no class has a line. A super-packet is sorted once. The control thread has a
//! `Controller` only for the leaves that are in use, and retunes each to the rate that it gets.

mod change;
mod counts;
pub(crate) mod dealer;
mod heaps;
pub(crate) mod layout;
pub(crate) mod leaf;
pub(crate) mod lease;
mod lines;
mod mail;
pub(crate) mod plan;
mod reader;
mod serving;
pub(crate) mod tree;

pub(super) use change::Port;
pub use counts::Counts;
pub use mail::Mail;
pub(super) use plan::Plan;
pub(crate) use {leaf::LeafSample, mail::SLICE};
