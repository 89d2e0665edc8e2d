//! A router that has just started, and knows no neighbour, leaves TCP to the kernel undamaged.

use weir_router::lab::topology::Dumbbell;

use super::shaped;
use crate::forwarding::carries_tcp_intact;
use crate::support::{self, Iperf3, Rig, WEIR, spawn_under};

#[test]
fn iperf3_crosses_with_no_ping_first() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(Dumbbell::routed("").unwrap(), &support::ports("", ""));
    assert_eq!(rig.port("wan0").offload, "whole");
    for address in rig.receiver.addresses() {
        assert!(Iperf3::start(&rig.sender, &rig.receiver, address, "--bytes 1M").mbit() > 0.0);
    }
    assert!(rig.port("wan0").sent_bytes > 500_000);
}

#[test]
fn tcp_reaches_the_router_itself_and_leaves_it() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(Dumbbell::routed("").unwrap(), &support::ports("", ""));
    for address in rig.sender.gateways() {
        for options in ["--bytes 1M", "--bytes 1M --reverse"] {
            assert!(Iperf3::start(&rig.sender, &rig.router, address, options).mbit() > 0.0);
        }
    }
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build fails on request")]
fn a_kernel_that_fails_the_rehearsal_gets_single_packets() {
    let Some(_turn) = support::root() else { return };
    for mode in ["router", "host"] {
        let dumbbell = Dumbbell::routed("").unwrap();
        let config = format!("mode = '{mode}'\n{}", shaped().replace("10mbit", "400mbit"));
        let mut weir = spawn_under("WEIR_NO_WAY_BACK=1", WEIR, &dumbbell.router, &config);
        weir.wait_until_ready().unwrap();
        let rig = Rig { weir, dumbbell };
        let log = rig.weir.log();
        assert!(log.contains("not carried whole: what generic XDP"), "{log}");
        assert_eq!(rig.port("wan0").offload, "off");
        carries_tcp_intact(&rig, rig.receiver.ipv4.into());
    }
}
