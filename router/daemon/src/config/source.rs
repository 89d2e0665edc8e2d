//! Where a config comes from on the command line: a file, or a few flags.

use std::path::PathBuf;

use anyhow::{Context, Error, Result, ensure};

use super::document::Document;
use super::key::{self, parse_change};
use super::port::{Direction, INGRESS, PortConfig};
use super::router::KEYS;
use super::top_level::{Config, Mode};
use crate::rights::Rights;

const RATES: [&str; 2] = ["rate", "rate_trace"];
const NO_FILE: &str = "Without a config file";

/// The arguments that name a config or spell one out.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(skip)]
pub struct Source {
    /// The config file
    #[arg(
        value_name = "CONFIG",
        required_unless_present_any = ["ports", "interfaces", "upload", "download"],
        conflicts_with = "flags"
    )]
    file: Option<PathBuf>,

    #[command(flatten)]
    flags: Flags,

    /// The control socket, in place of the config's [default: /run/weir/weir.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, clap::Args)]
#[group(id = "flags")]
struct Flags {
    /// An interface of this machine to shape, while the kernel goes on forwarding (host mode)
    #[arg(help_heading = NO_FILE, long = "interface", value_name = "INTERFACE")]
    interfaces: Vec<String>,

    /// Shape what leaves by --interface to this rate, such as 20mbit, or auto to follow the line
    #[arg(help_heading = NO_FILE, long, value_name = "RATE", allow_hyphen_values = true)]
    upload: Option<String>,

    /// Shape what arrives by --interface to this rate, such as 100mbit, or auto
    #[arg(help_heading = NO_FILE, long, value_name = "RATE", allow_hyphen_values = true)]
    download: Option<String>,

    /// An interface for weir itself to forward through; give one for each
    #[arg(help_heading = NO_FILE, long = "port", value_name = "INTERFACE")]
    ports: Vec<String>,

    /// Shape every --port to this rate, such as 50mbit
    #[arg(help_heading = NO_FILE, long, allow_hyphen_values = true)]
    rate: Option<String>,

    /// The kind of AQM, such as dbetared or codel
    #[arg(help_heading = NO_FILE, long, value_name = "KIND")]
    aqm: Option<String>,

    /// router, bridge or host [default: router, or host with --interface]
    #[arg(help_heading = NO_FILE, long)]
    mode: Option<String>,

    /// Any other key, such as aqm.target=10ms; a port's key is set on every --port, or on each shaped
    /// direction of --interface, and ingress.KEY on what arrives
    #[arg(help_heading = NO_FILE, long, value_name = "KEY=VALUE", value_parser = parse_change)]
    set: Vec<(String, String)>,

    /// Touch only the traffic with this address, prefix or port, such as tcp/5432; it may be repeated
    #[arg(help_heading = NO_FILE, long, value_name = "MATCH")]
    only: Vec<String>,
}

impl Source {
    /// Whether there is neither a file nor a flag, for a command that can do without a config.
    pub fn is_empty(&self) -> bool {
        self.file.is_none() && self.socket.is_none() && self.flags == Flags::default()
    }

    /// Reads the config, and validates it for these MTUs.
    pub fn load_for(&self, mtu_of: impl Fn(&str) -> u32) -> Result<Config> {
        let config = match &self.file {
            Some(path) => Config::load_for(path, &mtu_of)?,
            None => self.flags.config()?,
        };
        self.finish(config, mtu_of)
    }

    fn finish(&self, mut config: Config, mtu_of: impl Fn(&str) -> u32) -> Result<Config> {
        if let Some(socket) = &self.socket {
            key::set(&KEYS, &mut config, "socket", socket)?;
        }
        config.validate(mtu_of).map_err(|(_, refusal)| refusal)?;
        Ok(config)
    }

    /// Like [`Self::load_for`], for a router that has read the config before.
    pub fn reload_for(&self, mtu_of: impl Fn(&str) -> u32) -> Result<Config> {
        self.reload_with(&Rights::default(), mtu_of)
    }

    pub(crate) fn reload_with(
        &self,
        rights: &Rights,
        mtu_of: impl Fn(&str) -> u32,
    ) -> Result<Config> {
        let file = self.file.as_deref().context(
            "this router was started from flags and has no file to read; use `weir set`",
        )?;
        // A pipe has been read dry, and opening it again could wait for ever.
        ensure!(
            file.is_file() || !file.exists(),
            "{} is not a regular file, so it cannot be read again; use `weir set`",
            file.display()
        );
        self.finish(Config::reload_with(rights, file, &mtu_of)?, mtu_of)
    }

    /// Adds the file's line for `key` to an error that was found after loading.
    pub fn blame(&self, key: &str, error: Error) -> Error {
        match self
            .file
            .as_deref()
            .filter(|path| path.is_file())
            .map(Document::load)
        {
            Some(Ok(document)) => document.refuse(key, format!("{error:#}")),
            _ => error,
        }
    }
}

impl Flags {
    fn config(&self) -> Result<Config> {
        self.check_mixture()?;
        let named = [
            ("mode", &self.mode),
            ("rate", &self.rate),
            ("aqm.kind", &self.aqm),
        ];
        let named = named
            .into_iter()
            .filter_map(|(name, text)| Some((name, text.as_deref()?)));
        let others = self
            .set
            .iter()
            .map(|(name, text)| (name.as_str(), text.as_str()));
        let (of_router, of_ports): (Vec<_>, Vec<_>) = named
            .chain(others)
            .partition(|(name, _)| KEYS.iter().any(|key| key.name() == *name));

        let mut config = Config::default();
        if !self.interfaces.is_empty() {
            config.mode = Mode::Host;
        }
        for (name, text) in of_router {
            key::set(&KEYS, &mut config, name, text)?;
        }
        let is_host = config.mode.forwarding().detours;
        ensure!(
            is_host || self.interfaces.is_empty(),
            "mode = {}: --interface means host mode; expected --port for each interface of a {0}",
            config.mode
        );
        for interface in &self.ports {
            let port =
                PortConfig::new(interface).changed_in(is_host, &of_ports, &Rights::default())?;
            config.ports.push(port);
        }
        let of_directions = self.for_each_direction(&of_ports);
        for interface in &self.interfaces {
            let port = PortConfig::new(interface).changed_in(
                is_host,
                &of_directions,
                &Rights::default(),
            )?;
            config.ports.push(port);
        }
        config.confine_to(&self.only)?;
        Ok(config)
    }

    /// `--interface` goes with `--upload` and `--download`, and `--port` with `--rate`.
    fn check_mixture(&self) -> Result<()> {
        if self.interfaces.is_empty() {
            for (flag, rate) in [("--upload", &self.upload), ("--download", &self.download)] {
                ensure!(
                    rate.is_none(),
                    "{flag} is for host mode; expected --interface to say what it shapes, or --rate with --port"
                );
            }
            return Ok(());
        }
        ensure!(
            self.ports.is_empty(),
            "--interface and --port do not go together; expected --interface to shape this machine's own interface, or --port for each that weir forwards through"
        );
        ensure!(
            self.rate.is_none(),
            "--rate does not say which direction of --interface it shapes; expected --upload, --download or both"
        );
        Ok(())
    }

    /// The keys of an `--interface`. A rate is one direction's own, and so is a key under
    /// `ingress`. Any other goes to each direction that is shaped, or else to what leaves.
    fn for_each_direction<'a>(&'a self, keys: &[(&'a str, &'a str)]) -> Vec<(String, &'a str)> {
        let rates = [("rate", &self.upload), ("ingress.rate", &self.download)];
        let rates = rates.map(|(name, rate)| Some((name, rate.as_deref()?)));
        let (own, shared): (Vec<_>, Vec<_>) = (rates.iter().flatten().chain(keys))
            .partition(|(name, _)| RATES.contains(name) || key::is_within(name, INGRESS));
        let has_rate = |direction: Direction| {
            let is_rate = |name| RATES.iter().any(|rate| direction.path(rate) == name);
            own.iter().any(|&&(name, _)| is_rate(name))
        };
        let directions: &[_] = match (has_rate(Direction::Egress), has_rate(Direction::Ingress)) {
            (_, false) => &[Direction::Egress],
            (false, true) => &[Direction::Ingress],
            (true, true) => &[Direction::Egress, Direction::Ingress],
        };
        let shared = directions.iter().flat_map(|direction| {
            (shared.iter()).map(|&&(name, text)| (direction.path(name), text))
        });
        // Last, so that they take the place of a shared key.
        let own = own.iter().map(|&&(name, text)| (name.to_owned(), text));
        shared.chain(own).collect()
    }
}
