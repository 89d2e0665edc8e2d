//! Makes up an ISP's two files.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Result;
use serde_json::{Map, json};

/// Of the sites, one in so many is a tower, and the others are its sectors.
const TOWER: u32 = 10;

pub struct Isp {
    circuits: u32,
    sites: u32,
    /// In Mbit/s.
    plan: f64,
    /// Circuits besides, each with its address and its plan.
    pub further: Vec<(Ipv4Addr, f64)>,
    /// Each changes the plans of another 1%.
    pub generation: u32,
}

/// Circuit n has the nth of 100.64.0.0/10, and a /56.
pub fn address(circuit: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(0x6440_0000 + circuit)
}

impl Isp {
    pub fn new(circuits: u32, sites: u32, plan: f64) -> Self {
        Self {
            circuits,
            sites,
            plan,
            further: Vec::new(),
            generation: 0,
        }
    }

    /// The addresses of so many, from all over, in no order.
    pub fn some(&self, count: u32) -> Vec<Ipv4Addr> {
        let mut all = Vec::from_iter((0..self.circuits).map(address));
        fastrand::Rng::with_seed(1).shuffle(&mut all);
        all.truncate(count as usize);
        all
    }

    /// Gives the table that names them.
    pub fn write(&self, folder: &Path) -> Result<String> {
        let mut devices = String::from(
            "Circuit ID,Circuit Name,Device ID,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\n",
        );
        let plan = |it: u32| {
            self.plan
                * if it % 100 < self.generation {
                    1.05
                } else {
                    1.0
                }
        };
        let all = (0..self.circuits).map(|it| (address(it), plan(it)));
        for ((address, plan), id) in all.chain(self.further.iter().copied()).zip(0_u32..) {
            let (site, floor) = (id % self.sites, (plan / 10.0).clamp(0.001, 1.0));
            let prefix = format!("2001:db8:{:x}:{:x}::/56", id >> 8, (id & 255) << 8);
            writeln!(
                devices,
                "{id},\"{id} Main Street, Town\",{id},site {site},{address},{prefix},{floor},{floor},{plan},{plan}"
            )?;
        }
        let node = |mbit: u32, children| json!({"downloadBandwidthMbps": mbit, "uploadBandwidthMbps": mbit, "children": children});
        let tower = |first: u32| {
            let sectors = (first + 1..self.sites.min(first + TOWER))
                .map(|it| (format!("site {it}"), node(40_000, Map::new())));
            (format!("site {first}"), node(100_000, sectors.collect()))
        };
        let network = Map::from_iter((0..self.sites).step_by(TOWER as usize).map(tower));
        let paths = ["ShapedDevices.csv", "network.json"].map(|it| folder.join(it));
        fs::write(&paths[0], devices)?;
        fs::write(&paths[1], serde_json::to_string(&network)?)?;
        Ok(format!(
            "[subscribers]\ndevices = {:?}\nnetwork = {:?}\n",
            paths[0], paths[1]
        ))
    }
}
