//! A port says so when its backlog stands outside weir.

use super::{config, gateway, wait_for_queues};
use crate::doctor::shell;
use crate::support::{self, Iperf3, Rig};

#[test]
fn a_device_that_is_slower_than_the_rate_raises_queue_elsewhere() {
    let Some(_turn) = support::root() else { return };
    let net = gateway();
    let slow = "tc qdisc add dev wan0 root tbf rate 2mbit burst 3000 limit 1000000";
    shell(&net.router, slow);
    let rig = Rig::on(net, &config("wan0", "rate = '1mbit'", "rate = '4mbit'"));
    wait_for_queues(&rig.weir, "wan0", &rig.sender, rig.receiver.ipv4);
    let load = |seconds| {
        let options = format!("--time {seconds} --udp --bitrate 3M");
        Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, &options)
    };
    load(7).report();
    assert_eq!(rig.port("wan0").warnings, [""; 0]);

    rig.set("wan0", "rate=4mbit");
    let _load = load(30);
    support::wait_until("weir warns", || {
        rig.port("wan0").warnings == ["queue_elsewhere"]
    });
    let log = rig.weir.log();
    assert!(log.contains("queue_elsewhere: the qdisc of wan0"), "{log}");
}
