//! Unusual packets: what the kernel would forward goes through the queue, and the rest goes nowhere.

use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::Instant;

use weir_router::lab::topology::Dumbbell;

use super::shaped;
use crate::doctor::shell;
use crate::forwarding::forwarded_by_kernel;
use crate::support::wire::{self, UDP, Wire, frame, holds, ipv4, ipv6};
use crate::support::{self, PATIENCE, Rig};

const MARKER: &[u8] = b"marker";
const LAST: &[u8] = b"marker, the last";

#[test]
fn unusual_headers_and_sizes_go_through_the_queue() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.router.ip("link set wan0 mtu 1300").unwrap();
    dumbbell.receiver.ip("link set eth0 mtu 1300").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let rig = Rig::on(dumbbell, &shaped());
    let (from, to) = (&rig.sender, &rig.receiver);
    let sink = to.enter(|| UdpSocket::bind(("::", wire::PORT)));
    let sink = sink.unwrap().unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();

    let small: Vec<u8> = (0..100).collect();
    let large: Vec<u8> = (0..=255).cycle().take(1440).collect();
    let v4 = |options: &[u8], payload: &[u8]| ipv4(from.ipv4, to.ipv4, options, payload);
    let v6 = |next, extensions: &[u8]| ipv6(from.ipv6, to.ipv6, (next, extensions), &small);
    let padding = |next| [next, 0, 1, 4, 0, 0, 0, 0];
    let (record_route, alert) = ([7, 7, 4, 0, 0, 0, 0, 0], [148, 4, 0, 0]);
    #[rustfmt::skip]
    let cases: [(_, &[u16], _, &[u8]); _] = [
        ("40 bytes of options", &[], v4(&[1; 40], &small), &small),
        ("record route", &[], v4(&record_route, &small), &small),
        ("router alert", &[], v4(&alert, &small), &small),
        ("over the MTU", &[], v4(&[], &large), &large),
        ("over the MTU, with options", &[], v4(&alert, &large), &large),
        ("a priority tag", &[0xa000], v4(&[], &small), &small),
        ("two priority tags", &[0, 0x2000], v6(UDP, &[]), &small),
        ("hop-by-hop options", &[], v6(0, &padding(UDP)), &small),
        ("destination options", &[], v6(60, &padding(UDP)), &small),
        ("both", &[], v6(0, &[padding(60), padding(UDP)].concat()), &small),
        ("an atomic fragment", &[], v6(44, &[UDP, 0, 0, 0, 0, 0, 0, 1]), &small),
    ];
    let (link, router) = (Wire::open(from), wire::mac(&rig.router, "lan0"));
    let by_kernel = forwarded_by_kernel(&rig.router);
    let mut buffer = [0; 8192];
    for (name, vlans, packet, payload) in cases {
        let queued = rig.port("wan0").arrived_packets;
        link.send(&frame(router, vlans, &packet));
        let length = sink.recv(&mut buffer).expect(name);
        assert_eq!(&buffer[..length], payload, "{name}");
        support::wait_until(name, || rig.port("wan0").arrived_packets > queued);
        assert_eq!(forwarded_by_kernel(&rig.router), by_kernel, "{name}");
    }

    // The sender cuts this for its own MTU, so the router has to cut the pieces again.
    let source = from.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let huge = large.repeat(4);
    let sent = source
        .unwrap()
        .unwrap()
        .send_to(&huge, (to.ipv4, wire::PORT));
    assert_eq!(sink.recv(&mut buffer).unwrap(), sent.unwrap());
    assert_eq!(buffer[..huge.len()], huge);
    assert_eq!(forwarded_by_kernel(&rig.router), by_kernel);
}

#[test]
fn what_the_kernel_would_never_forward_is_not_forwarded() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let (from, to) = (&rig.sender, &rig.receiver);
    let router = wire::mac(&rig.router, "lan0");
    let good = ipv4(from.ipv4, to.ipv4, &[], MARKER);
    let mut wrong_sum = good.clone();
    wrong_sum[10] ^= 1;

    let mut frames = vec![
        frame(router, &[], &wrong_sum),
        frame(router, &[], &good[..good.len() - 1]),
        frame(router, &[7], &good),
        frame([2, 9, 9, 9, 9, 9], &[], &good),
        frame([0xff; 6], &[], &good),
    ];
    #[rustfmt::skip]
    let martians = ["0.0.0.0", "127.0.0.1", "224.0.0.9", "255.255.255.255", "10.2.0.1"];
    for source in martians {
        let source: Ipv4Addr = source.parse().unwrap();
        frames.push(frame(router, &[], &ipv4(source, to.ipv4, &[], MARKER)));
    }
    for source in ["::", "::1", "ff02::1", "fe80::9"] {
        let source: Ipv6Addr = source.parse().unwrap();
        let packet = ipv6(source, to.ipv6, (UDP, &[]), MARKER);
        frames.push(frame(router, &[], &packet));
    }
    let (link, far_end) = (Wire::open(from), Wire::open(to));
    for refused in frames {
        link.send(&refused);
        link.send(&frame(router, &[], &ipv4(from.ipv4, to.ipv4, &[], LAST)));
        // The receiver's own answer, that the port is closed, quotes the packet.
        let is_udp = |frame: &Vec<u8>| frame[12] == 0x86 || frame[23] == UDP;
        let arrived = std::iter::repeat_with(|| far_end.receive(MARKER)).find(is_udp);
        assert!(holds(&arrived.unwrap(), LAST), "forwarded {refused:02x?}");
    }
    let passed = rig.port("lan0").passed;
    assert_eq!(passed["bad_header"], 2, "{passed:?}");
    assert_eq!(passed["martian"] + passed["local_source"], 9, "{passed:?}");
}

#[test]
fn what_only_the_kernel_can_forward_is_held_to_an_allowance() {
    const SENT: u64 = 2000;
    /// A second's worth in hand, and as many again each second.
    const ALLOWANCE: f64 = 20.0;

    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let packet = ipv4(rig.sender.ipv4, rig.receiver.ipv4, &[], MARKER);
    let many_tags = frame(wire::mac(&rig.router, "lan0"), &[0; 5], &packet);
    let (link, far_end) = (Wire::open(&rig.sender), Wire::open(&rig.receiver));
    let (by_kernel, start) = (forwarded_by_kernel(&rig.router), Instant::now());
    (0..SENT).for_each(|_| link.send(&many_tags));
    far_end.receive(MARKER);

    let escaped = forwarded_by_kernel(&rig.router) - by_kernel;
    let allowed = ALLOWANCE * (1.0 + start.elapsed().as_secs_f64());
    assert!(escaped as f64 <= allowed + 2.0, "{escaped} of {allowed}");
    support::wait_until("both are counted", || {
        let port = rig.port("lan0");
        port.passed["unusual_header"] >= escaped && port.drops["over_allowance"] > SENT / 4
    });
}

#[test]
fn packets_from_the_routers_own_address_are_held_to_an_allowance() {
    const SENT: u64 = 2000;

    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let packet = ipv4(Ipv4Addr::new(10, 2, 0, 1), rig.receiver.ipv4, &[], MARKER);
    let forged = frame(wire::mac(&rig.router, "lan0"), &[], &packet);
    let (link, start) = (Wire::open(&rig.sender), Instant::now());
    (0..SENT).for_each(|_| link.send(&forged));
    support::wait_until("most are dropped", || {
        rig.port("lan0").drops["over_allowance"] > SENT / 4
    });
    let passed = rig.port("lan0").passed["local_source"] as f64;
    let allowed = 20.0 * (1.0 + start.elapsed().as_secs_f64());
    assert!((20.0..allowed + 2.0).contains(&passed), "{passed}");
}

#[test]
fn packets_for_an_unknown_neighbour_are_held_to_an_allowance() {
    const ALLOWANCE: f64 = 1000.0;

    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let packet = ipv4(rig.sender.ipv4, Ipv4Addr::new(10, 2, 0, 99), &[], MARKER);
    let to_nobody = frame(wire::mac(&rig.router, "lan0"), &[], &packet);
    let (link, start) = (Wire::open(&rig.sender), Instant::now());
    support::wait_until("most are dropped", || {
        (0..2000).for_each(|_| link.send(&to_nobody));
        let port = rig.port("lan0");
        port.drops["over_allowance"] > port.passed["no_neighbour"]
    });
    let passed = rig.port("lan0").passed["no_neighbour"] as f64;
    let allowed = ALLOWANCE * (1.0 + start.elapsed().as_secs_f64());
    assert!(
        (ALLOWANCE..allowed + 2.0).contains(&passed),
        "{passed} of {allowed}"
    );
}

#[test]
fn bytes_behind_a_short_packet_do_not_ride_free() {
    const FRAMES: usize = 40;

    let Some(_turn) = support::root() else { return };
    for start in [Rig::router, Rig::bridge] {
        let rig = start(&support::ports("", "rate = '1mbit'\naqm.kind = 'droptail'"));
        let mut padded = ipv4(rig.sender.ipv4, Ipv4Addr::new(10, 2, 0, 2), &[], MARKER);
        padded.resize(1500, 0x55);
        let padded = frame(wire::mac(&rig.router, "lan0"), &[], &padded);
        let (link, far_end) = (Wire::open(&rig.sender), Wire::open(&rig.receiver));
        let start = Instant::now();
        (0..FRAMES).for_each(|_| link.send(&padded));
        // Trimming them and charging for them are both right. The first frame need not wait.
        let arrivals = std::iter::repeat_with(|| far_end.receive(MARKER));
        let arrivals = arrivals.filter(|frame| frame[23] == UDP).take(FRAMES);
        let bits: usize = arrivals.skip(1).map(|frame| frame.len() * 8).sum();
        let mbit = bits as f64 / start.elapsed().as_secs_f64() / 1e6;
        assert!(mbit < 1.5, "{mbit} Mbit/s in {} mode", rig.stats().mode);
    }
}

#[test]
fn a_checksum_that_is_simply_wrong_stays_wrong() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let mut packet = ipv4(rig.sender.ipv4, rig.receiver.ipv4, &[], b"marker!");
    *packet.last_mut().unwrap() ^= 1;
    let far_end = Wire::open(&rig.receiver);
    Wire::open(&rig.sender).send(&frame(wire::mac(&rig.router, "lan0"), &[], &packet));
    assert_eq!(far_end.receive(MARKER)[14 + 20..], packet[20..]);
}

#[test]
fn a_bridge_keeps_vlan_tags() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::bridge(&shaped());
    // A packet socket is handed frames without their tags, so count them with nftables.
    shell(
        &rig.receiver,
        "nft add table netdev t
         nft 'add chain netdev t c { type filter hook ingress device eth0 priority 0; }'
         nft add rule netdev t c vlan id 7 vlan pcp 5 counter",
    );
    let packet = ipv4(rig.sender.ipv4, rig.receiver.ipv4, &[], MARKER);
    let link = Wire::open(&rig.sender);
    for vlans in [&[5 << 13 | 7][..], &[5 << 13 | 7, 9]] {
        link.send(&frame(wire::mac(&rig.receiver, "eth0"), vlans, &packet));
    }
    support::wait_until("both frames arrive with their tags", || {
        shell(&rig.receiver, "nft list ruleset").contains("packets 2 ")
    });
}
