//! The logic of the weir router, with no I/O, no clock and no `unsafe`.
//!
//! Time and random seeds are arguments, so the same code runs in the router and in virtual time.

#![forbid(unsafe_code)]

mod aqm;
#[doc(hidden)]
pub mod autorate;
mod beta;
mod blueprint;
#[doc(hidden)]
pub mod classes;
pub mod controller;
pub mod egress;
mod kinds;
mod matching;
pub mod model;
pub mod packet;
mod released;
pub mod settings;
pub mod units;
