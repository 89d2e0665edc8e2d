//! The control socket, from both ends. What is said over it is in [`crate::protocol`].

pub(crate) mod call;
mod client;
pub(crate) mod feed;
mod listener;
mod passing;
mod server;
mod session;
#[cfg(test)]
mod tests;

pub use client::Client;
#[doc(hidden)]
pub use client::Records;
pub use listener::check;
pub use server::Server;

#[allow(deprecated)]
pub use crate::released::socket::{Call, Reply, Trace};

/// Where the socket is unless the config says otherwise.
pub const DEFAULT_PATH: &str = "/run/weir/weir.sock";
