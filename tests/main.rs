//! Tests of the real binary.

mod guest;
mod install;
pub mod support;
mod topology;
