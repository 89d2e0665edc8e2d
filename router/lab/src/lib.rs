//! Experiments on real TCP: from a scenario file, through namespaces and traffic, to a report.
//!
//! A [`scenario`] expands into runs, which [`sweep`] takes in turn. Each [`run`] builds a
//! [`testbed`] out of [`topology`], loads it with [`traffic`], and measures the queue through the
//! control socket and the packets through [`meter`]. What comes out is [`results`], and from
//! those a [`report`].
//!
//! [`model`] and [`curves`] need no network: they study the stability model and the drop curves.
//! [`link`] puts any one command behind an emulated link. All figures are drawn by [`plot`].

pub mod awake;
pub mod curves;
pub mod interrupt;
pub mod link;
pub mod meter;
pub mod model;
mod needs;
pub mod plot;
mod qdisc;
pub mod report;
pub mod results;
pub mod run;
pub mod scenario;
pub mod sweep;
pub mod testbed;
pub mod topology;
pub mod traffic;
