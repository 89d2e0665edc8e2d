//! A config to and from TOML.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use toml::{Table, Value};

use super::class::{self, ClassConfig};
use super::document::Document;
use super::forest::Blamed;
use super::key;
use super::port::{self, ASSUMED_MTU, Direction, INGRESS, PortConfig};
use super::refusal::Refusal;
use super::router::{KEYS, MAX_PORTS};
use super::subscribers::{self, Subscribers};
use super::top_level::Config;
use crate::rights::Rights;
use crate::text;

impl Config {
    /// Reads a file, and validates it for [`ASSUMED_MTU`].
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_for(path, |_| ASSUMED_MTU)
    }

    /// Reads a file, and validates it for these MTUs.
    pub fn load_for(path: &Path, mtu_of: impl Fn(&str) -> u32) -> Result<Self> {
        read(
            &Document::load(path)?,
            path.parent().unwrap_or(path),
            &Rights::default(),
            mtu_of,
        )
    }

    /// Like [`Self::load_for`], when a client of the socket has the file read again.
    pub(super) fn reload_with(
        rights: &Rights,
        path: &Path,
        mtu_of: impl Fn(&str) -> u32,
    ) -> Result<Self> {
        let (file, rights) = rights.reopen_config(path)?;
        let folder = path.parent().unwrap_or(path);
        read(&Document::read(file, path)?, folder, &rights, mtu_of)
    }

    /// Like [`Self::load`], for text that errors will call `name`.
    pub fn parse(text: &str, name: &str) -> Result<Self> {
        read(
            &Document::new(text, name),
            Path::new(""),
            &Rights::default(),
            |_| ASSUMED_MTU,
        )
    }

    /// The config with every default filled in. It loads again to the same behaviour.
    pub fn to_toml(&self, mtu_of: impl Fn(&str) -> u32) -> Result<String> {
        let mut ports: Vec<Table> = Vec::new();
        for lane in self.lanes() {
            let table = lane.config.effective(mtu_of(&lane.config.interface))?;
            match lane.direction {
                Direction::Egress => ports.push(table),
                Direction::Ingress => drop(ports[lane.port].insert(INGRESS.into(), table.into())),
            }
        }
        let mut root = key::to_table(KEYS.iter(), self);
        root.insert("port".into(), ports.into());
        if let Some(it) = self.subscribers() {
            let keys = key::to_table(subscribers::KEYS.iter(), &it.keys);
            root.insert(subscribers::TABLE.into(), keys.into());
        }
        if !self.classes().is_empty() {
            let classes = self
                .classes()
                .iter()
                .map(|it| key::to_table(class::KEYS.iter(), it));
            root.insert("class".into(), Vec::from_iter(classes).into());
        }
        Ok(toml::to_string(&root)?)
    }
}

/// Files that the document names are looked for in `folder`.
fn read(
    document: &Document,
    folder: &Path,
    rights: &Rights,
    mtu_of: impl Fn(&str) -> u32,
) -> Result<Config> {
    let refuse = |(port, refusal): (Option<usize>, Refusal)| match port {
        Some(index) => document.refuse(&format!("port.{index}.{}", refusal.key), &refusal),
        None => document.refuse(&refusal.key, &refusal),
    };
    let mut root: Table = document.parse()?;
    let ports = tables("port", &mut root).map_err(|refusal| refuse((None, refusal)))?;
    let classes = tables("class", &mut root).map_err(|refusal| refuse((None, refusal)))?;
    let subscribers = root.remove(subscribers::TABLE);

    let mut config = Config::default();
    for (name, text) in key::changes(&root) {
        key::set(&KEYS, &mut config, &name, &text)
            .map_err(|refusal| refuse((None, outside_port(refusal))))?;
    }
    // Refused before any port is read, since each may name a long rate trace.
    if ports.len() > MAX_PORTS {
        (config.check_port_count(ports.len())).map_err(|refusal| refuse((None, refusal)))?;
    }
    for (index, table) in ports.iter().enumerate() {
        let port = PortConfig::read(config.mode.forwarding().detours, table, folder, rights);
        config
            .ports
            .push(port.map_err(|refusal| refuse((Some(index), inside_port(refusal))))?);
    }
    config.validate(&mtu_of).map_err(refuse)?;

    let refuse = |(place, refusal): Blamed| {
        document.refuse(&format!("class.{place}.{}", refusal.key), &refusal)
    };
    let read = |(place, table)| {
        let class = ClassConfig::default().changed(&key::changes(table));
        class.map_err(|refusal| refuse((place, refusal)))
    };
    let classes = classes.iter().enumerate().map(read);
    let classes = classes.collect::<Result<Vec<_>>>()?;
    if let Some(table) = subscribers {
        let added = add_subscribers(&mut config, (&table, &classes), (folder, rights), &mtu_of);
        added.map_err(|refusal| {
            let key = format!("{}.{}", subscribers::TABLE, refusal.key);
            let key = key.trim_end_matches('.').to_owned();
            document.refuse(&key.clone(), Refusal { key, ..refusal })
        })?;
    }
    config.set_classes(classes).map_err(refuse)?;
    config.check_classes(mtu_of).map_err(refuse)?;
    Ok(config)
}

fn add_subscribers(
    config: &mut Config,
    (table, classes): (&Value, &[ClassConfig]),
    place: (&Path, &Rights),
    mtu_of: impl Fn(&str) -> u32,
) -> Result<(), Refusal> {
    let shape = "expected one table, headed [subscribers] with single brackets";
    let table = table
        .as_table()
        .ok_or_else(|| Refusal::new("", "", shape))?;
    let subscribers = Arc::new(Subscribers::read(table, place, classes)?);
    config.check_port_name(subscribers.keys.port.as_deref())?;
    for port in &mut config.ports {
        port.subscribers = Some(Arc::clone(&subscribers));
    }
    for lane in config
        .lanes()
        .filter(|&it| config.subscribers_on(it).is_some())
    {
        let queues = config.queues_for(&subscribers, lane, mtu_of(&lane.config.interface));
        let unfit = |refusal| {
            format!(
                "the circuits cannot have the queue of {}: {refusal}",
                lane.label()
            )
        };
        queues.map_err(|refusal| Refusal::new("", "", unfit(refusal)))?;
    }
    Ok(())
}

fn tables(name: &str, root: &mut Table) -> Result<Vec<Table>, Refusal> {
    let reason = format!("expected a table for each {name}, headed [[{name}]] with two brackets");
    let wrong_shape = || Refusal::new(name, "", &reason);
    match root.remove(name) {
        None => Ok(Vec::new()),
        Some(Value::Array(tables)) => tables
            .iter()
            .map(|table| table.as_table().cloned().ok_or_else(wrong_shape))
            .collect(),
        Some(_) => Err(wrong_shape()),
    }
}

/// A better reason for a key that strayed out of its port.
fn outside_port(mut refusal: Refusal) -> Refusal {
    if key::is_within(&refusal.key, INGRESS) {
        refusal.reason = "this key belongs to a port; expected it under [port.ingress], or for an AQM under [port.ingress.aqm]".into();
    } else if port::KEYS.iter().any(|key| key.name() == refusal.key) {
        refusal.reason = "this key belongs to a port; expected it under [[port]], or for an AQM under [port.aqm]".into();
    } else if text::closest(
        refusal.key.split('.').next().unwrap_or_default(),
        [subscribers::TABLE],
    )
    .is_some()
    {
        refusal.reason = "unknown key; did you mean `[subscribers]`?".into();
    } else if let Some(table) = text::closest(key::split(&refusal.key).1, ["port", "class"]) {
        refusal.reason = format!("unknown key; did you mean `[[{table}]]`?");
    }
    refusal
}

/// A better reason for a key that was written below a table's heading, and so fell into it.
fn inside_port(mut refusal: Refusal) -> Refusal {
    if KEYS
        .iter()
        .any(|key| key.name() == key::split(&refusal.key).1)
    {
        refusal.reason =
            "this key is not a port's; expected it at the top of the file, before any [table]"
                .into();
    }
    refusal
}
