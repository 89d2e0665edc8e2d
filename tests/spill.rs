//! A link has room for what was asked of it, though the frame pool is small.

use std::fs;
use std::net::UdpSocket;

use nix::sys::socket::{setsockopt, sockopt};
use weir_router::lab::topology::Dumbbell;

use crate::support::{self, PATIENCE, Rig, WEIR, ports};

/// Several times what the default pool holds.
const PACKETS: u32 = 15_000;
/// Few enough for a receive ring, however late the worker is.
const BATCH: u32 = 500;

fn payload(number: u32) -> Vec<u8> {
    number.to_be_bytes().repeat(1 + number as usize % 360)
}

/// Fills `wan0`'s long delay line, lets it go, and expects each packet `copies` times in order.
fn hold_and_release(rig: &Rig, copies: u32) {
    let sender = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let receiver = rig.receiver.enter(|| UdpSocket::bind("0.0.0.0:9"));
    let (sender, receiver) = (sender.unwrap().unwrap(), receiver.unwrap().unwrap());
    setsockopt(&receiver, sockopt::RcvBufForce, &(256 << 20)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    for number in 1..=PACKETS {
        sender
            .send_to(&payload(number), (rig.receiver.ipv4, 9))
            .unwrap();
        if number % BATCH == 0 {
            let is_held = || rig.port("wan0").delayed_packets >= u64::from(number * copies);
            support::wait_until("the line holds them", is_held);
        }
    }
    let pool = rig.stats().pool;
    assert!(pool.spilled > pool.held, "{pool:?}");
    rig.set("wan0", "delay=0ms");
    let mut buffer = [0; 1500];
    for number in (1..=PACKETS).flat_map(|number| (0..copies).map(move |_| number)) {
        let length = receiver.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..length], payload(number));
    }
    let stats = rig.stats();
    let drops = stats.ports.iter().flat_map(|port| port.drops.values());
    assert_eq!(
        (drops.sum::<u64>(), stats.rebuilds, stats.pool.spilled),
        (0, 0, 0)
    );
    assert_eq!(
        stats.pool.free + stats.pool.in_rings + stats.pool.held,
        stats.pool.total
    );
}

#[test]
fn a_delay_line_is_not_cut_short_by_a_slow_way_back() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("rate = '2mbit'", "delay = '60s'"));
    hold_and_release(&rig, 1);
}

#[test]
fn a_slow_link_becomes_a_long_fast_one_live_with_two_workers() {
    let Some(_turn) = support::root() else { return };
    let cpus = if std::thread::available_parallelism().unwrap().get() > 1 {
        "[0, 1]"
    } else {
        "[0]"
    };
    let config = ports("", "rate = '31mbit'\naqm.kind = 'droptail'");
    let rig = Rig::router(&format!("dataplane.cpus = {cpus}\n{config}"));
    rig.set("wan0", "rate=144mbit delay=100ms");
    rig.set("wan0", "rate=40mbit delay=30s duplicate=100%");
    hold_and_release(&rig, 2);
}

#[test]
fn the_spill_stays_within_the_memory_limit_of_the_cgroup() {
    const LIMIT: u64 = 48 << 20;

    let Some(_turn) = support::root() else { return };
    // Only weir sees these files, so that no cgroup of the machine is changed.
    let script = tempfile::NamedTempFile::new().unwrap();
    let lines = format!(
        "mount -t cgroup2 none /sys/fs/cgroup
         mount -t tmpfs none /sys/fs/cgroup
         echo {LIMIT} > /sys/fs/cgroup/memory.max
         exec \"$@\""
    );
    fs::write(&script, lines).unwrap();
    let dumbbell = Dumbbell::routed("").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let wrapper = format!("unshare --mount sh -e {}", script.path().display());
    let config = format!("mode = 'router'\n{}", ports("", "delay = '60s'"));
    let weir = support::spawn_under(&wrapper, WEIR, &dumbbell.router, &config);
    support::wait_until("weir answers", || weir.client().is_ok());
    let rig = Rig { weir, dumbbell };

    let sender = rig.sender.enter(|| UdpSocket::bind("0.0.0.0:0"));
    let sender = sender.unwrap().unwrap();
    support::wait_until("the port runs out of room", || {
        for _ in 0..BATCH {
            sender.send_to(&[0; 1400], (rig.receiver.ipv4, 9)).unwrap();
        }
        let pool = rig.stats().pool;
        // One of two ports has a quarter of what the pool leaves.
        assert!(
            pool.spill_bytes <= (LIMIT - pool.memory_bytes) / 4,
            "{pool:?}"
        );
        pool.spilled > 0 && rig.port("wan0").drops.get("no_frames") > Some(&0)
    });
}
