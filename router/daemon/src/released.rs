//! What releases made public and weir itself no longer uses. It is re-exported at its old paths.

pub(crate) mod dataplane;
mod methods;
pub(crate) mod protocol;
pub(crate) mod socket;
