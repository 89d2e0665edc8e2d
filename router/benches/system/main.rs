//! Benchmarks of the real binary in namespaces. `cargo xtask bench [NAME]` builds and runs them
//! as root. Each prints Markdown, and leaves its raw results under `target/bench/NAME/`.

mod autorate;
mod bulk;
mod dctcp;
mod gateway;
mod guest;
mod harness;
mod instructions;
mod isp;
mod l4s;
mod link;
mod model;
mod netem;
mod nic;
mod paper;
mod peers;
mod precision;
mod profile;
mod scenarios;
mod shaper;
mod soak;
mod speed;
mod virtual_time;

use anyhow::Result;
use clap::{Parser, Subcommand};

use harness::Scale;

/// `paper` is first, because the others pin this thread, and the lab would inherit that.
const HEADLINES: [&str; 3] = ["paper", "bulk", "speed"];

/// Measure weir in network namespaces
#[derive(Parser)]
#[command(name = "cargo xtask bench")]
struct Cli {
    /// With none, `paper`, `bulk` and `speed` run
    #[command(subcommand)]
    benchmark: Option<Benchmark>,

    /// `cargo bench` passes this
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Benchmark {
    /// The BetaRED paper's link under 100 flows, and the router's memory
    Paper(Scale),
    /// Packets a second on one core, beside tbf, htb and a bare AF_XDP forwarder
    Speed(speed::Args),
    /// Instructions a packet, overload and memory on real NIC drivers, in the QEMU guest
    Nic(nic::Args),
    /// TCP between namespaces at default offloads, beside tbf
    Bulk(bulk::Args),
    /// Host mode beside CAKE behind a bloated modem, and beside router mode
    Gateway(gateway::Args),
    /// The errors of rate and delay, and CPU time
    Precision(Scale),
    /// The worker's instructions for a frame, under callgrind
    Instructions(instructions::Args),
    /// 100,000 subscribers: memory, start, reload, and one port on four workers
    Isp(isp::Args),
    /// How long `weir link` takes to start, and what twenty idle links cost
    Link,
    /// The stability model's speed, and its fixed point beside the lab's mean queue
    Model(model::Args),
    Peers(peers::Args),
    Autorate(autorate::Args),
    /// Prague beside Cubic under each form of L4S
    L4s(l4s::Args),
    /// Linux's DCTCP under each form of L4S, and under Linux's fq_codel, in the QEMU guest
    Dctcp,
    /// Loss, jitter and the other impairments beside netem's, in the QEMU guest
    Netem(netem::Args),
    /// Built-in scenarios, each cut short
    Scenarios(scenarios::Args),
    /// Twenty minutes of traffic, changes, flaps and bad requests, with every frame accounted for
    Soak(soak::Args),
}

fn main() -> Result<()> {
    let benchmark = Cli::parse().benchmark;
    weir_router::lab::topology::require_root()?;
    let _awake = weir_router::lab::awake::Awake::request();
    match benchmark {
        Some(benchmark) => run(benchmark),
        None => HEADLINES
            .into_iter()
            .filter_map(|name| Cli::parse_from(["bench", name]).benchmark)
            .try_for_each(run),
    }
}

fn run(benchmark: Benchmark) -> Result<()> {
    match benchmark {
        Benchmark::Paper(scale) => paper::run(scale),
        Benchmark::Speed(args) => speed::run(args),
        Benchmark::Nic(args) => nic::run(args),
        Benchmark::Bulk(args) => bulk::run(args),
        Benchmark::Gateway(args) => gateway::run(args),
        Benchmark::Precision(scale) => precision::run(scale),
        Benchmark::Instructions(args) => instructions::run(&args),
        Benchmark::Isp(args) => isp::run(&args),
        Benchmark::Link => link::run(),
        Benchmark::Model(args) => model::run(args),
        Benchmark::Peers(args) => peers::run(args),
        Benchmark::Autorate(args) => autorate::run(args),
        Benchmark::L4s(args) => l4s::run(args),
        Benchmark::Dctcp => dctcp::run(),
        Benchmark::Netem(args) => netem::run(args),
        Benchmark::Scenarios(args) => scenarios::run(args),
        Benchmark::Soak(args) => soak::run(args),
    }
}
