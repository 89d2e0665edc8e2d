//! The inside of the `weir` binary. It is a library only so that the tests and benchmarks can use
//! it; nothing here is a stable interface. To embed the algorithms, use `weir-core`.

pub mod cli;
pub mod config;
pub mod control;
pub mod dataplane;
pub mod host;
pub mod lab;
pub mod logging;
pub mod metrics;
pub mod plot;
pub mod protocol;
pub mod socket;
pub mod spreadsheet;
pub mod sys;
pub mod text;
mod top;
