//! Tests of the real binary.

mod config;
mod doctor;
mod faults;
mod guest;
mod install;
mod model;
pub mod support;
mod topology;
