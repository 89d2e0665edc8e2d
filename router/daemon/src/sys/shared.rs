//! Arrays that the BPF programs and the workers both read and write.

use std::num::NonZeroUsize;
use std::os::fd::AsFd;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};

/// An entry of such an array.
///
/// # Safety
/// Any bytes must make a value, and they may change at any time.
pub unsafe trait Shared: Sync + Sized {
    /// The first `count` entries of a map that was made to be mapped.
    fn map(map: impl AsFd, count: u32) -> nix::Result<&'static [Self]> {
        let count = count as usize;
        let bytes = NonZeroUsize::new(count * size_of::<Self>()).ok_or(Errno::EINVAL)?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the mapping is new, of that size, and never unmapped. The kernel refuses one that
        // is larger than the map.
        unsafe {
            let start = mmap(None, bytes, access, MapFlags::MAP_SHARED, map, 0)?;
            Ok(std::slice::from_raw_parts(start.as_ptr().cast(), count))
        }
    }
}
