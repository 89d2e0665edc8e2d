//! The Linux bridge that carries the traffic of bridge mode whenever weir does not.

use super::routing::rests_on;
use crate::config::Config;
use crate::host::finding::{Finding, Severity, quoted};
use crate::host::link::{self, Interface};

/// The one that has both ports as its members, or two devices on the one port.
pub fn above(ports: &[Interface]) -> Option<Interface> {
    let links = link::interfaces().ok()?;
    let is_side = |link: &&Interface| match ports {
        [trunk] => link.kind.as_deref() == Some("vlan") && rests_on(link, trunk),
        _ => ports.iter().any(|port| port.index == link.index),
    };
    let joins = |bridge: &&Interface| {
        let members = links
            .iter()
            .filter(|it| it.controller == Some(bridge.index));
        bridge.kind.as_deref() == Some("bridge") && members.filter(is_side).count() >= 2
    };
    links.iter().find(joins).cloned()
}

/// Whether what is stacked on the ports is that bridge, or the VLANs of a single port.
pub fn has_devices_by_design(ports: &[Interface]) -> bool {
    ports.len() == 1 || above(ports).is_some()
}

pub fn stand_in(config: &Config, ports: &[Interface]) -> Option<Finding> {
    let members = match (config.vlans(), ports) {
        (Some(ids), [port]) => ids.map(|id| format!("{}.{id}", port.name)),
        (None, [one, other]) => [one.name.clone(), other.name.clone()],
        _ => return None,
    };
    Some(match above(ports) {
        Some(bridge) if bridge.enabled => Finding::fine(format!(
            "{} carries the traffic whenever weir does not",
            bridge.name
        )),
        Some(bridge) => Finding::new(
            Severity::Warning,
            format!(
                "{} is down, so the line is cut whenever weir is not running",
                bridge.name
            ),
            format!("run `ip link set {} up`", quoted(&bridge.name)),
        ),
        None => Finding::new(
            config
                .subscribers()
                .map_or(Severity::Note, |_| Severity::Warning),
            "the line is cut whenever weir is not running",
            format!(
                "make {} and {} the members of a Linux bridge",
                members[0], members[1]
            ),
        ),
    })
}
