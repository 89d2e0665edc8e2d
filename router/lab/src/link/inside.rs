//! The control socket that a link has for its command. Its name is abstract, so it belongs to the
//! command's network namespace, and nothing outside can reach it.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::PathBuf;

use anyhow::Result;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use socket2::{Domain, SockAddr, Socket, Type};

/// As a path.
pub(super) const SOCKET: &str = "\0weir-link";

pub(super) fn listen() -> Result<UnixListener> {
    Ok(UnixListener::bind_addr(&SocketAddr::from_abstract_name(
        &SOCKET[1..],
    )?)?)
}

/// The socket of the link that this process is behind, if it is behind one.
#[doc(hidden)]
pub fn own_socket() -> Option<PathBuf> {
    let probe = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    probe.connect(&SockAddr::unix(SOCKET).ok()?).ok()?;
    // Elsewhere, any user could have taken the name.
    (getsockopt(&probe, PeerCredentials).ok()?.uid() == 0).then(|| SOCKET.into())
}
