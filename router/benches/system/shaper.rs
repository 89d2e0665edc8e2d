//! How to put a contender on a router's ports.

use std::path::Path;

use anyhow::Result;
use weir_core::units::Rate;
use weir_router::lab::topology::{Namespace, Weir, output};

use crate::harness::WEIR;

pub const MASQUERADE: &str = "nft 'table ip nat {
    chain out { type nat hook postrouting priority srcnat; oifname wan0 masquerade; }
}'";

pub enum Shaper {
    /// A config.
    Weir(String),
    /// The scripts that add it and remove it.
    Qdisc([String; 2]),
}

impl Shaper {
    /// With these keys under each port.
    pub fn weir(mode: &str, ports: &[&str], keys: &str) -> Self {
        let ports = each(ports, &format!("[[port]]\ninterface = 'PORT'\n{keys}"));
        Self::Weir(format!("mode = '{mode}'\n{ports}"))
    }

    /// `add` is the script for one `PORT`.
    pub fn qdisc(ports: &[&str], add: &str) -> Self {
        Self::Qdisc([add, "tc qdisc delete dev PORT root"].map(|script| each(ports, script)))
    }

    /// With the qdisc `leaf` under it.
    pub fn htb(ports: &[&str], Rate(bits): Rate, leaf: &str) -> Self {
        let add = format!(
            "tc qdisc add dev PORT root handle 1: htb default 1
             tc class add dev PORT parent 1: classid 1:1 htb rate {bits}bit quantum 1514
             tc qdisc add dev PORT parent 1:1 {leaf}"
        );
        Self::qdisc(ports, &add)
    }

    /// This and one of the same sort, on other ports.
    pub fn and(self, other: Self) -> Self {
        match (self, other) {
            (Self::Weir(config), Self::Weir(more)) => {
                Self::Weir(config + more.split_once('\n').map_or("", |(_mode, ports)| ports))
            }
            (Self::Qdisc([add, remove]), Self::Qdisc([also_add, also_remove])) => {
                Self::Qdisc([add + &also_add, remove + &also_remove])
            }
            _ => unreachable!("a contender is of one sort"),
        }
    }

    /// Runs `work` with this in place.
    pub fn around<T>(&self, router: &Namespace, work: impl FnOnce() -> Result<T>) -> Result<T> {
        match self {
            Self::Weir(config) => {
                let _weir = Weir::start(Path::new(WEIR), router, config)?;
                work()
            }
            Self::Qdisc([add, remove]) => {
                run_script(router, add)?;
                let result = work();
                run_script(router, remove).and(result)
            }
        }
    }
}

pub fn run_script(namespace: &Namespace, script: &str) -> Result<String> {
    output(namespace.command("sh").args(["-ec", script]))
}

fn each(ports: &[&str], text: &str) -> String {
    let with_port = |port: &&str| text.replace("PORT", port) + "\n";
    ports.iter().map(with_port).collect()
}
