//! Keeps two routers off one interface.
//!
//! A claim is a Unix socket with an abstract name. Such a name belongs to the network namespace, as
//! interfaces do, and is free again as soon as its process ends, however it ends.
//!
//! The internal pairs are claimed too, which is how a start tells a killed router's from a running one's.

use std::io::{self, ErrorKind};

use caps::{CapSet, Capability};
use nix::sys::socket::{getsockopt, sockopt};
use socket2::{Domain, SockAddr, Socket, Type};

use super::finding::{Finding, Severity};

/// What can be claimed.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Interface(u32),
    /// A port by its name in the config, since it need not exist yet.
    Port(&'a str),
    /// The internal veth pair of this number.
    Pair(u32),
}

/// Held until it is dropped.
pub struct Claim {
    _socket: Option<Socket>,
}

impl Subject<'_> {
    fn address(self) -> io::Result<SockAddr> {
        let mut name = match self {
            Self::Interface(index) => format!("\0weir/interface/{index}"),
            Self::Port(name) => format!("\0weir/port/{name}"),
            Self::Pair(number) => format!("\0weir/pair/{number}"),
        };
        // An alternative name may be longer than a socket's.
        name.truncate(name.floor_char_boundary(107));
        SockAddr::unix(name)
    }

    /// None if another router has it.
    pub fn claim(self) -> io::Result<Option<Claim>> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        let _socket = match socket.bind(&self.address()?) {
            Ok(()) => socket.listen(libc::SOMAXCONN).map(|()| Some(socket))?,
            Err(error) if error.kind() != ErrorKind::AddrInUse => return Err(error),
            Err(_) if self.is_claimed() => return Ok(None),
            Err(_) => None,
        };
        Ok(Some(Claim { _socket }))
    }

    /// Any user can bind any name, so only a holder that could run a router counts.
    pub fn is_claimed(self) -> bool {
        let holder = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None).ok()?;
            socket.set_nonblocking(true).ok()?;
            socket.connect(&self.address().ok()?).ok()?;
            getsockopt(&socket, sockopt::PeerCredentials).ok()
        };
        holder().is_some_and(|holder| match holder.pid() {
            // It is in another container, which shares this network.
            0 => holder.uid() == 0,
            pid => caps::has_cap(Some(pid), CapSet::Permitted, Capability::CAP_NET_ADMIN)
                .unwrap_or(false),
        })
    }
}

/// The refusal of a port that another router has.
pub fn taken(name: &str) -> Finding {
    Finding::new(
        Severity::Fatal,
        format!("another weir is already attached to {name}"),
        "stop it, or change it with `weir set`",
    )
}
