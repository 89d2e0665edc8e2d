//! The router that is the link, on a thread in the middle namespace.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, anyhow};
use crossbeam::channel::{self, Sender};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use weir_core::units::Nanos;
use weir_daemon::config::Config;
use weir_daemon::control::{self, Splice};

use super::network::{Network, Number};

/// Dropping it stops the router.
pub struct Bridge {
    /// When the link came up, by the router's clock.
    pub started: Nanos,
    stop: Sender<Signal>,
    ended: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<()>>>,
}

/// Wakes the command's supervisor when the router's thread ends, even by a panic.
struct Knell(Arc<AtomicBool>);

impl Drop for Knell {
    fn drop(&mut self) {
        self.0.store(true, Ordering::SeqCst);
        let _ = kill(Pid::this(), Signal::SIGCHLD);
    }
}

impl Bridge {
    /// Returns once frames cross.
    pub fn start(
        mut config: Config,
        splice: Splice,
        network: &Network,
        number: Number,
    ) -> Result<Self> {
        config.dataplane.cpus = vec![cpu(number)?];
        let (stop, stopped) = channel::unbounded();
        let (ready, started) = channel::bounded(1);
        let ended = Arc::<AtomicBool>::default();
        let knell = Knell(Arc::clone(&ended));
        let route = move || {
            let _knell = knell;
            control::run_spliced(config, Some(splice), stopped, move |now| {
                _ = ready.send(now)
            })
        };
        let thread = thread::Builder::new().name("weir-control".into());
        let mut bridge = Self {
            started: Nanos::ZERO,
            thread: Some(network.middle.enter(|| Ok(thread.spawn(route)?))?),
            stop,
            ended,
        };
        match started.recv() {
            Ok(now) => bridge.started = now,
            Err(_) => bridge.join().context("cannot start the link")?,
        }
        Ok(bridge)
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(Ordering::SeqCst)
    }

    pub fn stop(mut self) -> Result<()> {
        self.join().context("the link has failed")
    }

    fn join(&mut self) -> Result<()> {
        // It may have ended by itself.
        let _ = self.stop.send(Signal::SIGTERM);
        let outcome = self.thread.take().map_or(Ok(Ok(())), JoinHandle::join);
        outcome.map_err(|_| anyhow!("its thread panicked"))?
    }
}

impl Drop for Bridge {
    fn drop(&mut self) {
        let _ = self.join();
    }
}

/// Links take the CPUs in turn, from the last, so that those side by side do not share one.
fn cpu(number: Number) -> Result<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus = (0..CpuSet::count()).rev();
    let cpus = cpus.filter(|&cpu| allowed.is_set(cpu) == Ok(true));
    let turn = usize::from(number.0) - 1;
    cpus.cycle().nth(turn).context("the process has no CPU")
}
