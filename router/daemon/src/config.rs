//! What the user asks for: in a file, in flags, or live.
//!
//! A config holds only the keys that were given. Defaults are filled in each time a port is
//! resolved, so those that derive from the rate follow a live change of it.

mod bunch;
mod class;
mod classes;
mod document;
mod emulated;
mod file;
mod forest;
mod key;
mod lane;
mod layouts;
mod line;
mod port;
mod rate_trace;
mod refusal;
mod router;
mod source;
mod subscribers;
mod top_level;
mod value;
mod vlans;

pub(crate) use class::{DEFAULT as DEFAULT_CLASS, Ports, word as end_word};
pub use document::{Document, value_text};
pub(crate) use emulated::Outage;
pub use key::{KeyHelp, changes, in_folder, parse_change};
pub use lane::Lane;
pub(crate) use layouts::Layouts;
pub use port::{ASSUMED_MTU, Direction, PortConfig, names_a_file};
pub use refusal::Refusal;
pub use router::MAX_PORTS;
pub use source::Source;
pub(crate) use subscribers::{Entry as Subscriber, compare as compare_subscribers};
pub use top_level::*;
#[doc(hidden)]
pub use {emulated::BOTH, port::Emulated};
