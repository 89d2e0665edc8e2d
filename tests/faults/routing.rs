//! The kernel stays the control plane: routes, rules, a routing daemon and multipath.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, Process, Weir};

use super::{answers, shaped, wait_for_forwarding};
use crate::doctor::shell;
use crate::forwarding::forwarded_by_kernel;
use crate::support::{self, Rig};

/// An address of the receiver that the router has no route to at first.
const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

fn rig_with_far_address() -> Rig {
    let rig = Rig::router(&shaped());
    let add = format!("address add {FAR}/32 dev lo");
    rig.receiver.ip(&add).unwrap();
    assert!(!answers(&rig.sender, FAR, ""));
    rig
}

#[test]
fn policy_rules_give_the_kernels_answer() {
    let Some(_turn) = support::root() else { return };
    let rig = rig_with_far_address();
    shell(
        &rig.router,
        "ip route add 192.0.2.0/24 via 10.2.0.2 table 9
         ip route add blackhole 192.0.2.0/24",
    );
    let sink = rig.receiver.enter(|| UdpSocket::bind((FAR, 4000)));
    let sink = sink.unwrap().unwrap();
    sink.set_read_timeout(Some(support::PATIENCE)).unwrap();
    let source = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:5000"));
    let source = source.unwrap().unwrap();
    socket2::SockRef::from(&source).set_tos_v4(0x10).unwrap();

    let by_kernel = forwarded_by_kernel(&rig.router);
    for (misses, matches) in [
        ("iif wan0", "iif lan0"),
        ("from 10.1.0.9", "from 10.1.0.2"),
        ("tos 0x08", "tos 0x10"),
        ("ipproto tcp", "ipproto udp"),
        ("sport 4000", "sport 5000"),
        ("dport 5000", "dport 4000"),
    ] {
        let send_under = |selector: &str| {
            let rule = |verb| format!("rule {verb} {selector} table 9 priority 9");
            rig.router.ip(&rule("add")).unwrap();
            source.send_to(selector.as_bytes(), (FAR, 4000)).unwrap();
            // A round trip behind it shows that the packet has had its lookup.
            wait_for_forwarding(&rig, rig.receiver.ipv4, "");
            rig.router.ip(&rule("del")).unwrap();
        };
        send_under(misses);
        send_under(matches);
        let mut buffer = [0; 64];
        let length = sink.recv(&mut buffer).expect(matches);
        assert_eq!(str::from_utf8(&buffer[..length]), Ok(matches));
    }
    assert_eq!(forwarded_by_kernel(&rig.router), by_kernel);
}

/// Runs OSPF on `interface`, announces the addresses on `lo`, and installs what it learns.
fn bird(namespace: &Namespace, id: u8, interface: &str) -> Process {
    let folder = namespace.folder().display();
    let config = format!(
        r#"router id 10.0.0.{id};
        protocol device {{ }}
        protocol kernel {{ ipv4 {{ export where net ~ 192.0.2.0/24; }}; }}
        protocol ospf v2 {{
            area 0 {{
                interface "{interface}" {{ type pointopoint; hello 1; retransmit 2; dead 20; }};
                interface "lo" {{ stub; }};
            }};
        }}"#
    );
    fs::write(format!("{folder}/bird.conf"), config).unwrap();
    let line = format!("bird -d -c {folder}/bird.conf -s {folder}/bird.sock");
    namespace.spawn(&line).unwrap()
}

#[test]
fn routes_that_bird_learns_and_withdraws_take_effect() {
    let Some(_turn) = support::root() else { return };
    let rig = rig_with_far_address();
    let _birds = [bird(&rig.router, 1, "wan0"), bird(&rig.receiver, 2, "eth0")];
    wait_for_forwarding(&rig, FAR, "");

    // The receiver keeps the address, so only the router's table can stop the pings.
    let socket = rig.receiver.folder().join("bird.sock");
    let withdraw = format!("birdc -s {} disable ospf1", socket.display());
    rig.receiver.run(&withdraw).unwrap();
    support::wait_until("the route is gone", || {
        rig.router.ip("route show proto bird").unwrap().is_empty()
    });
    assert!(!answers(&rig.sender, FAR, ""));
}

/// ```text
///          ┌─ eth1 ── router 1 ── eth1 ─┐
///  sender ─┤                            ├─ receiver
///          └─ eth2 ── router 2 ── eth2 ─┘
/// ```
#[test]
fn two_routers_share_a_multipath_route_and_traffic_outlives_one() {
    const FLOWS: u16 = 64;

    let Some(_turn) = support::root() else { return };
    let [sender, receiver] = ["sender", "receiver"].map(|role| Namespace::new(role).unwrap());
    let routers = [1, 2].map(|path| {
        let router = Namespace::new("router").unwrap();
        for (side, host, port) in [(1, &sender, "lan0"), (2, &receiver, "wan0")] {
            router.veth(port, host, &format!("eth{path}"), "").unwrap();
            let address = |number, device| format!("address add 10.{side}.{path}.{number}/24 dev {device}");
            router.ip(&address(1, port)).unwrap();
            host.ip(&address(2, &format!("eth{path}"))).unwrap();
        }
        let route = format!("route add {FAR} via 10.2.{path}.2");
        router.ip(&route).unwrap();
        // The sender uses one source address on both paths.
        shell(
            &router,
            "sysctl net.ipv4.ip_forward=1 net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.lan0.rp_filter=0",
        );
        router
    });
    shell(
        &receiver,
        &format!(
            "ip address add {FAR}/32 dev lo
             for device in all eth1 eth2; do sysctl net.ipv4.conf.$device.rp_filter=0; done"
        ),
    );
    shell(
        &sender,
        &format!(
            "sysctl net.ipv4.fib_multipath_hash_policy=1 net.ipv4.conf.all.ignore_routes_with_linkdown=1
             ip route add {FAR} nexthop via 10.1.1.1 nexthop via 10.1.2.1"
        ),
    );
    let [mut first, second] = routers
        .each_ref()
        .map(|router| support::start_weir(router, &shaped()));

    let sink = receiver.enter(|| UdpSocket::bind((FAR, 4000)));
    let sink = sink.unwrap().unwrap();
    sink.set_read_timeout(Some(Duration::from_secs(1))).unwrap();
    let open = |flow| UdpSocket::bind(("0.0.0.0", 5000 + flow)).unwrap();
    let flows: Vec<UdpSocket> = sender.enter(|| (0..FLOWS).map(open).collect()).unwrap();
    let every_flow_arrives = || {
        let arrives = |flow: &UdpSocket| {
            flow.send_to(b"x", (FAR, 4000)).is_ok() && sink.recv(&mut [0]).is_ok()
        };
        flows.iter().all(arrives)
    };
    let sent = |weir: &Weir| {
        let stats = weir.client().unwrap().read_stats().unwrap();
        stats.port("wan0").unwrap().sent_packets
    };

    support::wait_until("every flow arrives", every_flow_arrives);
    let shares = [sent(&first), sent(&second)];
    assert!(shares.iter().all(|&share| share >= 8), "{shares:?}");

    // The process dies, and its kernel forwards.
    first.stop(Signal::SIGKILL).unwrap();
    support::wait_until("every flow arrives after the kill", every_flow_arrives);

    // The machine dies, and the other router takes every flow.
    routers[0].ip("link set lan0 down").unwrap();
    support::wait_until("the second router carries every flow", || {
        let before = sent(&second);
        every_flow_arrives() && sent(&second) >= before + u64::from(FLOWS)
    });
}
