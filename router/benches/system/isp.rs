//! A generated ISP on the real binary: memory, start, reload, the control thread, and real TCP.

pub mod files;
mod workers;

use std::fs;
use std::net::Ipv4Addr;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use weir_router::lab::topology::{Dumbbell, Weir};
use weir_router::protocol::current::{ClassOrder, ClassQuery, Stats};

use self::files::Isp;
use crate::harness::{self, Spread, WEIR};
use crate::speed::generator::{Generator, Load};
use crate::speed::path::ROUTER_CPU;

const ACTIVE: u32 = 10_000;
/// The plans of those who get real TCP, in Mbit/s. They are the last circuits.
const SAMPLED: [f64; 3] = [5.0, 20.0, 50.0];
/// TCP's share of a full frame, with timestamps.
const GOODPUT: f64 = 1448.0 / 1514.0;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Memory, start, reload, the control thread and TCP
    Load,
    /// The worker's time for a packet, with 10 subscribers active and with 10,000
    Time,
    /// The instructions of one worker and of four, in a guest
    Workers,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', default_value = "load,time,workers")]
    parts: Vec<Part>,
    /// Be the part `workers`. The benchmark starts itself so in the guest
    #[arg(long, hide = true)]
    in_guest: bool,
}

pub fn run(args: &Args) -> Result<()> {
    if args.in_guest {
        return workers::measure();
    }
    args.parts.iter().try_for_each(|part| match part {
        Part::Load => load(),
        Part::Time => time(),
        Part::Workers => workers::in_a_guest(),
    })
}

fn start(net: &Dumbbell, table: &str) -> Result<Weir> {
    let config = format!(
        "mode = 'bridge'\ndataplane.cpus = [{ROUTER_CPU}]\nport = [{{ interface = 'lan0' }}, {{ interface = 'wan0' }}]\n{table}"
    );
    Weir::start(Path::new(WEIR), &net.router, &config)
}

fn stats(weir: &Weir) -> Result<Stats> {
    weir.client()?.read_stats()
}

/// The CPU time of the thread with this name, in seconds. The control thread is `weir`.
fn thread_time(weir: &Weir, name: &str) -> Result<f64> {
    for task in fs::read_dir(format!("/proc/{}/task", weir.id()))? {
        let read = |file| fs::read_to_string(task.as_ref().ok()?.path().join(file)).ok();
        if read("comm").is_some_and(|it| it.trim() == name) {
            let nanos = read("schedstat").and_then(|it| it.split(' ').next()?.parse::<f64>().ok());
            return Ok(nanos.context("no time")? / 1e9);
        }
    }
    anyhow::bail!("no thread {name}")
}

/// All that is resident but the frames.
fn memory(weir: &Weir) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", weir.id()))?;
    let line = status.lines().find_map(|it| it.strip_prefix("RssAnon:"));
    let kib: f64 = line
        .and_then(|it| it.split_whitespace().next())
        .context("no memory")?
        .parse()?;
    let pool = stats(weir)?.pool;
    Ok(1024.0 * kib - (pool.memory_bytes + pool.spill_bytes) as f64)
}

fn load() -> Result<()> {
    let mut rows = Vec::new();
    // Each of the active is offered five packets of 4000 bits a second.
    for (state, plan) in [("below their plans", 25.0), ("over their plans", 0.018)] {
        let net = Dumbbell::bridged("")?;
        let mut isp = Isp::new(100_000, 500, plan);
        let sampled = SAMPLED.into_iter().zip(101..);
        isp.further =
            Vec::from_iter(sampled.map(|(plan, host)| (Ipv4Addr::new(10, 1, 0, host), plan)));
        for (address, _) in &isp.further {
            net.receiver
                .ip(&format!("address add {address}/24 dev eth0"))?;
        }
        let table = isp.write(net.router.folder())?;
        let began = Instant::now();
        let weir = start(&net, &table)?;
        stats(&weir)?;
        let mut row =
            |what: &str, figure: String| rows.push([state.to_owned(), what.to_owned(), figure]);
        row("Start, s", format!("{:.2}", began.elapsed().as_secs_f64()));
        let load = Load {
            sizes: &[500],
            flows: 1,
            pace: Some(5.0 * f64::from(ACTIVE)),
        };
        Generator::new(&net)?
            .towards(isp.some(ACTIVE))
            .during(load, |_| {
                sleep(Duration::from_secs(6));
                let (before, began) = (thread_time(&weir, "weir")?, Instant::now());
                let tcp = transfers(&net, &weir, &isp)?;
                let share = (thread_time(&weir, "weir")? - before) / began.elapsed().as_secs_f64();
                tcp.into_iter()
                    .for_each(|(what, figure)| row(&what, figure));
                row(
                    "The control thread, % of a core",
                    format!("{:.1}", 100.0 * share),
                );
                row(
                    "Memory for a subscriber, kB",
                    format!("{:.2}", memory(&weir)? / 1e8),
                );
                let lost = || {
                    Ok::<u64, anyhow::Error>(
                        stats(&weir)?
                            .ports
                            .iter()
                            .flat_map(|it| &it.drops)
                            // Those over their plans lose packets in their queues at any time.
                            .filter(|it| !["aqm", "queue_full"].contains(&it.0.as_str()))
                            .map(|it| it.1)
                            .sum(),
                    )
                };
                let (before, mut times) = (lost()?, Vec::new());
                for _ in 0..3 {
                    isp.generation += 1;
                    isp.write(net.router.folder())?;
                    let began = Instant::now();
                    weir.client()?.reload()?;
                    times.push(began.elapsed().as_secs_f64());
                }
                row(
                    "Reload with 1% changed, s",
                    format!("{:.2}", Spread::of(times)),
                );
                row(
                    "Packets lost in three reloads",
                    (lost()? - before).to_string(),
                );
                row(
                    "Memory after those, kB",
                    format!("{:.2}", memory(&weir)? / 1e8),
                );
                row(
                    "The worker's longest stall, ms",
                    format!("{:.0}", stats(&weir)?.workers[0].longest_stall_ms),
                );
                let (began, sort, limit) = (Instant::now(), Some(ClassOrder::Rate), Some(20));
                weir.client()?.classes(ClassQuery {
                    sort,
                    limit,
                    ..ClassQuery::default()
                })?;
                row(
                    "Listing the 20 busiest, s",
                    format!("{:.3}", began.elapsed().as_secs_f64()),
                );
                Ok(())
            })?;
    }
    let title = "100,000 circuits under 500 sites, with 10,000 active";
    harness::table(title, ["The active are", "Measure", "Figure"], rows)
}

/// Four Cubic flows to each sampled subscriber, at once.
fn transfers(net: &Dumbbell, weir: &Weir, isp: &Isp) -> Result<Vec<(String, String)>> {
    let transfer = |(&(address, plan), port): (&(Ipv4Addr, f64), u16)| {
        let _server = net.receiver.iperf3_server(port)?;
        let client = format!("iperf3 -c {address} -p {port} -C cubic -P 4 -t 10 -O 3 -J");
        let report: serde_json::Value = serde_json::from_str(&net.sender.run(&client)?)?;
        let bits = report["end"]["sum_received"]["bits_per_second"]
            .as_f64()
            .context("iperf3 failed")?;
        let filter = Some(address.to_string());
        let mut page = weir.client()?.classes(ClassQuery {
            filter,
            ..ClassQuery::default()
        })?;
        let way = page.classes.pop().context("no such circuit")?.to;
        let (share, wait) = (
            bits / 1e4 / GOODPUT / plan,
            way.delay_sum_ms / way.sent_packets as f64,
        );
        Ok((
            format!("TCP on {plan} Mbit/s: % of the plan; wait in ms"),
            format!("{share:.1}; {wait:.1}"),
        ))
    };
    std::thread::scope(|scope| {
        let all = Vec::from_iter(
            isp.further
                .iter()
                .zip(5201..)
                .map(|it| scope.spawn(move || transfer(it))),
        );
        all.into_iter()
            .map(|it| it.join().ok().context("a transfer panicked")?)
            .collect()
    })
}

fn time() -> Result<()> {
    let mut rows = Vec::new();
    for (size, what) in [(60, "64 bytes"), (1400, "1400 bytes")] {
        let net = Dumbbell::bridged("")?;
        let isp = Isp::new(100_000, 500, 10_000.0);
        let weir = start(&net, &isp.write(net.router.folder())?)?;
        let mut generator = Generator::new(&net)?;
        let mut rounds = Vec::new();
        for _ in 0..3 {
            let mut nanos = [0.0; 2];
            for (active, nanos) in [10, ACTIVE].into_iter().zip(&mut nanos) {
                generator = generator.towards(isp.some(active));
                *nanos = generator.during(
                    Load {
                        sizes: &[size],
                        flows: 1,
                        pace: None,
                    },
                    |_| {
                        let read = || {
                            Ok::<_, anyhow::Error>((
                                thread_time(&weir, "weir-worker0")?,
                                stats(&weir)?.ports[1].sent_packets,
                            ))
                        };
                        sleep(Duration::from_secs(1));
                        let before = read()?;
                        sleep(Duration::from_secs(2));
                        let after = read()?;
                        Ok(1e9 * (after.0 - before.0) / (after.1 - before.1) as f64)
                    },
                )?;
            }
            rounds.push(nanos);
        }
        let spread = |figure: fn(&[f64; 2]) -> f64| Spread::of(rounds.iter().map(figure));
        let [few, many] = [spread(|it| it[0]), spread(|it| it[1])].map(|it| format!("{it:.0}"));
        rows.push([
            what.to_owned(),
            few,
            many,
            format!("{:.2}", spread(|it| it[1] / it[0])),
        ]);
    }
    let title = "The worker's time for a packet in ns, its system calls included";
    harness::table(title, ["", "10 active", "10,000 active", "Ratio"], rows)
}
