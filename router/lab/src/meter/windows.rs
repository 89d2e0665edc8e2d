//! Asks the kernel about each TCP connection of a host, as `ss -i` does.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use socket2::{Domain, Protocol, Socket, Type};

use crate::topology::Host;

/// The lengths of `nlmsghdr` and `inet_diag_msg`.
const HEADER: usize = 16;
const SUMMARY: usize = 72;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const INET_DIAG_INFO: u16 = 2;

#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub cwnd_packets: u32,
    pub rtt_ms: f64,
    /// Since the connection began.
    pub retransmissions: u32,
}

pub struct Windows(Socket);

impl Windows {
    pub fn open(host: &Host) -> Result<Self> {
        let protocol = Some(Protocol::from(libc::NETLINK_SOCK_DIAG));
        Ok(Self(host.enter(|| {
            Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, protocol)
        })??))
    }

    /// Tells of each established connection, with its own end first.
    pub fn read(&mut self, mut tell: impl FnMut([SocketAddrV4; 2], Window)) -> Result<()> {
        let mut buffer = vec![0; 32 << 10];
        // A server that listens for IPv6 takes IPv4 too.
        for family in [libc::AF_INET, libc::AF_INET6] {
            self.0.write_all(&request(family as u8))?;
            'dump: loop {
                let length = self.0.read(&mut buffer)?;
                for message in parts(&buffer[..length], |it| word(it, 0)) {
                    if half(message, 4) != Some(SOCK_DIAG_BY_FAMILY) {
                        break 'dump;
                    }
                    if let Some((ends, window)) = message.get(HEADER..).and_then(connection) {
                        tell(ends, window);
                    }
                }
            }
        }
        Ok(())
    }
}

/// An `inet_diag_req_v2`.
fn request(family: u8) -> Vec<u8> {
    const ESTABLISHED: u32 = 1 << 1;
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u16;
    let parts: [&[u8]; 7] = [
        &72_u32.to_ne_bytes(),
        &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &[
            family,
            libc::IPPROTO_TCP as u8,
            1 << (INET_DIAG_INFO - 1),
            0,
        ],
        &ESTABLISHED.to_ne_bytes(),
        &[0; 48],
    ];
    parts.concat()
}

fn connection(body: &[u8]) -> Option<([SocketAddrV4; 2], Window)> {
    let mapped = if i32::from(*body.first()?) == libc::AF_INET6 {
        12
    } else {
        0
    };
    let end = |side: usize| {
        let address = Ipv4Addr::from(*body.get(8 + 16 * side + mapped..)?.first_chunk::<4>()?);
        Some(SocketAddrV4::new(
            address,
            u16::from_be(half(body, 4 + 2 * side)?),
        ))
    };
    let mut attributes = parts(body.get(SUMMARY..)?, |it| half(it, 0).map(u32::from));
    let info = attributes
        .find(|it| half(it, 2) == Some(INET_DIAG_INFO))?
        .get(4..)?;
    let window = Window {
        rtt_ms: f64::from(word(info, 68)?) / 1000.0,
        cwnd_packets: word(info, 80)?,
        retransmissions: word(info, 100)?,
    };
    Some(([end(0)?, end(1)?], window))
}

/// Messages, or attributes, each of which starts with its length.
fn parts(mut bytes: &[u8], length: fn(&[u8]) -> Option<u32>) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let part = bytes.get(..length(bytes).filter(|&it| it > 0)? as usize)?;
        bytes = bytes
            .get(part.len().next_multiple_of(4)..)
            .unwrap_or_default();
        Some(part)
    })
}

fn half(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}
