//! Makes the UMEM and binds a socket to every receive queue of every port.

use anyhow::Context;

use super::pool::{self, PoolSize};
use crate::host::{self, Interface};
use crate::sys::packet_socket::PacketSocket;
use crate::sys::sabotage::{self, Sabotage};
use crate::sys::umem::{CopyMode, Frame, Umem};
use crate::sys::xsk::{self, BindMode, Receiver, Transmitter};

/// One UMEM and all that is bound to it.
pub struct Sockets {
    pub umem: Umem,
    pub frames: Vec<Frame>,
    /// For each port, nothing if it has no interface.
    pub ports: Vec<Option<PortSockets>>,
}

pub struct PortSockets {
    /// By queue.
    pub receivers: Vec<Receiver>,
    /// That of queue 0. A worker sends all its frames through one queue, which keeps them in order.
    pub transmitter: Transmitter,
    /// Those of the next queues, for further workers.
    pub(crate) more_transmitters: Vec<Transmitter>,
    pub(crate) whole: Option<WholeSockets>,
}

/// What a port has besides, if it carries super-packets whole.
pub(crate) struct WholeSockets {
    pub receiver: Receiver,
    pub socket: PacketSocket,
    /// Whether single frames leave by `socket` too.
    pub sends_all: bool,
}

/// The devices that a port's sockets are bound to.
#[derive(Clone, Copy)]
pub(crate) struct Devices<'a> {
    /// The port, or in host mode the inner end of its pair.
    pub own: &'a Interface,
    /// The outer and the inner end of its pair, if it carries super-packets whole.
    pub pair: Option<[&'a Interface; 2]>,
}

/// Marks an error as the fault of one port, which the others can do without.
#[derive(Debug, thiserror::Error)]
#[error("cannot use {interface}")]
pub struct PortFault {
    pub port: usize,
    interface: String,
}

impl PortFault {
    pub fn new(port: usize, interface: &Interface) -> Self {
        let interface = interface.name.clone();
        Self { port, interface }
    }
}

impl Sockets {
    /// Binds in the mode that `pool` is sized for. The kernel allows one mode for a whole UMEM.
    pub fn open(interfaces: &[Option<&Interface>], pool: PoolSize) -> anyhow::Result<Self> {
        let devices = |own: &Option<_>| own.map(|own| Devices { own, pair: None });
        Self::open_on(&Vec::from_iter(interfaces.iter().map(devices)), pool)
    }

    pub(crate) fn open_on(devices: &[Option<Devices>], pool: PoolSize) -> anyhow::Result<Self> {
        let chain = |interface: &Interface| pool.mode.buffers_per_frame(interface.mtu);
        let mode = BindMode {
            zero_copy: pool.mode == CopyMode::ZeroCopy,
            jumbo: (devices.iter().flatten())
                .any(|port| chain(port.own) > 1 || port.pair.is_some()),
        };
        let size = match sabotage::is_asked(Sabotage::SmallBuffers) {
            true => CopyMode::Copy.buffer_size(),
            false => pool.mode.buffer_size(),
        };
        let (umem, frames) = Umem::with_buffers(pool.buffers(), size)
            .context("cannot make the frame pool; lower dataplane.memory, or run `weir doctor`")?;
        let mut ports = Vec::new();
        for (port, devices) in devices.iter().enumerate() {
            let bind = |Devices { own, pair }| {
                PortSockets::bind(&umem, own, mode, (chain(own), pool.thrift))
                    .and_then(|sockets| match pair {
                        Some(pair) => sockets.with_pair(&umem, own, pair, mode),
                        None => Ok(sockets),
                    })
                    .context(PortFault::new(port, own))
            };
            ports.push(devices.map(bind).transpose()?);
        }
        Ok(Self {
            umem,
            frames,
            ports,
        })
    }
}

impl PortSockets {
    /// `chain` is the most buffers that one of the port's frames takes.
    fn bind(
        umem: &Umem,
        interface: &Interface,
        mode: BindMode,
        (chain, thrift): (usize, usize),
    ) -> anyhow::Result<Self> {
        let hint = if mode.jumbo {
            " for jumbo frames, which need Linux 6.6"
        } else {
            ""
        };
        let bind = |queue| {
            xsk::bind(umem, &interface.name, queue, mode)
                .with_context(|| format!("binding a socket to queue {queue}{hint}"))
        };
        let (first, mut transmitter) = bind(0)?;
        transmitter.expect_chains(chain);
        let (mut receivers, mut more_transmitters) = (vec![first], Vec::new());
        let sending = host::transmit_queues(interface.index).unwrap_or(1);
        for queue in 1..interface.rx_queues {
            let (receiver, mut transmitter) = bind(queue)?;
            transmitter.expect_chains(chain);
            receivers.push(receiver);
            more_transmitters.extend((queue < sending).then_some(transmitter));
        }
        for receiver in &mut receivers {
            receiver.limit(pool::for_receive_queue(interface.rx_queues, thrift));
        }
        Ok(Self {
            receivers,
            transmitter,
            more_transmitters,
            whole: None,
        })
    }

    /// Receives on both ends of a pair, and sends super-packets too.
    fn with_pair(
        mut self,
        umem: &Umem,
        own: &Interface,
        [outer, inner]: [&Interface; 2],
        mode: BindMode,
    ) -> anyhow::Result<Self> {
        let receiver = |end: &Interface| {
            let bound = xsk::bind(umem, &end.name, 0, mode).map(|(receiver, _)| receiver);
            bound.with_context(|| format!("binding a socket to {}", end.name))
        };
        // What was sent on the inner end would meet the outer end's XDP program, and come round again.
        let sends_all = own.index == inner.index;
        if !sends_all {
            self.receivers = vec![receiver(inner)?];
        }
        let socket = PacketSocket::open(if sends_all { outer } else { own }.index, sends_all);
        self.whole = Some(WholeSockets {
            receiver: receiver(outer)?,
            socket: socket.context("opening a packet socket")?,
            sends_all,
        });
        Ok(self)
    }
}
