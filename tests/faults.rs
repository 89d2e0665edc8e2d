//! Real networks and real faults: weir must not lose traffic, leak frames or open a hole.

mod changes;
mod exceptions;
mod failure;
mod fresh;
mod overload;
mod routing;
pub mod stalls;
mod startup;

use std::net::IpAddr;

use weir_router::lab::topology::Namespace;

use crate::support::{self, Ping, Rig};

/// The dumbbell's ports, with `wan0` shaped. Its single queue keeps the order of all packets.
pub fn shaped() -> String {
    support::ports("", "rate = '10mbit'\naqm.kind = 'dbetared'")
}

pub fn answers(from: &Namespace, address: impl Into<IpAddr>, options: &str) -> bool {
    let ping = Ping::run(from, address, &format!("-c 1 -W 0.5 {options}"));
    !ping.replies.is_empty()
}

/// Waits until a ping from the sender is answered, and has gone through weir in both directions.
#[track_caller]
pub fn wait_for_forwarding(rig: &Rig, address: impl Into<IpAddr>, options: &str) {
    let address = address.into();
    let sent = || {
        let stats = rig.stats();
        ["lan0", "wan0"].map(|port| stats.port(port).unwrap().sent_packets)
    };
    support::wait_until(&format!("weir forwards to {address}"), || {
        let before = sent();
        answers(&rig.sender, address, options) && {
            let after = sent();
            after[0] > before[0] && after[1] > before[1]
        }
    });
}

/// Waits until the queues are empty and every frame is back.
#[track_caller]
pub fn wait_for_whole_pool(rig: &Rig) {
    support::wait_until("the pool is whole", || {
        let pool = rig.stats().pool;
        pool.held == 0 && pool.free + pool.in_rings == pool.total
    });
}

pub fn has_program(router: &Namespace) -> bool {
    router.ip("link show").unwrap().contains("prog/xdp")
}
