//! Super-packets are carried whole, and what leaves is what the sender's own card would have sent.

use std::net::{IpAddr, UdpSocket};
use std::time::Instant;

use etherparse::{PacketBuilder, TcpHeader};
use nix::sys::socket::{setsockopt, sockopt::RcvBufForce, sockopt::UdpGsoSegment};
use weir_router::lab::topology::{Dumbbell, Host};

use crate::faults::wait_for_whole_pool;
use crate::forwarding::{carries_tcp_intact, pattern};
use crate::support::wire::{self, Wire};
use crate::support::{self, Iperf3, PATIENCE, Rig, ports};

const FAST: &str = "rate = '400mbit'";

fn host(config: &str) -> Rig {
    let dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    Rig::on(dumbbell, &format!("mode = 'host'\n{config}"))
}

const MODES: [fn(&str) -> Rig; 3] = [Rig::router, Rig::bridge, host];

/// Has the kernel do to what weir sends all that a card would, so that the receiver sees wire
/// packets and checks their sums.
fn put_a_wire_after(rig: &Rig) {
    rig.router.run("ethtool --features wan0 tx off").unwrap();
}

/// The longest of 300 frames that reach the receiver in a transfer. The first few are left out, as
/// they are of iperf3's control connection.
fn longest_frame(rig: &Rig, address: IpAddr, options: &str) -> usize {
    let wire = Wire::open(&rig.receiver);
    let _transfer = Iperf3::start(&rig.sender, &rig.receiver, address, options);
    let marker = match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let lengths = (0..330).map(|_| wire.receive(&marker).len());
    lengths.skip(30).max().unwrap()
}

#[test]
fn as_much_leaves_at_once_as_the_link_sends_in_a_bunch() {
    let Some(_turn) = support::root() else { return };
    for start in MODES {
        let rig = start(&ports("", FAST));
        assert_eq!(rig.port("wan0").offload, "whole");
        let longest = || longest_frame(&rig, rig.receiver.ipv4.into(), "");
        // Twenty-five full segments take a millisecond, and one more may start then.
        rig.set("wan0", "rate=300mbit");
        let frame = longest();
        assert!((66 + 9 * 1448..=66 + 26 * 1448).contains(&frame), "{frame}");
        // 100 µs, or 5000 bytes, have room for three full segments, and perhaps a short one.
        rig.set("wan0", "rate=400mbit bunch=0s");
        let frame = longest();
        assert!((66 + 3 * 1448..5000).contains(&frame), "{frame}");
        rig.set("wan0", "rate=100mbit");
        assert_eq!(longest(), 1514);
    }
}

#[test]
fn the_config_can_ask_for_the_direct_path() {
    let Some(_turn) = support::root() else { return };
    for line in ["offload = 'off'", "xdp = 'native'"] {
        let rig = Rig::router(&format!("[dataplane]\n{line}\n{}", ports("", FAST)));
        assert_eq!(rig.port("wan0").offload, "off");
        assert!(!rig.router.ip("link show").unwrap().contains("weir0"));
        assert_eq!(longest_frame(&rig, rig.receiver.ipv4.into(), ""), 1514);
    }
}

#[test]
fn payloads_are_intact_under_loss_and_marks_and_each_segment_is_counted() {
    let Some(_turn) = support::root() else { return };
    let lossy = format!(
        "{FAST}\nloss = '0.5%'\nduplicate = '0.5%'\ncorrupt = '0.2%'\ndelay = '1ms'\n\
         aqm = {{ kind = 'red', ecn = true, q_min = 1, q_max = 200, weight = 0.5, p_max = 0.5 }}"
    );
    for start in MODES {
        let rig = start(&ports("", &lossy));
        put_a_wire_after(&rig);
        rig.sender.sysctl("net.ipv4.tcp_ecn", 1).unwrap();
        // Or a flow whose first SYN is lost would go on without ECN.
        rig.sender.sysctl("net.ipv4.tcp_ecn_fallback", 0).unwrap();
        for address in rig.receiver.addresses() {
            carries_tcp_intact(&rig, address);
        }
        wait_for_whole_pool(&rig);
        let port = rig.port("wan0");
        assert!(port.marks > 0 && port.drops["loss"] > 0, "{port:?}");
        assert!(port.sent_packets > 6_000_000 / 1448, "{port:?}");
        assert_eq!(port.arrived_packets, port.sent_packets + port.dropped());
        assert!(support::counters(&rig.receiver, ["IpExtInCEPkts"]) > 0);
        assert!(support::counters(&rig.receiver, ["Ip6InCEPkts"]) > 0);
        let damaged = support::counters(&rig.receiver, ["TcpInCsumErrors"]);
        assert!(damaged <= port.impaired["corrupted"], "{damaged}: {port:?}");
    }
}

#[test]
fn no_packet_exceeds_the_senders_mss_or_the_paths_mtu() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", FAST));
    put_a_wire_after(&rig);
    let [ipv4, ipv6] = rig.receiver.addresses();
    assert_eq!(longest_frame(&rig, ipv4, "--set-mss 600"), 14 + 40 + 600);
    assert_eq!(longest_frame(&rig, ipv6, "--set-mss 600"), 14 + 60 + 600);
    // The receiver still offers 1460 bytes, so the sender learns of this only from ICMP.
    rig.router.ip("link set wan0 mtu 1300").unwrap();
    for address in [ipv4, ipv6] {
        assert_eq!(longest_frame(&rig, address, ""), 1314);
    }
    assert!(rig.port("lan0").passed["too_big"] >= 2);
}

#[test]
fn the_smallest_segments_are_each_charged_their_headers() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", "rate = '20mbit'"));
    put_a_wire_after(&rig);
    let began = Instant::now();
    let longest = longest_frame(&rig, rig.receiver.ipv4.into(), "--set-mss 88");
    assert_eq!(longest, 14 + 40 + 88);
    let port = rig.port("wan0");
    assert!(port.sent_bytes < 130 * port.sent_packets, "{port:?}");
    assert!(8.0 * port.sent_bytes as f64 <= 20e6 * began.elapsed().as_secs_f64());
}

#[test]
fn udp_batches_keep_their_boundaries_and_their_order() {
    let Some(_turn) = support::root() else { return };
    for start in MODES {
        let rig = start(&ports("", FAST));
        for address in rig.receiver.addresses() {
            let receiver = rig.receiver.enter(|| UdpSocket::bind((address, 0)));
            let receiver = receiver.unwrap().unwrap();
            receiver.set_read_timeout(Some(PATIENCE)).unwrap();
            setsockopt(&receiver, RcvBufForce, &(4 << 20)).unwrap();
            let sender = rig.sender.enter(|| UdpSocket::bind("[::]:0"));
            let sender = sender.unwrap().unwrap();
            sender.connect(receiver.local_addr().unwrap()).unwrap();
            // A write's length, and the datagrams': single ones, and batches below and over the MTU.
            let writes = [
                (90, 100),
                (250, 100),
                (91, 100),
                (30_001, 1200),
                (3, 1),
                (92, 100),
            ];
            for (length, size) in writes {
                setsockopt(&sender, UdpGsoSegment, &(size as i32)).unwrap();
                sender.send(&pattern(length)).unwrap();
            }
            let mut buffer = [0; 2000];
            for (length, size) in writes {
                for datagram in pattern(length).chunks(size) {
                    let received = receiver.recv(&mut buffer).unwrap();
                    assert_eq!(&buffer[..received], datagram, "of {length} bytes");
                }
            }
        }
    }
}

#[test]
fn a_sender_cannot_claim_a_segment_size() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::bridge(&ports("", FAST));
    let (from, to) = (Wire::open(&rig.sender), Wire::open(&rig.receiver));
    let marker = b"one packet, whatever its urgent pointer says";
    // That field is where the segment size travels inside weir.
    for claim in [1, 100] {
        let mut tcp = TcpHeader::new(wire::PORT, wire::PORT, 0, 1000);
        tcp.urgent_pointer = claim;
        let mut frame = Vec::new();
        PacketBuilder::ethernet2([2; 6], wire::mac(&rig.receiver, Host::INTERFACE))
            .ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64)
            .tcp_header(tcp)
            .write(&mut frame, &marker.repeat(20))
            .unwrap();
        from.send(&frame);
        assert_eq!(to.receive(marker), frame);
    }
}
