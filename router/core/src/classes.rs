//! Classes of traffic on one port. It is public for the daemon, and is not a stable interface.
//!
//! `matching` says what a class is and finds a packet's. `laying` makes a layout of a list of them. A
//! `tender` gives one worker its plans, and runs the adapters of its queues. The workers' half is in `egress`.

mod change;
mod laying;
mod tended;
mod tender;

pub use crate::egress::classes::dealer::Dealer;
pub use crate::egress::classes::layout::Layout;
pub use crate::egress::classes::{Counts, Mail};
pub use crate::matching::{Class, DEFAULT, End, Matcher, Service, Sort};
pub use crate::packet::question::Timer;
pub use crate::packet::subject::Subject;
pub use change::Change;
pub use laying::shrunk_floors;
pub use tender::{Counter, Post, Tender};
