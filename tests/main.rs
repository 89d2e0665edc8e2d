//! Tests of the real binary.

pub mod support;
mod topology;
