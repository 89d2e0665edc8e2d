//! Finds the nftables flowtables that take forwarded flows past a port in host mode.

use anyhow::{Context, Result};

use super::routing::rests_on;
use crate::host::finding::{Finding, Severity};
use crate::host::firewall::{self, Flowtable};
use crate::host::link::{self, Interface};
use crate::host::privileges;

pub fn short_cut(port: &Interface) -> Result<Option<Finding>> {
    // Without the right to read them, the finding about privileges says all there is.
    if !privileges::can_administer_network() {
        return Ok(None);
    }
    let flowtables = firewall::flowtables().context("cannot read the nftables flowtables")?;
    if flowtables.is_empty() {
        return Ok(None);
    }
    let links = link::outlines()?;
    Ok(flowtables.iter().find_map(|it| judge(it, port, &links)))
}

fn judge(flowtable: &Flowtable, port: &Interface, links: &[Interface]) -> Option<Finding> {
    let (table, name) = (&flowtable.name, &port.name);
    let mut listed = carriers(port, links);
    listed.retain(|device| flowtable.lists(device));
    let lower = Vec::from_iter(listed.iter().map(|it| it.name.as_str())).join(", ");
    let (how, remedy) = if flowtable.in_hardware && (flowtable.lists(port) || !listed.is_empty()) {
        (
            "is offloaded to hardware".into(),
            "remove its `flags offload`".into(),
        )
    } else if !listed.is_empty() {
        (
            format!("lists {lower}"),
            format!("list {name} there in place of {lower}, or shape {lower}"),
        )
    } else {
        return None;
    };
    let what = format!("the {table} {how}, so forwarded flows go round the queues of {name}");
    Some(Finding::new(Severity::Warning, what, remedy))
}

/// The devices at the bottom of the stack that a flowtable sees through from `upper`.
fn carriers<'a>(upper: &Interface, links: &'a [Interface]) -> Vec<&'a Interface> {
    let is_seen_through =
        |link: &Interface| matches!(link.kind.as_deref(), Some("vlan" | "ppp" | "bridge"));
    let (mut pending, mut seen) = (vec![upper], Vec::<&Interface>::new());
    while let Some(upper) = pending.pop() {
        for link in links {
            if is_seen_through(upper) && rests_on(upper, link) && !seen.contains(&link) {
                seen.push(link);
                pending.push(link);
            }
        }
    }
    seen.retain(|link| !is_seen_through(link));
    seen
}
