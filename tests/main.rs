//! Tests of the real binary.

mod config;
mod curve;
mod doctor;
mod faults;
mod guest;
mod install;
mod metrics;
mod model;
mod report;
mod forwarding;
mod guest;
mod install;
mod lifecycle;
pub mod support;
mod top;
mod topology;
