//! Everything that weir asks of the machine or changes in it.
//!
//! What belongs to a network namespace is read through netlink, because a process that entered one
//! with `setns` still sees the `/sys` of the namespace it came from.

pub(crate) mod claim;
pub(crate) mod conntrack;
pub mod cpus;
mod driver;
mod ethtool;
mod finding;
mod firewall;
pub(crate) mod icmp;
mod kernel;
mod link;
pub(crate) mod napi;
mod neighbours;
mod netlink;
mod offload;
mod preflight;
mod prepare;
mod privileges;
pub(crate) mod qdisc;
pub(crate) mod veth;
mod watcher;
pub(crate) mod xdp;

pub use driver::{Driver, XdpSupport, driver};
pub(crate) use ethtool::transmit_queues;
pub use finding::{Finding, Severity};
pub(crate) use firewall::may_translate;
#[doc(hidden)]
pub use link::outermost_interfaces;
pub use link::{Interface, interface, local_addresses, present_mtu};
pub(crate) use link::{follow, missed_frames, undelivered_frames};
pub(crate) use offload::carries_whole;
pub use preflight::{admit, preflight, survey};
pub(crate) use preflight::{bypass, linux_bridge, unfit_for_host_mode};
pub use prepare::{Prepared, prepare};
pub use privileges::{drop_privileges, locked_memory};
pub use watcher::Watcher;
pub(crate) use watcher::route_changes;
pub(crate) use xdp::expected_copy_mode;
pub use xdp::{NO_NATIVE_XDP_REMEDY, jumbo_on_an_old_kernel};
