//! The model that both firewalls' rules are read into.

use std::collections::{HashMap, HashSet};

use crate::host::link::Interface;

/// The worst that rules do to a forwarded packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effect {
    None,
    /// They mark, log or edit it, and let it through.
    Touches,
    Translates,
    Filters,
}

pub struct Table {
    /// The command that prints it.
    pub listing: String,
    /// Such as "nftables table inet filter".
    pub name: String,
    /// The chains that a packet between two ports enters, and the effect of their policies.
    pub entries: Vec<(String, Effect)>,
    /// The rules of each chain.
    pub chains: HashMap<String, Vec<Rule>>,
}

pub struct Rule {
    /// It applies only if all of these hold.
    pub devices: Vec<Device>,
    pub effect: Effect,
    pub jump: Option<String>,
}

/// A short cut past the stack for established flows, from one of its devices to another.
pub struct Flowtable {
    /// Such as "flowtable fast of the nftables table inet filter".
    pub name: String,
    pub devices: Vec<Device>,
    /// Whether the network cards forward its flows themselves.
    pub in_hardware: bool,
}

impl Flowtable {
    pub fn lists(&self, interface: &Interface) -> bool {
        self.devices.iter().any(|device| device.is(interface))
    }
}

/// A condition on the interface that a packet comes from or goes to.
pub enum Device {
    Index(u32),
    /// The first bytes of its name, with the final NUL unless this is a wildcard.
    Name(Vec<u8>),
}

impl Device {
    pub fn is(&self, port: &Interface) -> bool {
        match self {
            Self::Index(index) => *index == port.index,
            Self::Name(start) => {
                let name = port.name.bytes().chain(std::iter::repeat(0));
                name.zip(start).all(|(byte, wanted)| byte == *wanted)
            }
        }
    }
}

impl Table {
    /// The worst effect of the rules that can be reached from a chain.
    pub fn effect(&self, chain: &str, ports: &[Interface]) -> Effect {
        let is_port = |device: &Device| ports.iter().any(|port| device.is(port));
        let mut worst = Effect::None;
        let (mut pending, mut seen) = (vec![chain], HashSet::new());
        while let Some(chain) = pending.pop() {
            let rules = self.chains.get(chain).into_iter().flatten();
            for rule in rules.filter(|rule| rule.devices.iter().all(is_port)) {
                worst = worst.max(rule.effect);
                pending.extend(rule.jump.as_deref().filter(|&next| seen.insert(next)));
            }
        }
        worst
    }
}
