//! Where super-packets are carried whole.

use super::kernel;
use super::link::Interface;
use crate::config::{Config, Offload, XdpMode};

/// The first kernel whose generic XDP takes a packet in pieces.
const FIRST_KERNEL: (u32, u32) = (6, 9);

/// Whether the config, the kernel and all these ports allow it.
pub fn carries_whole<'a>(config: &Config, ports: impl IntoIterator<Item = &'a Interface>) -> bool {
    // A NIC's frames are cheapest under its own XDP, and several queues would be merged into one.
    // A qdisc would see super-packets but not the frames that AF_XDP sends, and so reorder them.
    let suits = |port: &Interface| port.is_veth() && port.rx_queues == 1 && !port.has_qdisc;
    let takes_detours = config.mode.forwarding().detours;
    config.dataplane.offload == Offload::Auto
        && kernel::version() >= FIRST_KERNEL
        && config.vlans().is_none()
        && (takes_detours || config.dataplane.xdp == XdpMode::Auto && ports.into_iter().all(suits))
}
