//! The forwarding modes. All that differs between them is a field here, and the rest of the router
//! reads those fields without asking which mode it is in.

use std::ops::RangeInclusive;

use strum::{Display, EnumIter, EnumString};

use crate::sys::abi;
use crate::sys::program::XdpFunction;

/// What is forwarded, and where to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    /// IP packets, by the kernel's routes.
    #[default]
    Router,
    /// Every frame, to the other of two ports.
    Bridge,
    /// Nothing: the kernel forwards, and weir shapes what leaves and arrives by each port.
    Host,
}

/// How a worker finds the queue for a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextQueue {
    /// The XDP program has written it into the frame.
    Routed,
    /// The other of two.
    Opposite,
    /// The one of the device that it came from.
    Same,
}

/// What a mode does.
pub(crate) struct Forwarding {
    pub program: XdpFunction,
    pub next_queue: NextQueue,
    /// How many ports it takes, and the reason in words.
    pub ports: (RangeInclusive<usize>, &'static str),
    /// weir forwards by the kernel's routes and neighbours, in the kernel's place. So it must follow
    /// those, and it skips the firewall.
    pub routes: bool,
    /// The ports hand over every frame, whoever it is for. Nothing joins them while weir is away.
    pub takes_every_frame: bool,
    /// Packets come from tc hooks, through internal devices, and go back to the kernel. So a port
    /// can be any interface or none yet, and what arrives by it has a queue too.
    pub detours: bool,
}

const MAX_QUEUES: usize = abi::MAX_PORTS as usize;

const ROUTER: Forwarding = Forwarding {
    program: XdpFunction::Router,
    next_queue: NextQueue::Routed,
    ports: (
        1..=MAX_QUEUES,
        "expected from 1 to 64 ports, one for each interface that traffic enters or leaves by",
    ),
    routes: true,
    takes_every_frame: false,
    detours: false,
};

const BRIDGE: Forwarding = Forwarding {
    program: XdpFunction::Bridge,
    next_queue: NextQueue::Opposite,
    ports: (
        2..=2,
        "unless it joins two `vlans` of one port, a bridge has exactly two ports",
    ),
    routes: false,
    takes_every_frame: true,
    detours: false,
};

const HOST: Forwarding = Forwarding {
    program: XdpFunction::Bridge,
    next_queue: NextQueue::Same,
    ports: (
        1..=MAX_QUEUES / 2,
        "host mode has two queues for each interface to shape; expected from 1 to 32 ports",
    ),
    routes: false,
    takes_every_frame: false,
    detours: true,
};

impl Mode {
    pub(crate) const fn forwarding(self) -> &'static Forwarding {
        match self {
            Self::Router => &ROUTER,
            Self::Bridge => &BRIDGE,
            Self::Host => &HOST,
        }
    }
}
