//! Checks for what host mode cannot shape. Only a packet's bytes come back from a detour, and some
//! packets never reach the port's hook.

use std::path::Path;

use anyhow::Result;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{
    BondMode, InfoBond, InfoData, InfoGeneve, InfoGre, InfoGre6, InfoIpTunnel, InfoVxlan,
    LinkAttribute, LinkInfo, LinkMessage,
};

use super::flowtables;
use super::routing::ipsec_policies;
use crate::config::{Config, Direction};
use crate::host::finding::{Finding, Severity, quoted};
use crate::host::link::{self, Interface};
use crate::host::netlink::{Netlink, Untyped};
use crate::host::{ethtool, privileges, qdisc};

type Check = fn(&Interface) -> Result<Option<Finding>>;

/// Each check, and the direction that it is about. These find traffic that goes round a queue.
const BYPASSES: [(Check, Direction); 3] = [
    (flowtables::short_cut, Direction::Egress),
    (flowtables::short_cut, Direction::Ingress),
    (early_decryption, Direction::Ingress),
];

/// These find traffic that a queue would cut off.
const CUTS: [(Check, Direction); 3] = [
    (tunnel, Direction::Egress),
    (timed_qdisc, Direction::Egress),
    (balanced_bond, Direction::Ingress),
];

pub fn bypasses(config: &Config) -> Vec<Finding> {
    findings(&BYPASSES, config)
}

pub fn cuts(config: &Config) -> Vec<Finding> {
    findings(&CUTS, config)
}

/// What takes traffic round one queue, if anything is seen to.
pub fn bypass(port: &Interface, direction: Direction) -> Option<Finding> {
    run(&BYPASSES, port, direction).find_map(Result::ok)
}

/// For each direction that has work, of the ports that exist.
fn findings(checks: &[(Check, Direction)], config: &Config) -> Vec<Finding> {
    let mut findings = Vec::new();
    for lane in config.lanes().filter(|lane| !lane.config.is_idle()) {
        let Ok(Some(port)) = link::interface(&lane.config.interface) else {
            continue;
        };
        for found in run(checks, &port, lane.direction) {
            let finding = found.unwrap_or_else(|error| Finding::unknown(&error));
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
    }
    findings
}

fn run(
    checks: &[(Check, Direction)],
    port: &Interface,
    direction: Direction,
) -> impl Iterator<Item = Result<Finding>> {
    (checks.iter().filter(move |(_, about)| *about == direction))
        .filter_map(|(check, _)| check(port).transpose())
}

/// A tunnel needs a packet's route to tell its sender of a narrower path. One with no far end of its
/// own reads that from the route too.
fn tunnel(port: &Interface) -> Result<Option<Finding>> {
    use InfoData::{ErSpan, GreTap, GreTap6, GreTun, GreTun6, Ip6ErSpan};
    let has_no_end = match settings(port)? {
        Some(InfoData::IpTunnel(all)) => {
            (all.iter()).any(|it| matches!(it, InfoIpTunnel::Remote(end) if end.is_unspecified()))
        }
        Some(GreTun(all) | GreTap(all) | ErSpan(all)) => {
            (all.iter()).any(|it| matches!(it, InfoGre::Remote(end) if end.is_unspecified()))
        }
        Some(GreTun6(all) | GreTap6(all) | Ip6ErSpan(all)) => {
            (all.iter()).any(|it| matches!(it, InfoGre6::Remote(end) if end.is_unspecified()))
        }
        Some(InfoData::Vxlan(all)) => all.contains(&InfoVxlan::CollectMetadata(true)),
        Some(InfoData::Geneve(all)) => all.contains(&InfoGeneve::CollectMetadata),
        Some(InfoData::BareUdp(_)) => true,
        _ => return Ok(None),
    };
    let name = &port.name;
    Ok(Some(match has_no_end {
        true => Finding::new(
            Severity::Warning,
            format!(
                "the tunnel {name} finds its far end by each packet's route, so shaping what leaves \
                 by it cuts its traffic"
            ),
            "shape the interface that carries the tunnel",
        ),
        false => Finding::new(
            Severity::Note,
            format!("while the tunnel {name} is shaped, it may not report a narrower path"),
            "give it an MTU that fits the whole path, or shape the interface that carries it",
        ),
    }))
}

/// Such a bond gives some neighbours a member's MAC address. On its return, a frame to that address
/// is taken for another host's.
fn balanced_bond(port: &Interface) -> Result<Option<Finding>> {
    let bond = under_vlans(port)?;
    let balances = matches!(
        settings(&bond)?,
        Some(InfoData::Bond(all)) if all.contains(&InfoBond::Mode(BondMode::BalanceAlb))
    );
    Ok(balances.then(|| {
        Finding::new(
            Severity::Warning,
            format!(
                "the bond {} is in balance-alb mode, so shaping what arrives by {} cuts off some \
                 neighbours",
                bond.name, port.name
            ),
            "shape the bond's members",
        )
    }))
}

/// `etf` drops a packet that has no time to be sent at.
fn timed_qdisc(port: &Interface) -> Result<Option<Finding>> {
    let has_etf = (qdisc::qdiscs(port.index)?.iter()).any(|qdisc| qdisc.kind == "etf");
    Ok(has_etf.then(|| {
        Finding::new(
            Severity::Warning,
            format!(
                "the etf qdisc of {} drops what weir has queued, which has lost its SO_TXTIME",
                port.name
            ),
            "shape only what arrives there",
        )
    }))
}

/// These modules decrypt in GRO, before any tc hook, and a decrypted packet takes no detour.
fn early_decryption(port: &Interface) -> Result<Option<Finding>> {
    let is_loaded = |module| Path::new("/sys/module").join(module).exists();
    if !["esp4_offload", "esp6_offload"].into_iter().any(is_loaded) {
        return Ok(None);
    }
    let card = under_vlans(port)?;
    let is_early = (card.is_hardware() || card.is_veth())
        && has_offload(&card, "rx-gro")
        && !policies()?.is_empty();
    Ok(is_early.then(|| {
        Finding::new(
            Severity::Warning,
            format!(
                "ESP offload decrypts what arrives by {} before weir can take it, so IPsec goes \
                 round that queue",
                port.name
            ),
            format!("run `ethtool -K {} gro off`", quoted(&card.name)),
        )
    }))
}

/// Without the right to read them, the finding about privileges says all there is.
fn policies() -> Result<Vec<Untyped>> {
    match privileges::can_administer_network() {
        true => ipsec_policies(),
        false => Ok(Vec::new()),
    }
}

fn has_offload(device: &Interface, name: &str) -> bool {
    ethtool::offloads(device.index).is_ok_and(|all| all.iter().any(|it| it.name == name))
}

/// The device that a VLAN is on, or else the port itself.
fn under_vlans(port: &Interface) -> Result<Interface> {
    let is_vlan = port.kind.as_deref() == Some("vlan") && port.lower_namespace.is_none();
    match link::by_index(port.lower.filter(|_| is_vlan).unwrap_or(0))? {
        Some(lower) => under_vlans(&lower),
        None => Ok(port.clone()),
    }
}

/// What is particular to a virtual device's kind. One that has just gone has nothing.
fn settings(device: &Interface) -> Result<Option<InfoData>> {
    let mut request = LinkMessage::default();
    request.header.index = device.index;
    let answers = Netlink::route()?.request(RouteNetlinkMessage::GetLink(request));
    let Some(RouteNetlinkMessage::NewLink(link)) = answers.unwrap_or_default().pop() else {
        return Ok(None);
    };
    let details = link.attributes.into_iter().flat_map(|it| match it {
        LinkAttribute::LinkInfo(details) => details,
        _ => Vec::new(),
    });
    Ok(details.into_iter().find_map(|detail| match detail {
        LinkInfo::Data(data) => Some(data),
        _ => None,
    }))
}
