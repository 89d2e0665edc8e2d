//! Three namespaces in a line, joined by two of the guest's cables.
//!
//! ```text
//!  sender                 router                receiver
//!  NEAR0a ──────── NEAR0b        FAR1a ──────── FAR1b
//! ```

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Deref;
use std::path::Path;
use std::process::Command;

use weir_router::lab::topology::{Host, Namespace, Weir, output};

use crate::support;

/// A namespace that holds some of the guest's NICs, and gives them back for the next test.
pub struct Holder {
    namespace: Namespace,
    /// Each NIC's name here, and its name in the guest.
    nics: Vec<(String, String)>,
}

impl Holder {
    fn new(role: &str, nics: Vec<(String, String)>) -> Self {
        let namespace = Namespace::new(role).unwrap();
        let holder = Self { namespace, nics };
        for (here, outside) in &holder.nics {
            let to = ["netns", holder.name(), "name", here, "up"];
            output(Command::new("ip").args(["link", "set", outside]).args(to)).unwrap();
        }
        holder
    }

    fn host(role: &str, nic: String) -> Self {
        Self::new(role, vec![(Host::INTERFACE.to_owned(), nic)])
    }

    #[track_caller]
    pub fn ip(&self, arguments: &str) {
        self.namespace.ip(arguments).unwrap();
    }

    /// Gives a NIC the addresses 10.`net`.0.`host` and fd00:`net`::`host`.
    fn address(&self, nic: &str, net: u8, host: u8) {
        self.ip(&format!("address add 10.{net}.0.{host}/24 dev {nic}"));
        self.ip(&format!(
            "address add fd00:{net}::{host}/64 dev {nic} nodad"
        ));
    }
}

impl Deref for Holder {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        for (here, outside) in &self.nics {
            let back = format!("link set {here} netns 1 name {outside} mtu 1500");
            if let Err(error) = self.namespace.ip(&back) {
                eprintln!("{outside} may be missing from later tests: {error}");
            }
        }
    }
}

pub struct Line {
    pub mode: &'static str,
    pub sender: Holder,
    pub router: Holder,
    pub receiver: Holder,
    /// The router's NICs: towards the sender, and towards the receiver.
    pub ports: [String; 2],
}

impl Line {
    pub fn new(model: &str, mode: &'static str) -> Self {
        Self::mixed([model; 2], mode)
    }

    pub fn mixed([near, far]: [&str; 2], mode: &'static str) -> Self {
        let ports = [format!("{near}0b"), format!("{far}1a")];
        let unrenamed = ports.iter().map(|port| (port.clone(), port.clone()));
        let line = Self {
            mode,
            sender: Holder::host("sender", format!("{near}0a")),
            router: Holder::new("router", unrenamed.collect()),
            receiver: Holder::host("receiver", format!("{far}1b")),
            ports,
        };
        line.sender.address(Host::INTERFACE, 1, 2);
        line.receiver.address(Host::INTERFACE, line.far_net(), 3);
        if mode == "router" {
            for key in [
                "net.ipv4.ip_forward",
                "net.ipv6.conf.all.forwarding",
                "net.ipv6.conf.all.keep_addr_on_down",
            ] {
                line.router.sysctl(key, 1).unwrap();
            }
            for ((port, host), net) in line.ports.iter().zip(line.hosts()).zip(1..) {
                line.router.address(port, net, 1);
                host.ip(&format!("route add default via 10.{net}.0.1"));
                host.ip(&format!("route add default via fd00:{net}::1"));
            }
        }
        line.wait_for_links();
        line
    }

    pub fn wait_for_links(&self) {
        for holder in self.holders() {
            let up = || holder.namespace.ip("link").unwrap();
            // The state follows the carrier by up to a second, also on the way down.
            let is_up = |line: &&str| {
                line.contains("LOWER_UP") && line.contains("state UP") && !line.contains("br0:")
            };
            let all_up = || up().lines().filter(is_up).count() == holder.nics.len();
            support::wait_until("the links are up", all_up);
        }
    }

    pub fn set_mtu(&self, mtu: u32) {
        for holder in self.holders() {
            for (nic, _) in &holder.nics {
                holder.ip(&format!("link set {nic} mtu {mtu}"));
            }
        }
        self.wait_for_links();
    }

    fn holders(&self) -> [&Holder; 3] {
        [&self.sender, &self.router, &self.receiver]
    }

    /// The host on each of the ports.
    pub fn hosts(&self) -> [&Holder; 2] {
        [&self.sender, &self.receiver]
    }

    fn far_net(&self) -> u8 {
        if self.mode == "router" { 2 } else { 1 }
    }

    /// The address of each of the hosts.
    pub fn ipv4(&self) -> [Ipv4Addr; 2] {
        [[10, 1, 0, 2], [10, self.far_net(), 0, 3]].map(Ipv4Addr::from)
    }

    pub fn receiver_addresses(&self) -> [IpAddr; 2] {
        let ipv6 = format!("fd00:{}::3", self.far_net());
        [self.ipv4()[1].into(), ipv6.parse().unwrap()]
    }

    /// Both ports at [`MBIT`], and all else at its default but for these lines.
    pub fn config(&self, dataplane: &str) -> String {
        let port = |name| format!("[[port]]\ninterface = '{name}'\nrate = '{MBIT}mbit'\n");
        let ports: String = self.ports.iter().map(port).collect();
        format!("mode = '{}'\n[dataplane]\n{dataplane}\n{ports}", self.mode)
    }

    #[track_caller]
    pub fn start(&self, dataplane: &str) -> Weir {
        support::start_weir(&self.router, &self.config(dataplane))
    }

    /// What weir says as it refuses to start. It must have reset no link, as attaching would.
    #[track_caller]
    pub fn refusal(&self, dataplane: &str) -> String {
        let changes = |port| format!("cat /sys/class/net/{port}/carrier_changes");
        let resets =
            || (self.ports.each_ref()).map(|port| self.router.run(&changes(port)).unwrap());
        let before = resets();
        let refused = Weir::start(
            Path::new(support::WEIR),
            &self.router,
            &self.config(dataplane),
        );
        let refusal = refused.unwrap_err().to_string();
        assert_eq!(resets(), before, "a link was reset: {refusal}");
        refusal
    }
}

/// Slow enough for an emulated guest on a busy machine.
pub const MBIT: u32 = 2;
