//! Tests of the real binary.

mod config;
mod doctor;
mod faults;
mod guest;
mod install;
mod model;
mod metrics;
mod report;
pub mod support;
mod top;
mod topology;
