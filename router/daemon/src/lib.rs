//! The router inside the `weir` binary: its config, workers, control thread and socket.
//!
//! It is a library so that the command line, the lab and the tests can use it. To embed the
//! algorithms, use `weir-core`.

#[cfg(not(target_pointer_width = "64"))]
compile_error!("weir's router needs a 64-bit target, such as x86-64 or aarch64");

#[doc(hidden)]
pub mod caller;
pub mod config;
pub mod control;
pub mod dataplane;
pub mod host;
pub mod logging;
pub mod metrics;
mod mode;
pub mod protocol;
mod released;
mod rights;
pub mod socket;
pub mod spreadsheet;
pub mod sys;
pub mod text;
