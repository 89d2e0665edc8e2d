//! Links that flap, grow, multiply and vanish. They could upset the machine's own kernel.

use std::net::{Ipv4Addr, UdpSocket};

use aya::util::KernelVersion;
use weir_router::lab::topology::{Dumbbell, Namespace};

use crate::doctor::{Report, command_in, shell};
use crate::faults::{answers, shaped, wait_for_forwarding, wait_for_whole_pool};
use crate::forwarding::{carries_tcp_intact, forwarded_by_kernel};
use crate::support::{self, Ping, Rig};

fn dumbbell(mode: &str, options: &str) -> Dumbbell {
    match mode {
        "router" => Dumbbell::routed(options).unwrap(),
        _ => Dumbbell::bridged(options).unwrap(),
    }
}

fn rig(mode: &str, options: &str) -> Rig {
    let config = format!("mode = '{mode}'\n{}", shaped());
    let rig = Rig::on(dumbbell(mode, options), &config);
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    rig
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn forwarding_resumes_after_either_end_flaps() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    for mode in ["router", "bridge"] {
        let rig = rig(mode, "");
        let _load = Ping::start(&rig.sender, rig.receiver.ipv4, "-q -i 0.1 -w 300");
        for (namespace, link) in [(&rig.router, "wan0"), (&*rig.receiver, "eth0")] {
            namespace.ip(&format!("link set {link} down")).unwrap();
            support::wait_until("wan0 is shown down", || !rig.port("wan0").up);
            assert!(rig.port("lan0").up);
            namespace.ip(&format!("link set {link} up")).unwrap();
            if mode == "router" {
                // Taking a link down removes its routes.
                shell(&rig.receiver, "ip route replace default via 10.2.0.1");
            }
            wait_for_forwarding(&rig, rig.receiver.ipv4, "");
        }
        wait_for_whole_pool(&rig);
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn an_interface_that_is_deleted_and_made_again_is_taken_up() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let mut dumbbell = dumbbell("router", "");
    dumbbell.add_sender().unwrap();
    let rig = Rig::on(
        dumbbell,
        &format!("{}[[port]]\ninterface = 'lan1'", shaped()),
    );
    // The other sockets share the pool through the first port's.
    for (host, other) in [
        (&rig.sender, &rig.more_senders[0]),
        (&rig.more_senders[0], &rig.sender),
    ] {
        let (port, gateway) = (&host.port, host.gateways()[0]);
        rig.router.ip(&format!("link del {port}")).unwrap();
        support::wait_until("the port is shown down", || !rig.port(port).up);
        let forwards_from = |from| {
            support::wait_until("weir forwards", || {
                let before = rig.port("wan0").sent_packets;
                answers(from, rig.receiver.ipv4, "") && rig.port("wan0").sent_packets > before
            });
        };
        forwards_from(other);

        rig.router.veth(port, host, "eth0", "").unwrap();
        shell(
            &rig.router,
            &format!("ip address add {gateway}/24 dev {port}"),
        );
        shell(host, &format!("ip address add {}/24 dev eth0", host.ipv4));
        shell(host, &format!("ip route add default via {gateway}"));
        forwards_from(host);
        forwards_from(other);
    }
    assert!(rig.stats().rebuilds > 0);
    wait_for_whole_pool(&rig);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_rebuild_waits_for_locked_memory_and_needs_room_for_only_one_pool() {
    const POOL: u64 = 64 << 20;

    let Some(_turn) = support::root_alone() else {
        return;
    };
    let mut dumbbell = dumbbell("router", "");
    dumbbell.add_sender().unwrap();
    let config = format!(
        "dataplane.memory = {POOL}\n{}[[port]]\ninterface = 'lan1'",
        shaped()
    );
    let confined = format!("prlimit --memlock={POOL} setpriv --bounding-set -ipc_lock");
    let mut weir = support::spawn_under(&confined, support::WEIR, &dumbbell.router, &config);
    weir.wait_until_ready().unwrap();
    let rig = Rig { weir, dumbbell };
    let allow = |bytes: u64| {
        let id = rig.weir.id();
        shell(
            &rig.router,
            &format!("prlimit --pid {id} --memlock={bytes}:"),
        );
    };

    // The kernel is late in releasing the old pool by too little to rely on, so draw that out.
    allow(POOL / 2);
    let watch = format!("strace -e trace=setsockopt -p {}", rig.weir.id());
    let tracer = rig.router.spawn(&watch).unwrap();
    support::wait_until("strace is attached", || tracer.log().contains("attached"));
    rig.router.ip("link del lan1").unwrap();
    support::wait_until("a pool is refused", || tracer.log().contains("ENOBUFS"));
    allow(POOL);
    drop(tracer);
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    assert!(rig.stats().rebuilds > 0);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn no_flow_vanishes_as_the_number_of_queues_changes() {
    const FLOWS: u64 = 64;

    let Some(_turn) = support::root_alone() else {
        return;
    };
    let dumbbell = dumbbell("router", "numtxqueues 4 numrxqueues 4");
    shell(&dumbbell.sender, "ethtool -L eth0 tx 2");
    shell(&dumbbell.router, "ethtool -L lan0 rx 2");
    let rig = Rig::on(dumbbell, &shaped());
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    let sink = rig.receiver.enter(|| UdpSocket::bind("0.0.0.0:4000"));
    let _sink = sink.unwrap().unwrap();
    let open = |_| UdpSocket::bind("0.0.0.0:0").unwrap();
    let flows: Vec<UdpSocket> = rig.sender.enter(|| (0..FLOWS).map(open).collect()).unwrap();
    let every_flow_is_queued = || {
        let before = rig.port("wan0").arrived_packets;
        for flow in &flows {
            flow.send_to(b"x", (rig.receiver.ipv4, 4000)).unwrap();
        }
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
        rig.port("wan0").arrived_packets > before + FLOWS
    };
    assert!(every_flow_is_queued());

    // veth wants at least as many queues to receive on as its peer sends on.
    shell(&rig.router, "ethtool -L lan0 rx 4");
    shell(&rig.sender, "ethtool -L eth0 tx 4");
    support::wait_until("the new queues have sockets", every_flow_is_queued);
    let by_kernel = forwarded_by_kernel(&rig.router);
    assert!(every_flow_is_queued());
    assert_eq!(forwarded_by_kernel(&rig.router), by_kernel);
    let used = shell(
        &rig.router,
        "ethtool -S lan0 | grep -c 'xdp_redirect: [1-9]'",
    );
    assert_eq!(used.trim(), "4");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn jumbo_frames_are_carried_or_an_old_kernel_is_named() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    if KernelVersion::current().unwrap() < KernelVersion::new(6, 6, 0) {
        let report = Report::of(&dumbbell("router", "mtu 9000").router, "");
        let remedy = report.expect("FAIL", "AF_XDP before Linux 6.6");
        assert!(remedy.contains("mtu 1500"), "{remedy}");

        // Under a running router, only the port at fault is given up, and only for as long.
        let rig = rig("bridge", "");
        shell(&rig.router, "ip link set wan0 mtu 9000");
        support::wait_until("wan0 is given up", || rig.port("wan0").xdp_mode == "none");
        assert_eq!(rig.port("lan0").xdp_mode, "native");
        assert!(rig.weir.log().contains("wan0 has an MTU of 9000"));
        shell(&rig.router, "ip link set wan0 mtu 1500");
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
        return;
    }
    // One starts with them, and one gets them while it runs.
    for (mode, options) in [("bridge", "mtu 9000"), ("router", "")] {
        let rig = rig(mode, options);
        for host in rig.hosts() {
            shell(host, "ip link set eth0 mtu 9000");
            shell(&rig.router, &format!("ip link set {} mtu 9000", host.port));
        }
        for (address, headers) in rig.receiver.addresses().into_iter().zip([28, 48]) {
            // ping compares what comes back. These sizes straddle the ends of the buffers.
            for size in [9000, 1778, 1779, 3571] {
                wait_for_forwarding(&rig, address, &format!("-M do -s {}", size - headers));
            }
            let by_kernel = forwarded_by_kernel(&rig.router);
            let before = rig.port("wan0");
            carries_tcp_intact(&rig, address);
            let after = rig.port("wan0");
            // TCP must not have got through by falling back to segments that fit one buffer.
            let mean =
                (after.sent_bytes - before.sent_bytes) / (after.sent_packets - before.sent_packets);
            assert!(mean > 4000, "packets of {mean} bytes");
            assert_eq!(forwarded_by_kernel(&rig.router), by_kernel);
        }
        wait_for_whole_pool(&rig);
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_bridge_carries_a_vlan_on_veth_after_the_remedy() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let dumbbell = dumbbell("bridge", "");
    let report = Report::of(&dumbbell.router, "mode = 'bridge'");
    let remedy = report.expect("note", "a VLAN device on the peer of lan0");
    for (number, host) in dumbbell.hosts().enumerate() {
        shell(host, &command_in(remedy).replace("PEER", "eth0"));
        add_vlan(host, "eth0", number);
    }
    let rig = Rig::on(dumbbell, &format!("mode = 'bridge'\n{}", shaped()));
    wait_for_forwarding(&rig, ON_THE_VLAN, "-M do -s 1472");
    carries_tcp_intact(&rig, ON_THE_VLAN.into());
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn doctor_names_a_vlan_and_a_bond() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let dumbbell = dumbbell("router", "");
    add_vlan(&dumbbell.router, "wan0", 0);
    shell(
        &dumbbell.router,
        "ip link add both type bond; ip link set lan0 down; ip link set lan0 master both",
    );
    let report = Report::of(&dumbbell.router, "");
    report.expect("warning", "tagged (vlan) is stacked on wan0");
    report.expect("warning", "both (bond) is stacked on lan0");
}

/// Host 1 of [`add_vlan`].
pub const ON_THE_VLAN: Ipv4Addr = Ipv4Addr::new(10, 7, 0, 11);

/// Puts a host on VLAN 7, with an 802.1Q device.
pub fn add_vlan(host: &Namespace, interface: &str, number: usize) {
    let script = format!(
        "ip link add tagged link {interface} type vlan id 7
         ip address add 10.7.0.1{number}/24 dev tagged
         ip link set tagged up"
    );
    shell(host, &script);
}
