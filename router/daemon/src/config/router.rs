//! A whole config: how it changes, and the checks that span its keys and ports.

use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};

use super::key::{Key, KeyHelp};
use super::refusal::Refusal;
use super::top_level::Config;
use crate::rights::Rights;
use crate::text;

/// The most ports that one router can have.
pub const MAX_PORTS: usize = 64;

/// What `sockaddr_un` holds, less the closing zero.
const MAX_SOCKET_PATH: usize = 107;

/// Every key outside `[[port]]`.
pub static KEYS: LazyLock<Vec<Key<Config>>> = LazyLock::new(|| Config::declared().collect());

impl Config {
    /// Describes every key outside `[[port]]`.
    pub fn help() -> impl Iterator<Item = &'static KeyHelp> {
        KEYS.iter().map(|key| &key.about)
    }

    /// Where this interface is in [`Self::ports`].
    pub fn port_index(&self, interface: &str) -> Result<usize> {
        let names = || self.ports.iter().map(|port| &port.interface);
        names().position(|name| name == interface).with_context(|| {
            let expected = text::expected_one_of(interface, names());
            format!(
                "there is no port `{}`; {expected}",
                text::excerpt(interface)
            )
        })
    }

    /// This config after `weir set`. Whether the new values suit each other depends on the MTU,
    /// and is for [`PortConfig::resolve`](crate::config::PortConfig::resolve) to say.
    pub fn with_changes(
        &self,
        interface: &str,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self> {
        self.changed_with(&Rights::default(), interface, changes)
    }

    /// Like [`Self::with_changes`], for a client of the socket.
    pub(crate) fn changed_with(
        &self,
        rights: &Rights,
        interface: &str,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self> {
        let index = self.port_index(interface)?;
        let mut changed = self.clone();
        changed.ports[index] =
            self.ports[index].changed_in(self.mode.forwarding().detours, changes, rights)?;
        (changed.lanes()).try_for_each(|lane| changed.check_automatic(lane))?;
        self.keep_vlans(&changed)?;
        Ok(changed)
    }

    /// `new`, with its ports in this config's order, unless it differs in a way that needs a restart.
    pub fn reloaded(&self, mut new: Self) -> Result<Self> {
        for key in KEYS.iter() {
            let [running, wanted] =
                [self, &new].map(|config| key.text(config).unwrap_or("default".into()));
            if running != wanted {
                let reason =
                    format!("this cannot change while weir runs; restart it, or keep {running}");
                bail!(Refusal::new(key.name(), wanted, reason));
            }
        }
        new.ports
            .sort_by_key(|port| self.port_index(&port.interface).unwrap_or(usize::MAX));
        let [running, wanted] = [self, &new].map(|config| {
            config
                .ports
                .iter()
                .map(|port| port.interface.as_str())
                .collect::<Vec<_>>()
                .join(", ")
        });
        ensure!(
            running == wanted,
            "the ports cannot change to {wanted} while weir runs; restart it, or keep {running}"
        );
        self.keep_vlans(&new)?;
        Ok(new)
    }

    /// What is legal but probably not meant, a line for each.
    pub fn warnings(&self, mtu_of: impl Fn(&str) -> u32) -> Vec<String> {
        self.lanes()
            .flat_map(|lane| lane.config.warnings(mtu_of(&lane.config.interface)))
            .chain(self.class_warnings(&mtu_of))
            .collect()
    }

    /// What was read of the subscribers' files in a line, and each fault in them.
    #[doc(hidden)]
    pub fn subscriber_report(&self) -> Option<(String, &[String])> {
        (self.subscribers()).map(|it| (it.summary(), &it.faults[..]))
    }

    /// The same for a log, which gets only the first few faults.
    pub(crate) fn subscriber_news(&self) -> Vec<String> {
        const SHOWN: usize = 20;
        let Some((summary, faults)) = self.subscriber_report().filter(|it| !it.1.is_empty()) else {
            return Vec::new();
        };
        let hint = if faults.len() > SHOWN {
            "; `weir check` lists them all"
        } else {
            ""
        };
        faults
            .iter()
            .take(SHOWN)
            .cloned()
            .chain([summary + hint])
            .collect()
    }

    /// Checks what no single key can tell. A refusal comes with the index of its port, if any.
    pub(super) fn validate(
        &self,
        mtu_of: impl Fn(&str) -> u32,
    ) -> Result<(), (Option<usize>, Refusal)> {
        if self.socket.as_os_str().len() > MAX_SOCKET_PATH {
            let reason = format!(
                "expected a path of at most {MAX_SOCKET_PATH} bytes, which is the kernel's limit"
            );
            return Err((None, Refusal::new("socket", self.socket.display(), reason)));
        }
        for (index, port) in self.ports.iter().enumerate() {
            let refuse = |refusal| (Some(index), refusal);
            if self.ports[..index]
                .iter()
                .any(|earlier| earlier.interface == port.interface)
            {
                let reason = "this port is listed twice; expected each interface once";
                return Err(refuse(Refusal::new("interface", &port.interface, reason)));
            }
            port.check_name().map_err(refuse)?;
        }
        for lane in self.lanes() {
            let resolved = lane.config.resolve(mtu_of(&lane.config.interface));
            let checked = resolved.and_then(|_| self.check_automatic(lane));
            checked.map_err(|refusal| (Some(lane.port), refusal))?;
        }
        self.check_vlans()?;
        (self.check_port_count(self.ports.len())).map_err(|refusal| (None, refusal))
    }

    pub(super) fn check_port_count(&self, count: usize) -> Result<(), Refusal> {
        let (counts, rule) = &self.mode.forwarding().ports;
        if !counts.contains(&count) && self.vlans().is_none() {
            let reason = format!("{rule}, not {count}");
            // Where only one number will do, the mode is the likelier mistake.
            return Err(match counts.start() == counts.end() {
                true => Refusal::new("mode", self.mode, reason),
                false => Refusal::new("port", "", reason),
            });
        }
        Ok(())
    }
}
