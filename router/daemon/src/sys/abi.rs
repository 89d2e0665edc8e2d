//! What the XDP program and the router agree on. The `ebpf` crate compiles this file too.

/// The most ports that one router has.
pub const MAX_PORTS: u32 = 64;
/// The most receive queues on all ports together.
pub const MAX_SOCKETS: u32 = 4096;
/// The most IPv4 and IPv6 addresses of the router itself that the program knows.
pub const MAX_ADDRESSES: u32 = 16384;

/// Where in a TCP header the urgent pointer lies, which carries a super-packet's segment size.
pub const URGENT_POINTER: usize = 18;
/// A super-packet with less data in each segment is left to the kernel to cut up.
pub const SMALLEST_SEGMENT: u32 = 64;
/// The firewall mark of what a worker sends on an internal device.
pub const WORKER_MARK: u32 = 0x7e1a_7e1a;

/// How long frames wait for a worker, before others go past them. A worker sleeps for less.
pub(crate) const PATIENCE_NS: u64 = 400_000_000;
/// In a note of waiting frames, in place of their time: others have gone past.
pub(crate) const OVERDUE: u64 = u64::MAX;
/// The bytes of such a note.
pub(crate) const NOTE_SIZE: usize = 64;
/// A lane with more receive queues than this has some share a note.
const NOTES_OF_A_LANE: u32 = 16;
/// The size of the map of notes.
pub(crate) const NOTE_SLOTS: u32 = MAX_PORTS * NOTES_OF_A_LANE;

/// The place of a receive queue's note in that map.
pub(crate) const fn note_slot(lane: u32, queue: u32) -> u32 {
    lane * NOTES_OF_A_LANE + queue % NOTES_OF_A_LANE
}

/// The most entries in the table of ports: a port and the two ends of its internal pair.
const MOST_ENTRIES: u32 = 3 * MAX_PORTS;
/// The size of that table.
pub const PORT_SLOTS: u32 = 4 * MAX_PORTS;

/// The slots of that table where an interface's port may be. It takes the first that is free, so a
/// search ends at a free slot.
pub fn port_slots(interface: u32) -> impl Iterator<Item = u32> {
    (0..MOST_ENTRIES).map(move |step| interface.wrapping_add(step) % PORT_SLOTS)
}

/// A port, as the XDP program knows it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Port {
    /// The interface's index; 0 in a free slot.
    pub interface: u32,
    /// The port's place in the config.
    pub index: u32,
    /// The slot of queue 0 in the socket map; the other queues follow.
    pub first_socket: u32,
    /// How many receive queues have a socket.
    pub queues: u32,
    /// The longest frame that the port's MTU allows.
    pub max_frame: u32,
    /// Not 0 if the driver writes straight into the pool, and so may cut frames to its buffers.
    pub zero_copy: u32,
    /// Not 0 if frames must be dropped before the driver runs out of buffers. See `gate.rs`.
    pub gated: u32,
    /// The index of the port's own interface, where `interface` is an internal device of it.
    pub arrives_by: u32,
    /// The outer end of the pair to which the tc program sends the port's packets, or else 0.
    pub outer: u32,
    /// Not 0 on such an outer end, where packets may be super-packets.
    pub takes_whole: u32,
    /// The port's own address, padded with zeros.
    pub mac: [u8; 8],
}

/// Where a tc program of host mode runs.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum Hook {
    /// On a port, for what leaves by it.
    Leaving,
    /// On a port, for what arrives.
    Arriving,
    /// On the outer end of an internal veth pair, for what a worker has sent.
    Returning,
}

/// Where one such program sends its packets.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Detour {
    /// The number of the port's direction, among all the router's queues.
    pub lane: u32,
    /// The index of the pair's outer end, or on the way back of the port. 0 while no socket waits.
    pub to: u32,
    /// Not 0 for the arriving direction.
    pub arrives: u32,
    /// Not 0 if the port's packets start with an Ethernet header.
    pub has_ethernet: u32,
    /// Not 0 if super-packets are carried whole.
    pub whole: u32,
}

/// What the kernel knows of a packet. In host mode it stands in for the frame's Ethernet addresses
/// on the way through a worker, unless there is nothing to say.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Label {
    /// The firewall's.
    pub mark: u32,
    /// Stands for what is [`Covered`].
    pub ticket: u32,
    /// A hash of the flow inside this machine's own WireGuard tunnel, or else 0.
    pub inner_flow: u32,
}

/// The twelve bytes under a label, and the packet's priority.
pub(crate) type Covered = [u32; 4];

impl Label {
    /// In the ticket. It makes the source a group address, which no real frame has.
    const SIGN: u32 = u32::from_ne_bytes([0, 0, 1, 0]);

    #[allow(dead_code, reason = "only the tc programs make labels")]
    pub const fn new(mark: u32, hash: u32, inner_flow: u32) -> Self {
        Self {
            mark,
            ticket: hash | Self::SIGN,
            inner_flow,
        }
    }

    /// From a frame's first twelve bytes.
    #[inline(always)]
    pub fn from_words([mark, ticket, inner_flow]: [u32; 3]) -> Option<Self> {
        (ticket & Self::SIGN != 0).then_some(Self {
            mark,
            ticket,
            inner_flow,
        })
    }
}

/// The most entries in one lane's sieve.
pub(crate) const MOST_HOLES: u32 = 1024;

/// What an entry of a sieve stands for. A packet is taken for its address alone, or for its service
/// and its server together.
#[derive(Clone, Copy)]
pub(crate) enum Mesh {
    Address,
    Server,
    Service,
}

/// A word that says what follows, and then an address or a [`service`] in the network's byte order.
pub(crate) type SieveKey = [u32; 5];

/// `end` is 0 for the source, and 1 for the destination.
#[inline(always)]
pub(crate) const fn sieve_key(
    lane: u32,
    end: u8,
    mesh: Mesh,
    is_ipv6: bool,
    [a, b, c, d]: [u32; 4],
) -> SieveKey {
    [
        u32::from_ne_bytes([lane as u8, end, mesh as u8, is_ipv6 as u8]),
        a,
        b,
        c,
        d,
    ]
}

pub(crate) const fn service(protocol: u8, port: u16) -> u32 {
    (protocol as u32) << 16 | port as u32
}

macro_rules! exceptions {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a frame did not go to a socket. All but the last two are passed to the kernel.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u32)]
        pub enum Exception {
            $($(#[$doc])* $variant,)*
        }

        impl Exception {
            /// Every exception, with its name in `weir stats`.
            pub const ALL: &[(Self, &str)] = &[$((Self::$variant, $name),)*];
        }
    };
}

exceptions! {
    /// ARP, a tagged frame, or anything else that is not IP.
    NotIp = "not_ip",
    /// Broadcast, multicast, or for another MAC address.
    NotUnicast = "not_unicast",
    /// For the router itself.
    Local = "local",
    /// A wrong version, length, header checksum or option.
    BadHeader = "bad_header",
    /// An address that is never forwarded.
    Martian = "martian",
    /// The source is one of the router's own addresses.
    LocalSource = "local_source",
    /// The TTL or hop limit is used up.
    Expired = "ttl_expired",
    /// No route, or one that rejects.
    NoRoute = "no_route",
    /// Forwarding is switched off on the port.
    ForwardingOff = "forwarding_off",
    /// Larger than the next link's MTU, and not to be fragmented.
    TooBig = "too_big",
    /// Larger than the receiving port's own MTU: several packets merged by an offload.
    Merged = "merged",
    /// The next hop's MAC address is not known yet.
    NoNeighbour = "no_neighbour",
    /// A source route, or more priority tags than are stripped.
    Unusual = "unusual_header",
    /// The route leads to an interface that is not a port, or into a tunnel.
    OtherInterface = "other_interface",
    /// The receive queue has no socket, as during a rebuild, or no worker that takes its frames.
    NoSocket = "no_socket",
    /// The first piece of a frame that a zero-copy driver split.
    CutUp = "cut_up",
    /// In host mode: a frame by which the link keeps itself up, such as ARP.
    LinkControl = "link_control",
    /// In host mode: what IPsec has decrypted, and was queued while it was encrypted.
    Decrypted = "decrypted",
    /// Dropped: the worker is behind, and the driver must keep its last buffers.
    Overrun = "receive_overrun",
    /// Dropped: too many exceptions that the kernel would forward past the queue.
    OverAllowance = "over_allowance",
}

/// The size of the maps that hold one value for each port and exception.
pub const EXCEPTION_SLOTS: u32 = MAX_PORTS * Exception::ALL.len() as u32;

impl Exception {
    /// This exception's place in those maps.
    pub const fn slot(self, port: u32) -> u32 {
        port * Self::ALL.len() as u32 + self as u32
    }
}

/// The routing decision, on its way to a worker in place of the frame's EtherType.
///
/// Some kernels refuse XDP metadata, and ports may share a MAC address, so neither can carry it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Routed {
    /// The egress port's index.
    pub port: u8,
    /// Whether the EtherType was IPv6's, and not IPv4's.
    pub ipv6: bool,
    /// Whether the packet must be fragmented. The IPv4 checksum field then holds the MTU.
    pub fragment: bool,
}

impl Routed {
    /// The two bytes that stand in the frame.
    pub const fn to_bytes(self) -> [u8; 2] {
        [self.port, self.ipv6 as u8 | (self.fragment as u8) << 1]
    }

    /// The reverse of [`Routed::to_bytes`].
    pub const fn from_bytes([port, flags]: [u8; 2]) -> Self {
        Self {
            port,
            ipv6: flags & 1 != 0,
            fragment: flags & 2 != 0,
        }
    }

    /// The EtherType to put back.
    pub const fn ether_type(self) -> [u8; 2] {
        if self.ipv6 {
            [0x86, 0xdd]
        } else {
            [0x08, 0x00]
        }
    }
}

/// How many ports of a loopback may lead across a link.
pub(crate) const MAX_RELAYED: u32 = 64;

/// In the network's order. IPv4 uses the first word.
pub(crate) type Address = [u32; 4];

/// The addresses of one IP version by which a command's loopback reaches across its link.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Loopback {
    pub own: Address,
    pub caller: Address,
    /// What stands for `own` on the link, as a client and as a server.
    pub client: Address,
    pub server: Address,
    /// The index of the link's interface.
    pub link: u32,
    /// For the destination, and again for the source.
    pub mac: [u8; 12],
}

/// Which port of a packet is looked up.
#[derive(Clone, Copy)]
pub(crate) enum Relayed {
    /// The one that the command sends to.
    Outward,
    /// The one that the caller's relay answers from.
    Inward,
    /// The one that the command serves on.
    Exposed,
}
