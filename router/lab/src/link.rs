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
mod container;
mod dns;
mod elevation;
mod files;
mod forward;
mod gateway;
mod history;
mod inside;
mod linger;
mod network;
mod options;
mod packet_log;
mod profile;
mod registry;
mod relay;
mod signals;
mod timeline;

use std::sync::Arc;
use std::time::Instant;
use std::{process, thread};

use anyhow::{Result, anyhow, ensure};
use crossbeam::channel;
use nix::unistd::Uid;
use weir_core::units::Nanos;
use weir_daemon::caller::Caller;
use weir_daemon::control::Splice;
use weir_daemon::socket::Client;

pub use command::Ending;
#[doc(hidden)]
pub use inside::own_socket;
pub use options::Options;
pub use registry::socket_of;

use bridge::Bridge;
use command::Outcome;
use container::Container;
use forward::Ports;
use gateway::Gateway;
use history::History;
use network::Network;
use packet_log::PacketLog;
use registry::{About, Entry};
use signals::Signals;
use timeline::Timeline;

/// Runs the command behind the link, and removes the link again.
///
/// Call it before any thread is started, since it blocks the signals that it passes on.
pub fn run(options: &Options) -> Result<Ending> {
    let caller = Caller::find()?;
    let user = caller.credentials().map_or(Uid::effective(), |it| it.0);
    // Every path that the user gives is opened with the user's own rights.
    let environment = caller.act(|| {
        options
            .environment
            .as_deref()
            .map(elevation::take_environment)
            .transpose()
    })?;
    if !Uid::effective().is_root() {
        let refusal = elevation::start_again();
        return options.config().and(Err(refusal));
    }
    let mut config = caller.act(|| options.config())?;
    let owner = options.confined.then_some(user);
    if options.list {
        print!("{}", registry::list(owner.map(Uid::as_raw))?);
        return Ok(Ending::Status(0));
    }
    ensure!(
        !(options.confined && options.internet),
        "--internet changes the machine's firewall, so it needs full sudo"
    );
    let load = |path| caller.act(|| Timeline::load(path, &config));
    let timeline = options.timeline.as_deref().map(load).transpose()?;
    let container = options
        .pid
        .map(|id| Container::find(id, owner).map(Arc::new))
        .transpose()?;
    let signals = Signals::block()?;
    let ports = Ports::claim([&options.forward, &options.expose], &caller)?;
    let logs = caller.act(|| files::open_logs(options))?;
    let logs = PacketLog::new(logs, &config, options.comment_drops);

    let mut network = Network::new()?;
    let words = options.command.join(" ".as_ref());
    let about = About {
        process: process::id(),
        user: user.as_raw(),
        subject: options
            .pid
            .map_or(words.display().to_string(), |id| format!("--pid {id}")),
    };
    let entry = Entry::claim(options, &network, about)?;
    let (record, socket) = (&entry.record, entry.socket());
    match &container {
        Some(container) => container.wire(&mut network)?,
        None => network.wire(record.number)?,
    }
    let _gateway = Gateway::open(record)?;
    if record.internet {
        dns::serve(&network, record.number)?;
    }
    let command = command::prepare(options, environment, &caller, record)?;
    let rewriting = ports.open(&network, record.number, &caller)?;
    let (inner, target) = (network.inner.try_clone()?, container.clone());
    let splice = Splice {
        listener: inner.enter(inside::listen)?,
        attach: Box::new(move |program| match (target, rewriting) {
            (Some(container), _) => container.attach(program),
            (_, Some(rewriting)) => inner.enter(|| rewriting.attach(program)),
            _ => Ok(Vec::new()),
        }),
    };

    config.socket.clone_from(&socket);
    let bridge = Bridge::start(config, splice, &network, record.number)?;
    log::info!("the link is up, with the name {}", record.name);
    thread::scope(|scope| {
        let recorder = logs.follow(scope, &socket, bridge.started, &caller)?;
        let ending = network.inner.enter(|| {
            watch(
                options,
                timeline,
                (&caller, &record.name),
                |ends_timeline| {
                    if let Some(container) = &container {
                        return container.outlast(&signals, || bridge.has_ended());
                    }
                    if record.internet {
                        dns::close_short_cut();
                    }
                    let Outcome { ending, lingers } =
                        command::supervise(command, &signals, || bridge.has_ended())?;
                    drop(ends_timeline);
                    // First, so that their sockets are closed too.
                    record.end_processes();
                    match lingers {
                        true => Ok(linger::linger(&socket, &signals)?.unwrap_or(ending)),
                        false => Ok(ending),
                    }
                },
            )
        });
        recorder.finish(|| bridge.stop())?;
        ending
    })
}

/// Plays the timeline and keeps the history while `work` runs. Call it in the command's namespace.
fn watch(
    options: &Options,
    timeline: Option<Timeline>,
    (caller, name): (&Caller, &str),
    work: impl FnOnce(channel::Sender<()>) -> Result<Ending>,
) -> Result<Ending> {
    // As the caller, so that the link reads no file for them that they may not.
    let connect = || caller.act(|| Client::connect(inside::SOCKET));
    let [(ends_timeline, timeline_ends), (ends_history, history_ends)] =
        [(); 2].map(|()| channel::bounded(0));
    thread::scope(|scope| {
        if let Some(mut timeline) = timeline {
            let mut link = connect()?;
            caller.act(|| Ok(timeline.catch_up(Nanos::ZERO, &mut link)))?;
            let start = Instant::now();
            let play = move || {
                timeline.play(link, start, &timeline_ends);
                Ok(())
            };
            scope.spawn(|| caller.act(play));
        }
        let link = (options.summary || options.plot.is_some())
            .then(connect)
            .transpose()?;
        let history = link.map(|link| scope.spawn(move || History::record(link, &history_ends)));
        let ending = work(ends_timeline);
        drop(ends_history);
        if let Some(history) = history.filter(|_| ending.is_ok()) {
            let history = history
                .join()
                .map_err(|_| anyhow!("the history's thread panicked"))??;
            if options.summary {
                eprint!("{}", history.summary());
            }
            caller.act(|| {
                options
                    .plot
                    .iter()
                    .try_for_each(|it| history.figure(name).save(it))
            })?;
        }
        ending
    })
}
