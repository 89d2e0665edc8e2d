//! Types that the workers have outgrown.

use crate::sys::umem::Frame;

/// A frame on its way to a port's queue.
#[deprecated(note = "no function takes or gives one")]
#[derive(Debug)]
pub struct Transit {
    pub frame: Frame,
    pub port: u8,
    /// In IP bytes.
    pub size: u32,
}
