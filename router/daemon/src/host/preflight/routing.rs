//! Checks for what the kernel would do with a packet beyond a route lookup between two ports.

use std::fs;

use anyhow::{Context, Result};
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_XFRM;

use super::forwarding::is_routable_ipv6;
use crate::host::finding::{Finding, Severity, quoted};
use crate::host::firewall;
use crate::host::link::{self, Interface};
use crate::host::netlink::{Netlink, Untyped, Value};

/// XDP's lookup follows rules on interface, addresses, TOS, protocol and ports. It knows no mark or
/// tunnel id, since what sets them runs later.
pub fn policy_rules() -> Result<Vec<Finding>> {
    let request = RouteNetlinkMessage::GetRule(RuleMessage::default());
    let rules = Netlink::route()?.dump(request);
    let mut findings = Vec::new();
    for message in rules.context("cannot list the routing rules")? {
        let RouteNetlinkMessage::NewRule(rule) = message else {
            continue;
        };
        let ip = match rule.header.family {
            AddressFamily::Inet => "ip",
            AddressFamily::Inet6 => "ip -6",
            _ => continue,
        };
        let (mut priority, mut selector) = (0, None);
        for attribute in rule.attributes {
            match attribute {
                RuleAttribute::Priority(number) => priority = number,
                RuleAttribute::FwMark(_) | RuleAttribute::FwMask(_) => selector = Some("fwmark"),
                RuleAttribute::TunId(_) => selector = Some("tun_id"),
                _ => {}
            }
        }
        findings.extend(selector.map(|selector| {
            Finding::new(
                Severity::Warning,
                format!(
                    "the policy routing rule {priority} selects by {selector}, which is 0 for all \
                     that weir forwards"
                ),
                format!(
                    "if it is meant for that traffic, run `{ip} rule del priority {priority}` and \
                     select by interface, address, TOS or port"
                ),
            )
        }));
    }
    Ok(findings)
}

// The numbers of linux/xfrm.h, and offsets into its `xfrm_userpolicy_info`.
const GET_POLICY: u16 = 0x15;
const POLICY_FAMILY: usize = 40;
const POLICY_SOURCE_PREFIX: usize = 43;
const POLICY_DIRECTION: usize = 160;
const POLICY_ACTION: usize = 161;
const POLICY_LENGTH: usize = 164_usize.next_multiple_of(align_of::<u64>());
const DIRECTION_OUT: u8 = 1;
const DIRECTION_FORWARD: u8 = 2;
const ACTION_ALLOW: u8 = 0;
const TEMPLATES: u16 = 5;
const INTERFACE_ID: u16 = 31;

pub fn ipsec_policies() -> Result<Vec<Untyped>> {
    let policies = match Netlink::open(NETLINK_XFRM) {
        Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => Ok(Vec::new()),
        socket => socket?.dump(Untyped::new(GET_POLICY, Vec::new())),
    };
    policies.context("cannot list the IPsec policies")
}

/// XDP would send in the clear what an IPsec policy encrypts or blocks.
pub fn ipsec(bypass_firewall: bool) -> Result<Vec<Finding>> {
    let policies = ipsec_policies()?;
    let mut policies = policies.iter().map(Untyped::payload);
    let found = policies.any(covers_forwarded).then(|| {
        firewall::skipped(
            "an IPsec (xfrm) policy covers forwarded traffic, and XDP forwarding skips it".into(),
            "move what `ip xfrm policy` shows to an xfrm interface",
            bypass_firewall,
        )
    });
    Ok(found.into_iter().collect())
}

fn covers_forwarded(policy: &[u8]) -> bool {
    let Some((fixed, attributes)) = policy.split_at_checked(POLICY_LENGTH) else {
        return false;
    };
    let attributes = Value(attributes);
    let family = u16::from_ne_bytes([fixed[POLICY_FAMILY], fixed[POLICY_FAMILY + 1]]);
    let host_prefix = if i32::from(family) == libc::AF_INET {
        32
    } else {
        128
    };
    let direction = match fixed[POLICY_DIRECTION] {
        DIRECTION_FORWARD => true,
        // One host's is this machine's own, or else has a forward policy for the way back.
        DIRECTION_OUT => fixed[POLICY_SOURCE_PREFIX] < host_prefix,
        _ => false,
    };
    let acts = fixed[POLICY_ACTION] != ACTION_ALLOW || attributes.has(TEMPLATES);
    direction && acts && !attributes.has(INTERFACE_ID)
}

/// Whether what `upper` sends goes on through `lower`. The kernel does not tell which PPP device
/// a PPPoE session belongs to, so any is taken for it.
pub fn rests_on(upper: &Interface, lower: &Interface) -> bool {
    let names_it = upper.lower == Some(lower.index) && upper.lower_namespace.is_none();
    lower.controller == Some(upper.index)
        || (names_it && !upper.is_veth())
        || (is_ppp(upper) && carries_pppoe(lower))
}

fn is_ppp(link: &Interface) -> bool {
    link.kind.as_deref() == Some("ppp")
}

fn carries_pppoe(port: &Interface) -> bool {
    let sessions = fs::read_to_string("/proc/thread-self/net/pppoe").unwrap_or_default();
    let mut carriers = sessions.lines().map(|line| line.split_whitespace().nth(2));
    carriers.any(|carrier| carrier == Some(&port.name))
}

/// A route through a device on top of a port names that device, so its traffic is the kernel's.
pub fn stacked_devices(ports: &[Interface]) -> Result<Vec<Finding>> {
    let links = link::interfaces()?;
    let mut findings = Vec::new();
    for port in ports {
        let on_top = links
            .iter()
            .filter(|link| !is_ppp(link) && rests_on(link, port));
        let describe = |link: &Interface| {
            format!(
                "{} ({})",
                link.name,
                link.kind.as_deref().unwrap_or("device")
            )
        };
        let mut devices: Vec<String> = on_top.map(describe).collect();
        if carries_pppoe(port) {
            devices.push("a PPPoE session".into());
        }
        findings.extend(devices.into_iter().map(|device| {
            Finding::new(
                Severity::Warning,
                format!(
                    "{device} is stacked on {}, and what leaves through it skips weir's queue",
                    port.name
                ),
                "shape that link with `mode = \"host\"`, which takes any interface",
            )
        }));
    }
    Ok(findings)
}

/// A bridge sends every frame on, so the machine itself hears nothing on its ports.
pub fn addresses_on_a_bridge(ports: &[Interface]) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    for address in link::addresses()? {
        if let Some(port) = ports.iter().find(|port| port.index == address.interface)
            && (address.local.is_ipv4() || is_routable_ipv6(address.local))
        {
            findings.push(Finding::new(
                Severity::Warning,
                format!(
                    "the address {} of {} cannot be reached in bridge mode",
                    address.local, port.name
                ),
                format!(
                    "manage this machine through another interface, and run `ip address flush dev {}`",
                    quoted(&port.name)
                ),
            ));
        }
    }
    Ok(findings)
}
