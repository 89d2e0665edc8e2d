//! The dumbbell for one run, with its hosts tuned and its router running.

mod far;
mod network;

use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::{Context, Result};
use weir_core::units::Rate;
use weir_daemon::socket::Client;

use super::qdisc::Qdisc;
use super::scenario::Setup;
use super::topology::{Dumbbell, Host, Namespace, Weir};
pub use network::Network;

pub struct Testbed {
    pub weir: Weir,
    /// Those in front of the bottleneck, one at each sender.
    shapers: Vec<Weir>,
    /// Those of the further hops.
    pub(crate) routers: Vec<Weir>,
    pub network: Network,
    /// The bottleneck, and the port towards each sender that has reverse traffic.
    shaped_ports: Vec<String>,
    qdisc: Option<Qdisc>,
}

impl Testbed {
    /// Until [`Self::open`], the bottleneck is a plain queue. Connections can be made through it
    /// without loss, and an adaptive AQM does not drift while they are.
    pub fn new(binary: &Path, setup: &Setup) -> Result<Self> {
        let network = Network::new(setup)?;
        let dumbbell = &network.dumbbell;
        let hosts = [&dumbbell.receiver].into_iter().chain(dumbbell.senders());
        let (config, shaped_ports) = setup.router_config(hosts.map(|host| host.port.clone()));
        let weir = start(binary, &dumbbell.router, &config)?;
        let router = |hop: usize| {
            start(
                binary,
                network.far.after(dumbbell, hop + 1),
                &setup.hop_config(hop),
            )
        };
        let routers = (0..setup.hops.len()).map(router).collect::<Result<_>>()?;
        let mut shapers = Vec::new();
        for (sender, keys) in dumbbell.senders().zip(setup.front.iter().cycle()) {
            let port = Host::INTERFACE;
            let shaper = start(
                binary,
                sender,
                &format!("mode = 'host'\n[[port]]\ninterface = '{port}'"),
            )?;
            let arriving = keys
                .iter()
                .map(|(key, value)| (format!("ingress.{key}"), value.clone()));
            let both = Vec::from_iter(keys.iter().cloned().chain(arriving));
            shaper.client()?.set(port, &both)?;
            shapers.push(shaper);
        }
        Ok(Self {
            weir,
            shapers,
            routers,
            network,
            shaped_ports,
            qdisc: setup.qdisc.clone(),
        })
    }

    /// Gives the bottleneck the settings that the run starts with.
    pub fn open(&self, client: &mut Client, setup: &Setup) -> Result<()> {
        for (index, (hop, weir)) in setup.hops.iter().zip(&self.routers).enumerate() {
            let (router, port) = (
                self.network.far.after(&self.network.dumbbell, index + 1),
                Dumbbell::BOTTLENECK,
            );
            match &hop.qdisc {
                Some(qdisc) => qdisc.install(router, port, rate_in(&hop.opening)?)?,
                None => drop(weir.client()?.set(port, &from_plain(&hop.opening))?),
            }
        }
        if let Some(qdisc) = &self.qdisc {
            let (router, rate) = (&self.network.dumbbell.router, rate_in(&setup.opening)?);
            return (self.shaped_ports.iter())
                .try_for_each(|port| qdisc.install(router, port, rate));
        }
        self.change(client, &from_plain(&setup.opening))
    }

    /// Changes the bottleneck, in both directions if both are shaped.
    pub fn change(&self, client: &mut Client, keys: &[(String, String)]) -> Result<()> {
        for port in &self.shaped_ports {
            let changed = match &self.qdisc {
                Some(qdisc) => qdisc.set_rate(&self.network.dumbbell.router, port, rate_in(keys)?),
                None => client.set(port, keys).map(drop),
            };
            changed.with_context(|| format!("cannot change {port}"))?;
        }
        Ok(())
    }

    /// Leaves everything standing, until `weir lab down`.
    pub fn keep(self) {
        self.weir.keep();
        self.shapers
            .into_iter()
            .chain(self.routers)
            .for_each(Weir::keep);
        self.network.far.keep();
        self.network.dumbbell.keep();
    }
}

/// These keys, and those that undo the plain queue which a router starts with.
fn from_plain(keys: &[(String, String)]) -> Vec<(String, String)> {
    let lacking = ["limit", "aqm.kind"]
        .into_iter()
        .filter(|key| keys.iter().all(|it| it.0 != *key));
    keys.iter()
        .cloned()
        .chain(lacking.map(|key| (key.into(), "default".into())))
        .collect()
}

fn start(binary: &Path, namespace: &Namespace, config: &str) -> Result<Weir> {
    // A router that is left standing must not hear the terminal: Ctrl-C would end it, and a
    // hang-up would make it reload its config file, which lacks the scenario's AQM.
    let mut launcher = namespace.command(binary);
    launcher.process_group(0);
    let mut weir = Weir::spawn(binary, launcher, namespace, config)?;
    weir.wait_until_ready()?;
    Ok(weir)
}

pub(crate) fn rate_in(keys: &[(String, String)]) -> Result<Rate> {
    let rate = keys.iter().find(|(key, _)| key == "rate");
    Ok(rate.context("no rate is given")?.1.parse()?)
}
