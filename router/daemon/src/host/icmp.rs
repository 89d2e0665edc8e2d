//! Raw ICMP sockets, for the probes of an automatic rate.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, Socket, Type};
use weir_core::autorate::{Answer, Probe};
use weir_core::units::Nanos;

/// The hop limit of a probe that is meant to arrive.
const ALL_HOPS: u8 = 64;
/// The most messages that are read from a socket at once. It gets all of the interface's ICMP.
const BATCH: usize = 256;

/// Sends through one interface. Each version of IP gets its socket with its first probe.
#[derive(Default)]
pub struct Icmp {
    interface: u32,
    sockets: [Option<Socket>; 2],
}

impl Icmp {
    pub fn send(&mut self, probe: Probe, interface: u32) -> io::Result<()> {
        if std::mem::replace(&mut self.interface, interface) != interface {
            self.sockets = Default::default();
        }
        let is_ipv6 = probe.to.is_ipv6();
        let socket = match &mut self.sockets[usize::from(is_ipv6)] {
            Some(socket) => socket,
            none => none.insert(open(is_ipv6, interface)?),
        };
        let hops = probe.hops.unwrap_or(ALL_HOPS).into();
        match is_ipv6 {
            true => socket.set_unicast_hops_v6(hops)?,
            false => socket.set_ttl_v4(hops)?,
        }
        let to = SocketAddr::new(probe.to, 0).into();
        socket.send_to(&probe.message(), &to).map(drop)
    }

    /// What has come since the last call, dated by a clock that reads `now`.
    pub fn answers(&self, now: Nanos) -> impl Iterator<Item = Answer> {
        let today = SystemTime::now().duration_since(UNIX_EPOCH);
        let today = today.unwrap_or_default();
        self.sockets.iter().flatten().flat_map(move |socket| {
            let date = move |stamp| now - today.saturating_sub(stamp).into();
            let messages = std::iter::from_fn(move || receive(socket, date).ok());
            messages.take(BATCH).flatten()
        })
    }
}

fn open(is_ipv6: bool, interface: u32) -> io::Result<Socket> {
    let interface = Some(NonZeroU32::new(interface).ok_or(io::ErrorKind::NetworkDown)?);
    let (domain, protocol) = match is_ipv6 {
        true => (Domain::IPV6, Protocol::ICMPV6),
        false => (Domain::IPV4, Protocol::ICMPV4),
    };
    let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
    socket.bind_device_by_index_v4(interface)?;
    // The kernel dates an answer, so nobody has to wait for it.
    setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
    Ok(socket)
}

/// `None` for a message that is no answer.
fn receive(socket: &Socket, date: impl Fn(Duration) -> Nanos) -> nix::Result<Option<Answer>> {
    let (mut bytes, mut control) = ([0; 256], nix::cmsg_space!(TimeSpec));
    let mut pieces = [IoSliceMut::new(&mut bytes)];
    let (socket, flags) = (socket.as_raw_fd(), MsgFlags::empty());
    let message = recvmsg::<SockaddrStorage>(socket, &mut pieces, Some(&mut control), flags)?;
    let time = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(stamp) => Some(date(stamp.into())),
        _ => None,
    });
    let from = message.address.and_then(|address| {
        let v4 = address.as_sockaddr_in().map(|it| IpAddr::from(it.ip()));
        v4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))
    });
    let length = message.bytes;
    Ok((from.zip(time)).and_then(|(from, time)| Answer::parse(&bytes[..length], from, time)))
}
