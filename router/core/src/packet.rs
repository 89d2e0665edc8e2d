//! A checked view of the IP packet inside an Ethernet frame.
//!
//! [`Packet::parse`] checks the headers once and keeps only offsets. The other methods take the
//! same frame again. A frame may be cut short after its headers, as the first buffer of a jumbo
//! frame is. No input makes any of them panic.

mod ack;
pub mod checksum;
mod class;
pub(crate) mod echo;
mod ecn;
mod flow;
mod fragment;
mod identity;
mod parse;
pub(crate) mod question;
mod run;
pub(crate) mod subject;
mod tunnel;

pub(crate) use ack::Ack;
pub(crate) use class::Class;
pub(crate) use ecn::Codepoint;
pub use ecn::Ecn;
pub use flow::Flow;
pub use fragment::{Fragment, fragments};
pub use identity::flow_hash;
pub(crate) use identity::{host_hash, host_hashes, keyed};
pub use parse::{ETHERNET_HEADER, Packet, Segment};
pub use run::Run;
