//! What the verbs that talk to a running router share.

use std::path::PathBuf;

use anyhow::{Result, bail};
use weir_core::units::Nanos;
use weir_daemon::protocol::current::{PortStats, Stats, Warning};
use weir_daemon::socket::{Client, DEFAULT_PATH};
use weir_daemon::{config, text};

/// Where the router is.
#[derive(clap::Args)]
pub struct SocketArgs {
    /// The router's control socket [default: /run/weir/weir.sock, or behind a `weir link` its own]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// A running `weir link`, by its name, in place of the router
    #[arg(long, value_name = "NAME", conflicts_with = "socket")]
    link: Option<String>,
}

impl SocketArgs {
    /// Connects, or says what to do about it.
    pub fn connect(&self) -> Result<Client> {
        Client::connect(self.path()?)
    }

    pub fn path(&self) -> Result<PathBuf> {
        match &self.link {
            Some(name) => weir_lab::link::socket_of(name),
            None => Ok((self.socket.clone().or_else(weir_lab::link::own_socket))
                .unwrap_or(DEFAULT_PATH.into())),
        }
    }
}

/// The router, for the verbs that look at its packets.
#[derive(clap::Args)]
pub struct WatchArgs {
    /// Only the packets of this class, site or circuit, and of those below it
    #[arg(long, value_name = "NAME")]
    class: Option<String>,

    #[command(flatten)]
    router: SocketArgs,
}

impl WatchArgs {
    pub fn connect(&self) -> Result<Client> {
        Ok(self.router.connect()?.within(self.class.clone()))
    }
}

/// Changes a port as the user typed it, and gives the warnings.
pub fn set(
    router: &mut Client,
    port: &str,
    mut changes: Vec<(String, String)>,
) -> Result<Vec<String>> {
    // The router's working directory is not ours.
    for (_, path) in changes
        .iter_mut()
        .filter(|(key, _)| config::names_a_file(key))
    {
        *path = config::in_folder(&std::env::current_dir()?, path);
    }
    router.set(port, &changes)
}

/// Refuses a `--port` that the router does not have, which would otherwise just show nothing.
pub fn check_port(stats: &Stats, port: Option<&str>) -> Result<()> {
    if let Some(port) = port.filter(|port| stats.port(port).is_none()) {
        let ports = stats.ports.iter().map(|port| &port.interface);
        bail!(
            "there is no port `{port}`; {}",
            text::expected_one_of(port, ports)
        );
    }
    Ok(())
}

/// A line for each of a port's warnings.
pub fn warnings(port: &PortStats) -> impl Iterator<Item = String> {
    let name = text::printable(&port.label());
    let line = move |code: &String| format!("{name}: {}; see the log", Warning::explain(code));
    port.warnings.iter().map(line)
}

/// Reads a period. A bare number is seconds, as it is for `vmstat` and `timeout`.
pub fn period(text: &str) -> Result<Nanos> {
    let period = match text.parse::<f64>() {
        Ok(seconds) => Nanos::from_secs_f64(seconds),
        Err(_) => text.parse()?,
    };
    if !(Nanos::from_millis(1)..=Nanos::from_secs(1_000_000)).contains(&period) {
        bail!("expected a time from 1ms to 1000000s");
    }
    Ok(period)
}
