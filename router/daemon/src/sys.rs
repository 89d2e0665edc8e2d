//! Everything that needs `unsafe`: AF_XDP, the XDP program, and a few instructions and system calls.

#![allow(unsafe_code)]

pub mod abi;
pub(crate) mod bell;
pub mod child;
pub mod cpu;
pub(crate) mod credentials;
pub(crate) mod descriptors;
mod gate;
pub(crate) mod labels;
mod lifeline;
#[doc(hidden)]
pub mod netns;
pub(crate) mod packet_socket;
pub mod program;
mod retry;
pub(crate) mod sabotage;
pub mod schedule;
mod shared;
pub(crate) mod sieves;
pub mod socket_options;
#[doc(hidden)]
pub mod splice;
pub mod umem;
pub mod wait;
pub(crate) mod waiting;
pub mod xsk;
