//! Real TCP through real NIC drivers.

mod black_holes;
mod defaults;
mod host;
mod line;
mod refusals;
mod stalls;
mod subscribers;
mod traffic;
mod upsets;

use weir_router::lab::topology::Host;

use self::line::Line;
use super::links::{ON_THE_VLAN, add_vlan};
use crate::support::{self, Iperf3, Ping};

fn shapes_tcp(driver: &str, mode: &'static str, xdp: &str) {
    let Some(_turn) = support::root() else { return };
    let line = Line::new(driver, mode);
    let weir = line.start(&format!("xdp = '{xdp}'"));
    let (sender, receiver) = (&line.sender, &line.receiver);
    for address in line.receiver_addresses() {
        let ping = Ping::run(sender, address, "-c 2 -i 0.2 -w 20");
        assert!(!ping.replies.is_empty(), "{}{}", ping.output, weir.log());

        let before = weir.client().unwrap().read_stats().unwrap();
        let report = Iperf3::start(sender, receiver, address, "-t 3 -P 2").report();
        let after = weir.client().unwrap().read_stats().unwrap();
        let received = |field: &str| report["end"]["sum_received"][field].as_f64().unwrap();
        // A trap leaves next to nothing. An emulated guest on a busy machine may miss the rate.
        let mbit = received("bits_per_second") / 1e6;
        assert!((0.7..2.1).contains(&mbit), "{mbit} Mbit/s: {after:?}");
        let carried = after.ports[1].sent_bytes - before.ports[1].sent_bytes;
        assert!(carried as f64 >= received("bytes"), "{after:?}");
        assert!(after.ports.iter().all(|port| port.xdp_mode == xdp));
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn virtio_net_routes_shaped_tcp() {
    shapes_tcp("virtio", "router", "native");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn virtio_net_bridges_shaped_tcp() {
    shapes_tcp("virtio", "bridge", "native");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_routes_shaped_tcp_with_generic_xdp() {
    shapes_tcp("intel", "router", "generic");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_bridges_shaped_tcp_with_generic_xdp() {
    shapes_tcp("intel", "bridge", "generic");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_bridges_a_vlan_that_it_would_strip_and_filter() {
    let Some(_turn) = support::root() else { return };
    let line = Line::new("intel", "bridge");
    for (number, host) in line.hosts().into_iter().enumerate() {
        add_vlan(host, Host::INTERFACE, number);
    }
    let weir = line.start("xdp = 'generic'");
    let ping = Ping::run(&line.sender, ON_THE_VLAN, "-c 2 -i 0.2 -w 20");
    assert!(!ping.replies.is_empty(), "{}{}", ping.output, weir.log());
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_is_refused_native_xdp_with_the_remedy() {
    let Some(_turn) = support::root() else { return };
    let refusal = Line::new("intel", "router").refusal("xdp = 'native'");
    for words in ["intel0b", r#"xdp = "auto""#] {
        assert!(refusal.contains(words), "{refusal}");
    }
}
