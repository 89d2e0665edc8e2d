//! Senders and a receiver, with a router between them.
//!
//! ```text
//!  sender                      router                       receiver
//!  eth0 ────────────────── lan0      wan0 ───────────────── eth0
//!  10.1.0.2          10.1.0.1          10.2.0.1             10.2.0.2
//!  fd00:1::2        fd00:1::1          fd00:2::1            fd00:2::2
//! ```
//!
//! Further senders are on `lan1` (10.1.1.0/24, fd00:1:1::/64) and so on. A bridge has no
//! addresses, and its receiver is 10.1.0.3 and fd00:1::3.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::ops::Deref;
use std::time::Duration;

use anyhow::{Result, bail};

use super::namespace::{Namespace, has_ipv6};

/// An end of the dumbbell: a namespace with one interface, [`Host::INTERFACE`].
#[derive(Debug)]
pub struct Host {
    namespace: Namespace,
    /// The router's interface that it is plugged into.
    pub port: String,
    /// Its IPv4 address.
    pub ipv4: Ipv4Addr,
    /// Its IPv6 address.
    pub ipv6: Ipv6Addr,
}

impl Host {
    /// The name of every host's interface.
    pub const INTERFACE: &str = "eth0";

    /// Makes the host with address 10.`side`.`subnet`.`number`, plugged into `port`.
    fn new(
        role: &str,
        router: &Namespace,
        port: &str,
        [side, subnet, number]: [u8; 3],
        options: &str,
    ) -> Result<Self> {
        let host = Self {
            namespace: Namespace::new(role)?,
            port: port.to_owned(),
            ipv4: Ipv4Addr::new(10, side, subnet, number),
            ipv6: Ipv6Addr::new(
                0xfd00,
                side.into(),
                subnet.into(),
                0,
                0,
                0,
                0,
                number.into(),
            ),
        };
        router.veth(port, &host, Self::INTERFACE, options)?;
        add_addresses(&host, Self::INTERFACE, host.addresses())?;
        Ok(host)
    }

    /// Makes the host 10.`side`.`subnet`.2 on a further router.
    pub(crate) fn behind(
        router: &Namespace,
        (role, port): (&str, &str),
        [side, subnet]: [u8; 2],
    ) -> Result<Self> {
        let host = Self::new(role, router, port, [side, subnet, 2], "")?;
        host.route_through(router).map(|()| host)
    }

    pub(crate) fn keep(self) {
        self.namespace.keep();
    }

    /// Makes one round trip, so that every router on the way knows its neighbours.
    pub(crate) fn greet(&self, address: IpAddr) -> Result<()> {
        let closed_port = SocketAddr::new(address, 1);
        match self.enter(|| TcpStream::connect_timeout(&closed_port, Duration::from_secs(10)))? {
            Err(error) if error.kind() != ErrorKind::ConnectionRefused => {
                bail!("{} cannot reach {address}: {error}", self.name())
            }
            _ => Ok(()),
        }
    }

    /// Its addresses, IPv4 first.
    pub fn addresses(&self) -> [IpAddr; 2] {
        [self.ipv4.into(), self.ipv6.into()]
    }

    /// The router's addresses on this host's link, IPv4 first. A bridge does not have them.
    pub fn gateways(&self) -> [IpAddr; 2] {
        let ipv4 = Ipv4Addr::from_bits(self.ipv4.to_bits() & !0xff | 1);
        let ipv6 = Ipv6Addr::from_bits(self.ipv6.to_bits() & !0xff | 1);
        [ipv4.into(), ipv6.into()]
    }

    fn route_through(&self, router: &Namespace) -> Result<()> {
        add_addresses(router, &self.port, self.gateways())?;
        for gateway in usable(self.gateways()) {
            self.ip(&format!("route add default via {gateway}"))?;
        }
        Ok(())
    }
}

impl Deref for Host {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

fn usable(addresses: [IpAddr; 2]) -> impl Iterator<Item = IpAddr> {
    addresses
        .into_iter()
        .filter(|address| address.is_ipv4() || has_ipv6())
}

fn add_addresses(namespace: &Namespace, interface: &str, addresses: [IpAddr; 2]) -> Result<()> {
    for address in usable(addresses) {
        let prefix = if address.is_ipv4() { "24" } else { "64 nodad" };
        namespace.ip(&format!("address add dev {interface} {address}/{prefix}"))?;
    }
    Ok(())
}

/// The namespaces and links, with no weir running yet.
#[derive(Debug)]
pub struct Dumbbell {
    /// Where weir runs. It is the first field so that it is dropped first: whatever runs in it
    /// ends before any interface goes.
    pub router: Namespace,
    /// The host on `lan0`.
    pub sender: Host,
    /// The hosts on `lan1` and up.
    pub more_senders: Vec<Host>,
    /// The host on `wan0`.
    pub receiver: Host,
}

impl Dumbbell {
    /// The router's port towards the receiver.
    pub const BOTTLENECK: &str = "wan0";

    /// For router mode. Until weir runs, the kernel forwards. `options` go to every veth, as for
    /// [`Namespace::veth`].
    pub fn routed(options: &str) -> Result<Self> {
        let dumbbell = Self::new([2, 0, 2], options)?;
        dumbbell.router.sysctl("net.ipv4.ip_forward", 1)?;
        if has_ipv6() {
            dumbbell.router.sysctl("net.ipv6.conf.all.forwarding", 1)?;
        }
        dumbbell
            .hosts()
            .try_for_each(|host| host.route_through(&dumbbell.router))?;
        Ok(dumbbell)
    }

    /// For bridge mode. Until weir runs, nothing crosses.
    pub fn bridged(options: &str) -> Result<Self> {
        Self::new([1, 0, 3], options)
    }

    fn new(receiver: [u8; 3], options: &str) -> Result<Self> {
        let router = Namespace::new("router")?;
        Ok(Self {
            sender: Host::new("sender", &router, "lan0", [1, 0, 2], options)?,
            more_senders: Vec::new(),
            receiver: Host::new("receiver", &router, Self::BOTTLENECK, receiver, options)?,
            router,
        })
    }

    /// Adds a sender to a routed dumbbell, on the next `lan` port.
    pub fn add_sender(&mut self) -> Result<&Host> {
        let subnet = u8::try_from(self.more_senders.len() + 1)?;
        let host = Host::new(
            "sender",
            &self.router,
            &format!("lan{subnet}"),
            [1, subnet, 2],
            "",
        )?;
        host.route_through(&self.router)?;
        Ok(self.more_senders.push_mut(host))
    }

    /// Every sender, in the order of their ports.
    pub fn senders(&self) -> impl Iterator<Item = &Host> {
        std::iter::once(&self.sender).chain(&self.more_senders)
    }

    /// The senders and then the receiver.
    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.senders().chain([&self.receiver])
    }

    /// Makes one round trip from every sender in each family, so that all neighbours are known
    /// and the first packets that matter do not go round the queue by way of the kernel.
    pub fn resolve_neighbours(&self) -> Result<()> {
        for sender in self.senders() {
            usable(self.receiver.addresses()).try_for_each(|it| sender.greet(it))?;
        }
        Ok(())
    }

    /// Leaves everything standing, until `weir lab down`.
    pub fn keep(self) {
        self.router.keep();
        for host in self
            .more_senders
            .into_iter()
            .chain([self.sender, self.receiver])
        {
            host.keep();
        }
    }
}
