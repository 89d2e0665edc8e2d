//! `weir link`: one command behind an emulated link.
//!
//! ```text
//!  the caller's namespace       the link's own        the command's
//!  weir-linkN ───────────────── up  (bridge)  down ── eth0
//!  198.18.N.1                                         198.18.N.2
//! ```
//!
//! The bridge is a router on a thread of this process. Nothing else joins its two ports, so a link
//! that dies carries nothing, where one in host mode would carry everything unshaped. No namespace
//! has a name, so the kernel removes them and their interfaces however the process ends.

mod bridge;
mod command;
mod dns;
mod files;
mod gateway;
mod linger;
mod network;
mod options;
mod packet_log;
mod registry;
mod signals;

use std::thread;

use anyhow::{Result, ensure};
use nix::unistd::Uid;
use weir_daemon::caller::Caller;

pub use command::Ending;
pub use options::Options;
pub use registry::socket_of;

use bridge::Bridge;
use command::Outcome;
use gateway::Gateway;
use network::Network;
use packet_log::PacketLog;
use registry::Entry;
use signals::Signals;

/// Runs the command behind the link, and removes the link again.
///
/// Call it before any thread is started, since it blocks the signals that it passes on.
pub fn run(options: &Options) -> Result<Ending> {
    let caller = Caller::find()?;
    // Every path that the user gives is opened with the user's own rights.
    let mut config = caller.act(|| options.config())?;
    ensure!(
        Uid::effective().is_root(),
        "a link's network namespaces need root: run this with sudo"
    );
    let logs = PacketLog::new(caller.act(|| files::open_logs(options))?, &config);
    let signals = Signals::block()?;
    let mut network = Network::new()?;
    let entry = Entry::claim(options.name.as_deref(), &network, options.internet)?;
    network.wire(entry.record.number)?;
    let _gateway = Gateway::open(&entry.record)?;
    if entry.record.internet {
        dns::serve(&network, entry.record.number)?;
    }
    let command = command::prepare(&options.command, &caller, &entry.record)?;

    config.socket = entry.socket();
    let bridge = Bridge::start(config, &network, entry.record.number)?;
    log::info!("the link is up, with the name {}", entry.record.name);
    thread::scope(|scope| {
        let recorder = logs.follow(scope, &entry.socket(), bridge.started, &caller)?;
        let ending = network.inner.enter(|| {
            if entry.record.internet {
                dns::close_short_cut();
            }
            let Outcome { ending, lingers } =
                command::supervise(command, &signals, || bridge.has_ended())?;
            // First, so that their sockets are closed too.
            entry.record.end_processes();
            match lingers {
                true => Ok(linger::linger(&entry.socket(), &signals)?.unwrap_or(ending)),
                false => Ok(ending),
            }
        });
        recorder.finish(|| bridge.stop())?;
        ending
    })
}
