//! What the kernel knows of a packet goes through the queue with it.

use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};

use super::{config, counted, gateway, nft, number_after, wait_for_queues};
use crate::capture;
use crate::doctor::shell;
use crate::support::wire::{self, PORT, Wire};
use crate::support::{self, Rig};

/// Each packet stays long enough for the next of its flow to come.
fn delaying(net: weir_router::lab::topology::Dumbbell) -> Rig {
    let keys = "rate = '10mbit'\ndelay = '50ms'";
    let rig = Rig::on(net, &config("wan0", keys, keys));
    wait_for_queues(&rig.weir, "wan0", &rig.sender, rig.receiver.ipv4);
    rig
}

#[test]
fn each_packet_of_a_flow_keeps_its_own_priority_and_is_captured_with_its_addresses() {
    let Some(_turn) = support::root() else { return };
    let net = gateway();
    shell(
        &net.router,
        "tc qdisc add dev wan0 root handle 1: htb default 1
         tc class add dev wan0 parent 1: classid 1:1 htb rate 1gbit quantum 1514
         tc class add dev wan0 parent 1: classid 1:7 htb rate 1gbit quantum 1514",
    );
    let rig = delaying(net);
    let (mut capture, file) = capture::start(&rig, &["--duration", "2s"]);
    let bind = || UdpSocket::bind(("0.0.0.0", PORT));
    let [from, to] = [&rig.router, &*rig.receiver].map(|it| it.enter(bind).unwrap().unwrap());
    to.set_read_timeout(Some(support::PATIENCE)).unwrap();
    for priority in [0x1_0007, 0, 0].repeat(4) {
        setsockopt(&from, sockopt::Priority, &priority).unwrap();
        from.send_to(b"?", (rig.receiver.ipv4, PORT)).unwrap();
    }
    (0..12).for_each(|_| assert_eq!(to.recv(&mut [0; 8]).unwrap(), 1));
    let class = rig.router.run("tc -s class show dev wan0 classid 1:7");
    assert_eq!(number_after("bytes", &class.unwrap()), 4);

    assert!(capture.wait(support::PATIENCE).unwrap().success());
    let own = wire::mac(&rig.router, "wan0").map(|byte| format!("{byte:02x}"));
    let sources = capture::tshark(&file, &format!("udp.port == {PORT}"), &["eth.src"]);
    assert_eq!(Vec::from_iter(sources.lines()), vec![own.join(":"); 12]);
}

#[test]
fn a_frame_that_looks_labelled_arrives_as_it_was_sent_and_with_no_mark() {
    let Some(_turn) = support::root() else { return };
    let rig = delaying(gateway());
    nft(
        &rig.router,
        "table inet seen {
            counter whole {}
            chain in {
                type filter hook prerouting priority raw
                ether saddr 03:00:00:00:00:09 meta mark 0 counter name whole
            }
        }",
    );
    let packet = wire::ipv4(rig.receiver.ipv4, [10, 2, 0, 1].into(), &[], b"?");
    let mut frame = wire::frame(wire::mac(&rig.router, "wan0"), &[], &packet);
    frame[6..12].copy_from_slice(&[3, 0, 0, 0, 0, 9]);
    Wire::open(&rig.receiver).send(&frame);
    support::wait_until("it has arrived", || {
        counted(&rig.router, "inet seen whole") == 1
    });
}
