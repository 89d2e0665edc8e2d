//! One network namespace.

use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use nix::unistd::Uid;

use super::claim;
use super::process::{Process, output, poll_until};

/// A network namespace with a unique name. Dropping it ends whatever still runs inside.
#[derive(Debug)]
pub struct Namespace {
    name: String,
    folder: PathBuf,
    /// Gone once the namespace is left standing.
    claim: Option<File>,
}

/// A number that this process has not used before.
pub(super) fn serial() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Namespace {
    /// Makes a namespace whose name ends in `role`, with loopback up.
    pub fn new(role: &str) -> Result<Self> {
        require_root()?;
        let name = loop {
            let name = format!("{}{}-{role}", claim::prefix(std::process::id()), serial());
            if !claim::folder(&name).exists() && !claim::mount_point(&name).exists() {
                break name;
            }
        };
        let namespace = Self {
            claim: Some(claim::claim(&name)?),
            folder: claim::folder(&name),
            name,
        };
        output(Command::new("ip").args(["netns", "add", &namespace.name]))?;
        claim::note_identity(&namespace.name).context("cannot note the new namespace")?;
        namespace.ip("link set lo up")?;
        if has_ipv6() {
            // Duplicate detection would hold every new address back for a second or two.
            namespace.sysctl("net.ipv6.conf.default.accept_dad", 0)?;
            namespace.sysctl("net.ipv6.conf.all.accept_dad", 0)?;
        }
        Ok(namespace)
    }

    /// The name that `ip netns` knows it by.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A folder for files that should last as long as the namespace.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// A command that will run inside. The process that it spawns is `program` itself.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a program inside to its end and returns what it printed. `line` is split at white
    /// space, and no shell sees it.
    pub fn run(&self, line: &str) -> Result<String> {
        output(&mut self.command_from(line))
    }

    /// Starts a program inside, in the background. `line` is split as for [`Self::run`].
    pub fn spawn(&self, line: &str) -> Result<Process> {
        self.spawn_command(&mut self.command_from(line))
    }

    /// Starts a command made by [`Self::command`], with its log in this namespace's folder.
    pub fn spawn_command(&self, command: &mut Command) -> Result<Process> {
        Process::spawn(command, self.folder.join(format!("{}.log", serial())))
    }

    /// Starts an iperf3 server for one test, and waits until it listens.
    pub fn iperf3_server(&self, port: u16) -> Result<Process> {
        let server = self.spawn(&format!(
            "iperf3 --server --one-off --forceflush --port {port}"
        ))?;
        poll_until(Duration::from_secs(30), || {
            server.log().contains("listening").then_some(())
        })
        .with_context(|| format!("the iperf3 server did not start: {}", server.log()))?;
        Ok(server)
    }

    fn command_from(&self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.command(words.next().unwrap_or_default());
        command.args(words);
        command
    }

    /// Runs `ip` inside with these arguments.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        output(
            Command::new("ip")
                .args(["-n", &self.name])
                .args(arguments.split_whitespace()),
        )
    }

    /// Sets one of this namespace's `net.…` settings.
    pub fn sysctl(&self, key: &str, value: impl Display) -> Result<()> {
        ensure!(
            key.starts_with("net."),
            "{key} does not belong to a network namespace"
        );
        let (path, value) = (
            Path::new("/proc/sys").join(key.replace('.', "/")),
            value.to_string(),
        );
        self.enter(|| fs::write(path, &value))?
            .with_context(|| format!("cannot set {key} to {value} in {}", self.name))
    }

    /// Calls `work` on a thread inside. Sockets and threads that it makes stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T> {
        let namespace = File::open(claim::mount_point(&self.name))?;
        let inside = || setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| work());
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|payload| panic::resume_unwind(payload))
            .with_context(|| format!("cannot enter {}", self.name))
    }

    /// Joins `interface` here to `peer_interface` in `peer` by a veth pair, and brings both up.
    /// `options` go to `ip link add` for both ends, as in `mtu 9000`.
    pub fn veth(
        &self,
        interface: &str,
        peer: &Self,
        peer_interface: &str,
        options: &str,
    ) -> Result<()> {
        self.ip(&format!(
            "link add {interface} {options} type veth peer name {peer_interface} {options} netns {}",
            peer.name
        ))?;
        self.ip(&format!("link set {interface} up"))?;
        peer.ip(&format!("link set {peer_interface} up"))?;
        Ok(())
    }

    /// Leaves the namespace standing, until `weir lab down`.
    pub fn keep(mut self) {
        self.claim = None;
    }
}

/// Fails unless this process may make and remove namespaces.
pub fn require_root() -> Result<()> {
    ensure!(
        Uid::effective().is_root(),
        "the lab's network namespaces need root: run this with sudo"
    );
    Ok(())
}

/// Whether the kernel has IPv6 at all.
pub(super) fn has_ipv6() -> bool {
    Path::new("/proc/sys/net/ipv6").exists()
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if self.claim.is_some()
            && let Err(error) = claim::remove(&self.name)
        {
            log::warn!(
                "{} is left over, for `weir lab down` to remove: {error:#}",
                self.name
            );
        }
    }
}
