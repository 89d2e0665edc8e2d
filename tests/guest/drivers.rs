//! Real TCP through real NIC drivers. The guest's NICs are cabled in pairs:
//!
//! ```text
//!  sender              router               receiver
//!  NAME0a ──────── NAME0b  NAME1a ───────── NAME1b
//! ```

use std::path::Path;
use std::process::Command;

use weir_router::lab::topology::{Namespace, Weir, output};

use super::links::{ON_THE_VLAN, add_vlan};
use crate::support::{self, Iperf3, Ping};

/// A namespace that holds some of the guest's NICs, and gives them back for the next test.
struct Holder {
    namespace: Namespace,
    nics: Vec<String>,
}

impl Holder {
    fn new(role: &str, driver: &str, ends: &[&str]) -> Self {
        let holder = Self {
            namespace: Namespace::new(role).unwrap(),
            nics: ends.iter().map(|end| format!("{driver}{end}")).collect(),
        };
        for nic in &holder.nics {
            let name = holder.namespace.name();
            output(Command::new("ip").args(["link", "set", nic, "netns", name])).unwrap();
            holder.ip(&format!("link set {nic} up"));
        }
        holder
    }

    fn ip(&self, arguments: &str) -> String {
        self.namespace.ip(arguments).unwrap()
    }

    /// Gives a NIC the addresses 10.`net`.0.`host` and fd00:`net`::`host`.
    fn address(&self, nic: usize, net: u8, host: u8) {
        let nic = &self.nics[nic];
        self.ip(&format!("address add 10.{net}.0.{host}/24 dev {nic}"));
        self.ip(&format!(
            "address add fd00:{net}::{host}/64 dev {nic} nodad"
        ));
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        for nic in &self.nics {
            // Failing that, the kernel gives it back a little after the namespace has gone.
            let _ = self.namespace.ip(&format!("link set {nic} netns 1"));
        }
    }
}

struct Line {
    mode: &'static str,
    /// The network that the receiver is on, as host 3.
    far_net: u8,
    sender: Holder,
    router: Holder,
    receiver: Holder,
}

impl Line {
    fn new(driver: &str, mode: &'static str) -> Self {
        let line = Self {
            mode,
            far_net: if mode == "router" { 2 } else { 1 },
            sender: Holder::new("sender", driver, &["0a"]),
            router: Holder::new("router", driver, &["0b", "1a"]),
            receiver: Holder::new("receiver", driver, &["1b"]),
        };
        line.sender.address(0, 1, 2);
        line.receiver.address(0, line.far_net, 3);
        if mode == "router" {
            for key in ["net.ipv4.ip_forward", "net.ipv6.conf.all.forwarding"] {
                line.router.namespace.sysctl(key, 1).unwrap();
            }
            for (nic, net, host) in [(0, 1, &line.sender), (1, 2, &line.receiver)] {
                line.router.address(nic, net, 1);
                host.ip(&format!("route add default via 10.{net}.0.1"));
                host.ip(&format!("route add default via fd00:{net}::1"));
            }
        }
        for holder in [&line.sender, &line.router, &line.receiver] {
            let all_up = || holder.ip("link").matches("state UP").count() == holder.nics.len();
            support::wait_until("the links are up", all_up);
        }
        line
    }

    fn config(&self, dataplane: &str) -> String {
        let (mode, near, far) = (self.mode, &self.router.nics[0], &self.router.nics[1]);
        format!(
            "mode = '{mode}'\n[dataplane]\n{dataplane}\n[[port]]\ninterface = '{near}'\n\
             [[port]]\ninterface = '{far}'\nrate = '2mbit'\n"
        )
    }
}

fn shapes_tcp(driver: &str, mode: &'static str, xdp: &str) {
    let Some(_turn) = support::root() else { return };
    let line = Line::new(driver, mode);
    let config = line.config(&format!("xdp = '{xdp}'"));
    let weir = support::start_weir(&line.router.namespace, &config);
    let (sender, receiver) = (&line.sender.namespace, &line.receiver.namespace);
    let net = line.far_net;
    for address in [format!("10.{net}.0.3"), format!("fd00:{net}::3")] {
        let address: std::net::IpAddr = address.parse().unwrap();
        let ping = Ping::run(sender, address, "-c 2 -i 0.2 -w 20");
        assert!(!ping.replies.is_empty(), "{}{}", ping.output, weir.log());

        let before = weir.client().unwrap().stats().unwrap();
        let report = Iperf3::start(sender, receiver, address, "-t 3 -P 2").report();
        let after = weir.client().unwrap().stats().unwrap();
        let received = |field: &str| report["end"]["sum_received"][field].as_f64().unwrap();
        // A trap leaves next to nothing. An emulated guest on a busy machine may miss the rate.
        let mbit = received("bits_per_second") / 1e6;
        assert!((0.7..2.1).contains(&mbit), "{mbit} Mbit/s: {after:?}");
        let carried = after.ports[1].sent_bytes - before.ports[1].sent_bytes;
        assert!(carried as f64 >= received("bytes"), "{after:?}");
        assert!(after.ports.iter().all(|port| port.xdp_mode == xdp));
    }
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn virtio_net_routes_shaped_tcp() {
    shapes_tcp("virtio", "router", "native");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn virtio_net_bridges_shaped_tcp() {
    shapes_tcp("virtio", "bridge", "native");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_routes_shaped_tcp_with_generic_xdp() {
    shapes_tcp("intel", "router", "generic");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_bridges_shaped_tcp_with_generic_xdp() {
    shapes_tcp("intel", "bridge", "generic");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_bridges_a_vlan_that_it_would_strip_and_filter() {
    let Some(_turn) = support::root() else { return };
    let line = Line::new("intel", "bridge");
    for (number, host) in [&line.sender, &line.receiver].into_iter().enumerate() {
        add_vlan(&host.namespace, &host.nics[0], number);
    }
    let weir = support::start_weir(&line.router.namespace, &line.config("xdp = 'generic'"));
    let ping = Ping::run(&line.sender.namespace, ON_THE_VLAN, "-c 2 -i 0.2 -w 20");
    assert!(!ping.replies.is_empty(), "{}{}", ping.output, weir.log());
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn e1000_is_refused_native_xdp_with_the_remedy() {
    let Some(_turn) = support::root() else { return };
    let line = Line::new("intel", "router");
    let binary = Path::new(support::WEIR);
    let refusal = Weir::start(binary, &line.router.namespace, &line.config("")).unwrap_err();
    let refusal = refusal.to_string();
    for words in ["intel0b", r#"xdp = "generic""#] {
        assert!(refusal.contains(words), "{refusal}");
    }
}
