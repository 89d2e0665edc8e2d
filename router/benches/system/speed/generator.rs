//! Sends UDP frames through an AF_XDP socket, flat out or at a set pace.

use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use etherparse::PacketBuilder;
use nix::sys::socket::{setsockopt, sockopt::SndBufForce};
use weir_router::dataplane::prepare_thread;
use weir_router::host;
use weir_router::lab::topology::{Dumbbell, Host};
use weir_router::sys::umem::{FreeFrames, Umem};
use weir_router::sys::xsk::{self, BindMode, Transmitter};

use super::path::GENERATOR_CPU;

const BUFFERS: usize = 2048;
const BURST: usize = 64;
const HEADERS: usize = 42;
/// However the benchmark fails, the load ends.
const LONGEST: Duration = Duration::from_secs(60);

/// What to send.
#[derive(Clone, Copy)]
pub struct Load<'a> {
    /// Frame lengths without the CRC, used in turn.
    pub sizes: &'a [usize],
    pub flows: usize,
    /// Frames a second; None for as many as it can.
    pub pace: Option<f64>,
}

pub struct Generator {
    umem: Umem,
    free: FreeFrames,
    transmitter: Transmitter,
    macs: [[u8; 6]; 2],
    source: Ipv4Addr,
    destinations: Vec<Ipv4Addr>,
}

impl Generator {
    /// From the dumbbell's sender to its receiver.
    pub fn new(dumbbell: &Dumbbell) -> Result<Self> {
        let mac =
            |name| Ok::<_, anyhow::Error>(host::interface(name)?.context("no interface")?.mac);
        let to = dumbbell.router.enter(|| mac("lan0"))??;
        dumbbell.sender.enter(|| {
            let (umem, frames) = Umem::new(BUFFERS)?;
            let mut free = FreeFrames::new(BUFFERS);
            frames.into_iter().for_each(|frame| free.push(frame, &umem));
            let mode = BindMode {
                zero_copy: false,
                jumbo: false,
            };
            let transmitter = xsk::bind(&umem, Host::INTERFACE, 0, mode)?.1;
            // Large frames would fill the default before the veth's ring, and so hold it back.
            setsockopt(&transmitter, SndBufForce, &(BUFFERS * 4096))?;
            Ok(Self {
                transmitter,
                umem,
                free,
                macs: [mac(Host::INTERFACE)?, to],
                source: dumbbell.sender.ipv4,
                destinations: vec![dumbbell.receiver.ipv4],
            })
        })?
    }

    /// Has it send a load's flows to each of these in turn.
    pub fn towards(self, destinations: Vec<Ipv4Addr>) -> Self {
        Self {
            destinations,
            ..self
        }
    }

    /// Sends while `observe` runs. That is given the count of frames offered so far.
    pub fn during<T>(
        &mut self,
        load: Load,
        observe: impl FnOnce(&AtomicU64) -> Result<T>,
    ) -> Result<T> {
        let (offered, stop) = (AtomicU64::new(0), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let sending = scope.spawn(|| self.send(load, &offered, &stop));
            let observed = observe(&offered);
            stop.store(true, Relaxed);
            sending.join().ok().context("the generator panicked")??;
            observed
        })
    }

    fn send(&mut self, load: Load, offered: &AtomicU64, stop: &AtomicBool) -> Result<()> {
        prepare_thread(GENERATOR_CPU)?;
        let headers = (0..load.flows * load.sizes.len() * self.destinations.len())
            .map(|turn| self.headers(load.sizes[turn % load.sizes.len()], turn / load.sizes.len()));
        let headers = headers.collect::<Result<Vec<_>>>()?;
        let mut headers = headers.iter().cycle();
        let (start, mut sent) = (Instant::now(), 0);
        while !stop.load(Relaxed) && start.elapsed() < LONGEST {
            let mut burst = BURST.min(self.transmitter.room());
            if let Some(pace) = load.pace {
                let due = (start.elapsed().as_secs_f64() * pace) as u64;
                // After a stall it does not catch up, which would be a burst far above the pace.
                sent = due.saturating_sub(BURST as u64).max(sent);
                burst = burst.min((due - sent) as usize);
                // A load of many hosts leaves this core to the router's other threads.
                if due == sent && self.destinations.len() > 1 {
                    std::thread::sleep(Duration::from_micros(100));
                }
            }
            let frames = std::iter::from_fn(|| self.free.pop());
            let mut staged = 0;
            for (mut frame, (length, headers)) in frames.take(burst).zip(&mut headers) {
                self.umem.resize(&mut frame, *length);
                self.umem.bytes_mut(&mut frame)[..HEADERS].copy_from_slice(headers);
                self.transmitter.stage(frame, &self.umem);
                staged += 1;
            }
            self.transmitter.flush(&mut self.free);
            sent += staged;
            offered.fetch_add(staged, Relaxed);
        }
        Ok(())
    }

    /// The headers of a frame whose payload is zeros, as the buffers are.
    fn headers(&self, length: usize, flow: usize) -> Result<(usize, [u8; HEADERS])> {
        let (mut frame, hosts) = (Vec::new(), self.destinations.len());
        PacketBuilder::ethernet2(self.macs[0], self.macs[1])
            .ipv4(
                self.source.octets(),
                self.destinations[flow % hosts].octets(),
                64,
            )
            .udp(1024 + (flow / hosts) as u16, 9)
            .write(&mut frame, &vec![0; length - HEADERS])?;
        Ok((length, frame[..HEADERS].try_into()?))
    }
}
