//! What lies beyond the dumbbell: further hops, each group's way over them, and its own programs.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use weir_core::units::Nanos;

use super::bottleneck::Bottleneck;
use crate::scenario::fault::Fault;
use crate::scenario::file::{Direction, File, TrafficKind};

/// Each has a router, with a worker of its own.
const MOST_HOPS: usize = 8;

/// One group's.
#[derive(Debug)]
pub struct Route {
    /// Counted from 1, which is the bottleneck.
    pub hops: RangeInclusive<usize>,
    pub programs: Option<Programs>,
}

/// Lines for `sh`.
#[derive(Debug)]
pub struct Programs {
    pub server: String,
    pub client: String,
    /// Where they start.
    pub folder: PathBuf,
}

impl Route {
    pub(super) fn new(file: &File, index: usize, folder: &Path) -> Result<Self, Fault> {
        let (traffic, all) = (&file.traffic[index], 1 + file.hop.len());
        let refuse =
            |key: &str, message: String| Fault::new(format!("traffic.{index}.{key}"), message);
        let (first, last) = (
            traffic.first_hop.unwrap_or(1),
            traffic.last_hop.unwrap_or(all),
        );
        for (key, hop, least) in [("first_hop", first, 1), ("last_hop", last, first)] {
            if !(least..=all).contains(&hop) {
                return Err(refuse(
                    key,
                    format!(
                        "{key} = {hop} is refused; expected {least} to {all}, where the bottleneck is 1"
                    ),
                ));
            }
        }
        if first > 1 && traffic.direction == Direction::Reverse {
            return Err(refuse(
                "first_hop",
                "only the first hop is shaped in reverse; remove this key, or `direction`".into(),
            ));
        }
        let line = |key, given: &Option<String>| {
            let line = given
                .clone()
                .filter(|it| !it.trim().is_empty() && !it.contains('\0'));
            line.ok_or_else(|| {
                refuse(
                    key,
                    format!("traffic of kind \"command\" needs `{key}`, a line for sh"),
                )
            })
        };
        let programs = || {
            Ok(Programs {
                server: line("server", &traffic.server)?,
                client: line("client", &traffic.client)?,
                folder: Path::new(".").join(folder),
            })
        };
        let programs = (traffic.kind == TrafficKind::Command)
            .then(programs)
            .transpose()?;
        Ok(Self {
            hops: first..=last,
            programs,
        })
    }

    /// Adds to a group's record, which stays as it was if there is nothing to add.
    pub(super) fn record(&self, group: &mut Value, hops: usize) {
        if hops > 1 {
            (group["first_hop"], group["last_hop"]) =
                (json!(self.hops.start()), json!(self.hops.end()));
        }
        if let Some(Programs { server, client, .. }) = &self.programs {
            (group["kind"], group["server"], group["client"]) =
                (json!("command"), json!(server), json!(client));
        }
    }
}

/// Each `[[hop]]`, judged as if it were the bottleneck.
pub(super) fn hops(
    file: &File,
    aqm: usize,
    seed: u64,
    duration: Nanos,
    folder: &Path,
) -> Result<Vec<Bottleneck>, Fault> {
    if file.hop.len() >= MOST_HOPS {
        return Err(Fault::new(
            "hop",
            format!("a scenario may have {MOST_HOPS} hops, with the bottleneck"),
        ));
    }
    let hop = |(index, table): (usize, &toml::Table)| {
        let mut alone = file.clone();
        (alone.bottleneck, alone.change) = (table.clone(), Vec::new());
        let own = alone.bottleneck.remove("aqm");
        match &own {
            Some(toml::Value::Table(own)) if !own.contains_key("rate") => {
                alone.aqm[aqm] = own.clone()
            }
            Some(_) => {
                return Err(Fault::new(
                    format!("hop.{index}.aqm"),
                    "expected an AQM with no rate, such as aqm = { kind = \"codel\" }",
                ));
            }
            None => {}
        }
        // With one seed, all hops would draw the same numbers.
        let seed = seed + ((1 + index as u64) << 32);
        let judged = Bottleneck::new(&alone, aqm, seed, (duration, Nanos::ZERO), |it| it, folder);
        judged.map_err(|Fault { path, message }| {
            let path = match path.strip_prefix(&format!("aqm.{aqm}")) {
                Some(key) if own.is_some() => format!("hop.{index}.aqm{key}"),
                _ => path.replacen("bottleneck", &format!("hop.{index}"), 1),
            };
            Fault::new(path, message.replace("[bottleneck]", "[[hop]]"))
        })
    };
    file.hop.iter().enumerate().map(hop).collect()
}
