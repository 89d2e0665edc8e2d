//! Bursts and floods, after which the rings must keep moving.

use nix::sys::signal::Signal;

use super::{wait_for_forwarding, wait_for_whole_pool};
use crate::support::wire::{self, Wire, frame, ipv4};
use crate::support::{self, Ping, Rig};

const FAST: &str = "rate = '10gbit'\naqm.kind = 'droptail'";

/// A frame that crosses the router, and that the receiver does not answer.
fn unanswered(rig: &Rig, payload: &[u8]) -> Vec<u8> {
    rig.router
        .ip("route replace 192.0.2.0/24 via 10.2.0.2")
        .unwrap();
    let packet = ipv4(rig.sender.ipv4, [192, 0, 2, 1].into(), &[], payload);
    frame(wire::mac(&rig.router, "lan0"), &[], &packet)
}

#[test]
fn no_frame_of_a_burst_is_stranded() {
    /// Several times what the kernel sends for one system call.
    const BURST: usize = 200;

    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&support::ports("", FAST));
    let burst = unanswered(&rig, b"burst");
    let (link, far_end) = (Wire::open(&rig.sender), Wire::open(&rig.receiver));
    // The worker finds them all at once, and nothing follows that could push them out.
    rig.weir.signal(Signal::SIGSTOP).unwrap();
    (0..BURST).for_each(|_| link.send(&burst));
    rig.weir.signal(Signal::SIGCONT).unwrap();
    // Should the machine have held weir up for long, some were stale and others went past.
    let mut lost = 0;
    support::wait_until("each is accounted for", || {
        let ([lan, wan], burst) = (["lan0", "wan0"].map(|port| rig.port(port)), BURST as u64);
        lost = lan.drops["receive_overrun"] + wan.dropped();
        wan.sent_packets + lost + lan.passed["no_socket"] >= burst
    });
    for _ in lost as usize..BURST {
        far_end.receive(b"burst");
    }
    wait_for_whole_pool(&rig);
}

#[test]
fn sending_goes_on_after_the_rings_were_full() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&support::ports("", FAST));
    let (flood, link) = (unanswered(&rig, b"flood"), Wire::open(&rig.sender));
    for _ in 0..3 {
        rig.weir.signal(Signal::SIGSTOP).unwrap();
        (0..10_000).for_each(|_| link.send(&flood));
        rig.weir.signal(Signal::SIGCONT).unwrap();
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    }
    wait_for_whole_pool(&rig);
}

#[test]
fn a_full_queue_neither_leaks_frames_nor_starves_another_port() {
    let Some(_turn) = support::root() else { return };
    let mut dumbbell = weir_router::lab::topology::Dumbbell::routed("").unwrap();
    dumbbell.add_sender().unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let ports = support::ports("", "rate = '64kbit'\nlimit = 5000\naqm.kind = 'droptail'");
    let rig = Rig::on(dumbbell, &format!("{ports}[[port]]\ninterface = 'lan1'"));
    let (flood, link) = (unanswered(&rig, &[0; 1000]), Wire::open(&rig.sender));

    // Were dropped frames not recycled, the pool would run dry before this many.
    let pool = rig.stats().pool.total;
    support::wait_until("twice the pool has arrived", || {
        (0..5000).for_each(|_| link.send(&flood));
        rig.port("wan0").arrived_packets > 2 * pool
    });
    assert!(rig.port("wan0").backlog_packets > 4500);
    let ping = Ping::run(&rig.sender, rig.more_senders[0].ipv4, "-c 20 -i 0.01");
    assert!(ping.replies.len() >= 19, "{}", ping.output);

    rig.set("wan0", "rate=100mbit");
    wait_for_whole_pool(&rig);
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
}
