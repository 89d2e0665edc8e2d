//! Tests of the real binary.

mod capabilities;
mod capture;
mod config;
mod curve;
mod doctor;
mod faults;
mod forwarding;
mod guest;
mod host;
mod impairments;
mod install;
mod kinds;
mod lab;
mod lifecycle;
mod link;
mod metrics;
mod model;
mod offload;
mod release;
mod report;
mod socket_rights;
mod spill;
mod sudo;
pub mod support;
mod top;
mod topology;
mod tunnels;
