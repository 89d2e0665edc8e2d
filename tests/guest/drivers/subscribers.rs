//! Subscribers on a NIC with a queue for each of the guest's processors, and a worker on each.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use weir_router::lab::topology::Namespace;

use super::line::Line;
use crate::subscribers::{files, join};
use crate::support::{self, PATIENCE, Ping};

const CIRCUITS: u8 = 16;
const ROUNDS: u8 = 25;
/// With its headers, each frame is 1000 bytes: 20 ms at the site's rate.
const PAYLOAD: usize = 958;
const PACKET_TIME: Duration = Duration::from_millis(20);

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn workers_hold_a_sites_rate_together_and_the_kernel_stands_in_for_them() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let line = Line::new("igb", "bridge");
    join(&line.router, line.ports.each_ref().map(String::as_str));
    let rows = Vec::from_iter((0..CIRCUITS).map(|it| format!("{it},10.1.0.{},1,1", 100 + it)));
    let table = files(&line.router, 0.4, &rows);
    let workers = thread::available_parallelism().unwrap().get();
    let [near, far] = &line.ports;
    let config = format!(
        "mode = 'bridge'\ndataplane.cpus = {:?}\n{table}
         [[port]]\ninterface = '{near}'\n[[port]]\ninterface = '{far}'\nrate = '10mbit'\naqm.kind = 'droptail'",
        Vec::from_iter(0..workers)
    );
    let mut weir = support::start_weir(&line.router, &config);
    line.wait_for_links();
    let ping = |host: u8| Ping::run(&line.sender, [10, 1, 0, host], "-c 1 -w 20");
    for host in 100..100 + CIRCUITS {
        line.receiver
            .ip(&format!("address add 10.1.0.{host}/24 dev eth0"));
        assert!(!ping(host).replies.is_empty(), "{}", weir.log());
    }
    assert!(!weir.log().contains("workers, since"), "{}", weir.log());

    let bind = |address| UdpSocket::bind(address).unwrap();
    let sink = line.receiver.enter(|| bind("0.0.0.0:4000")).unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    let source = line.sender.enter(|| bind("0.0.0.0:0")).unwrap();
    let start = Instant::now();
    let took = thread::scope(|scope| {
        scope.spawn(|| {
            for (round, circuit) in
                (0..ROUNDS).flat_map(|round| (0..CIRCUITS).map(move |it| (round, it)))
            {
                let to = (std::net::Ipv4Addr::new(10, 1, 0, 100 + circuit), 4000);
                source
                    .send_to(&[circuit, round].repeat(PAYLOAD / 2), to)
                    .unwrap();
                thread::sleep(PACKET_TIME / 4);
            }
        });
        // The queues go over to new classes while they are full.
        scope.spawn(|| {
            thread::sleep(Duration::from_secs(2));
            files(
                &line.router,
                0.4,
                &[&rows[..], &["new,10.9.0.1,1,1".into()]].concat(),
            );
            weir.client().unwrap().reload().unwrap();
        });
        let (mut next, mut packet) = ([0; CIRCUITS as usize], [0; PAYLOAD]);
        for _ in 0..u32::from(CIRCUITS) * u32::from(ROUNDS) {
            sink.recv(&mut packet).unwrap();
            let due = &mut next[usize::from(packet[0])];
            assert_eq!(std::mem::replace(due, packet[1] + 1), packet[1]);
        }
        start.elapsed().as_secs_f64()
    });
    // Each of four workers may lead by eight full packets, which is 48 of these 400.
    let due = PACKET_TIME.as_secs_f64() * f64::from(CIRCUITS) * f64::from(ROUNDS);
    assert!(
        (0.88 * due..1.5 * due).contains(&took),
        "{took} s for {due} s of packets"
    );
    let queues = line.router.run(&format!("ethtool -S {far}")).unwrap();
    let has_sent = |queue| !queues.contains(&format!("tx_queue_{queue}_packets: 0\n"));
    assert!((0..workers).all(has_sent), "{queues}");

    weir.stop(Signal::SIGKILL).unwrap();
    line.wait_for_links();
    assert!(!ping(100).replies.is_empty());
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn one_nic_joins_two_vlans_and_the_kernel_stands_in_for_it() {
    let Some(_turn) = support::root() else { return };
    let line = Line::new("virtio", "bridge");
    let (trunk, home) = (&line.ports[0], Namespace::new("home").unwrap());
    for id in [10, 20] {
        line.router.ip(&format!(
            "link add {trunk}.{id} link {trunk} up type vlan id {id}"
        ));
        line.sender.ip(&format!(
            "link add side{id} link eth0 address 02:00:00:00:00:{id} up type vlan id {id}"
        ));
    }
    join(
        &line.router,
        [10, 20]
            .map(|id| format!("{trunk}.{id}"))
            .each_ref()
            .map(String::as_str),
    );
    line.sender
        .ip(&format!("link set side20 netns {} up", home.name()));
    line.sender.ip("address add 10.7.0.1/24 dev side10");
    home.ip("address add 10.7.0.2/24 dev side20").unwrap();
    let table = files(&line.router, 9.0, &["home,10.7.0.2,1,1".into()]);
    let port = format!("[[port]]\ninterface = '{trunk}'\nvlans = [10, 20]\ndelay = '100ms'");
    let mut weir = support::start_weir(&line.router, &format!("mode = 'bridge'\n{table}{port}"));
    let ping = || Ping::run(&line.sender, [10, 7, 0, 2], "-c 5 -i 0.3 -w 20").median_ms();
    assert!(
        ping() >= 200.0 && !weir.log().contains("the line is cut"),
        "{}",
        weir.log()
    );
    weir.stop(Signal::SIGKILL).unwrap();
    assert!(ping() < 200.0);
    line.router.ip("link delete br0");
    for id in [10, 20] {
        line.router.ip(&format!("link delete {trunk}.{id}"));
    }
    line.sender.ip("link delete side10");
}
