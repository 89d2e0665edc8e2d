//! Every AQM on real TCP, switched to live from the one before.

use std::net::IpAddr;
use std::thread::sleep;
use std::time::Duration;

use strum::IntoEnumIterator;
use weir_core::settings::Kind;
use weir_router::lab::topology::Namespace;

use crate::support::{self, Iperf3, Rig, ports, wait_until};

/// 180 ms at this rate.
const LIMIT: f64 = 300.0;

fn config() -> String {
    let wan0 = format!("rate = '20mbit'\nlimit = {LIMIT}\naqm.kind = 'droptail'");
    ports("delay = '10ms'", &wan0)
}

/// The packets that came with CE set. An IPv4 header with a wrong checksum would not be counted.
fn marks_seen(host: &Namespace) -> u64 {
    support::counters(host, ["IpExtInCEPkts", "Ip6InCEPkts"])
}

fn each_marks_or_drops_and_keeps_the_queue_short(
    rig: &Rig,
    address: IpAddr,
    kinds: impl IntoIterator<Item = Kind>,
) {
    rig.sender.sysctl("net.ipv4.tcp_ecn", 1).unwrap();
    let _load = Iperf3::start(
        &rig.sender,
        &rig.receiver,
        address,
        "--parallel 6 --time 300",
    );
    wait_until("six flows fill the buffer", || {
        rig.port("wan0").drops["queue_full"] > 0
    });
    assert_eq!(marks_seen(&rig.receiver), 0);

    for kind in kinds {
        let before = marks_seen(&rig.receiver);
        rig.set("wan0", &format!("aqm=default aqm.kind={kind}"));
        wait_until(&format!("{kind} marks"), || {
            marks_seen(&rig.receiver) >= before + 5
        });

        rig.set("wan0", "aqm.ecn=false");
        let marked = rig.port("wan0").marks;
        wait_until("every mark has arrived", || {
            marks_seen(&rig.receiver) >= marked
        });
        let (seen, start) = (marks_seen(&rig.receiver), rig.stats());
        let before = start.port("wan0").unwrap();
        sleep(Duration::from_secs(1));
        wait_until(&format!("{kind} drops"), || {
            rig.port("wan0").drops["aqm"] >= before.drops["aqm"] + 5
        });
        let end = rig.stats();
        let after = end.port("wan0").unwrap();
        let mean =
            (after.backlog_integral - before.backlog_integral) / (end.uptime_s - start.uptime_s);
        assert!(mean < LIMIT / 3.0, "{kind} held {mean} packets");
        assert_eq!(
            (after.marks, marks_seen(&rig.receiver)),
            (marked, seen),
            "{kind}"
        );
    }
}

#[test]
fn every_kind_holds_six_cubic_flows_down_with_marks_or_with_drops() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&config());
    let kinds = Kind::iter().filter(|&kind| kind != Kind::DropTail);
    each_marks_or_drops_and_keeps_the_queue_short(&rig, rig.receiver.ipv4.into(), kinds);
}

#[test]
fn a_bridge_does_the_same_for_ipv6() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::bridge(&config());
    let kinds = [Kind::DBetaRed, Kind::Codel, Kind::Pie];
    each_marks_or_drops_and_keeps_the_queue_short(&rig, rig.receiver.ipv6.into(), kinds);
}
