//! Classes of traffic on one port. It is public for the daemon, and is not a stable interface.
//!
//! `matching` says what a class is and finds a packet's. The `tender` makes the workers' plans, and
//! runs the adapter of each queue that is in use. The workers' half is in `egress`.

mod tender;

pub use crate::egress::classes::{Counts, Mail};
pub use crate::matching::{Class, DEFAULT, End, Matcher, Service, Sort};
pub use crate::packet::subject::Subject;
pub use tender::{Tender, shrunk_floors};
