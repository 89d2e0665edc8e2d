//! What a packet has besides its bytes: host mode keeps it, or `doctor` warns of the loss.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use weir_router::lab::topology::Dumbbell;

use super::host::has_host_mode;
use crate::doctor::{Report, command_in, shell};
use crate::host::interfaces::{FAR, connect};
use crate::host::{
    counted, directions, gateway, nft, number_after, shaped, shapes_tcp, wait_for_queues,
};
use crate::support::{self, PATIENCE, Ping, Rig};

fn turn() -> Option<support::Turn> {
    support::root_alone().filter(|_| has_host_mode())
}

fn doctor(net: &Dumbbell, port: &str) -> Report {
    Report::under("", &net.router, &shaped(port))
}

/// Both ends of a connection from the router to the receiver.
fn stream(net: &Dumbbell) -> [TcpStream; 2] {
    let listen = || TcpListener::bind((net.receiver.ipv4, 0)).unwrap();
    let listener = net.receiver.enter(listen).unwrap();
    let to = listener.local_addr().unwrap();
    let near = net.router.enter(|| TcpStream::connect(to).unwrap());
    [near.unwrap(), listener.accept().unwrap().0]
}

/// No more than a socket's buffer holds.
fn send(mut from: &TcpStream, mut to: &TcpStream, bytes: usize) {
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    from.write_all(&vec![0; bytes]).unwrap();
    to.read_exact(&mut vec![0; bytes]).unwrap();
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_tagged_frame_keeps_its_mark() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    let make = "ip link add tagged link $wire type vlan id 7";
    connect(&net, "tagged", make);
    shell(
        &net.router,
        "tc -batch - <<END
             qdisc add dev wan0 root handle 1: htb default 1
             class add dev wan0 parent 1: classid 1:1 htb rate 1gbit quantum 1514
             class add dev wan0 parent 1: classid 1:7 htb rate 1gbit quantum 1514
             filter add dev wan0 parent 1: protocol all handle 7 fw classid 1:7\nEND",
    );
    let rig = Rig::on(net, &shaped("wan0"));
    wait_for_queues(&rig.weir, "wan0", &rig.router, FAR[0]);
    let ping = Ping::run(&rig.router, FAR[0], "-c 5 -i 0.1 -W 20 -m 7");
    assert_eq!(ping.replies.len(), 5, "{}", ping.output);
    let class = rig.router.run("tc -s class show dev wan0 classid 1:7");
    assert_eq!(number_after("bytes", &class.unwrap()), 5);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn frames_with_two_tags_are_shaped() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    let make = "ip link add service link $wire up type vlan id 7 protocol 802.1ad
        ip link add tagged link service type vlan id 8";
    connect(&net, "tagged", make);
    let rig = Rig::on(net, &shaped("wan0"));
    shapes_tcp(&rig.weir, "wan0", [&rig.router, &rig.receiver], FAR[0]);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn every_segment_keeps_the_counter_of_accurate_ecn() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    // Only a kernel that has Accurate ECN takes this value.
    if net.router.sysctl("net.ipv4.tcp_ecn", 3).is_err() {
        return;
    }
    net.receiver.sysctl("net.ipv4.tcp_ecn", 3).unwrap();
    shell(&net.router, "ethtool -K wan0 tso off");
    // The counter is the flags AE, CWR and ECE. It starts at 5, and one mark makes it 6.
    nft(
        &net.receiver,
        "table ip marks {
             counter right {}; counter wrong {}
             chain out {
                 type filter hook output priority filter
                 ip length 800-900 ip ecn set ce
             }
             chain in {
                 type filter hook input priority filter
                 ip length > 200 @th,103,3 6 counter name right
                 ip length > 200 @th,103,3 != 6 counter name wrong
             }
         }",
    );
    let rig = Rig::on(net, &shaped("wan0"));
    wait_for_queues(&rig.weir, "wan0", &rig.router, rig.receiver.ipv4);
    let [near, far] = stream(&rig);
    send(&far, &near, 800);
    send(&near, &far, 12_000);
    let count = |name| counted(&rig.receiver, &format!("ip marks {name}"));
    assert_eq!(count("wrong"), 0);
    assert!(count("right") >= 12_000 / 1500);
}

/// Leaves room for one packet in each CPU's backlog, in every namespace, until it is dropped.
struct TinyBacklog(String);

impl TinyBacklog {
    const SETTING: &str = "/proc/sys/net/core/netdev_max_backlog";

    fn new() -> Self {
        let before = Self(fs::read_to_string(Self::SETTING).unwrap());
        fs::write(Self::SETTING, "0").unwrap();
        before
    }
}

impl Drop for TinyBacklog {
    fn drop(&mut self) {
        fs::write(Self::SETTING, &self.0).unwrap();
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn what_a_full_backlog_loses_is_counted() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    shell(&net.router, "ip link set wan0 gso_max_segs 1");
    let rig = Rig::on(net, &shaped("wan0"));
    wait_for_queues(&rig.weir, "wan0", &rig.router, rig.receiver.ipv4);
    let counters = || {
        let [up, _] = directions(&rig.weir, "wan0");
        let lost = up.drops.get("receive_overrun").copied().unwrap_or(0);
        (up.offload == "whole", lost)
    };
    // Only the way of super-packets leads through the backlog.
    if !counters().0 {
        return;
    }
    let by_kernel = || {
        let count = shell(
            &rig.router,
            "ip -s link show weir0-tc | awk '/RX:/ { getline; print $4 }'",
        );
        count.trim().parse::<u64>().unwrap()
    };
    let [near, far] = stream(&rig);
    let backlog = TinyBacklog::new();
    // An acknowledgement lets several packets go before the backlog is next emptied.
    support::wait_until("the backlog overflows", || {
        send(&near, &far, 30_000);
        by_kernel() > 0
    });
    drop(backlog);
    support::wait_until("weir counts as many", || counters().1 == by_kernel());
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn doctor_warns_of_each_port_that_a_detour_would_cut() {
    const ROUTE: &str = "finds its far end by each packet's route";

    let Some(_turn) = turn() else { return };
    let net = gateway();
    shell(
        &net.router,
        "ip -batch - <<END
             link add rapid up type sit local 10.2.0.1
             link add multipoint up type gre local 10.2.0.1 key 1
             link add keyed up type vxlan external dstport 4789
             link add fixed up type gre local 10.2.0.1 remote 10.2.0.2 key 2
             link add plain up type vxlan id 5 remote 10.2.0.2 dstport 4790
             link add both type bond mode balance-alb
             link add tagged link both type vlan id 7\nEND
         tc qdisc add dev lan0 root etf clockid CLOCK_TAI",
    );
    for (port, words) in [
        ("rapid", ROUTE),
        ("multipoint", ROUTE),
        ("keyed", ROUTE),
        ("both", "both is in balance-alb mode"),
        ("tagged", "both is in balance-alb mode"),
        ("lan0", "the etf qdisc of lan0"),
    ] {
        doctor(&net, port).expect("warning", words);
    }
    for port in ["fixed", "plain", "wan0"] {
        doctor(&net, port).expect_health();
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn ipsec_is_shaped_after_the_remedy_for_esp_offload() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    shell(&net.router, "modprobe esp4_offload; ethtool -K wan0 gro on");
    // A veth leaves GRO out for a peer that has TSO.
    shell(&net.receiver, "ethtool -K eth0 tso off");
    doctor(&net, "wan0").expect_health();
    let key = format!("aead rfc4106(gcm(aes)) 0x{} 128", "5a".repeat(20));
    let out = "src 10.2.0.$me dst 10.2.0.$peer proto esp";
    let back = "src 10.2.0.$peer dst 10.2.0.$me proto esp";
    let make = format!(
        "ip -batch - <<END
             xfrm state add {out} spi 100$me mode tunnel {key}
             xfrm state add {back} spi 100$peer mode tunnel {key}
             xfrm policy add dst 10.9.0.$peer dir out tmpl {out} mode tunnel
             xfrm policy add src 10.9.0.$peer dir in tmpl {back} mode tunnel\nEND"
    );
    connect(&net, "$wire", &make);
    let report = doctor(&net, "wan0");
    let remedy = report.expect("warning", "IPsec goes round that queue");
    shell(&net.router, command_in(remedy));
    doctor(&net, "wan0").expect_health();
    let rig = Rig::on(net, &shaped("wan0"));
    shapes_tcp(&rig.weir, "wan0", [&rig.router, &rig.receiver], FAR[0]);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_flowtable_under_a_vlan_is_warned_of_and_its_remedy_works() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    let make = "ip link add tagged link $wire type vlan id 7";
    connect(&net, "tagged", make);
    let offload = |net: &Dumbbell, device: &str| {
        let rules = format!(
            "table inet short {{}}; delete table inet short
             table inet short {{
                 flowtable fast {{ hook ingress priority 0; devices = {{ lan0, {device} }}; }}
                 chain through {{ type filter hook forward priority 1; flow add @fast; }}
             }}"
        );
        nft(&net.router, &rules);
    };
    let rig = Rig::on(net, &shaped("tagged"));
    offload(&rig, "wan0");
    support::wait_until("weir warns", || {
        (directions(&rig.weir, "tagged").iter()).all(|lane| lane.warnings == ["bypassed"])
    });
    let remedy = "list tagged there in place of wan0";
    assert!(rig.weir.log().contains(remedy));

    offload(&rig, "tagged");
    shapes_tcp(&rig.weir, "tagged", [&rig.sender, &rig.receiver], FAR[0]);

    let net = gateway();
    connect(&net, "tagged", make);
    offload(&net, "wan0");
    let report = doctor(&net, "tagged");
    assert!((report.expect("warning", "go round the queues of tagged")).contains(remedy));
    offload(&net, "tagged");
    doctor(&net, "tagged").expect_health();
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn packets_that_gro_has_chained_arrive_intact() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    shell(&net.router, "ethtool -K lan0 gro on rx-gro-list on");
    // A veth leaves GRO out for a peer that has TSO.
    shell(&net.sender, "ethtool -K eth0 tso off");
    let rig = Rig::on(net, &shaped("wan0"));
    for address in rig.receiver.addresses() {
        shapes_tcp(&rig.weir, "wan0", [&rig.sender, &rig.receiver], address);
    }
}
