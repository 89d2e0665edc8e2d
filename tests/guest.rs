//! Tests that need Debian's kernel, or that could harm the machine's own. They are ignored unless
//! `cargo xtask test --vm` runs them in a QEMU guest.

mod drivers;
mod host;
mod limits;
mod links;
mod workers;
