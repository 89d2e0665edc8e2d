//! Experiments on real TCP: from a scenario file, through namespaces and traffic, to a report.

pub mod report;
pub mod results;
pub mod topology;
