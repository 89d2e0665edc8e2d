//! What a user may say about a port, and what it comes to once the defaults are filled in.

mod error;
mod key;
mod kind;
mod port;
mod rate_trace;
mod resolved;
mod value;

pub use error::SettingsError;
#[doc(hidden)]
pub use key::{Fallback, Key};
pub use kind::Kind;
pub use port::*;
#[doc(hidden)]
pub use rate_trace::TraceBuilder;
pub use rate_trace::{Conditions, RateTrace, TraceError};
pub use resolved::{Limit, Resolved};
#[doc(hidden)]
pub use value::{Field, Spelt};
