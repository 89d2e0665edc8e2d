//! Mixed traffic under random live changes, flaps and bad requests. It fails unless every frame is
//! accounted for, the pool ends whole, and memory and descriptors stay flat.

mod disturbance;
mod load;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use nix::sys::signal::Signal;
use weir_core::units::Nanos;
use weir_router::lab::topology::{Dumbbell, Weir, poll_until};
use weir_router::protocol::current::{PortStats, Stats};

use crate::harness;
use disturbance::Disturbance;
use load::Load;

const ROUTER: &str = "
[[port]]
interface = 'lan0'
delay = '5ms'

[[port]]
interface = 'wan0'
rate = '20mbit'
delay = '5ms'
";

/// The load crosses two queues: as it arrives by `lan0`, and as it leaves by `wan0`.
const HOST: &str = "
mode = 'host'

[[port]]
interface = 'lan0'
ingress.rate = '30mbit'

[[port]]
interface = 'wan0'
rate = '20mbit'
delay = '5ms'
ingress.delay = '5ms'
";

const NAT: &str = "nft add table inet nat { chain out { \
    type nat hook postrouting priority srcnat ; iifname lan0 masquerade ; } ; }";

const PACE: Duration = Duration::from_millis(200);
const PATIENCE: Duration = Duration::from_secs(60);
/// What the allocator's arenas and cached stacks may add. In twenty minutes, a leak of a kilobyte
/// for each disturbance is more.
const MEMORY_SLACK_KIB: u64 = 2048;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Mode {
    Router,
    Host,
    /// Router mode with subscribers and classes, and a worker on each CPU. Its veths have several queues
    Isp,
}

#[derive(clap::Args)]
pub struct Args {
    /// Host mode runs on a gateway that translates addresses
    #[arg(long, default_value = "router")]
    mode: Mode,
    /// How long to keep it up
    #[arg(long, default_value = "1200s")]
    duration: Nanos,
    /// Chooses the disturbances
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Leave the links up, for a kernel that flaps might upset
    #[arg(long)]
    no_flaps: bool,
}

/// What the router's process holds at one moment.
#[derive(Clone, Copy)]
struct Footprint {
    resident_kib: u64,
    descriptors: u64,
    threads: u64,
}

impl Footprint {
    fn of(weir: &Weir) -> Result<Self> {
        let folder = Path::new("/proc").join(weir.id().to_string());
        let status = fs::read_to_string(folder.join("status"))?;
        let field = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name))?;
            line.split_whitespace().next()?.parse().ok()
        };
        Ok(Self {
            // Pages of the binary come and go with the page cache.
            resident_kib: field("RssAnon:").context("the router has ended")?,
            threads: field("Threads:").context("the router has ended")?,
            descriptors: fs::read_dir(folder.join("fd"))?.count() as u64,
        })
    }
}

pub fn run(args: Args) -> Result<()> {
    let cpus = Vec::from_iter(0..thread::available_parallelism()?.get());
    let queues = format!("numtxqueues {0} numrxqueues {0}", cpus.len());
    let dumbbell = Dumbbell::routed(if args.mode == Mode::Isp { &queues } else { "" })?;
    let router = &dumbbell.router;
    router.sysctl("net.ipv6.conf.all.keep_addr_on_down", 1)?;
    dumbbell.resolve_neighbours()?;
    let config = match args.mode {
        Mode::Router => ROUTER.into(),
        Mode::Host => router.run(NAT).map(|_| HOST.into())?,
        Mode::Isp => format!(
            "dataplane.cpus = {cpus:?}{ROUTER}{}",
            disturbance::write_isp(&dumbbell, 0)?
        ),
    };
    let mut weir = Weir::start(Path::new(harness::WEIR), router, &config)?;

    let load = Load::start(&dumbbell, args.seed)?;
    let disturbed = disturb(&args, &dumbbell, &weir, &load);
    let delivered = load.stop()?;
    let (counts, footprints) = disturbed.with_context(|| weir.log())?;

    let idle = |stats: &Stats| stats.pool.held == 0;
    let drained = poll_until(PATIENCE, || {
        weir.client().ok()?.read_stats().ok().filter(idle)
    });
    let stats = drained.context("the queues did not drain")?;
    let clean_exit = weir.stop(Signal::SIGTERM)?.success();

    let mut report = Report::default();
    for (disturbance, count) in counts {
        report.note(disturbance.into(), count);
    }
    report.note("TCP bytes delivered intact", delivered);
    report.frames(&stats);
    report.footprints(&footprints);
    report.check("Exit status 0 on SIGTERM", clean_exit, clean_exit);
    let left = router.ip("-brief link")?.matches("\nweir").count();
    report.check("Internal devices left", left, left == 0);
    harness::table("Soak", ["Measure", "Value", "Check"], report.rows)?;
    ensure!(
        !report.failed,
        "the soak failed; the router's log:\n{}",
        weir.log()
    );
    Ok(())
}

/// Returns how often each disturbance was made, and the router's footprint after each.
fn disturb(
    args: &Args,
    dumbbell: &Dumbbell,
    weir: &Weir,
    load: &Load,
) -> Result<(BTreeMap<Disturbance, u64>, Vec<Footprint>)> {
    let duration = Duration::from_nanos(args.duration.0);
    let mut random = fastrand::Rng::with_seed(args.seed);
    let (mut counts, mut footprints) = (BTreeMap::new(), Vec::new());
    let (start, progress) = (Instant::now(), ProgressBar::new(duration.as_secs()));
    while footprints.is_empty() || start.elapsed() < duration {
        let disturbance = Disturbance::pick(&mut random, !args.no_flaps);
        disturbance
            .make(&mut random, args.mode, dumbbell, weir)
            .with_context(|| format!("{disturbance:?} after {:?}", start.elapsed()))?;
        *counts.entry(disturbance).or_default() += 1;
        thread::sleep(PACE);
        footprints.push(Footprint::of(weir)?);
        progress.set_position(start.elapsed().as_secs());
    }
    progress.finish_and_clear();

    weir.client()?.reload()?;
    let before = load.delivered();
    let flowing = || (load.delivered() > before + 1_000_000).then_some(());
    poll_until(PATIENCE, flowing).context("TCP no longer gets through")?;
    Ok((counts, footprints))
}

#[derive(Default)]
struct Report {
    rows: Vec<[String; 3]>,
    failed: bool,
}

impl Report {
    fn note(&mut self, measure: &str, value: u64) {
        self.rows
            .push([measure.into(), value.to_string(), String::new()]);
    }

    fn check(&mut self, measure: &str, value: impl std::fmt::Display, holds: bool) {
        let verdict = if holds { "ok" } else { "FAILED" };
        self.rows
            .push([measure.into(), value.to_string(), verdict.into()]);
        self.failed |= !holds;
    }

    fn frames(&mut self, stats: &Stats) {
        let total = |count: fn(&PortStats) -> u64| stats.ports.iter().map(count).sum::<u64>();
        let (received, sent) = (
            total(|port| port.received_packets),
            total(|port| port.sent_packets),
        );
        self.note("Frames received", received);
        self.note("Frames sent", sent);
        let mut drops: BTreeMap<&str, u64> = BTreeMap::new();
        for (reason, count) in stats.ports.iter().flat_map(|port| &port.drops) {
            *drops.entry(reason).or_default() += count;
        }
        drops.retain(|_, count| *count > 0);
        for (reason, count) in &drops {
            self.note(&format!("Dropped: `{reason}`"), *count);
        }
        // The first two never reached a worker, and the last had already been counted as sent.
        let apart = ["over_allowance", "receive_overrun", "driver"];
        drops.retain(|reason, _| !apart.contains(reason));
        let missing = i128::from(received) - i128::from(sent + drops.values().sum::<u64>());
        self.check("Frames not accounted for", missing, missing == 0);

        let pool = &stats.pool;
        let back = pool.free + pool.in_rings;
        let value = format!("{back} of {}", pool.total);
        self.check("Frames back in the pool", value, back == pool.total);
    }

    /// Compares the second quarter of the run with the last. The first is for warming up, and the
    /// least of each leaves out what a client held in passing.
    fn footprints(&mut self, all: &[Footprint]) {
        let quarter = all.len() / 4;
        let (early, late) = (&all[quarter..=2 * quarter], &all[3 * quarter..]);
        let mut compare = |measure, slack, of: fn(&Footprint) -> u64| {
            let least = |part: &[Footprint]| part.iter().map(of).min().unwrap_or(0);
            let (early, late) = (least(early), least(late));
            self.check(
                measure,
                format!("{early}, then {late}"),
                late <= early + slack,
            );
        };
        compare("Resident KiB", MEMORY_SLACK_KIB, |it| it.resident_kib);
        compare("Descriptors", 0, |it| it.descriptors);
        compare("Threads", 0, |it| it.threads);
    }
}
