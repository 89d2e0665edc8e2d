//! A QEMU guest that is only a router. Its hosts are namespaces of this machine, so the traffic
//! costs the emulator nothing to make.
//!
//! ```text
//!  lan                       guest                        wan
//!  eth0 (a tap) ──────── lan0      wan0 ──────── (a tap) eth0
//!  10.1.0.2          10.1.0.1      10.2.0.1          10.2.0.2
//! ```

use std::env;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use serde_json::{Value, json};
use strum::Display;
use weir_router::lab::topology::{Host, Namespace};
use weir_router::protocol::current::Stats;

/// Ends the output of each script, and is followed by its exit status.
const END: &str = "end-of-script ";
const WEIR_SOCKET: &str = "/run/weir.sock";

/// The NICs that `cargo xtask guest --nics` knows.
#[derive(Clone, Copy, PartialEq, Display, ValueEnum)]
#[strum(serialize_all = "lowercase")]
pub enum Nic {
    /// virtio-net without zero-copy
    Virtio,
    /// virtio-net with zero-copy
    Virtiozc,
    Igb,
    E1000e,
}

#[derive(Clone, Copy)]
pub enum Cpus {
    /// So many, in real time.
    Timed(u32),
    /// One, whose clock advances by a nanosecond for each instruction.
    Counted,
}

/// Its kernel forwards IPv4 from the start. Dropping this turns it off.
pub struct Guest {
    pub lan: Namespace,
    pub wan: Namespace,
    pub is_bridge: bool,
    /// Its standard input and output are those of a shell in the guest.
    xtask: Child,
    output: BufReader<ChildStdout>,
    monitor: Monitor,
}

/// QEMU's machine protocol. Asking it costs the guest nothing.
pub struct Monitor {
    path: PathBuf,
    socket: Option<BufReader<UnixStream>>,
}

impl Monitor {
    /// It connects when it is first asked.
    pub fn at(path: PathBuf) -> Self {
        Self { path, socket: None }
    }

    pub fn instructions(&mut self) -> Result<u64> {
        if self.socket.is_none() {
            self.socket = Some(BufReader::new(UnixStream::connect(&self.path)?));
            self.ask("qmp_capabilities")?;
        }
        let count = self.ask("query-replay")?["icount"].as_u64();
        count.context("QEMU does not count instructions")
    }

    fn ask(&mut self, command: &str) -> Result<Value> {
        let socket = self.socket.as_mut().context("no monitor")?;
        let request = json!({ "execute": command }).to_string();
        socket.get_mut().write_all(request.as_bytes())?;
        // A greeting or events may come first.
        for line in socket.lines() {
            let mut message: Value = serde_json::from_str(&line?)?;
            ensure!(message["error"].is_null(), "QEMU refused: {message}");
            if let Some(answer) = message.get_mut("return") {
                return Ok(answer.take());
            }
        }
        bail!("QEMU has stopped")
    }
}

/// A program that runs in the guest until [`Guest::stop`].
#[must_use]
pub struct Job(u32);

impl Guest {
    pub fn boot(nic: Nic, cpus: Cpus) -> Result<Self> {
        let xtask = env::var_os("WEIR_XTASK").context("run this through `cargo xtask bench`")?;
        let (lan, wan) = (Namespace::new("lan")?, Namespace::new("wan")?);
        let cpus = match cpus {
            Cpus::Timed(count) => format!("--cpus={count}"),
            Cpus::Counted => "--icount".into(),
        };
        let mut xtask = Command::new(xtask)
            .args(["guest", "--interactive", "--memory=8", &cpus])
            .args(["--nics", &nic.to_string()])
            .args(["--between", lan.name(), wan.name(), "--qmp"])
            .arg(lan.folder().join("qmp"))
            .args(["--", "sh"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut guest = Self {
            output: BufReader::new(xtask.stdout.take().context("no pipe")?),
            monitor: Monitor::at(lan.folder().join("qmp")),
            xtask,
            lan,
            wan,
            is_bridge: false,
        };
        guest.run(
            "echo 1 >/proc/sys/net/ipv4/ip_forward
             printf 'address add 10.%s.0.1/24 dev %s\nlink set %s up\n' \
                 1 lan0 lan0 2 wan0 wan0 | ip -batch -",
        )?;
        for (net, host) in [(1, &guest.lan), (2, &guest.wan)] {
            let tap = Host::INTERFACE;
            // As on a wire, every frame has its checksums and fits the MTU.
            host.run(&format!("ethtool --features {tap} tx off gso off"))?;
            host.ip(&format!("address add 10.{net}.0.2/24 dev {tap}"))?;
            host.ip(&format!("link set {tap} up"))?;
            host.ip(&format!("route add default via 10.{net}.0.1"))?;
        }
        guest.wait_until_forwarding()?;
        Ok(guest)
    }

    /// Makes the router a Linux bridge, whose two hosts are then on one link.
    pub fn become_a_bridge(&mut self) -> Result<()> {
        self.run(
            "ip link add br0 up type bridge
             for port in lan0 wan0; do ip address flush $port; ip link set $port master br0; done",
        )?;
        for (net, host) in [(2, &self.lan), (1, &self.wan)] {
            host.ip(&format!(
                "route add 10.{net}.0.0/24 dev {}",
                Host::INTERFACE
            ))?;
        }
        self.is_bridge = true;
        self.wait_until_forwarding()
    }

    /// Waits until a ping crosses. Attaching an XDP program takes some links down for a while.
    pub fn wait_until_forwarding(&self) -> Result<()> {
        let ping = || self.lan.run("ping -c 1 -W 0.5 10.2.0.2").is_ok();
        ensure!((0..120).any(|_| ping()), "no ping crosses the guest");
        Ok(())
    }

    /// Runs a shell script as root, up to its first failure, and gives all that it printed.
    pub fn run(&mut self, script: &str) -> Result<String> {
        self.ask(&format!("(set -e\n{script}\n)"))
    }

    /// Starts a command in the background.
    pub fn start(&mut self, command: &str) -> Result<Job> {
        // The new shell's id, `$$`, stays the command's.
        let logged = quoted(format!("exec {command} >/run/log.$$ 2>&1"));
        let id = self.ask(&format!("sh -c {logged} & echo $!"))?;
        Ok(Job(id.trim().parse()?))
    }

    /// Ends a job with SIGTERM, and gives all that it printed.
    pub fn stop(&mut self, Job(id): Job) -> Result<String> {
        self.ask(&format!("kill {id}; wait {id}; cat /run/log.{id}"))
    }

    /// Waits until a shell command succeeds, and fails with the job's log if that ends first.
    pub fn wait_for(&mut self, Job(id): &Job, condition: &str) -> Result<()> {
        let script = format!(
            "until {condition}; do
                 grep -qs 'State:.[^Z]' /proc/{id}/status || {{ cat /run/log.{id}; exit 1; }}
                 sleep 0.1
             done"
        );
        self.run(&script).map(drop)
    }

    /// Starts weir and waits until it answers. `config` leaves out `socket`.
    pub fn start_weir(&mut self, binary: &Path, config: &str) -> Result<Job> {
        let config = quoted(format!("socket = '{WEIR_SOCKET}'\n{config}"));
        self.run(&format!("printf %s {config} >/run/weir.toml"))?;
        let weir = quoted(binary.display());
        let job = self.start(&format!("{weir} run /run/weir.toml"))?;
        let answers = format!("test -S {WEIR_SOCKET} && {weir} stats --socket {WEIR_SOCKET}");
        self.wait_for(&job, &format!("{answers} >/dev/null 2>&1"))?;
        Ok(job)
    }

    /// The statistics of the weir that [`Self::start_weir`] started.
    pub fn weir_stats(&mut self, binary: &Path) -> Result<Stats> {
        let weir = quoted(binary.display());
        let stats = self.run(&format!("{weir} stats --json --socket {WEIR_SOCKET}"))?;
        Ok(serde_json::from_str(&stats)?)
    }

    /// How many instructions a [`Cpus::Counted`] guest has run.
    pub fn instructions(&mut self) -> Result<u64> {
        self.monitor.instructions()
    }

    /// Runs a script in the guest's one shell, whose children the jobs are.
    fn ask(&mut self, script: &str) -> Result<String> {
        let shell = self.xtask.stdin.as_mut().context("no pipe")?;
        let line = format!("{{ {script}\n}} </dev/null 2>&1; echo {END}$?\n");
        shell.write_all(line.as_bytes())?;
        let mut printed = String::new();
        while self.output.read_line(&mut printed)? > 0 {
            if let Some((printed, status)) = printed.rsplit_once(END) {
                ensure!(
                    status == "0\n",
                    "in the guest, `{script}` failed: {printed}"
                );
                return Ok(printed.to_owned());
            }
        }
        bail!("the guest stopped during `{script}`: {printed}")
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // This closes the shell's input, and the guest ends with its shell.
        let _ = self.xtask.wait();
    }
}

/// One word of a shell script.
pub fn quoted(word: impl ToString) -> String {
    format!("'{}'", word.to_string().replace('\'', r"'\''"))
}
