//! The hosts behind the gateway's own NAT: their shares, and their names in `weir flows`.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use weir_router::lab::topology::{Host, output};
use weir_router::protocol::Flows;

use super::{config, gateway, nft, wait_for_queues};
use crate::support::{self, Iperf3, Rig};
use crate::top::Tmux;

/// With a second host inside, and a path long enough for TCP's window to hold several packets.
fn rig() -> Rig {
    let mut net = gateway();
    net.add_sender().unwrap();
    nft(
        &net.router,
        "add rule inet gateway out iifname lan1 masquerade",
    );
    let keys = "rate = '20mbit'\ndelay = '5ms'";
    Rig::on(net, &config("wan0", keys, keys))
}

fn load(rig: &Rig, to: IpAddr, options: &str) -> [Iperf3; 2] {
    let start = |host: &Host, flows| {
        wait_for_queues(&rig.weir, "wan0", host, to);
        let options = format!("--parallel {flows} {options}");
        Iperf3::start(host, &rig.receiver, to, &options)
    };
    [start(&rig.more_senders[0], 12), start(&rig.sender, 1)]
}

#[test]
fn a_host_with_one_flow_gets_as_much_as_one_with_twelve_each_way() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    for (to, way) in rig.receiver.addresses().into_iter().zip(["", "--reverse"]) {
        let [many, one] = load(&rig, to, &format!("--time 3 {way}")).map(Iperf3::mbit);
        // Shared by flows, it would be a twelfth.
        assert!(one > 0.5 * many, "{one} beside {many} Mbit/s with {to}");
    }
}

#[test]
fn flows_and_top_name_the_hosts_inside() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    let _load = load(&rig, rig.receiver.ipv4.into(), "--time 30");
    let inside = [&rig.sender, &rig.more_senders[0]].map(|host| host.ipv4.to_string());
    support::wait_until("both hosts and their thirteen flows are listed", || {
        let json = output(rig.weir.command("flows").args(["--json", "--count=50"])).unwrap();
        let flows: Flows = serde_json::from_str(&json).unwrap();
        let [up, down] = &flows.ports[..] else {
            return false;
        };
        let mbit = up.sources.iter().map(|host| host.rate_bps).sum::<f64>() / 1e6;
        inside.iter().all(|host| {
            [&up.sources, &down.destinations]
                .iter()
                .all(|list| list.iter().any(|usage| usage.name == *host))
        }) && up.flows.iter().filter(|flow| flow.inside.is_some()).count() >= 13
            && (17.0..21.0).contains(&mbit)
    });
    let table = output(&mut rig.weir.command("flows")).unwrap();
    assert!(table.contains(&format!("(for {})", inside[0])), "{table}");

    let top = Tmux::top(rig.weir.socket(), "");
    top.press("f");
    top.expect(&inside[1]);
    top.press("f");
    top.expect("Throughput");
}

#[test]
fn a_host_is_credited_with_all_of_its_short_flows() {
    const FLOWS: u16 = 1000;
    /// With 100 bytes of data.
    const BITS: f64 = 128.0 * 8.0;

    let Some(_turn) = support::root() else { return };
    let rig = rig();
    let to = rig.receiver.ipv4;
    wait_for_queues(&rig.weir, "wan0", &rig.sender, to);
    let (mut sources, mut port) = (Vec::new(), 1000);
    support::wait_until("most of a thousand flows of one packet are counted", || {
        port += 1;
        let send = || {
            for from in 20_000..20_000 + FLOWS {
                let socket = UdpSocket::bind(("0.0.0.0", from)).unwrap();
                socket.send_to(&[0; 100], (to, port)).unwrap();
            }
        };
        rig.sender.enter(send).unwrap();
        let json = output(rig.weir.command("flows").arg("--json")).unwrap();
        let mut flows: Flows = serde_json::from_str(&json).unwrap();
        sources = (flows.ports.drain(..).next()).map_or(Vec::new(), |up| up.sources);
        sources.retain(|host| host.name.parse::<Ipv4Addr>().is_ok() && host.name != to.to_string());
        let rate: f64 = sources.iter().map(|host| host.rate_bps).sum();
        rate * flows.window_s * flows.counted > 0.8 * f64::from(FLOWS) * BITS
    });
    let names = Vec::from_iter(sources.into_iter().map(|host| host.name));
    assert_eq!(names, [rig.sender.ipv4.to_string()]);
}
