//! A `weir run` in a namespace.

use std::fs;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use weir_daemon::socket::Client;

use super::namespace::{Namespace, serial};
use super::process::{Process, poll_until};

/// A running router, with a config file and a control socket of its own. Dropping this stops it.
#[derive(Debug)]
pub struct Weir {
    process: Process,
    binary: PathBuf,
    config: PathBuf,
    socket: PathBuf,
}

impl Weir {
    /// Starts `binary` and waits until its socket answers. `config` is the text of a config file
    /// without the key `socket`.
    pub fn start(binary: &Path, namespace: &Namespace, config: &str) -> Result<Self> {
        let mut weir = Self::spawn(binary, namespace.command(binary), namespace, config)?;
        weir.wait_until_ready()?;
        Ok(weir)
    }

    /// Adds `run CONFIG` to `launcher`, which may set an environment or wrap the binary in another
    /// program, and starts that without waiting.
    pub fn spawn(
        binary: &Path,
        mut launcher: Command,
        namespace: &Namespace,
        config: &str,
    ) -> Result<Self> {
        let stem = namespace.folder().join(format!("weir-{}", serial()));
        let (file, socket) = (stem.with_extension("toml"), stem.with_extension("sock"));
        write_config(&file, &socket, config)?;
        Ok(Self {
            process: namespace.spawn_command(launcher.arg("run").arg(&file))?,
            binary: binary.to_owned(),
            config: file,
            socket,
        })
    }

    /// Waits until the socket answers. If the router ends instead, the error quotes its log.
    pub fn wait_until_ready(&mut self) -> Result<()> {
        let settled = poll_until(Duration::from_secs(60), || match self.process.status() {
            Some(status) => Some(Err(status)),
            None => self.client().ok()?.read_stats().ok().map(Ok),
        });
        match settled {
            Some(Ok(_)) => Ok(()),
            Some(Err(status)) => bail!("the router ended ({status}): {}", self.log().trim()),
            None => bail!(
                "the router did not come up in a minute: {}",
                self.log().trim()
            ),
        }
    }

    /// A new connection to its control socket.
    pub fn client(&self) -> Result<Client> {
        Client::connect(&self.socket)
    }

    /// `weir VERB --socket …`, ready for more arguments. It has this process's rights to files, even
    /// under sudo.
    pub fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command.arg(verb).arg("--socket").arg(&self.socket);
        command.env_remove("SUDO_UID");
        command
    }

    /// The path of its control socket.
    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// The path of its config file.
    pub fn config(&self) -> &Path {
        &self.config
    }

    /// Replaces the config file, for the next reload. `config` is as for [`Self::start`].
    pub fn rewrite_config(&self, config: &str) -> Result<()> {
        write_config(&self.config, &self.socket, config)
    }

    /// Leaves it running.
    pub fn keep(self) {
        self.process.keep();
    }
}

fn write_config(file: &Path, socket: &Path, config: &str) -> Result<()> {
    let socket = toml::Value::from(socket.to_string_lossy().as_ref());
    fs::write(file, format!("socket = {socket}\n{config}"))
        .with_context(|| format!("cannot write {}", file.display()))
}

impl Deref for Weir {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Weir {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
