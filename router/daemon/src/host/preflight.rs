//! The checks that `weir run` makes before it starts, and `weir doctor` prints. They change nothing.

mod bridge;
mod detour;
mod flowtables;
mod forwarding;
mod limits;
mod machine;
mod port;
mod routing;

use anyhow::{Result, ensure};

use super::finding::{Finding, Severity};
use super::link::{self, Interface};
use super::{firewall, privileges, veth, xdp};
use crate::config::{Config, Mode};

pub(crate) use bridge::above as linux_bridge;
pub(crate) use detour::unfit as unfit_for_host_mode;
pub(crate) use limits::bypass;

/// Checks that this machine can run a config.
pub fn preflight(config: &Config) -> Vec<Finding> {
    let mut findings = machine::basics();
    let ports = ports(config, &mut findings);
    findings.extend(machine::workers(&config.dataplane.cpus, &ports));
    let forwarding = config.mode.forwarding();
    if forwarding.detours {
        findings.extend(detour::findings(config, &ports));
        findings.extend(path(&ports, config.mode, config.bypass_firewall));
        findings.extend(limits::bypasses(config));
        findings.extend(limits::cuts(config));
        return findings;
    }
    for interface in &ports {
        findings.extend(port::findings(interface, config.mode, &config.dataplane));
    }
    findings.extend(xdp::required_zero_copy(&ports, &config.dataplane));
    findings.extend(port::unequal_mtus(&ports).filter(|_| forwarding.takes_every_frame));
    findings.extend(bridge::stand_in(config, &ports).filter(|_| forwarding.takes_every_frame));
    findings.extend(forwarding_path(config));
    findings
}

/// Checks the machine with no config to go by, as if each Ethernet interface were a router's port.
/// What would be fatal for one choice of ports or mode is only a warning.
pub fn survey() -> Result<Vec<Finding>> {
    let mut ports = link::interfaces()?;
    ports.retain(|interface| interface.is_ethernet() && veth::number(interface).is_none());
    let mut findings = machine::workers(&[], &ports);
    for interface in &ports {
        findings.extend(port::findings(interface, Mode::Router, &Default::default()));
    }
    findings.extend(path(&ports, Mode::Router, false));
    for finding in &mut findings {
        finding.severity = finding.severity.min(Severity::Warning);
    }
    Ok([machine::basics(), findings].concat())
}

/// Fails with the fatal findings, one to a line, or else logs the others.
pub fn admit(findings: &[Finding]) -> Result<()> {
    let fatal: Vec<String> = findings
        .iter()
        .filter(|finding| finding.severity == Severity::Fatal)
        .map(Finding::to_string)
        .collect();
    ensure!(fatal.is_empty(), "{}", fatal.join("\n"));
    for finding in findings {
        match finding.severity {
            Severity::Fine => log::debug!("{finding}"),
            Severity::Note => log::info!("{finding}"),
            Severity::Warning | Severity::Fatal => log::warn!("{finding}"),
        }
    }
    Ok(())
}

/// Where the kernel would treat a packet otherwise than XDP does. This can change at any time.
pub(super) fn forwarding_path(config: &Config) -> Vec<Finding> {
    let ports = ports(config, &mut Vec::new());
    let mut findings = Vec::new();
    // What is missing is reported elsewhere, and the rest would give a false picture.
    if ports.len() == config.ports.len() {
        findings.extend(path(&ports, config.mode, config.bypass_firewall));
    }
    if config.mode.forwarding().detours {
        findings.extend(limits::cuts(config));
    }
    findings
}

fn path(ports: &[Interface], mode: Mode, bypass_firewall: bool) -> Vec<Finding> {
    let mut checks = Vec::new();
    let forwarding = mode.forwarding();
    // On one port, what is in neither VLAN is still the kernel's.
    if forwarding.takes_every_frame && ports.len() > 1 {
        let bridges = bridge::above(ports);
        let all = Vec::from_iter(ports.iter().cloned().chain(bridges));
        checks.push(routing::addresses_on_a_bridge(&all));
    }
    if forwarding.routes {
        checks.push(forwarding::switches(ports));
        checks.push(Ok(forwarding::reverse_path_filter(ports)));
        checks.push(routing::policy_rules());
        // Without the right to read these, the finding about privileges says all there is.
        if privileges::can_administer_network() {
            checks.push(firewall::findings(ports, bypass_firewall));
            checks.push(routing::ipsec(bypass_firewall));
        }
    }
    if forwarding.detours {
        checks.push(Ok(detour::filtered_bridges(ports)));
    } else if !forwarding.takes_every_frame || !bridge::has_devices_by_design(ports) {
        checks.push(routing::stacked_devices(ports));
    }
    let made = |check: Result<_>| check.unwrap_or_else(|error| vec![Finding::unknown(&error)]);
    checks.into_iter().flat_map(made).collect()
}

/// The ports that exist, and a finding for each that does not.
fn ports(config: &Config, findings: &mut Vec<Finding>) -> Vec<Interface> {
    let mut ports: Vec<Interface> = Vec::new();
    for name in config.ports.iter().map(|port| &port.interface) {
        match link::interface(name) {
            Ok(Some(found)) if ports.contains(&found) => findings.push(Finding::new(
                Severity::Fatal,
                format!("two ports are names of the one interface {}", found.name),
                "remove one of them",
            )),
            Ok(Some(found)) => ports.push(found),
            Ok(None) => findings.push(port::missing(name, config.mode.forwarding().detours)),
            Err(error) => findings.push(Finding::unknown(&error)),
        }
    }
    ports
}
