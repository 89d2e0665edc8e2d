//! TCP between namespaces: super-packets carried whole, beside `offload = "off"` and the kernel.

use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use strum::Display;
use weir_core::units::Rate;
use weir_router::dataplane::prepare_thread;
use weir_router::lab::topology::{Dumbbell, Weir};
use weir_router::protocol::current::PortStats;

use crate::harness::{self, PAPER_AQM, Spread, WEIR};
use crate::speed::path::{self, Task};

const FLOW_TIME: Duration = Duration::from_secs(2);
/// The rates that are tried in turn, in Mbit/s.
const LADDER: [u64; 12] = [
    500, 750, 1000, 1500, 2000, 3000, 4000, 5000, 6000, 7000, 8000, 10_000,
];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// One flow, with a rate that does not bind
    Flow,
    /// The highest rate that is held, with 8 flows and a round trip of 10 ms
    Held,
    /// CPU time at 1 Gbit/s
    Cpu,
    /// DBetaRED's mean queue on the paper's link
    Paper,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', default_value = "flow,held,cpu,paper")]
    parts: Vec<Part>,
    /// How often each contender has its turn, in `flow` and `cpu`
    #[arg(long, default_value = "5")]
    rounds: usize,
}

#[derive(Clone, Copy, PartialEq, Display)]
enum Contender {
    #[strum(to_string = "`tbf`")]
    Tbf,
    #[strum(to_string = "weir")]
    Whole,
    #[strum(to_string = "weir, `offload = \"off\"`")]
    Off,
    #[strum(to_string = "weir, a worker on each core")]
    TwoWorkers,
    #[strum(to_string = "weir in host mode")]
    Host,
    #[strum(to_string = "weir in host mode, `offload = \"off\"`")]
    HostOff,
}

/// A dumbbell at its default offloads, with a contender shaping `wan0`.
struct Link {
    weir: Option<Weir>,
    dumbbell: Dumbbell,
}

impl Link {
    /// `lan0` and `wan0` are further lines for weir's ports.
    fn new(contender: Contender, rate: Rate, lan0: &str, wan0: &str) -> Result<Self> {
        let dumbbell = Dumbbell::routed("")?;
        dumbbell.resolve_neighbours()?;
        let (mode, cpus, offload) = match contender {
            Contender::Tbf => {
                // A burst of a millisecond, and a queue of ten.
                let (bits, burst) = (rate.0, rate.0 / 8000);
                let tbf = format!("tbf rate {bits}bit burst {burst} latency 10ms");
                (dumbbell.router).run(&format!("tc qdisc add dev wan0 root {tbf}"))?;
                let weir = None;
                return Ok(Self { weir, dumbbell });
            }
            Contender::Whole => ("router", "1", "auto"),
            Contender::Off => ("router", "1", "off"),
            Contender::TwoWorkers => ("router", "0, 1", "auto"),
            Contender::Host => ("host", "1", "auto"),
            Contender::HostOff => ("host", "1", "off"),
        };
        let config = format!(
            "mode = '{mode}'\n[dataplane]\ncpus = [{cpus}]\noffload = '{offload}'\n\
             [[port]]\ninterface = 'lan0'\n{lan0}\n\
             [[port]]\ninterface = 'wan0'\nrate = '{rate}'\n{wan0}"
        );
        let weir = Some(Weir::start(WEIR.as_ref(), &dumbbell.router, &config)?);
        Ok(Self { weir, dumbbell })
    }

    /// Runs iperf3 with both its ends off the worker's core, and meanwhile `observe`. Gives the
    /// goodput too.
    fn loaded<T>(
        &self,
        (flows, time): (u32, Duration),
        observe: impl FnOnce() -> Result<T>,
    ) -> Result<(Rate, T)> {
        let dumbbell = &self.dumbbell;
        thread::scope(|scope| {
            let load = scope.spawn(|| {
                prepare_thread(path::GENERATOR_CPU)?;
                harness::iperf3(dumbbell, flows, time)
            });
            let observed = observe()?;
            Ok((load.join().ok().context("iperf3 failed")??, observed))
        })
    }

    /// Under so many flows and after `settle` seconds, what happens in the next `seconds`.
    fn window(&self, flows: u32, settle: u64, seconds: u64) -> Result<Window> {
        let time = Duration::from_secs(settle + seconds + 1);
        let observe = || {
            sleep(Duration::from_secs(settle));
            let before = self.read()?;
            sleep(Duration::from_secs(seconds));
            Ok(Window([before, self.read()?]))
        };
        Ok(self.loaded((flows, time), observe)?.1)
    }

    fn read(&self) -> Result<Reading> {
        let (mut port, mut workers) = (PortStats::default(), 0.0);
        if let Some(weir) = &self.weir {
            let tasks = Task::named(format!("/proc/{}/task", weir.id()), "weir-worker")?;
            workers = Task::cpu_time(&tasks)?;
            let stats = weir.client()?.read_stats()?;
            port = stats.port("wan0").context("no wan0")?.clone();
        }
        let at = Instant::now();
        let uptime = std::fs::read_to_string("/proc/uptime")?;
        let idle = uptime.split_whitespace().nth(1).context("no idle time")?;
        Ok(Reading {
            at,
            port,
            workers,
            idle: idle.parse()?,
        })
    }
}

struct Reading {
    at: Instant,
    port: PortStats,
    /// The seconds that the workers have run, and that all cores have been idle.
    workers: f64,
    idle: f64,
}

struct Window([Reading; 2]);

impl Window {
    fn per_second(&self, count: impl Fn(&Reading) -> f64) -> f64 {
        let [before, after] = &self.0;
        (count(after) - count(before)) / (after.at - before.at).as_secs_f64()
    }

    /// As the shaper counts, with an Ethernet header on each packet.
    fn mbit(&self) -> f64 {
        self.per_second(|it| (it.port.sent_bytes + 14 * it.port.sent_packets) as f64) * 8e-6
    }

    fn mean_queue(&self) -> f64 {
        self.per_second(|it| it.port.backlog_integral)
    }
}

pub fn run(Args { parts, rounds }: Args) -> Result<()> {
    parts.into_iter().try_for_each(|part| match part {
        Part::Flow => one_flow(rounds),
        Part::Held => highest_rate(),
        Part::Cpu => cpu_time(rounds),
        Part::Paper => papers_link(),
    })
}

/// Each contender's figures, by round.
fn in_turns<const N: usize, T>(
    contenders: [Contender; N],
    rounds: usize,
    turn: impl Fn(Contender) -> Result<T>,
) -> Result<[(Contender, Vec<T>); N]> {
    let mut all = contenders.map(|contender| (contender, Vec::new()));
    for _ in 0..rounds {
        for (contender, figures) in &mut all {
            figures.push(turn(*contender)?);
        }
    }
    Ok(all)
}

fn one_flow(rounds: usize) -> Result<()> {
    use Contender::{Host, HostOff, Off, Tbf, TwoWorkers, Whole};
    let all = in_turns([Tbf, Whole, Off, TwoWorkers, Host, HostOff], rounds, |it| {
        let link = Link::new(it, path::UNREACHABLE, "", "limit = 10000")?;
        Ok(link.loaded((1, FLOW_TIME), || Ok(()))?.0.as_mbit() / 1e3)
    })?;
    let row = |(contender, gbit): &(Contender, Vec<f64>)| {
        let to_tbf = gbit.iter().zip(&all[0].1).map(|(own, tbf)| own / tbf);
        [
            contender.to_string(),
            format!("{:.1}", Spread::of(gbit.iter().copied())),
            format!("{:.2}", Spread::of(to_tbf)),
        ]
    };
    let title = "One iperf3 Cubic flow, with a rate that does not bind";
    harness::table(title, ["", "Gbit/s", "To `tbf`"], all.iter().map(row))
}

fn highest_rate() -> Result<()> {
    let mut rows = Vec::new();
    for (contender, from) in [(Contender::Off, 500), (Contender::Whole, 1500)] {
        let mut misses = 0;
        for mbit in LADDER.into_iter().filter(|&mbit| mbit >= from) {
            let delay = "delay = '5ms'";
            let link = Link::new(contender, Rate::from_mbit(mbit), delay, delay)?;
            let window = link.window(8, 2, 3)?;
            let share = window.mbit() / mbit as f64;
            rows.push([
                contender.to_string(),
                mbit.to_string(),
                format!("{:.1}%", 100.0 * share),
                format!("{:.0}", window.mean_queue()),
                format!("{:.0}%", 100.0 * window.per_second(|it| it.workers)),
                format!("{:.0}", window.per_second(|it| it.port.dropped() as f64)),
            ]);
            misses = if share < 0.99 { misses + 1 } else { 0 };
            if misses == 2 {
                break;
            }
        }
    }
    let head = ["", "Mbit/s", "Sent", "Mean queue", "Worker", "Drops/s"];
    harness::table("Eight flows and a round trip of 10 ms", head, rows)
}

fn cpu_time(rounds: usize) -> Result<()> {
    let cores = thread::available_parallelism()?.get() as f64;
    let contenders = [Contender::Tbf, Contender::Whole, Contender::Off];
    let all = in_turns(contenders, rounds, |contender| {
        Link::new(contender, Rate::from_mbit(1000), "", "")?.window(1, 1, 2)
    })?;
    let row = |(contender, windows): &(Contender, Vec<Window>)| {
        let percent = |share: &dyn Fn(&Window) -> f64| {
            format!(
                "{:.0}",
                Spread::of(windows.iter().map(|it| 100.0 * share(it)))
            )
        };
        [
            contender.to_string(),
            percent(&|window| window.per_second(|it| it.workers)),
            percent(&|window| cores - window.per_second(|it| it.idle)),
        ]
    };
    let title = "One flow at 1 Gbit/s, in percent of a core";
    let head = ["", "Worker", "The machine, with iperf3"];
    harness::table(title, head, all.iter().map(row))
}

fn papers_link() -> Result<()> {
    let row = |contender: Contender| {
        let wan0 = format!(
            "delay = '12ms'\noverhead = 0\nlimit = 1000\n\
             [port.aqm]\nkind = 'dbetared'\npacket_size = 1000{PAPER_AQM}"
        );
        let link = Link::new(contender, Rate::from_mbit(50), "delay = '12ms'", &wan0)?;
        for host in link.dumbbell.hosts() {
            let [gateway, _] = host.gateways();
            host.ip(&format!("route replace default via {gateway} advmss 960"))?;
        }
        let queue = link.window(100, 20, 30)?.mean_queue();
        Ok([contender.to_string(), format!("{queue:.1}")])
    };
    let rows: Result<Vec<_>> = [Contender::Whole, Contender::Off]
        .map(row)
        .into_iter()
        .collect();
    let title = "DBetaRED with a target of 250 packets, under 100 flows at default offloads";
    harness::table(title, ["", "Mean queue"], rows?)
}
