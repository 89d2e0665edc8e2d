//! The veth path that every contender forwards on, and the readings taken from it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use weir_core::units::Rate;
use weir_router::dataplane::prepare_thread;
use weir_router::lab::topology::{Dumbbell, Host, Weir, output};

use crate::harness::WEIR;

pub const GENERATOR_CPU: usize = 0;
pub const ROUTER_CPU: usize = 1;

/// A config for the router's CPU, with these lines for `[dataplane]` and for `wan0`.
pub fn config(dataplane: &str, wan0: &str) -> String {
    format!(
        "[dataplane]\ncpus = [{ROUTER_CPU}]\n{dataplane}\n\
         [[port]]\ninterface = 'lan0'\n[[port]]\ninterface = 'wan0'\n{wan0}"
    )
}

/// A rate that no core reaches.
pub const UNREACHABLE: Rate = Rate::from_mbit(100_000);

/// The lines for a port under DBetaRED.
pub fn shaped_port(rate: Rate, scheduler: &str) -> String {
    format!(
        "rate = '{rate}'\nlimit = 1000\nscheduler = '{scheduler}'\n\
         aqm = {{ kind = 'dbetared', target = 250 }}"
    )
}

/// Starts weir on such a [`config`], from a thread on the generator's CPU.
pub fn start_weir(dumbbell: &Dumbbell, dataplane: &str, wan0: &str) -> Result<Weir> {
    // It takes its affinity from this thread, and refuses a CPU outside that.
    prepare_thread(ROUTER_CPU)?;
    let weir = Weir::start(Path::new(WEIR), &dumbbell.router, &config(dataplane, wan0));
    prepare_thread(GENERATOR_CPU)?;
    weir
}

/// A dumbbell whose receiver counts frames and then discards them, as meant for another host.
pub fn counting_dumbbell() -> Result<Dumbbell> {
    let dumbbell = Dumbbell::routed("")?;
    let address = dumbbell.receiver.ipv4;
    dumbbell.router.ip(&format!(
        "neighbour replace {address} lladdr 02:00:00:00:00:99 dev wan0"
    ))?;
    Ok(dumbbell)
}

/// What the receiver has counted.
#[derive(Clone, Copy)]
pub struct Received {
    pub at: Instant,
    pub bytes: u64,
    pub frames: u64,
}

impl Received {
    pub fn read(dumbbell: &Dumbbell) -> Result<Self> {
        let read = || {
            (
                fs::read_to_string("/proc/thread-self/net/dev"),
                Instant::now(),
            )
        };
        let (table, at) = dumbbell.receiver.enter(read)?;
        let table = table?;
        let row = table
            .split_once(&format!("{}:", Host::INTERFACE))
            .context("no such interface")?
            .1;
        let mut fields = row.split_whitespace().map(str::parse);
        let mut next = || Ok::<_, anyhow::Error>(fields.next().context("a short row")??);
        Ok(Self {
            at,
            bytes: next()?,
            frames: next()?,
        })
    }
}

/// A thread, by its folder in `/proc`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Task(PathBuf);

impl Task {
    /// The tasks in `folder` whose names start with `prefix`.
    pub fn named(folder: impl AsRef<Path>, prefix: &str) -> Result<BTreeSet<Self>> {
        let tasks = fs::read_dir(folder)?.flatten().map(|entry| entry.path());
        let is_named = |task: &PathBuf| {
            fs::read_to_string(task.join("comm")).is_ok_and(|name| name.starts_with(prefix))
        };
        Ok(tasks.filter(is_named).map(Self).collect())
    }

    /// The seconds that these tasks have run.
    pub fn cpu_time(tasks: &BTreeSet<Self>) -> Result<f64> {
        let seconds = |task: &Self| {
            let line = fs::read_to_string(task.0.join("schedstat"))?;
            Ok(line.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
        };
        tasks.iter().map(seconds).sum()
    }
}

/// Moves `lan0`'s receive work to a kernel thread on the router's CPU, until it is dropped.
pub struct ReceiveThread<'a> {
    dumbbell: &'a Dumbbell,
    pub tasks: BTreeSet<Task>,
}

impl<'a> ReceiveThread<'a> {
    /// Without XDP, veth polls only if the receiver has GRO and the sender no TSO. Otherwise the
    /// kernel would forward on the generator's CPU. Call this before a program is attached.
    pub fn prepare(dumbbell: &Dumbbell) -> Result<()> {
        dumbbell.router.run("ethtool --features lan0 gro on")?;
        dumbbell
            .sender
            .run(&format!("ethtool --features {} tso off", Host::INTERFACE))?;
        Ok(())
    }

    pub fn start(dumbbell: &'a Dumbbell) -> Result<Self> {
        let others = Task::named("/proc", "napi/lan0")?;
        set_threaded(dumbbell, true)?;
        let tasks = &Task::named("/proc", "napi/lan0")? - &others;
        let mut cpus = CpuSet::new();
        cpus.set(ROUTER_CPU)?;
        for Task(task) in &tasks {
            let id = task
                .file_name()
                .and_then(|id| id.to_str())
                .context("no task id")?;
            sched_setaffinity(Pid::from_raw(id.parse()?), &cpus)?;
        }
        Ok(Self { dumbbell, tasks })
    }
}

impl Drop for ReceiveThread<'_> {
    fn drop(&mut self) {
        // The interface is about to go anyway.
        let _ = set_threaded(self.dumbbell, false);
    }
}

fn set_threaded(dumbbell: &Dumbbell, on: bool) -> Result<()> {
    let write = format!("echo {} > /sys/class/net/lan0/threaded", u8::from(on));
    output(dumbbell.router.command("sh").args(["-c", &write])).map(drop)
}
