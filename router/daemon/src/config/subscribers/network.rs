//! Reads `network.json`: each node by its name, with its rates and its children.

use std::collections::HashMap;
use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;

use super::entry::{Entry, Way, mbit};
use crate::config::class::LONGEST_NAME;
use crate::text::excerpt;

const DEEPEST: usize = 30;
const MOST_NODES: usize = 50_000;

#[derive(Default)]
pub struct Sites {
    /// Each after its parent.
    pub entries: Vec<Entry>,
    /// By name, and by id.
    pub places: HashMap<String, u32>,
    pub faults: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(
    default,
    expecting = "a node, with its downloadBandwidthMbps and uploadBandwidthMbps"
)]
struct Node {
    #[serde(rename = "uploadBandwidthMbps")]
    upload: Value,
    #[serde(rename = "downloadBandwidthMbps")]
    download: Value,
    #[serde(rename = "virtual")]
    is_virtual: Value,
    #[serde(rename = "type")]
    kind: Value,
    id: Value,
    children: Option<Nodes>,
}

/// A map would keep only the last of two that have one name.
struct Nodes(Vec<(String, Node)>);

impl<'de> Deserialize<'de> for Nodes {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Nodes {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object with a node for each name")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

pub fn read(text: &str) -> Result<Sites> {
    let nodes = serde_json::from_str(text).context("it is not a network in JSON")?;
    let mut sites = Sites::default();
    sites.add(nodes, None, 1)?;
    Ok(sites)
}

impl Sites {
    fn add(&mut self, Nodes(nodes): Nodes, parent: Option<u32>, depth: usize) -> Result<()> {
        for (name, node) in nodes {
            let (name, place) = (name.trim(), self.entries.len() as u32);
            let shown = excerpt(name);
            ensure!(
                depth <= DEEPEST,
                "node {shown} is too deep; expected at most {DEEPEST} levels"
            );
            ensure!(
                (place as usize) < MOST_NODES,
                "expected at most {MOST_NODES} nodes"
            );
            let is_virtual = node.is_virtual == true || node.kind == "virtual";
            let given = [("upload", &node.upload), ("download", &node.download)];
            let ways = given.map(|(way, value)| {
                let number = value.as_f64().or_else(|| value.as_str()?.trim().parse().ok());
                let rate = number.and_then(mbit).filter(|_| !is_virtual);
                if rate.is_none() && !is_virtual {
                    let value = excerpt(&value.to_string());
                    (self.faults).push(format!(
                        "node {shown}: {way}BandwidthMbps is {value}, where a number above 0 is expected; it has no cap that way"
                    ));
                }
                Way { rate, ..Way::default() }
            });
            for key in [Some(name), node.id.as_str()].into_iter().flatten() {
                self.places.entry(key.into()).or_insert(place);
            }
            self.entries.push(Entry {
                name: name[..name.floor_char_boundary(LONGEST_NAME)].into(),
                parent,
                ways,
                ..Entry::default()
            });
            (node.children.into_iter()).try_for_each(|it| self.add(it, Some(place), depth + 1))?;
        }
        Ok(())
    }
}
