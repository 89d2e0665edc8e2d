//! Several workers on ports with several queues.

use std::net::UdpSocket;
use std::time::Duration;

use weir_router::lab::topology::Dumbbell;

use crate::doctor::shell;
use crate::faults::wait_for_whole_pool;
use crate::support::{self, PATIENCE, Rig};

const FLOWS: usize = 32;
const ROUNDS: u8 = 25;
/// With its UDP and IP headers, each packet is 1000 bytes: 8 ms at the port's rate.
const PAYLOAD: usize = 972;
const PACKET_TIME: Duration = Duration::from_millis(8);

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn two_workers_on_four_queues_keep_the_rate_and_each_flows_order() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let dumbbell = Dumbbell::routed("numtxqueues 4 numrxqueues 4").unwrap();
    dumbbell.resolve_neighbours().unwrap();
    let wan0 = "rate = '1mbit'\noverhead = 0\naqm.kind = 'droptail'";
    let rig = Rig::on(
        dumbbell,
        &format!("dataplane.cpus = [0, 1]\n{}", support::ports("", wan0)),
    );
    let sink = rig
        .receiver
        .enter(|| UdpSocket::bind("0.0.0.0:4000"))
        .unwrap()
        .unwrap();
    sink.set_read_timeout(Some(PATIENCE)).unwrap();
    let open = |_| UdpSocket::bind("0.0.0.0:0").unwrap();
    let flows: Vec<UdpSocket> = rig.sender.enter(|| (0..FLOWS).map(open).collect()).unwrap();

    let start = rig.stats().uptime_s;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in 0..ROUNDS {
                for (flow, socket) in flows.iter().enumerate() {
                    let payload = [flow as u8, round].repeat(PAYLOAD / 2);
                    socket.send_to(&payload, (rig.receiver.ipv4, 4000)).unwrap();
                }
                // Far above the rate, but slow enough for a veth's own short ring.
                std::thread::sleep(PACKET_TIME);
            }
        });
        let (mut next, mut packet) = ([0; FLOWS], [0; PAYLOAD]);
        for _ in 0..FLOWS * usize::from(ROUNDS) {
            sink.recv(&mut packet).unwrap();
            let [flow, round, ..] = packet;
            assert_eq!(round, next[usize::from(flow)], "flow {flow}");
            next[usize::from(flow)] += 1;
        }
    });

    let stats = rig.stats();
    let due = PACKET_TIME.as_secs_f64() * (FLOWS * usize::from(ROUNDS) - 1) as f64;
    let took = stats.uptime_s - start;
    assert!(
        (due..1.5 * due).contains(&took),
        "{took} s for {due} s of packets"
    );
    assert_eq!(
        stats
            .workers
            .iter()
            .map(|worker| worker.cpu)
            .collect::<Vec<_>>(),
        [0, 1]
    );
    let used = shell(
        &rig.router,
        "ethtool -S lan0 | grep -c 'xdp_redirect: [1-9]'",
    );
    assert_eq!(used.trim(), "4");
    wait_for_whole_pool(&rig);
}
