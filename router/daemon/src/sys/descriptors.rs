//! Takes the descriptors that come with a Unix socket's bytes.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;

/// The kernel closes any further ones.
const MOST: usize = 4;

/// What the kernel writes for `SCM_RIGHTS`.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    descriptors: [RawFd; MOST],
}

/// Reads like `read`. nix would leave descriptors open and out of reach when not all of them fit.
pub fn receive(stream: &UnixStream, bytes: &mut [u8]) -> io::Result<(usize, Vec<OwnedFd>)> {
    // SAFETY: these structs hold only numbers and raw pointers, for which zero is valid.
    let (mut control, mut message): (Control, libc::msghdr) = unsafe { std::mem::zeroed() };
    control.descriptors = [-1; MOST];
    let mut piece = libc::iovec {
        iov_base: bytes.as_mut_ptr().cast(),
        iov_len: bytes.len(),
    };
    (message.msg_iov, message.msg_iovlen) = (&raw mut piece, 1);
    message.msg_control = (&raw mut control).cast();
    message.msg_controllen = size_of::<Control>() as _;
    // SAFETY: the message points at buffers of the lengths that it states, which outlive the call.
    let length = unsafe { libc::recvmsg(stream.as_raw_fd(), &mut message, libc::MSG_CMSG_CLOEXEC) };
    let length = Errno::result(length)? as usize;

    let kind = (control.header.cmsg_level, control.header.cmsg_type);
    let are_rights = kind == (libc::SOL_SOCKET, libc::SCM_RIGHTS);
    let raw = (control.descriptors.into_iter()).filter(|&raw| are_rights && raw >= 0);
    // SAFETY: the kernel has just opened each for this process, and nothing else knows of it.
    let owned = raw.map(|raw| unsafe { OwnedFd::from_raw_fd(raw) });
    Ok((length, owned.collect()))
}
