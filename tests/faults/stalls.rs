//! A router that is stopped, as by Ctrl-Z, does not cut the line.

use std::fs;
use std::net::{IpAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Dumbbell, Namespace, Weir};

use super::{shaped, wait_for_forwarding, wait_for_whole_pool};
use crate::forwarding::carries_tcp_intact;
use crate::host::{self, wait_for_queues};
use crate::support::{self, PATIENCE, Rig};

const HALF_A_SECOND: Duration = Duration::from_millis(500);

/// Returns once no thread of the router runs.
pub fn stop(weir: &mut Weir) {
    weir.signal(Signal::SIGSTOP).unwrap();
    let threads = || fs::read_dir(format!("/proc/{}/task", weir.id())).unwrap();
    let state = |thread: fs::DirEntry| fs::read_to_string(thread.path().join("status")).unwrap();
    support::wait_until("the router has stopped", || {
        threads().all(|thread| state(thread.unwrap()).contains("T (stopped)"))
    });
    // The programs look at the time once in each tick of the kernel's clock.
    sleep(Duration::from_millis(20));
}

/// Datagrams in one direction.
pub struct Way {
    from: UdpSocket,
    to: UdpSocket,
}

impl Way {
    pub fn new(from: &Namespace, to: &Namespace, address: impl Into<IpAddr>) -> Self {
        let address = address.into();
        let bind = |host: &Namespace, at| host.enter(|| UdpSocket::bind((at, 0))).unwrap().unwrap();
        let any: IpAddr = [[0; 4].into(), [0_u16; 8].into()][usize::from(address.is_ipv6())];
        let (from, to) = (bind(from, any), bind(to, address));
        from.connect(to.local_addr().unwrap()).unwrap();
        to.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { from, to }
    }

    pub fn send(&self, text: &str) {
        self.from.send(text.as_bytes()).unwrap();
    }

    #[track_caller]
    pub fn next(&self) -> String {
        let mut text = [0; 64];
        let length = self.to.recv(&mut text).expect("nothing arrived");
        String::from_utf8_lossy(&text[..length]).into_owned()
    }
}

/// Stops the router with a datagram on each way, and sees a later one overtake it.
#[track_caller]
pub fn goes_past(weir: &mut Weir, ways: &[Way]) {
    stop(weir);
    ways.iter().for_each(|way| way.send("stale"));
    sleep(HALF_A_SECOND);
    for way in ways {
        way.send("past");
        assert_eq!(way.next(), "past");
    }
}

/// For a router that shapes again.
#[track_caller]
pub fn nothing_stale_follows(ways: &[Way]) {
    for way in ways {
        way.send("fresh");
        assert_eq!(way.next(), "fresh");
    }
}

#[test]
fn in_host_mode_both_directions_go_past_and_are_then_shaped_again() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::on(host::gateway(), &host::shaped("wan0"));
    for (far, near) in (rig.receiver.addresses().into_iter()).zip(rig.receiver.gateways()) {
        wait_for_queues(&rig.weir, "wan0", &rig.sender, far);
        let before = host::directions(&rig.weir, "wan0");
        let ways = [
            Way::new(&rig.sender, &rig.receiver, far),
            Way::new(&rig.receiver, &rig.router, near),
        ];
        goes_past(&mut rig.weir, &ways);
        carries_tcp_intact(&rig, far);

        rig.weir.signal(Signal::SIGCONT).unwrap();
        host::shapes_tcp(&rig.weir, "wan0", [&rig.sender, &rig.receiver], far);
        nothing_stale_follows(&ways);
        for (after, before) in host::directions(&rig.weir, "wan0").iter().zip(before) {
            let stale = after.drops["receive_overrun"] - before.drops["receive_overrun"];
            assert!(stale >= 1 && after.passed["no_socket"] >= 1, "{after:?}");
        }
    }
    support::wait_until("weir warns", || rig.port("wan0").warnings == ["stalled"]);
}

#[test]
fn in_router_mode_the_kernel_forwards_meanwhile() {
    let Some(_turn) = support::root() else { return };
    for offload in ["auto", "off"] {
        let mut rig = Rig::router(&format!("[dataplane]\noffload = '{offload}'\n{}", shaped()));
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
        let ways = [
            Way::new(&rig.sender, &rig.receiver, rig.receiver.ipv4),
            Way::new(&rig.receiver, &rig.sender, rig.sender.ipv6),
        ];
        goes_past(&mut rig.weir, &ways);
        carries_tcp_intact(&rig, rig.receiver.ipv4.into());

        rig.weir.signal(Signal::SIGCONT).unwrap();
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
        nothing_stale_follows(&ways);
        wait_for_whole_pool(&rig);
        for port in rig.stats().ports {
            let counts = [port.drops["receive_overrun"], port.passed["no_socket"]];
            assert!(!counts.contains(&0), "{port:?}");
        }
    }
}

#[test]
fn what_was_queued_is_dropped_and_counted() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&support::ports("", "delay = '60s'"));
    let way = Way::new(&rig.sender, &rig.receiver, rig.receiver.ipv4);
    (0..5).for_each(|_| way.send("stale"));
    support::wait_until("they are held", || rig.stats().pool.held == 5);
    stop(&mut rig.weir);
    sleep(2 * HALF_A_SECOND);
    rig.weir.signal(Signal::SIGCONT).unwrap();
    wait_for_whole_pool(&rig);
    assert_eq!(rig.port("wan0").drops["reset"], 5);
}

#[test]
fn a_bridge_stays_cut() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::on(
        Dumbbell::bridged("").unwrap(),
        &format!("mode = 'bridge'\n{}", shaped()),
    );
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    let ways = [Way::new(&rig.sender, &rig.receiver, rig.receiver.ipv4)];
    stop(&mut rig.weir);
    for _ in 0..3 {
        ways[0].send("stale");
        sleep(HALF_A_SECOND);
    }
    rig.weir.signal(Signal::SIGCONT).unwrap();
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    nothing_stale_follows(&ways);
}
