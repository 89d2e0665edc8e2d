//! The hosts that a run's traffic needs, tuned, around a router that only the kernel runs so far.

use anyhow::Result;
use weir_core::units::Nanos;

use super::far::Far;
use crate::scenario::{Access, Group, Setup};
use crate::topology::{Dumbbell, Host};

/// Room for the window of one flow on a fast and long path.
const SOCKET_BUFFER: u64 = 64 << 20;

pub struct Network {
    pub dumbbell: Dumbbell,
    /// That of each sender, in order.
    accesses: Vec<Access>,
    pub(super) far: Far,
    /// By group: its name, its place among the dumbbell's senders, and its last hop.
    places: Vec<(String, Option<usize>, usize)>,
}

impl Network {
    pub fn new(setup: &Setup) -> Result<Self> {
        let accesses = setup.accesses();
        let mut dumbbell = Dumbbell::routed("")?;
        for _ in 1..accesses.len() {
            dumbbell.add_sender()?;
        }
        let place = |(number, group): (usize, &Group)| {
            (
                group.name.clone(),
                setup.sender_of(number),
                *setup.routes[number].hops.end(),
            )
        };
        let network = Self {
            far: Far::new(setup, &dumbbell)?,
            places: setup.groups.iter().enumerate().map(place).collect(),
            dumbbell,
            accesses,
        };
        network.hosts().try_for_each(|host| tune(host, setup))?;
        network.dumbbell.resolve_neighbours()?;
        for (sender, access) in network.senders() {
            connect(sender, access, setup)?;
        }
        for (number, group) in setup.groups.iter().enumerate() {
            let [sender, receiver] = network.ends(number);
            if setup.sender_of(number).is_none() {
                connect(sender, &group.access, setup)?;
            }
            if network.far.hosts().next().is_some() {
                sender.greet(receiver.ipv4.into())?;
            }
            if let (Some(_), Some(name)) = (&setup.routes[number].programs, group.load.congestion())
            {
                [sender, receiver]
                    .iter()
                    .try_for_each(|host| route(host, setup, &format!("congctl {name}")))?;
            }
        }
        Ok(network)
    }

    pub(crate) fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.dumbbell.hosts().chain(self.far.hosts())
    }

    /// A group's sender and receiver.
    pub(crate) fn ends(&self, group: usize) -> [&Host; 2] {
        let ([sender, receiver], &(_, shared, last)) = (&self.far.own[group], &self.places[group]);
        let shared = shared.and_then(|it| self.dumbbell.senders().nth(it));
        [
            sender.as_ref().or(shared).expect("each group has a sender"),
            receiver
                .as_ref()
                .unwrap_or(self.far.after(&self.dumbbell, last)),
        ]
    }

    pub fn senders(&self) -> impl Iterator<Item = (&Host, &Access)> {
        self.dumbbell.senders().zip(&self.accesses)
    }

    /// The host that a group runs on.
    pub fn sender_of(&self, group: &Group) -> &Host {
        let number = self.places.iter().position(|it| it.0 == group.name);
        self.ends(number.expect("the group is the setup's"))[0]
    }
}

/// Each end tells the other to keep its segments to the scenario's packet size.
fn route(host: &Host, setup: &Setup, options: &str) -> Result<()> {
    let ([gateway, _], segment) = (host.gateways(), setup.packet_size.0 - 40);
    host.ip(&format!(
        "route replace default via {gateway} advmss {segment} {options}"
    ))
    .map(drop)
}

/// Takes out what would make a host's TCP depend on the machine or on earlier connections.
fn tune(host: &Host, setup: &Setup) -> Result<()> {
    let interface = Host::INTERFACE;
    // Segmentation offload sends bursts, so it is on only where the rate needs it.
    if !setup.carries_whole() {
        host.ip(&format!("link set {interface} gso_max_segs 1"))?;
    }
    route(host, setup, "")?;

    // Enough unsent data to ride out a stall of the generator, without megabytes for each flow.
    let flows = setup
        .groups
        .iter()
        .map(Group::long_lived_flows)
        .filter(|&flows| flows > 0)
        .min();
    let share = setup.peak_rate.bytes_in(Nanos::from_millis(400)).0 / u64::from(flows.unwrap_or(1));
    let all_flows: u64 = setup
        .groups
        .iter()
        .map(|group| u64::from(group.flows))
        .sum();
    host.sysctl(
        "net.ipv4.tcp_notsent_lowat",
        share.min(SOCKET_BUFFER / all_flows).max(16 << 10),
    )?;
    host.sysctl("net.ipv4.tcp_wmem", format!("4096 16384 {SOCKET_BUFFER}"))?;
    host.sysctl("net.ipv4.tcp_rmem", format!("4096 131072 {SOCKET_BUFFER}"))?;
    host.sysctl("net.ipv4.tcp_no_metrics_save", 1)?;
    // Accept ECN if asked, and do not ask.
    host.sysctl("net.ipv4.tcp_ecn", 2)
}

/// Sets up a sender's side of its access link.
fn connect(sender: &Host, access: &Access, setup: &Setup) -> Result<()> {
    if access.ecn {
        sender.sysctl("net.ipv4.tcp_ecn", 1)?;
        // Or a flow whose first SYN is dropped would go on without ECN.
        sender.sysctl("net.ipv4.tcp_ecn_fallback", 0)?;
    }
    if let Some(rate) = access.access_rate {
        // Enough to make up for a timer that is 200 µs late, and at least two full frames.
        let burst = rate.bytes_in(Nanos::from_micros(200)).0.max(2 * 1514);
        // Deep enough that only the bottleneck drops.
        let limit = rate
            .bytes_in(Nanos::from_secs(1))
            .0
            .clamp(1000 * setup.packet_size.0, 1 << 30);
        let (interface, bits) = (Host::INTERFACE, rate.0);
        sender.run(&format!(
            "tc qdisc add dev {interface} root tbf rate {bits}bit burst {burst} limit {limit}"
        ))?;
    }
    Ok(())
}
