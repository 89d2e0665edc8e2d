//! Packet sockets that show the meter what leaves and reaches each host.

use std::io::IoSliceMut;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;
use socket2::{Domain, Protocol, SockFilter, Socket, Type};
use weir_core::packet::Segment;
use weir_core::units::Nanos;

use super::pairing::Meter;
use super::sighting::{Content, Sighting};
use super::ways::Ways;
use crate::scenario::Setup;
use crate::topology::{Dumbbell, Host};

/// The hosts send no IP options, so this much has all that we read. It reaches past QUIC's header.
const HEADERS: usize = 80;
const TCP: u8 = libc::IPPROTO_TCP as u8;
const UDP: u8 = libc::IPPROTO_UDP as u8;
/// Seconds of traffic at the papers' rates. It is the kernel's memory, taken only as needed.
const BUFFER: usize = 64 << 20;

/// Passes the headers of IPv4 datagrams, SYNs and segments with data. Leaving out the
/// acknowledgements halves the meter's work.
fn filter() -> [SockFilter; 17] {
    use libc::{BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_JSET};
    use libc::{BPF_AND, BPF_LD, BPF_MISC, BPF_RET, BPF_RSH, BPF_TAX, BPF_X};

    let step = |code: u32, operand: u32| SockFilter::new(code as u16, 0, 0, operand);
    let jump = |test: u32, operand: u32, yes, no| {
        SockFilter::new((BPF_JMP | test) as u16, yes, no, operand)
    };
    let byte = |offset| step(BPF_LD | BPF_B | BPF_ABS, offset);
    [
        byte(0), // version and header length
        jump(BPF_JEQ, 0x45, 0, 14),
        byte(9), // protocol
        jump(BPF_JEQ, UDP.into(), 11, 0),
        jump(BPF_JEQ, TCP.into(), 0, 11),
        byte(33), // TCP's flags
        jump(BPF_JSET, Segment::SYN.into(), 8, 0),
        byte(32), // TCP's header length
        step(BPF_ALU | BPF_AND, 0xf0),
        step(BPF_ALU | BPF_RSH, 2),
        step(BPF_ALU | BPF_ADD, 20),
        step(BPF_MISC | BPF_TAX, 0),
        step(BPF_LD | BPF_H | BPF_ABS, 2), // total length
        jump(BPF_JGT | BPF_X, 0, 1, 0),
        step(BPF_RET, 0),
        step(BPF_RET, HEADERS as u32),
        step(BPF_RET, 0),
    ]
}

struct Tap {
    socket: Socket,
    address: Ipv4Addr,
    overflowed: u32,
}

impl Tap {
    fn open(host: &Host) -> Result<Self> {
        let everything = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        let socket = host
            .enter(|| Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(everything)))??;
        socket.attach_filter(&filter())?;
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        Ok(Self {
            socket,
            address: host.ipv4,
            overflowed: 0,
        })
    }

    /// The next packet's headers, and its time since the Unix epoch.
    fn read(&mut self, control: &mut [u8]) -> Result<Option<([u8; HEADERS], Duration)>> {
        let mut headers = [0; HEADERS];
        let mut buffers = [IoSliceMut::new(&mut headers)];
        let message = match recvmsg::<()>(
            self.socket.as_raw_fd(),
            &mut buffers,
            Some(control),
            MsgFlags::empty(),
        ) {
            Err(Errno::EAGAIN) => return Ok(None),
            message => message?,
        };
        let mut time = Duration::ZERO;
        for note in message.cmsgs()? {
            match note {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                ControlMessageOwned::RxqOvfl(total) => self.overflowed = total,
                _ => {}
            }
        }
        Ok(Some((headers, time)))
    }
}

/// A tap on every host of a dumbbell.
pub struct Taps<'a> {
    ways: Ways<'a>,
    taps: Vec<Tap>,
    /// When the run began, since the Unix epoch. The kernel stamps packets by that clock.
    /// Whatever comes before it has the time zero.
    origin: Duration,
    /// Arrivals whose departure may not have been read yet.
    waiting: Vec<Sighting>,
}

fn wall_clock() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl<'a> Taps<'a> {
    pub fn open(setup: &'a Setup, dumbbell: &Dumbbell) -> Result<Self> {
        let ends = |group| {
            let sender = setup
                .sender_of(group)
                .and_then(|it| dumbbell.senders().nth(it));
            [
                sender.unwrap_or(&dumbbell.sender).ipv4,
                dumbbell.receiver.ipv4,
            ]
        };
        let ends = (0..setup.groups.len()).map(ends).collect();
        Self::on(Ways { setup, ends }, dumbbell.hosts())
    }

    /// The same on any hosts.
    pub(crate) fn on<'host>(
        ways: Ways<'a>,
        hosts: impl Iterator<Item = &'host Host>,
    ) -> Result<Self> {
        Ok(Self {
            ways,
            taps: hosts
                .map(Tap::open)
                .collect::<Result<_>>()
                .context("cannot open a packet socket")?,
            origin: Duration::MAX,
            waiting: Vec::new(),
        })
    }

    /// Says that the run begins now.
    pub fn start(&mut self) {
        self.origin = wall_clock();
    }

    /// Shows the meter everything up to `time`, or up to now if that is earlier.
    pub fn feed(&mut self, meter: &mut Meter, time: Nanos) -> Result<()> {
        let now = time.min(wall_clock().saturating_sub(self.origin).into());
        let mut control = nix::cmsg_space!(TimeSpec, u32);
        for tap in &mut self.taps {
            while let Some((headers, time)) = tap.read(&mut control)? {
                let time = time.saturating_sub(self.origin).into();
                if let Some(packet) = sighting(&self.ways, &headers, time) {
                    // Each end holds the other to the scenario's packet size.
                    let room = (self.ways.setup.packet_size.0 as u32)
                        .saturating_sub(20 + u32::from(tcp_header(&headers)));
                    // A host that is a router too may see others' packets pass.
                    match ends(&headers).map(|it| *it.ip() == tap.address) {
                        [true, _] => packet.segments(room).for_each(|it| meter.departed(&it)),
                        [_, true] => self.waiting.extend(packet.segments(room)),
                        _ => {}
                    }
                }
                if time > now {
                    break;
                }
            }
        }
        for packet in self.waiting.extract_if(.., |packet| packet.time <= now) {
            meter.arrived(&packet);
        }
        Ok(())
    }

    /// Packets that came while a tap's buffer was full.
    pub fn missed(&self) -> u64 {
        self.taps.iter().map(|tap| u64::from(tap.overflowed)).sum()
    }
}

/// The source and the destination.
fn ends(headers: &[u8; HEADERS]) -> [SocketAddrV4; 2] {
    [0, 1].map(|end| {
        let address: [u8; 4] = std::array::from_fn(|at| headers[12 + 4 * end + at]);
        let port = std::array::from_fn(|at| headers[20 + 2 * end + at]);
        SocketAddrV4::new(address.into(), u16::from_be_bytes(port))
    })
}

/// The length of the TCP header, if it is TCP.
fn tcp_header(headers: &[u8; HEADERS]) -> u8 {
    headers[32] >> 4 << 2
}

/// Reads a packet that goes the way of its group's data.
fn sighting(ways: &Ways, headers: &[u8; HEADERS], time: Nanos) -> Option<Sighting> {
    let short = |at: usize| u16::from_be_bytes([headers[at], headers[at + 1]]);
    let long = |at: usize| u32::from(short(at)) << 16 | u32::from(short(at + 2));
    let is_later_fragment = short(6) & 0x1fff != 0;
    let flow = ways.flow(ends(headers)).filter(|_| !is_later_fragment)?;
    let after =
        |transport_header: u8| u32::from(short(2)).checked_sub(20 + u32::from(transport_header));
    let (sequence, content) = match headers[9] {
        TCP if headers[33] & Segment::SYN != 0 => (long(24), Content::Syn),
        TCP => (
            long(24),
            Content::Segment {
                payload: after(tcp_header(headers))?,
            },
        ),
        // Somewhere in its first bytes a datagram has a counter, or is encrypted.
        UDP => (
            (28..HEADERS)
                .step_by(4)
                .fold(0, |hash: u32, at| hash.wrapping_mul(31) ^ long(at)),
            Content::Datagram { payload: after(8)? },
        ),
        _ => return None,
    };
    Some(Sighting {
        time,
        flow,
        identifier: short(4),
        sequence,
        content,
    })
}
