//! Proves, with a packet of weir's own, that this kernel carries super-packets as weir expects.
//!
//! Their way leans on how generic XDP copies a packet, which has differed between kernels. So one
//! is sent round a pair of devices that nothing else uses: once to a socket, and once with no socket,
//! as when it is left to the kernel.
//!
//! ```text
//! inner: tc ─▶ outer: generic XDP ─┬─▶ AF_XDP, whole
//!                                  └─▶ tc ─▶ outer ═ inner, in segments
//! ```

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use aya::programs::XdpMode;
use weir_core::packet::Run;
use weir_core::units::Bytes;

use crate::host::Interface;
use crate::host::veth::{self, Pair};
use crate::sys::abi::{self, Hook};
use crate::sys::packet_socket::PacketSocket;
use crate::sys::program::{Program, TcFunction, XdpFunction};
use crate::sys::sabotage::{self, Sabotage};
use crate::sys::socket_options;
use crate::sys::umem::{FreeFrames, Umem};
use crate::sys::xsk::{self, BindMode};

/// Together more than a page, which is when the kernel makes its copy in pieces.
const SEGMENTS: u32 = 6;
const SEGMENT_SIZE: usize = 1000;
const HEADERS: usize = 14 + 20 + 20;
const BUFFERS: usize = 64;
/// What it locks.
pub const MEMORY: Bytes = Bytes(2048 * BUFFERS as u64);
/// The packet mostly comes before the call that sends it has returned.
const PATIENCE: Duration = Duration::from_secs(2);

/// Fails with what went wrong. It overwrites the program's ports and detours.
pub fn rehearse(program: &mut Program) -> Result<()> {
    let pair = Pair::reserve("a test at its start")?;
    let [outer, inner] = pair.ensure(veth::mtu_for(&Interface::default()))?;
    let _programs = (
        program.hook(TcFunction::Leaving, &inner.name)?,
        (!sabotage::is_asked(Sabotage::NoWayBack))
            .then(|| program.hook(TcFunction::Spilling, &outer.name))
            .transpose()?,
        program.attach_function(XdpFunction::Bridge, outer.index, XdpMode::Skb)?,
    );
    let detour = abi::Detour {
        lane: 0,
        to: outer.index,
        arrives: 0,
        has_ethernet: 1,
        whole: 1,
    };
    program.set_detours(&[([inner.index, Hook::Leaving as u32], detour)])?;
    let with_queues = |queues| abi::Port {
        interface: outer.index,
        queues,
        takes_whole: 1,
        ..abi::Port::default()
    };
    program.set_ports(&[with_queues(0)])?;
    let packet = Specimen::new()?;
    comes_back_in_segments(&packet, &inner)?;
    program.set_ports(&[with_queues(1)])?;
    reaches_a_socket_whole(&packet, program, [&outer, &inner])
}

fn comes_back_in_segments(packet: &Specimen, inner: &Interface) -> Result<()> {
    let mut tap = socket_options::receive_ipv4(inner.index)?;
    tap.set_read_timeout(Some(PATIENCE))?;
    packet.send(inner)?;
    let mut frame = [0; 2 * SEGMENT_SIZE];
    for index in 0..SEGMENTS {
        let length = tap.read(&mut frame);
        let length = length.context("what generic XDP left to the kernel was lost")?;
        ensure!(
            packet.is_carried_by(&frame[..length], index..index + 1, 0),
            "what generic XDP left to the kernel was damaged"
        );
    }
    Ok(())
}

fn reaches_a_socket_whole(
    packet: &Specimen,
    program: &mut Program,
    [outer, inner]: [&Interface; 2],
) -> Result<()> {
    let (umem, frames) = Umem::new(BUFFERS)?;
    let mode = BindMode {
        zero_copy: false,
        jumbo: true,
    };
    let (mut receiver, _) = xsk::bind(&umem, &outer.name, 0, mode)?;
    let mut free = FreeFrames::new(BUFFERS);
    frames.into_iter().for_each(|frame| free.push(frame, &umem));
    receiver.refill(&mut free);
    program.set_socket(0, &receiver)?;
    packet.send(inner)?;
    let (mut bytes, deadline) = (Vec::new(), Instant::now() + PATIENCE);
    loop {
        receiver.fetch(&umem);
        if receiver.drain(&umem, |frame| bytes.extend(umem.buffers(&frame).flatten())) > 0 {
            break;
        }
        if Instant::now() > deadline {
            bail!("a super-packet did not reach its socket");
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    ensure!(
        packet.is_carried_by(&bytes, 0..SEGMENTS, SEGMENT_SIZE as u16),
        "a super-packet reached its socket damaged"
    );
    Ok(())
}

/// A super-packet between addresses that are kept for examples, and for no device's MAC address.
struct Specimen {
    bytes: Vec<u8>,
    run: Run,
}

impl Specimen {
    fn new() -> Result<Self> {
        let data = SEGMENTS as usize * SEGMENT_SIZE;
        let [high, low] = ((40 + data) as u16).to_be_bytes();
        let ethernet = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x08, 0];
        let ip = [0x45, 0, high, low, 0, 0, 0x40, 0, 1, 6, 0, 0];
        let addresses = [192, 0, 2, 1, 192, 0, 2, 2];
        let tcp = [0, 9, 0, 9, 0, 0, 0, 1, 0, 0, 0, 1, 0x50, 0x10, 1, 0];
        let mut bytes = [&ethernet[..], &ip, &addresses, &tcp, &[0; 4]].concat();
        bytes.extend((0..data).map(|at| (at % 251) as u8));
        let run = Run::parse(&bytes, bytes.len(), SEGMENT_SIZE).context("it is no super-packet")?;
        Ok(Self { bytes, run })
    }

    fn send(&self, on: &Interface) -> Result<()> {
        let mut socket = PacketSocket::open(on.index, false)?;
        let mut batch = socket.batch();
        let data = std::iter::once(&self.bytes[HEADERS..]);
        batch.push_segments(&self.run, 0..SEGMENTS, &self.bytes, data);
        ensure!(batch.finish() == 0, "a super-packet could not be sent");
        Ok(())
    }

    /// Whether `frame` has this packet's Ethernet header, that urgent pointer, and those segments.
    fn is_carried_by(&self, frame: &[u8], segments: std::ops::Range<u32>, urgent: u16) -> bool {
        frame.starts_with(&self.bytes[..14])
            && frame.get(HEADERS - 2..HEADERS) == Some(&urgent.to_be_bytes())
            && frame[HEADERS..] == self.bytes[self.run.data(segments)]
    }
}
