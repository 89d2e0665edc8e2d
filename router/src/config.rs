//! What the user asks for: in a file, in flags, or live.
//!
//! A config holds only the keys that were given. Defaults are filled in each time a port is
//! resolved, so those that derive from the rate follow a live change of it.

mod document;

use std::net::SocketAddr;
use std::path::PathBuf;

use strum::{Display, EnumIter, EnumString};
use weir_core::units::Bytes;

pub use document::{Document, value_text};

use crate::socket;

/// One `[[port]]`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PortConfig {
    /// The interface's name.
    pub interface: String,
}

impl PortConfig {
    /// An unshaped port.
    pub fn new(interface: impl Into<String>) -> Self {
        Self {
            interface: interface.into(),
        }
    }
}

/// The most ports that one router can have.
pub const MAX_PORTS: usize = 64;

/// The MTU that stands in where the interface is not asked.
pub const ASSUMED_MTU: u32 = 1500;

/// A whole router.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// What is forwarded, and where to.
    pub mode: Mode,
    /// The control socket.
    pub socket: PathBuf,
    /// A group that may use the socket, by name or number.
    pub socket_group: Option<String>,
    /// Whether to start although netfilter has rules for forwarded traffic.
    pub bypass_firewall: bool,
    /// Where to serve Prometheus metrics.
    pub metrics: Option<SocketAddr>,
    /// How frames are moved.
    pub dataplane: Dataplane,
    /// From two to [`MAX_PORTS`].
    pub ports: Vec<PortConfig>,
}

/// The `[dataplane]` table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Dataplane {
    /// One worker on each. If empty, weir picks one.
    pub cpus: Vec<usize>,
    /// The frame pool's size, in place of the one that the ports call for.
    pub memory: Option<Bytes>,
    /// Whether the driver should write straight into the pool.
    pub zero_copy: ZeroCopy,
    /// How a worker waits.
    pub poll: Poll,
    /// Where the XDP program runs.
    pub xdp: XdpMode,
}

/// What is forwarded, and where to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    /// IP packets, by the kernel's routes.
    #[default]
    Router,
    /// Every frame, to the other of two ports.
    Bridge,
}

/// Whether the driver should write straight into the frame pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum ZeroCopy {
    /// If every port can.
    #[default]
    Auto,
    /// Or refuse to start.
    Require,
    /// Always copy.
    Off,
}

/// How a worker waits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum Poll {
    /// It sleeps when there is nothing to do.
    #[default]
    Adaptive,
    /// It spins.
    Busy,
}

/// Where the XDP program runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Display, EnumIter, EnumString)]
#[strum(serialize_all = "lowercase")]
pub enum XdpMode {
    /// In the driver.
    #[default]
    Native,
    /// In the kernel's stack, for drivers that have no XDP.
    Generic,
}

/// Has no ports yet.
impl Default for Config {
    fn default() -> Self {
        Self {
            mode: Mode::default(),
            socket: socket::DEFAULT_PATH.into(),
            socket_group: None,
            bypass_firewall: false,
            metrics: None,
            dataplane: Dataplane::default(),
            ports: Vec::new(),
        }
    }
}
