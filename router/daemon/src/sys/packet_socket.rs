//! Sends super-packets, which AF_XDP cannot: it has no way to give the kernel a segment size.

use std::io;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Socket, Type};
use weir_core::packet::{Run, Segment};

use super::abi::WORKER_MARK;
use super::socket_options;

/// The most packets in one system call, and the most pieces of them.
const PACKETS: usize = 64;
const PIECES: usize = 1024;
/// A packet's headers, and 64 KiB in the smallest buffers.
const PIECES_OF_A_PACKET: usize = 48;
/// So large that the device's own queue decides what is too much.
const SEND_BUFFER: usize = 64 << 20;

const PACKET_VNET_HDR: libc::c_int = 15;
/// The size of `struct virtio_net_hdr`, which says what is left for the kernel to do to a packet.
const OFFLOAD: usize = 10;
static NO_OFFLOAD: [u8; OFFLOAD] = [0; OFFLOAD];

/// What goes in front of a part of a super-packet.
#[derive(Clone, Copy)]
#[repr(C)]
struct Front {
    offload: [u8; OFFLOAD],
    headers: [u8; Run::LONGEST_HEADERS],
}

/// A socket that sends on one interface, and receives nothing.
pub struct PacketSocket {
    socket: Socket,
    messages: Vec<libc::mmsghdr>,
    pieces: Vec<libc::iovec>,
    fronts: Box<[Front; PACKETS]>,
    /// For each message, how many wire packets it stands for.
    segments: [u32; PACKETS],
}

// SAFETY: its pointers are followed only while a `Batch` borrows it and all that they point to.
unsafe impl Send for PacketSocket {}

impl PacketSocket {
    /// With `marked`, its packets are known to the tc programs as a worker's.
    pub fn open(interface: u32, marked: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        socket_options::set_for_packets(&socket, PACKET_VNET_HDR, &1_i32)?;
        // Without the privilege for it, the usual size has to do.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER);
        if marked {
            setsockopt(&socket, sockopt::Mark, &WORKER_MARK)?;
        }
        socket_options::bind_packets(&socket, interface, 0)?;
        let front = Front {
            offload: NO_OFFLOAD,
            headers: [0; Run::LONGEST_HEADERS],
        };
        Ok(Self {
            socket,
            messages: Vec::with_capacity(PACKETS),
            pieces: Vec::with_capacity(PIECES),
            fronts: Box::new([front; PACKETS]),
            segments: [0; PACKETS],
        })
    }

    pub fn batch(&mut self) -> Batch<'_> {
        self.messages.clear();
        self.pieces.clear();
        Batch {
            to: self,
            dropped: 0,
            bytes: PhantomData,
        }
    }
}

/// Packets that are sent together. Their bytes stay borrowed until [`Batch::finish`].
pub struct Batch<'a> {
    to: &'a mut PacketSocket,
    dropped: u64,
    bytes: PhantomData<&'a [u8]>,
}

impl<'a> Batch<'a> {
    /// Adds a frame that is ready for the wire.
    #[inline]
    pub fn push(&mut self, buffers: impl Iterator<Item = &'a [u8]>) {
        self.make_room();
        self.add(piece(&NO_OFFLOAD), buffers, 1);
    }

    /// Adds some `segments` of a super-packet as one packet, from its `headers` and their `data`.
    pub fn push_segments(
        &mut self,
        run: &Run,
        segments: Range<u32>,
        headers: &[u8],
        data: impl Iterator<Item = &'a [u8]>,
    ) {
        self.make_room();
        let count = segments.len() as u32;
        let front = &mut self.to.fronts[self.to.messages.len()];
        let headers = run.headers(headers, segments, &mut front.headers);
        front.offload = offload(run, headers, count);
        let front = libc::iovec {
            iov_len: OFFLOAD + headers.len(),
            iov_base: std::ptr::from_mut(front).cast(),
        };
        self.add(front, data, count);
    }

    /// Sends what is left, and returns how many wire packets of the whole batch were refused.
    pub fn finish(mut self) -> u64 {
        self.send();
        self.dropped
    }

    #[inline]
    fn make_room(&mut self) {
        if self.to.messages.len() == PACKETS || self.to.pieces.len() + PIECES_OF_A_PACKET > PIECES {
            self.send();
        }
    }

    #[inline]
    fn add(&mut self, front: libc::iovec, rest: impl Iterator<Item = &'a [u8]>, segments: u32) {
        let to = &mut *self.to;
        let first = to.pieces.len();
        to.pieces.push(front);
        (to.pieces).extend(rest.take(PIECES_OF_A_PACKET - 1).map(piece));
        // SAFETY: zeros make a valid message. The pieces never outgrow their vector, so stay put.
        let message = unsafe {
            let mut message: libc::mmsghdr = std::mem::zeroed();
            message.msg_hdr.msg_iov = to.pieces.as_mut_ptr().add(first);
            message.msg_hdr.msg_iovlen = (to.pieces.len() - first) as _;
            message
        };
        to.segments[to.messages.len()] = segments;
        to.messages.push(message);
    }

    fn send(&mut self) {
        let to = &mut *self.to;
        let mut next = 0;
        while let rest @ [_, ..] = &mut to.messages[next..] {
            let (socket, count) = (to.socket.as_raw_fd(), rest.len() as u32);
            // SAFETY: each piece is of the socket's own fronts, or of bytes that the batch borrows.
            let sent = unsafe {
                libc::sendmmsg(socket, rest.as_mut_ptr(), count, libc::MSG_DONTWAIT as _)
            };
            // The call ends at the first packet that is refused.
            next += sent.max(0) as usize;
            if next < to.messages.len() {
                self.dropped += u64::from(to.segments[next]);
                next += 1;
            }
        }
        to.messages.clear();
        to.pieces.clear();
    }
}

fn piece(bytes: &[u8]) -> libc::iovec {
    libc::iovec {
        iov_base: bytes.as_ptr().cast_mut().cast(),
        iov_len: bytes.len(),
    }
}

/// Leaves the checksum to the kernel, and the cutting too if there are several segments.
fn offload(run: &Run, headers: &[u8], segments: u32) -> [u8; OFFLOAD] {
    const NEEDS_CHECKSUM: u8 = 1;
    const TCP_IPV4: u8 = 1;
    const TCP_IPV6: u8 = 4;
    const HAS_CWR: u8 = 0x80;
    const CHECKSUM_FIELD: usize = 16;
    let tcp = run.tcp_header();
    let family = if run.is_ipv6() { TCP_IPV6 } else { TCP_IPV4 };
    let has_cwr = headers[tcp.start + 13] & Segment::CWR != 0;
    let (kind, segment_size) = match segments {
        1 => (0, 0),
        _ if has_cwr => (family | HAS_CWR, run.segment_size()),
        _ => (family, run.segment_size()),
    };
    let words = [tcp.end, segment_size, tcp.start, CHECKSUM_FIELD];
    let [[a, b], [c, d], [e, f], [g, h]] = words.map(|word| (word as u16).to_ne_bytes());
    [NEEDS_CHECKSUM, kind, a, b, c, d, e, f, g, h]
}
