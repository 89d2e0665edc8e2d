//! An ISP's files on the real binary.

mod two_boxes;

use std::fs;

use serde_json::Value;
use weir_router::lab::topology::{Dumbbell, Namespace, output};

use crate::support::wire::{self, Wire};
use crate::support::{self, Iperf3, Ping, Rig};
use crate::top::Tmux;

/// Writes the files, and gives the table that names them. Each row is a circuit's id, its addresses
/// and its plan. All are under one site.
pub fn files(router: &Namespace, site_mbit: f64, rows: &[String]) -> String {
    let header = "Parent Node,Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps\n";
    let rows = rows.iter().map(|row| format!("tower,{row}\n"));
    let network = format!(
        r#"{{"tower": {{"downloadBandwidthMbps": {site_mbit}, "uploadBandwidthMbps": 100}}}}"#
    );
    let [devices, sites] = ["devices.csv", "network.json"].map(|it| router.folder().join(it));
    fs::write(&devices, header.to_owned() + &String::from_iter(rows)).unwrap();
    fs::write(&sites, network).unwrap();
    format!("[subscribers]\ndevices = {devices:?}\nnetwork = {sites:?}\n")
}

/// Has the kernel bridge these two devices.
pub fn join(router: &Namespace, members: [&str; 2]) {
    router.ip("link add br0 up type bridge").unwrap();
    for member in members {
        router.ip(&format!("link set {member} master br0")).unwrap();
    }
}

/// The receiver is the circuit `home`, beside so many that send nothing.
fn rows(plan: &str, others: u32) -> Vec<String> {
    let other = |it| format!("idle {it},100.64.{}.{},9,9", it / 256, it % 256);
    (0..others)
        .map(other)
        .chain([format!("home,10.1.0.3,{plan}")])
        .collect()
}

fn isp(keys: &str) -> Rig {
    let net = Dumbbell::bridged("").unwrap();
    join(&net.router, ["lan0", "wan0"]);
    let table = files(&net.router, 100.0, &rows("6,2", 1000));
    let ports = support::ports("", "delay = '10ms'");
    Rig::on(
        net,
        &format!("mode = 'bridge'\nmetrics = 9464\n{ports}{table}{keys}"),
    )
}

fn ask(rig: &Rig, verb: &str, flags: &str) -> Value {
    let json = output(
        rig.weir
            .command(verb)
            .arg("--json")
            .args(flags.split_whitespace()),
    );
    serde_json::from_str(&json.unwrap()).unwrap()
}

#[test]
fn a_subscriber_gets_their_plan_and_is_found_among_the_others() {
    let Some(_turn) = support::root() else { return };
    let rig = isp("metrics = true");
    rig.receiver
        .ip("address add 10.1.0.77/24 dev eth0")
        .unwrap();
    let stranger = Iperf3::start(
        &rig.sender,
        &rig.receiver,
        [10, 1, 0, 77],
        "--time 4 --bitrate 20M",
    );
    let download = Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, "--time 4");
    let traced = output(
        rig.weir
            .command("trace")
            .args(["--class", "tower", "--count", "50"]),
    )
    .unwrap();
    assert!(
        traced.lines().skip(1).all(|it| it.ends_with(",home")),
        "{traced}"
    );
    let flows = ask(&rig, "flows", "--class home")["ports"].to_string();
    assert!(
        flows.contains("10.1.0.3") && !flows.contains("10.1.0.77"),
        "{flows}"
    );
    let (planned, unknown) = (download.mbit(), stranger.mbit());
    assert!(
        (3.0..6.0).contains(&planned) && unknown > 7.0,
        "{planned}, {unknown}"
    );
    let upload = Iperf3::start(
        &rig.sender,
        &rig.receiver,
        rig.receiver.ipv4,
        "--time 2 --reverse",
    )
    .mbit();
    assert!((1.0..2.1).contains(&upload), "{upload}");

    let page = ask(&rig, "classes", "--circuits --sort bytes --limit 2");
    let home = &page["classes"][0];
    assert_eq!(
        (&page["total"], &home["name"], &home["parent"]),
        (&1001.into(), &"home".into(), &"tower".into())
    );
    // The port's delay lies between the queue and the subscriber.
    assert!(home["rtt_ms"].as_f64().unwrap() >= 10.0, "{home}");
    assert_eq!(
        ask(&rig, "classes", "--filter 100.64.1.1")["classes"][0]["name"],
        "idle 257"
    );
    assert_eq!(
        ask(&rig, "classes", "--parent tower --offset 999")["classes"][0]["name"],
        "idle 999"
    );
    let unknown = ask(&rig, "flows", "")["unknown"].clone();
    assert!(
        unknown
            .as_array()
            .unwrap()
            .iter()
            .take(2)
            .any(|it| it["name"] == "10.1.0.77"),
        "{unknown}"
    );
    let metrics = rig
        .router
        .run("curl -s http://127.0.0.1:9464/metrics")
        .unwrap();
    assert!(
        metrics.contains(r#"weir_class_rtt_seconds{class="home"}"#) && !metrics.contains("idle 1")
    );
    let top = Tmux::top(rig.weir.socket(), "");
    (0..4).for_each(|_| top.press("c"));
    top.expect("by rtt");
    top.expect("to home (in tower)");
}

#[test]
fn reloads_lose_nothing_and_one_that_takes_most_circuits_away_needs_a_flag() {
    let Some(_turn) = support::root() else { return };
    let rig = isp("");
    let reload = |rows: &[String], flags: &[&str]| {
        files(&rig.router, 100.0, rows);
        let said = rig.weir.command("reload").args(flags).output().unwrap();
        (
            said.status.success(),
            String::from_utf8(said.stderr).unwrap(),
        )
    };
    // At these plans the pings queue.
    let mut ping = Ping::start(&rig.sender, rig.receiver.ipv4, "-c 300 -i 0.005 -l 3 -w 60");
    while ping.status().is_none() {
        assert!(reload(&rows("0.2,2", 900), &[]).0);
        let (_, said) = reload(&rows("0.3,2", 1000), &[]);
        assert!(
            said.contains("100 came, 0 went, 1 changed and 900 stayed"),
            "{said}"
        );
    }
    let ping = Ping::finish(ping);
    assert!(
        ping.replies.iter().map(|it| it.0).take(300).eq(1..=300),
        "{}",
        ping.output
    );
    let sent = || ask(&rig, "classes", "--filter home")["classes"][0]["to"]["sent_packets"].clone();
    support::wait_until("every ping is counted", || sent() == ping.sent);

    let (is_done, said) = reload(&rows("6,2", 10), &[]);
    assert!(
        !is_done && said.contains("990 of the 1001 circuits would go"),
        "{said}"
    );
    assert_eq!(ask(&rig, "classes", "--circuits --limit 0")["total"], 1001);
    assert!(
        reload(&rows("0,2", 10), &["--force"])
            .1
            .contains("line 12: Download Max Mbps is `0`")
    );
    let strict = support::weir()
        .args(["check", "--strict"])
        .arg(rig.weir.config())
        .output()
        .unwrap();
    assert_eq!(strict.status.code(), Some(1));
}

#[test]
fn the_kernels_bridge_carries_the_traffic_when_weir_is_killed() {
    let Some(_turn) = support::root() else { return };
    let mut rig = isp("");
    let ping = |rig: &Rig| Ping::run(&rig.sender, rig.receiver.ipv4, "-c 5 -i 0.02 -w 20");
    let through_weir = ping(&rig);
    assert!(through_weir.median_ms() >= 10.0 && !through_weir.output.contains("DUP"));
    assert!(!rig.weir.log().contains("br0"), "{}", rig.weir.log());
    rig.weir.stop(nix::sys::signal::Signal::SIGKILL).unwrap();
    assert!(ping(&rig).median_ms() < 10.0);
}

#[test]
fn one_port_joins_two_vlans_and_leaves_the_rest_to_the_kernel() {
    let Some(_turn) = support::root() else { return };
    let net = Dumbbell::routed("").unwrap();
    let table = files(&net.router, 100.0, &rows("6,2", 0));
    let port = "[[port]]\ninterface = 'lan0'\nvlans = [10, 20]\n";
    let rig = Rig::on(net, &format!("mode = 'bridge'\n{port}{table}"));
    let switch = Wire::open(&rig.sender);
    let (far, home) = ([192, 0, 2, 1].into(), [10, 1, 0, 3].into());
    for (outer, [from, to]) in [(10, [far, home]), (20, [home, far])] {
        let packet = wire::ipv4(from, to, &[], b"across the trunk");
        switch.send(&wire::frame([2; 6], &[outer, 7], &packet));
        // The socket is not shown the outer tag. The guest has VLAN devices, and tests that.
        assert_eq!(switch.receive(&packet), wire::frame([2; 6], &[7], &packet));
    }
    support::wait_until("both directions are counted", || {
        let home = &ask(&rig, "classes", "--circuits")["classes"][0];
        home["to"]["sent_packets"] == 1 && home["from"]["sent_packets"] == 1
    });
    assert!(
        !Ping::run(&rig.sender, [10, 1, 0, 1], "-c 1 -w 20")
            .replies
            .is_empty()
    );
}
