//! `--forward` and `--expose`: ports of one loopback that lead across the link to the other.
//!
//! On the command's side each packet is rewritten, so the link acts on the command's own TCP. On the
//! caller's side a relay, with the caller's rights, makes the last step.

use std::fmt::Write as _;
use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};
use weir_daemon::caller::Caller;
use weir_daemon::sys::program::{Attachment, Program};
use weir_daemon::sys::splice::{self, Loopback, MOST_PORTS};

use super::network::{self, End, INNER_INTERFACE, MAC, Network, Number, ip, sysctl};
use super::relay::Relay;

/// The ports that were asked for.
pub struct Ports {
    forwarded: Vec<u16>,
    exposed: Vec<Relay>,
}

/// What is left to do in the command's namespace.
pub struct Rewriting {
    number: Number,
    forwarded: Vec<(u16, u16)>,
    exposed: Vec<u16>,
}

impl Ports {
    /// Takes those to expose, which is the only step that may be refused.
    pub fn claim([forward, expose]: [&[u16]; 2], caller: &Caller) -> Result<Self> {
        let all = [forward, expose].concat();
        ensure!(
            all.len() <= MOST_PORTS,
            "expected at most {MOST_PORTS} ports to forward and expose"
        );
        for (place, port) in all.iter().enumerate() {
            ensure!(
                !all[..place].contains(port),
                "port {port} is named twice; expected it once, in --forward or in --expose"
            );
        }
        let bind = |&port: &u16| {
            let bound = caller.act(|| Ok(Relay::bind(&network::loopbacks(), port)))?;
            bound.with_context(|| {
                format!("--expose {port}: cannot listen on that port of localhost")
            })
        };
        Ok(Self {
            forwarded: forward.to_vec(),
            exposed: expose.iter().map(bind).collect::<Result<_>>()?,
        })
    }

    /// Starts the relays and adds the routes, if there is any port.
    pub fn open(
        self,
        network: &Network,
        number: Number,
        caller: &Caller,
    ) -> Result<Option<Rewriting>> {
        if self.forwarded.is_empty() && self.exposed.is_empty() {
            return Ok(None);
        }
        ip(&(number.route_to(End::Client) + &number.route_to(End::Server)))?;
        network.inner.enter(|| {
            for key in ["lo/accept_local", "all/route_localnet"] {
                sysctl(&format!("ipv4/conf/{key}"), "1")?;
            }
            for key in ["lo", "all"] {
                sysctl(&format!("ipv4/conf/{key}/rp_filter"), "0")?;
            }
            (network::loopbacks().into_iter()).try_for_each(|own| narrow(own, &self.forwarded))
        })?;
        let at = |addresses: Vec<IpAddr>, port| {
            Vec::from_iter(addresses.into_iter().map(|it| SocketAddr::new(it, port)))
        };
        caller.act(|| {
            let mut rewriting = Rewriting {
                number,
                forwarded: Vec::new(),
                exposed: Vec::new(),
            };
            for port in self.forwarded {
                // On the port itself it would be in the way of a server that listens on all addresses.
                let relay = Relay::bind(&number.addresses(End::Caller), 0)?;
                rewriting.forwarded.push((port, relay.port));
                relay.start(
                    &number.addresses(End::Client),
                    &at(network::loopbacks(), port),
                )?;
            }
            for relay in self.exposed {
                rewriting.exposed.push(relay.port);
                let servers = at(number.addresses(End::Server), relay.port);
                relay.start(&[], &servers)?;
            }
            Ok(Some(rewriting))
        })
    }
}

/// Gives these ports of the loopback the link's MTU, by a rule that comes before the table `local`.
fn narrow(own: IpAddr, ports: &[u16]) -> Result<()> {
    let mut lines = format!(
        "route add local {own} dev lo table 7 mtu 1500\nrule add pref 2 lookup local\nrule delete pref 0\n"
    );
    for port in ports {
        let _ = writeln!(lines, "rule add pref 1 to {own} dport {port} lookup 7");
    }
    let tool = if own.is_ipv4() {
        "ip -4 -batch -"
    } else {
        "ip -6 -batch -"
    };
    network::feed(tool, "iproute2", &lines).map(drop)
}

impl Rewriting {
    /// Call it in the command's namespace.
    pub fn attach(&self, program: &mut Program) -> Result<Vec<Attachment>> {
        let ends = [End::Caller, End::Client, End::Server].map(|end| self.number.addresses(end));
        let versions = network::loopbacks().into_iter().enumerate();
        let addresses =
            Vec::from_iter(versions.map(|(it, own)| [own, ends[0][it], ends[1][it], ends[2][it]]));
        let plan = Loopback {
            interface: INNER_INTERFACE,
            mac: MAC,
            addresses: &addresses,
            forwarded: &self.forwarded,
            exposed: &self.exposed,
        };
        splice::loopback(program, &plan).context("--forward and --expose need Linux 6.6")
    }
}
