//! A full queue never drops the frames by which a link keeps itself up.

use std::fs;
use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use weir_router::protocol::current::PortStats;

use super::{answers, config, directions, gateway};
use crate::doctor::shell;
use crate::support::wire::{self, Wire};
use crate::support::{self, PATIENCE, Rig};

/// A single queue, in which a packet would wait for 11 s if it found room at all.
pub const CHOKED: &str = "rate = '10kbit'\nlimit = 10\naqm.kind = 'droptail'";

fn choked() -> Rig {
    Rig::on(gateway(), &config("wan0", CHOKED, CHOKED))
}

fn let_past(direction: &PortStats) -> u64 {
    direction.passed.get("link_control").copied().unwrap_or(0)
}

/// Does `work` while UDP overfills both of the queues of `wan0`.
pub fn under_full_load(rig: &Rig, work: impl FnOnce()) {
    let ends = [(&rig.router, "10.2.0.1:9"), (&rig.receiver, "10.2.0.2:9")];
    let sockets = ends.map(|(end, own)| end.enter(|| UdpSocket::bind(own)).unwrap().unwrap());
    let dropped = || directions(&rig.weir, "wan0").map(|direction| direction.dropped());
    let wait_for_drops = || {
        let before = dropped();
        support::wait_until("both queues overflow", || {
            dropped().iter().zip(before).all(|(now, then)| *now > then)
        });
    };
    let (start, done) = (Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            // The time limit ends the load if `work` panics.
            while !done.load(Ordering::Relaxed) && start.elapsed() < 2 * PATIENCE {
                for (socket, (_, peer)) in sockets.iter().zip(ends.iter().rev()) {
                    socket.send_to(&[0; 1400], peer).unwrap();
                }
                thread::sleep(Duration::from_millis(10));
            }
        });
        wait_for_drops();
        work();
        wait_for_drops();
        done.store(true, Ordering::Relaxed);
    });
    assert!(
        directions(&rig.weir, "wan0")
            .iter()
            .all(|it| let_past(it) > 0)
    );
}

#[test]
fn neighbours_are_found_under_full_load() {
    let Some(_turn) = support::root() else { return };
    let rig = choked();
    under_full_load(&rig, || {
        for (new, prefix) in [("10.2.0.7", "24"), ("fd00:2::7", "64 nodad")] {
            let add = format!("address add dev eth0 {new}/{prefix}");
            rig.receiver.ip(&add).unwrap();
            assert!(!answers(
                &rig.router,
                new.parse::<std::net::IpAddr>().unwrap()
            ));
            let known = rig.router.ip(&format!("neighbour show {new}")).unwrap();
            assert!(known.contains("REACHABLE"), "{new}: {known}");
        }
    });
}

#[test]
fn a_dhcp_lease_is_taken_at_the_first_try_under_full_load() {
    let Some(_turn) = support::root() else { return };
    let rig = choked();
    let file = rig.receiver.folder().join("udhcpd.conf");
    let settings = format!(
        "interface eth0\nstart 10.2.0.50\nend 10.2.0.50\nmax_leases 1\nlease_file {0}.leases\n\
         pidfile {0}.pid\n",
        file.display()
    );
    fs::write(&file, settings).unwrap();
    let server = format!("busybox udhcpd -f -a 10 {}", file.display());
    let _server = rig.receiver.spawn(&server).unwrap();
    support::wait_until("the server listens", || {
        rig.receiver.run("ss -uln").unwrap().contains(":67 ")
    });
    under_full_load(&rig, || {
        let ask = "busybox udhcpc -i wan0 -f -q -n -t 1 -T 5 -s /bin/true 2>&1";
        let said = shell(&rig.router, ask);
        assert!(said.contains("lease of 10.2.0.50 obtained"), "{said}");
    });
}

#[test]
fn a_pppoe_server_is_discovered_under_full_load() {
    let Some(_turn) = support::root() else { return };
    let rig = choked();
    let _server = rig.receiver.spawn("pppoe-server -F -I eth0 -C exchange");
    support::wait_until("the server listens", || {
        rig.receiver.run("ss -0n").unwrap().contains("34915")
    });
    under_full_load(&rig, || {
        let said = shell(&rig.router, "pppoe-discovery -I wan0 -a 1 -t 2");
        assert!(said.contains("Access-Concentrator: exchange"), "{said}");
    });
}

#[test]
fn a_storm_of_control_frames_is_queued_like_any_traffic() {
    const STORM: u64 = 1000;

    let Some(_turn) = support::root() else { return };
    let start = Instant::now();
    let rig = choked();
    let arp = [
        &[0xff; 6][..],
        &wire::mac(&rig.receiver, "eth0"),
        &[8, 6],
        &[0; 46],
    ]
    .concat();
    let wire = Wire::open(&rig.receiver);
    (0..STORM).for_each(|_| wire.send(&arp));
    let ingress = || rig.port("wan0 ingress");
    support::wait_until("the queue overflows", || ingress().dropped() > 0);
    // A hundred a second, with a second's worth in hand.
    let (past, allowed) = (let_past(&ingress()), 100 + start.elapsed().as_millis() / 10);
    assert!(
        (100..=allowed as u64 + 1).contains(&past),
        "{past} went past"
    );
}
