//! Leads the traffic of other namespaces into the bridge of a `weir link`.
//!
//! Each function acts on the calling thread's network namespace.

use std::net::IpAddr;

use anyhow::Result;
use aya::maps::{Array, HashMap};
use aya::programs::TcAttachType::{Egress, Ingress};
use nix::net::if_::if_nametoindex;

use super::abi::{self, Detour, Hook, Relayed};
use super::program::{Attachment, Program};

// SAFETY: it is `repr(C)`, made of integers, and has no padding.
unsafe impl aya::Pod for abi::Loopback {}

/// How many ports may be forwarded and exposed together.
pub const MOST_PORTS: usize = abi::MAX_RELAYED as usize;

/// The ports of a loopback that lead across a link.
pub struct Loopback<'a> {
    pub interface: &'a str,
    /// Of both ends.
    pub mac: [u8; 6],
    /// For each IP version: the loopback's, the caller's, and those that stand for the first as a
    /// client and as a server.
    pub addresses: &'a [[IpAddr; 4]],
    /// Each with the port of its relay.
    pub forwarded: &'a [(u16, u16)],
    pub exposed: &'a [u16],
}

fn words(address: IpAddr) -> abi::Address {
    let bits = match address {
        IpAddr::V4(address) => u128::from(address.to_bits()) << 96,
        IpAddr::V6(address) => address.to_bits(),
    };
    [96, 64, 32, 0].map(|shift| ((bits >> shift) as u32).to_be())
}

pub fn loopback(program: &mut Program, plan: &Loopback) -> Result<Vec<Attachment>> {
    let mut versions = Array::try_from(program.map("LOOPBACK")?)?;
    for addresses in plan.addresses {
        let [own, caller, client, server] = addresses.map(words);
        let link = if_nametoindex(plan.interface)?;
        let mac = std::array::from_fn(|at| plan.mac[at % 6]);
        let entry = abi::Loopback {
            own,
            caller,
            client,
            server,
            link,
            mac,
        };
        versions.set(addresses[0].is_ipv6().into(), entry, 0)?;
    }
    let mut ports = HashMap::<_, [u16; 2], u16>::try_from(program.map("RELAYED")?)?;
    let mut relay =
        |old: u16, way, new: u16| ports.insert([old.to_be(), way as u16], new.to_be(), 0);
    for &(port, relays) in plan.forwarded {
        relay(port, Relayed::Outward, relays)?;
        relay(relays, Relayed::Inward, port)?;
    }
    for &port in plan.exposed {
        relay(port, Relayed::Exposed, port)?;
    }
    Ok(vec![
        program.hook_on("entering_loopback", plan.interface, Ingress)?,
        program.hook_on("leaving_loopback", plan.interface, Egress)?,
        program.hook_on("leaving_loopback", "lo", Egress)?,
    ])
}

/// Call it before [`interfaces`], whose hooks let all packets past once the calling thread has ended.
pub fn hold_lifeline(program: &Program) -> Result<()> {
    program.hold_lifeline()
}

/// Takes all packets of `interfaces`, each with whether it has Ethernet headers, through the bridge
/// while that runs. `ends` are for what leaves and what arrives: the veth that leads there, and the
/// index of its peer.
pub fn interfaces(
    program: &mut Program,
    interfaces: &[(String, bool)],
    ends: [(&str, u32); 2],
) -> Result<Vec<Attachment>> {
    let mut hooks = Vec::new();
    let mut enter = |name: &str, hook: Hook, detour: Detour| {
        let key = [if_nametoindex(name)?, hook as u32];
        HashMap::<_, [u32; 2], Detour>::try_from(program.map("BORROWED")?)?
            .insert(key, detour, 0)?;
        let (function, side) = match hook {
            Hook::Leaving => ("borrow_leaving", Egress),
            Hook::Arriving => ("borrow_arriving", Ingress),
            Hook::Returning => ("repay", Ingress),
        };
        hooks.push(program.hook_on(function, name, side)?);
        anyhow::Ok(())
    };
    for ((end, lane), hook) in ends.into_iter().zip([Hook::Leaving, Hook::Arriving]) {
        // What arrives comes back by the end that takes what leaves.
        let (to, arrives) = (if_nametoindex(end)?, matches!(hook, Hook::Leaving).into());
        let detour = Detour {
            lane,
            to,
            arrives,
            has_ethernet: 1,
            whole: 0,
        };
        enter(end, Hook::Returning, detour)?;
        for (name, has_ethernet) in interfaces {
            let has_ethernet = (*has_ethernet).into();
            enter(
                name,
                hook,
                Detour {
                    has_ethernet,
                    ..detour
                },
            )?;
        }
    }
    Ok(hooks)
}
