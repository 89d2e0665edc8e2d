//! `--pid`: the network of a process that is already running.
//!
//! It gets two interfaces, whose peers are the bridge's ports, and hooks that end with this process.
//! So does the bridge's namespace, and with it the kernel removes both interfaces.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use nix::net::if_::if_nametoindex;
use nix::unistd::{Uid, gettid};
use weir_daemon::host;
use weir_daemon::sys::program::{Attachment, Program};
use weir_daemon::sys::splice;

use super::command::Ending;
use super::network::{self, Namespace, Network, ONE_QUEUE, ip};
use super::options::DIRECTIONS;
use super::signals::Signals;

/// The peers of the ports `down` and `up`.
const ENDS: [&str; 2] = ["weir-down", "weir-up"];
/// Between two looks at the process, in milliseconds.
const PAUSE: u8 = 100;

pub struct Container {
    id: u32,
    namespace: Namespace,
    /// Each with whether it has Ethernet headers.
    interfaces: Vec<(String, bool)>,
    mtu: u32,
}

fn path_of(id: u32) -> PathBuf {
    format!("/proc/{id}/ns/net").into()
}

impl Container {
    /// With an `owner`, it must be a container that this user has made without root.
    pub fn find(id: u32, owner: Option<Uid>) -> Result<Self> {
        let find = || {
            let namespace = Namespace::at(&path_of(id)).context("there is no such process")?;
            if let Some(owner) = owner {
                ensure!(
                    namespace.owner()? == owner,
                    "its network is not yours; that needs full sudo"
                );
            }
            let own = [Namespace::current().ok(), Namespace::at(&path_of(1)).ok()];
            for own in own.iter().flatten() {
                ensure!(
                    own.inode()? != namespace.inode()?,
                    "it is in this machine's own network; use `weir run --interface` for that"
                );
            }
            let (interfaces, mtu) = namespace.enter(host::outermost_interfaces)?;
            ensure!(!interfaces.is_empty(), "it has no interface but loopback");
            ensure!(
                !interfaces.iter().any(|it| ENDS.contains(&&*it.0)),
                "it is behind a link of this kind already"
            );
            Ok(Self {
                id,
                namespace,
                interfaces,
                mtu,
            })
        };
        find().with_context(|| format!("--pid {id}"))
    }

    /// Makes the interfaces. Nothing is led to them yet.
    pub fn wire(&self, network: &mut Network) -> Result<()> {
        network.made = &DIRECTIONS;
        let mtu = self.mtu.max(1500);
        network.middle.enter(|| {
            let pair = |(end, port)| {
                let middle = gettid();
                format!(
                    "link add name {end} mtu {mtu} arp off multicast off {ONE_QUEUE} type veth peer name {port} mtu {mtu} {ONE_QUEUE} netns {middle}\n"
                ) + &network::raise_silent(end)
            };
            let lines = String::from_iter(ENDS.into_iter().zip(DIRECTIONS).map(pair));
            self.namespace.enter(|| ip(&lines))?;
            network::raise_ports()
        })
    }

    /// Call it in the bridge's namespace.
    pub fn attach(&self, program: &mut Program) -> Result<Vec<Attachment>> {
        splice::hold_lifeline(program)?;
        // What leaves the process enters by the port that faces it.
        let [near, far] = DIRECTIONS.map(if_nametoindex);
        let ends = [(ENDS[0], near?), (ENDS[1], far?)];
        let hooks = self
            .namespace
            .enter(|| splice::interfaces(program, &self.interfaces, ends));
        hooks.context("--pid needs Linux 6.6")
    }

    /// Waits for a signal, or for the process's end.
    pub fn outlast(&self, signals: &Signals, link_has_ended: impl Fn() -> bool) -> Result<Ending> {
        let inode = self.namespace.inode()?;
        while fs::metadata(path_of(self.id)).is_ok_and(|it| it.ino() == inode) {
            ensure!(!link_has_ended(), "the link ended before the process");
            signals.wait(PAUSE.into())?;
            if Ending::by_signal(signals)?.is_some() {
                break;
            }
        }
        Ok(Ending::Status(0))
    }
}
