//! The kernel, and the user's rules and qdiscs, see what they would see without weir.

use std::net::UdpSocket;

use weir_router::lab::topology::Dumbbell;

use super::{counted, gateway, nft, number_after, shaped, wait_for_queues};
use crate::doctor::shell;
use crate::support::wire::{self, PORT, Wire};
use crate::support::{self, PATIENCE, Ping, Rig};

fn ready(net: Dumbbell) -> Rig {
    let rig = Rig::on(net, &shaped("wan0"));
    for address in rig.receiver.addresses() {
        wait_for_queues(&rig.weir, "wan0", &rig.sender, address);
    }
    rig
}

/// Five pings in each family, which must all be answered.
#[track_caller]
fn ten_pings(rig: &Rig, options: &str) {
    for address in rig.receiver.addresses() {
        let ping = Ping::run(
            &rig.sender,
            address,
            &format!("-c 5 -i 0.1 -W 20 {options}"),
        );
        assert_eq!(ping.replies.len(), 5, "{}", ping.output);
    }
}

#[test]
fn firewall_rules_see_each_packet_once_and_on_the_port() {
    let Some(_turn) = support::root() else { return };
    let rig = ready(gateway());
    nft(
        &rig.router,
        r#"table inet seen {
            counter arrived {}; counter left {}; counter internal {}
            chain in {
                type filter hook prerouting priority raw
                iifname wan0 icmp type echo-reply counter name arrived
                iifname wan0 icmpv6 type echo-reply counter name arrived
                iifname "weir*" counter name internal
            }
            chain out {
                type filter hook postrouting priority filter
                oifname wan0 icmp type echo-request counter name left
                oifname wan0 icmpv6 type echo-request counter name left
                oifname "weir*" counter name internal
            }
        }"#,
    );
    ten_pings(&rig, "");
    let count = |name| counted(&rig.router, &format!("inet seen {name}"));
    assert_eq!(["arrived", "left", "internal"].map(count), [10, 10, 0]);
}

#[test]
fn strict_rp_filter_and_the_mac_address_still_decide_what_is_taken() {
    let Some(_turn) = support::root() else { return };
    let net = gateway();
    net.router.sysctl("net.ipv4.conf.all.rp_filter", 1).unwrap();
    let rig = ready(net);
    let socket = rig.router.enter(|| UdpSocket::bind(("0.0.0.0", PORT)));
    let socket = socket.unwrap().unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();

    let (wire, own) = (Wire::open(&rig.receiver), wire::mac(&rig.router, "wan0"));
    for (mac, source, text) in [
        (own, rig.sender.ipv4, "from the wrong side"),
        ([2, 0, 0, 0, 0, 9], rig.receiver.ipv4, "for another host"),
        (own, rig.receiver.ipv4, "welcome"),
        ([0xff; 6], rig.receiver.ipv4, "welcome"),
    ] {
        let packet = wire::ipv4(source, [10, 2, 0, 1].into(), &[], text.as_bytes());
        wire.send(&wire::frame(mac, &[], &packet));
    }
    for _ in 0..2 {
        let mut text = [0; 32];
        let length = socket.recv(&mut text).unwrap();
        assert_eq!(String::from_utf8_lossy(&text[..length]), "welcome");
    }
    support::wait_until("rp_filter has counted one packet", || {
        support::counters(&rig.router, ["TcpExtIPReversePathFilter"]) == 1
    });
}

#[test]
fn full_sized_packets_and_fragments_cross() {
    let Some(_turn) = support::root() else { return };
    let rig = ready(gateway());
    // ping compares what comes back.
    for size in [1452, 1472, 5000] {
        ten_pings(&rig, &format!("-s {size} -M want"));
    }
}

/// Gives pings a `label` in the firewall, which `filter` or the qdisc itself must turn into the
/// class 1:7 of the user's own qdisc.
pub fn the_users_qdisc_classifies_by(label: &str, filter: &str) {
    let net = gateway();
    let qdisc = format!(
        "tc -batch - <<END
             qdisc add dev wan0 root handle 1: htb default 1
             class add dev wan0 parent 1: classid 1:1 htb rate 1gbit quantum 1514
             class add dev wan0 parent 1: classid 1:7 htb rate 1gbit quantum 1514
             {filter}\nEND"
    );
    shell(&net.router, &qdisc);
    let rule = format!("inet gateway through meta l4proto {{ icmp, icmpv6 }} {label}");
    nft(&net.router, &format!("add rule {rule}"));
    let rig = ready(net);
    ten_pings(&rig, "");
    // These have no label, and must not inherit one.
    for address in rig.receiver.addresses() {
        wait_for_queues(&rig.weir, "wan0", &rig.sender, address);
    }
    let class = rig.router.run("tc -s class show dev wan0 classid 1:7");
    assert_eq!(number_after("bytes", &class.unwrap()), 10);
}

#[test]
fn the_users_qdisc_still_classifies_by_priority() {
    let Some(_turn) = support::root() else { return };
    the_users_qdisc_classifies_by("meta priority set 1:7", "");
}

#[test]
fn the_users_ingress_filter_sees_each_packet_once() {
    let Some(_turn) = support::root() else { return };
    let net = gateway();
    shell(
        &net.router,
        "ip link add copies up type ifb
         tc qdisc add dev wan0 clsact
         tc filter add dev wan0 ingress protocol ip u32 match ip protocol 1 0xff \
             action mirred egress mirror dev copies",
    );
    let rig = ready(net);
    ten_pings(&rig, "");
    let filter = rig.router.run("tc -s filter show dev wan0 ingress");
    assert_eq!(number_after("bytes", &filter.unwrap()), 5);
}
