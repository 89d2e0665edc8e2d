//! The logic of the weir router, with no I/O, no clock and no `unsafe`.
//!
//! Time and random seeds are arguments, so the same code runs in the router and in virtual time.

#![forbid(unsafe_code)]

pub mod ared;
pub mod packet;
pub mod units;
