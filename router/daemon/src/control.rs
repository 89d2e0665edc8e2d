//! The control thread: starts the router, runs the adapters on time, and answers requests.
//!
//! Every 0.5 s, or at a kind's own `interval`, it collects a report, steps each port's adapter and,
//! if that moved, sends a new table. A port with no arrivals and a still adapter is looked at only
//! every 0.5 s. All this comes before any client's request, and another thread parses `set` and
//! `reload`, so that a long rate trace does not delay it. The report is also the watchdog: if a
//! worker has panicked or leaves an order unanswered for 3 s, the process detaches and exits non-
//! zero.
//!
//! While a line with an automatic rate is in use, it also takes a round of that every 50 ms. The
//! lane that leads to the line passes a few packets' numbers to the lane that comes back, through a
//! lock-free queue, and that one reports their round trips.

mod census;
mod classes;
mod delays;
mod detours;
mod editor;
mod health;
mod inlet;
mod ledger;
mod line;
pub mod links;
mod outage;
mod router;
mod selection;
mod sieve;
mod stats;
mod symptoms;
mod systemd;
mod totals;
mod trace;
mod warnings;
mod watch;
mod watching;

use std::os::unix::net::UnixListener;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{self, Receiver, select};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;
use weir_core::units::Nanos;

pub use self::systemd::Hopeless;

use self::editor::{Draft, Edit, Editor};
use self::links::Links;
use self::router::Router;
use self::systemd::notify;
use crate::config::{Config, Poll, PortConfig, Source};
use crate::dataplane::pool::PoolSize;
use crate::host::{self, Watcher, present_mtu};
use crate::metrics;
use crate::protocol::current::{Request, Response};
use crate::rights::Rights;
use crate::socket::Server;
use crate::socket::call::{Call, Reply};
use crate::sys::program::{Attachment, Program};
use crate::sys::schedule;

/// A router that has run for this long is worth restarting.
const PROVEN: Duration = Duration::from_secs(60);

/// Runs the router until SIGINT or SIGTERM. On any return, the XDP program is detached.
pub fn run(source: &Source) -> Result<()> {
    // Blocked before any thread starts, so that every thread inherits the mask.
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
    signals.thread_block()?;

    let config = source.load_for(present_mtu)?;
    operate((config, source), None, || forward(signals), |_| Ok(()))
}

/// Runs the router for a program that has other work too, until `stop` gives SIGTERM.
///
/// Only the calling thread loses privileges. Once frames are forwarded, every rate trace starts
/// from the top, and `started` is told the router's time.
pub fn run_embedded(
    config: Config,
    stop: Receiver<Signal>,
    started: impl FnOnce(Nanos),
) -> Result<()> {
    run_spliced(config, None, stop, started)
}

/// How a `weir link` joins the router to namespaces other than its own.
#[doc(hidden)]
pub struct Splice {
    /// A further control socket.
    pub listener: UnixListener,
    /// Is called while the thread has all its privileges.
    pub attach: Box<Attach>,
}

type Attach = dyn FnOnce(&mut Program) -> Result<Vec<Attachment>> + Send;

/// As [`run_embedded`].
#[doc(hidden)]
pub fn run_spliced(
    config: Config,
    splice: Option<Splice>,
    stop: Receiver<Signal>,
    started: impl FnOnce(Nanos),
) -> Result<()> {
    let start_traces = |router: &mut Router| {
        let mut config = router.config().clone();
        config.ports.iter_mut().for_each(PortConfig::restart_trace);
        router.apply(config, router.classes.layouts.clone())?;
        started(router.clock.now());
        Ok(())
    };
    operate(
        (config, &Source::default()),
        splice,
        || Ok(stop),
        start_traces,
    )
}

/// Runs the router on this thread. `signals` is called once privileges have been dropped, and
/// `started` once frames are forwarded.
fn operate(
    (config, source): (Config, &Source),
    splice: Option<Splice>,
    signals: impl FnOnce() -> Result<Receiver<Signal>>,
    started: impl FnOnce(&mut Router) -> Result<()>,
) -> Result<()> {
    // A second router on the same socket should hear that, not that its ports are taken.
    let server = Server::bind(&config.socket, config.socket_group.as_deref());
    let findings = host::preflight(&config);
    let server = match server {
        Err(error) if !is_forbidden(&error) => return Err(error),
        server => host::admit(&findings).and(server)?,
    };
    let mut links = Links::load(&config)?;
    let pool = PoolSize::new(&config, &links.shapes());
    let pool = pool.map_err(|error| source.blame("dataplane.memory", error))?;
    host::admit(&[host::locked_memory(pool.memory())])?;
    // A worker that always spins needs a CPU of its own, and must not starve the kernel there.
    if config.dataplane.poll == Poll::Adaptive
        && let Err(error) = schedule::favour()
    {
        log::info!("other programs may delay frames: cannot raise the priority: {error}");
    }
    let (further, attach) = splice
        .map(|it| (Server::on(it.listener), it.attach))
        .unzip();
    let _hooks = attach
        .map(|attach| attach(&mut links.program))
        .transpose()?;
    host::drop_privileges()?;

    let (callers, calls) = channel::unbounded();
    let (changed, changes) = channel::bounded(1);
    let _watcher = Watcher::start(&config, changed)?;
    if let Some((summary, [])) = config.subscriber_report() {
        log::info!("{summary}");
    }
    for warning in [config.warnings(present_mtu), config.subscriber_news()].concat() {
        log::warn!("{warning}");
    }
    let metrics = config
        .metrics
        .map(|address| metrics::start(address, callers.clone()));
    let _metrics = metrics.transpose()?;
    let cpus = host::cpus::choose(&config.dataplane.cpus, &links.interfaces())?;
    let (editor, drafts) = Editor::start(source.clone())?;
    let inputs = Inputs {
        signals: signals()?,
        changes,
        calls,
        drafts,
    };

    // Last of all that can fail, since attaching resets many a link.
    let (attached, since) = (links.attach(), Instant::now());
    // A router that cuts the line whenever it is not running is always worth another try.
    let keeps_link_down = links.has_reset_a_link() && links.fails_open;
    let outcome = attached.and_then(|()| {
        let mut router = Router::start(config, links, cpus)?;
        for server in further.iter().chain([&server]) {
            server.start(callers.clone())?;
        }
        started(&mut router)?;
        serve(router, editor, &inputs)
    });
    outcome.map_err(|error| match keeps_link_down && since.elapsed() < PROVEN {
        true => error.context(Hopeless),
        false => error,
    })
}

/// What the control thread waits for, besides the time.
struct Inputs {
    signals: Receiver<Signal>,
    /// Of the interfaces and addresses.
    changes: Receiver<()>,
    calls: Receiver<Call>,
    drafts: Receiver<Result<Draft>>,
}

fn serve(mut router: Router, mut editor: Editor, inputs: &Inputs) -> Result<()> {
    notify(&[NotifyState::Ready]);
    loop {
        // First, so that no number of clients can delay the adapters.
        let pause = router.tick()?;
        editor.advance((router.config(), &router.classes.layouts), |name| {
            router.mtu(name)
        })?;
        select! {
            recv(inputs.signals) -> signal => match signal? {
                Signal::SIGHUP => editor.push(Edit::Reload { force: false }, Rights::default(), None),
                _ => break,
            },
            recv(inputs.changes) -> change => change.map_err(Into::into).and_then(|()| router.reconcile())?,
            recv(inputs.calls) -> call => answer(&mut router, &mut editor, call?)?,
            recv(inputs.drafts) -> draft => editor.conclude(change(&mut router, draft?)?),
            default(pause.into()) => {},
        }
    }
    notify(&[NotifyState::Stopping]);
    router.stop()
}

/// Missing privileges are better explained by the preflight.
fn is_forbidden(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref().map(std::io::Error::kind);
    kind == Some(std::io::ErrorKind::PermissionDenied)
}

fn forward(signals: SigSet) -> Result<Receiver<Signal>> {
    let (sender, receiver) = channel::unbounded();
    let forward = move || {
        while signals
            .wait()
            .is_ok_and(|signal| sender.send(signal).is_ok())
        {}
    };
    thread::Builder::new()
        .name("weir-signals".into())
        .spawn(forward)?;
    Ok(receiver)
}

/// A refusal is an answer. An error means that the router itself has failed.
fn answer(router: &mut Router, editor: &mut Editor, call: Call) -> Result<()> {
    let Call {
        request,
        rights,
        reply,
    } = call;
    let (request, only) = match router.narrow(request) {
        Ok(narrowed) => narrowed,
        Err(refusal) => {
            let _ = reply.send(or_refusal(Err(refusal)).into());
            return Ok(());
        }
    };
    let answer = match request {
        Request::Stats | Request::Scrape => {
            let (mut stats, ledger) = (Box::new(router.stats()?), router.classes.ledger.clone());
            Reply::Later(Box::new(move || {
                stats.classes = ledger.overview(request == Request::Scrape);
                Response::Stats(stats)
            }))
        }
        Request::Classes(query) => {
            router.collect()?;
            let ledger = router.classes.ledger.clone();
            Reply::Later(Box::new(move || Response::Classes(ledger.page(&query))))
        }
        Request::Within { .. } => unreachable!("it has been narrowed"),
        Request::Show => or_refusal(router.show().map(Response::Config)).into(),
        Request::Curve { port } => or_refusal(router.curve(&port).map(Response::Curve)).into(),
        Request::Which { packet, mark } => {
            or_refusal((router.classes.place(router.config(), &packet, mark)).map(Response::Which))
                .into()
        }
        Request::Flows => Response::Flows(router.flows(only)?).into(),
        Request::Trace => Reply::Trace(router.trace(0, only)?),
        Request::Capture { snap_length } => {
            Reply::Trace(router.trace(snap_length.map_or(u32::MAX, u32::from), only)?)
        }
        Request::End { .. } => Response::Error("there is no trace or capture to end".into()).into(),
        Request::Set { port, changes } => {
            editor.push(Edit::Set { port, changes }, rights, Some(reply));
            return Ok(());
        }
        Request::SetClass {
            class,
            changes,
            remove,
        } => {
            let changes = (!remove).then_some(changes);
            editor.push(Edit::SetClass { class, changes }, rights, Some(reply));
            return Ok(());
        }
        Request::Reload | Request::ForceReload => {
            let force = request == Request::ForceReload;
            editor.push(Edit::Reload { force }, rights, Some(reply));
            return Ok(());
        }
    };
    // The caller may have left.
    let _ = reply.send(answer);
    Ok(())
}

fn or_refusal(response: Result<Response>) -> Response {
    response.unwrap_or_else(|reason| Response::Error(format!("{reason:#}")))
}

/// Applies a new config whole, or not at all.
fn change(router: &mut Router, draft: Result<Draft>) -> Result<Response> {
    match draft.and_then(|draft| router.check(&draft.config).map(|()| draft)) {
        Ok(Draft {
            config,
            layouts,
            news,
            outages,
        }) => {
            let warnings = [router.apply(config, layouts)?, news].concat();
            router.begin_outages(&outages)?;
            Ok(Response::Ok { warnings })
        }
        Err(reason) => Ok(or_refusal(Err(reason))),
    }
}
