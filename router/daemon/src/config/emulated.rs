//! What differs in the config of a `weir link`, and in a change to it.

use anyhow::{Result, anyhow, bail, ensure};
use weir_core::units::Nanos;

use super::port::{Emulated, names_a_file};
use super::top_level::Config;
use crate::rights::Rights;
use crate::text;

/// Stands for both of a link's ports.
pub const BOTH: &str = "both";
const LONGEST_OUTAGE: Nanos = Nanos::from_secs(86_400);

/// A time in which a port sends nothing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outage {
    pub port: usize,
    pub lasts: Nanos,
    /// Whether packets wait, or are dropped.
    pub holds: bool,
}

impl Config {
    #[doc(hidden)]
    pub fn emulate(&mut self, emulated: Emulated) {
        (self.ports.iter_mut()).for_each(|port| port.emulated = Some(emulated));
    }

    pub(crate) fn emulated(&self) -> Option<Emulated> {
        self.ports.first()?.emulated
    }

    /// What `weir set both` would make of a link.
    #[doc(hidden)]
    pub fn rehearse(&self, changes: &[(String, String)]) -> Result<Self> {
        Ok(self.link_changed(&Rights::default(), BOTH, changes)?.0)
    }

    /// As [`Self::changed_with`]. A key may start with a port's name, and may begin an outage.
    pub(crate) fn link_changed(
        &self,
        rights: &Rights,
        target: &str,
        changes: &[(String, String)],
    ) -> Result<(Self, Vec<Outage>)> {
        let ports = match target {
            BOTH => 0..self.ports.len(),
            name => self.port_index(name).map(|port| port..port + 1)?,
        };
        let is_selective = self.emulated().is_some_and(|it| it.is_selective);
        let (mut changed, mut outages) = (self.clone(), Vec::new());
        for port in ports {
            let name = &self.ports[port].interface;
            let (mut keys, mut rights_here) = (Vec::new(), rights.without_files());
            for (given, value) in changes {
                let key = match given.split_once('.').filter(|_| target == BOTH) {
                    Some((first, key)) if first == name => key,
                    Some((first, _)) if self.port_index(first).is_ok() => continue,
                    _ if changes.iter().any(|it| it.0 == format!("{name}.{given}")) => continue,
                    _ => given,
                };
                if ["outage", "hold"].contains(&key) {
                    ensure!(
                        !is_selective,
                        "{key} would cut all traffic in spite of --only; set loss=100% and then loss=default"
                    );
                    outages.push(Outage::read(port, key, value)?);
                    continue;
                }
                if let Some(file) = rights.passed.get(given).filter(|_| names_a_file(key)) {
                    rights_here.passed.insert(key.into(), file.try_clone()?);
                }
                keys.push((key.to_owned(), value.clone()));
            }
            let outcome = match is_selective {
                _ if keys.is_empty() => continue,
                true => changed.selection_changed(name, &keys),
                false => changed.changed_with(&rights_here, name, &keys),
            };
            changed = outcome.map_err(|error| match target {
                BOTH => anyhow!("{name}: {error:#}"),
                _ => error,
            })?;
        }
        Ok((changed, outages))
    }

    fn selection_changed(&self, port: &str, keys: &[(String, String)]) -> Result<Self> {
        let both_ends = |(key, value): &(String, String)| {
            ["to", "from"].map(|end| (format!("{end}.{key}"), value.clone()))
        };
        let keys = Vec::from_iter(keys.iter().flat_map(both_ends));
        let names = self
            .classes()
            .iter()
            .filter(|it| it.port.as_deref() == Some(port));
        let mut names = names
            .map(|it| &it.name)
            .filter(|it| it.starts_with(port))
            .peekable();
        if names.peek().is_none() {
            bail!(
                "with --only, a direction must have had a setting from the start, such as delay=1ms"
            );
        }
        names.try_fold(self.clone(), |config, name| {
            config.with_class(name, Some(&keys))
        })
    }
}

impl Outage {
    fn read(port: usize, key: &str, value: &str) -> Result<Self> {
        let lasts = value.parse().ok().filter(|&it| it <= LONGEST_OUTAGE);
        let Some(lasts) = lasts else {
            bail!(
                "{key} = {}: expected a time of up to a day, such as 10s, or 0s to end it",
                text::excerpt(value)
            );
        };
        Ok(Self {
            port,
            lasts,
            holds: key == "hold",
        })
    }
}
