//! The user and groups of one thread. The C library's calls would change those of every thread.

use std::io;

#[cfg(not(any(target_arch = "arm", target_arch = "x86")))]
use libc::{SYS_setgroups, SYS_setresgid, SYS_setresuid};
// There the plain calls take ids of 16 bits.
#[cfg(any(target_arch = "arm", target_arch = "x86"))]
use libc::{
    SYS_setgroups32 as SYS_setgroups, SYS_setresgid32 as SYS_setresgid,
    SYS_setresuid32 as SYS_setresuid,
};
use nix::errno::Errno;
use nix::unistd::{Gid, Uid};

/// Gives the calling thread this effective user and these groups, and no capability.
///
/// The file-system ids alone would not do: `/proc/sys` goes by the effective user, and the links
/// in `/proc/PID` by a capability that those ids leave alone. The real user stays, so that `user`
/// cannot signal the thread.
pub fn assume(user: Uid, group: Gid, groups: &[Gid]) -> io::Result<()> {
    const KEPT: u32 = u32::MAX;
    let groups: Vec<libc::gid_t> = groups.iter().map(|group| group.as_raw()).collect();
    // SAFETY: the kernel reads as many ids as `groups` holds, and the other calls take only numbers.
    unsafe {
        Errno::result(libc::syscall(SYS_setgroups, groups.len(), groups.as_ptr()))?;
        Errno::result(libc::syscall(SYS_setresgid, KEPT, group.as_raw(), KEPT))?;
        Errno::result(libc::syscall(SYS_setresuid, KEPT, user.as_raw(), KEPT))?;
    }
    // The kernel has done that too, unless a secure bit forbids it.
    caps::clear(None, caps::CapSet::Effective).map_err(io::Error::other)
}
