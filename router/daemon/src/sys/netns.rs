//! What tells one network namespace from another.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

use nix::errno::Errno;

/// The number of the calling thread's network namespace. No other gets it before the next boot.
pub fn cookie() -> io::Result<u64> {
    let socket = UnixDatagram::unbound()?;
    let (mut cookie, mut length) = (0_u64, size_of::<u64>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `length` bytes, which is the size of `cookie`.
    Errno::result(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            (&raw mut cookie).cast(),
            &raw mut length,
        )
    })?;
    Ok(cookie)
}

/// The user who made the user namespace that a network namespace belongs to.
#[doc(hidden)]
pub fn owner(namespace: &File) -> io::Result<u32> {
    let mut user: libc::uid_t = 0;
    // SAFETY: the first call gives a new descriptor, and the second writes one id.
    unsafe {
        let users = Errno::result(libc::ioctl(namespace.as_raw_fd(), libc::NS_GET_USERNS))?;
        let users = OwnedFd::from_raw_fd(users);
        Errno::result(libc::ioctl(
            users.as_raw_fd(),
            libc::NS_GET_OWNER_UID,
            &raw mut user,
        ))?;
    }
    Ok(user)
}
