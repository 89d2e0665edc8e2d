//! Classes on the real binary. Exact shares are tested in virtual time, in the core.

mod live;

use std::net::{IpAddr, Ipv4Addr, TcpStream};
use std::time::Instant;

use weir_router::lab::topology::{Dumbbell, Host, Namespace, output};
use weir_router::protocol::current::ClassStats;
use weir_router::socket::Client;

use crate::host::{self, nft, wait_for_queues};
use crate::support::{self, Iperf3, PATIENCE, Rig};

/// A gateway with NAT on a line of 20 Mbit/s. The hosts inside are 10.1.0.2 and 10.1.1.2.
fn gateway(classes: &str) -> Rig {
    let mut net = host::gateway();
    net.add_sender().unwrap();
    let rule = "add rule inet gateway out iifname lan1 masquerade";
    nft(&net.router, rule);
    let keys = "rate = '20mbit'\ndelay = '5ms'";
    let rig = Rig::on(net, &(host::config("wan0", keys, keys) + classes));
    for host in rig.senders() {
        wait_for_queues(&rig.weir, "wan0", host, rig.receiver.ipv4);
    }
    rig
}

/// The goodputs in Mbit/s of a transfer by each host inside, made at once.
fn goodputs(rig: &Rig, to: impl Into<IpAddr> + Copy, options: &str) -> [f64; 2] {
    let options = format!("--time 2 {options}");
    let start = |host: &Host| Iperf3::start(host, &rig.receiver, to, &options);
    [start(&rig.sender), start(&rig.more_senders[0])].map(Iperf3::mbit)
}

#[track_caller]
fn class(rig: &Rig, name: &str) -> ClassStats {
    let mut classes = rig.stats().classes.into_iter();
    classes.find(|it| it.name == name).expect(name)
}

/// A busy machine can only lower a goodput.
#[track_caller]
fn assert_capped(mbit: f64, cap: f64) {
    assert!((0.5 * cap..1.05 * cap).contains(&mbit), "{mbit} for {cap}");
}

/// The least of five round trips to a closed port, in milliseconds.
fn round_trip(from: &Namespace, address: Ipv4Addr, port: u16) -> f64 {
    let once = |_| {
        let start = Instant::now();
        TcpStream::connect_timeout(&(address, port).into(), PATIENCE).unwrap_err();
        1e3 * start.elapsed().as_secs_f64()
    };
    (from.enter(|| (0..5).map(once).fold(f64::MAX, f64::min))).unwrap()
}

#[track_caller]
fn assert_delayed(found: f64, ms: f64) {
    assert!((ms..ms + 19.0).contains(&found), "{found} ms for {ms}");
}

#[test]
fn guests_behind_the_nat_have_a_cap_together_and_one_each() {
    let Some(_turn) = support::root() else { return };
    let rig = gateway(
        "[[class]]
         name = 'guests'
         addresses = ['10.1.0.0/16', 'fd00:1::/32']
         to = { rate = '10mbit', host_rate = '3mbit' }
         from = { rate = '4mbit' }",
    );
    for mbit in goodputs(&rig, rig.receiver.ipv4, "--reverse") {
        assert_capped(mbit, 3.0);
    }
    assert_capped(goodputs(&rig, rig.receiver.ipv6, "").iter().sum(), 4.0);

    // Each host has had two seconds at over half of 3 Mbit/s, and sent at over half of 2.
    support::wait_until("the class and its hosts are credited", || {
        let json = output(rig.weir.command("flows").arg("--json")).unwrap();
        let flows: serde_json::Value = serde_json::from_str(&json).unwrap();
        let has_total = |host: &Host| {
            flows["totals"].as_array().unwrap().iter().any(|it| {
                it["name"] == host.ipv4.to_string() && it["received_bytes"].as_u64() > Some(300_000)
            })
        };
        let guests = class(&rig, "guests");
        rig.senders().all(has_total)
            && guests.to.sent_bytes > 750_000
            && guests.from.sent_bytes > 500_000
    });
}

#[test]
fn the_laptop_wins_when_the_line_is_full() {
    let Some(_turn) = support::root() else { return };
    let rig = gateway("[[class]]\nname = 'laptop'\naddresses = ['10.1.0.2']\nfrom.weight = 4");
    let [laptop, other] = goodputs(&rig, rig.receiver.ipv4, "--parallel 2");
    assert!(laptop > 2.0 * other, "{laptop} beside {other}");
}

#[test]
fn a_connection_that_the_firewall_marks_has_its_floor_for_downloads() {
    let Some(_turn) = support::root() else { return };
    let rig = gateway("[[class]]\nname = 'work'\nmark = 16\nto.floor = '16mbit'");
    let rule = "add rule inet gateway through iifname lan0 ct mark set 16";
    nft(&rig.router, rule);
    let [marked, other] = goodputs(&rig, rig.receiver.ipv4, "--reverse --parallel 2");
    assert!(marked > 2.0 * other, "{marked} beside {other}");
}

#[test]
fn only_the_databases_port_is_far_away() {
    let Some(_turn) = support::root() else { return };
    let net = Dumbbell::routed("").unwrap();
    let (client, server) = (&net.sender, net.receiver.ipv4);
    let socket = client.folder().join("weir.sock");
    let flags = "run --interface eth0 --only tcp/5432 --set delay=80ms --socket";
    let mut run = client.command(support::WEIR);
    let run = run.args(flags.split(' ')).arg(&socket);
    let _weir = client.spawn_command(run).unwrap();
    support::wait_until("the database is 80 ms away", || {
        round_trip(client, server, 5432) >= 80.0
    });
    assert_delayed(round_trip(client, server, 5432), 80.0);
    let taken = || {
        let stats = Client::connect(&socket).unwrap().read_stats().unwrap();
        stats
            .ports
            .iter()
            .map(|it| it.received_packets)
            .sum::<u64>()
    };
    let before = taken();
    assert_delayed(round_trip(client, server, 22), 0.0);
    assert_eq!(taken(), before, "SSH has left the kernel");
}

#[test]
fn five_nodes_each_have_their_own_delay() {
    let Some(_turn) = support::root() else { return };
    let nodes = [1, 2, 3, 4, 5].map(|it| (Ipv4Addr::new(10, 2, 0, 10 + it), 20 * (it - 1)));
    let class = |(address, ms): &(_, u8)| {
        format!("[[class]]\nname = '{address}'\naddresses = ['{address}']\nto.delay = '{ms}ms'\n")
    };
    let net = Dumbbell::routed("").unwrap();
    for (address, _) in nodes {
        let add = format!("address add {address}/24 dev eth0");
        net.receiver.ip(&add).unwrap();
    }
    let classes: String = nodes.iter().map(class).collect();
    let rig = Rig::on(net, &(host::config("wan0", "", "") + &classes));
    for (address, ms) in nodes {
        assert_delayed(round_trip(&rig.sender, address, 1), ms.into());
    }
    let before = rig.port("wan0").received_packets;
    assert_delayed(round_trip(&rig.sender, rig.receiver.ipv4, 1), 0.0);
    assert_eq!(rig.port("wan0").received_packets, before);
}

#[test]
fn each_subscriber_gets_their_plan_through_a_bridge() {
    let Some(_turn) = support::root() else { return };
    let plan = |name, address, mbit| {
        format!(
            "[[class]]\nname = '{name}'\nparent = 'tower'\naddresses = ['{address}']\nto.rate = '{mbit}mbit'\n"
        )
    };
    let net = Dumbbell::bridged("").unwrap();
    let [one, other] = net.sender.addresses();
    let classes = plan("small", one, 2) + &plan("large", other, 50);
    let tower = "[[class]]\nname = 'tower'\nto.rate = '8mbit'\n";
    let ports = support::ports("", "");
    let rig = Rig::on(net, &format!("mode = 'bridge'\n{ports}{tower}{classes}"));
    let download = |from| Iperf3::start(&rig.sender, &rig.receiver, from, "--time 2 --reverse");
    let [small, large] = rig.receiver.addresses().map(download).map(Iperf3::mbit);
    assert_capped(small, 2.0);
    assert_capped(small + large, 8.0);
}
