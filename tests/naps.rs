//! A worker that sleeps through arrivals.

use crate::support::{self, Iperf3, Ping, Rig, ports};

/// The bunch is ten times the usual, so that a packet that is held cannot be taken for a late one.
#[test]
fn a_stream_waits_for_the_worker_and_is_counted_so_but_a_ping_does_not() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let rig = Rig::router(&ports("", "rate = '100mbit'\nbunch = '10ms'"));
    let (from, to) = (&rig.sender, &rig.receiver);
    let _stream = Iperf3::start(
        from,
        to,
        to.ipv4,
        "--udp --bitrate 8M --length 1000 --time 60",
    );
    support::wait_until("the stream flows", || rig.port("wan0").sent_packets > 500);

    // Packets that come evenly wait half of a nap.
    let before = rig.port("wan0").queue_delay;
    // Each question would wake the worker.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let after = rig.port("wan0").queue_delay;
    let wait = (after.sum_ms - before.sum_ms) / (after.total.count - before.total.count) as f64;
    assert!((2.5..=10.0).contains(&wait), "{wait} ms");

    // Held, it would wait half a nap, and its answer a whole one.
    let ping = || Ping::run(from, to.ipv4, "-c 40 -i 0.037").median_ms();
    let napping = ping();
    rig.set("wan0", "bunch=0s");
    let awake = ping();
    assert!(napping < awake + 10.0, "{napping} ms, and {awake} ms awake");
}
