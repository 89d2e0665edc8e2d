//! weir on real NIC drivers, in a guest that is only the router. Every figure comes from an
//! emulator: instructions are not cycles, and its NICs cost what QEMU makes them cost.

mod contender;
mod cost;
mod load;
mod memory;
mod overload;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use clap::builder::ArgPredicate::IsPresent;

use self::contender::Contender;
use self::cost::Queue;
use self::load::Frames;
use crate::guest::Nic;
use crate::harness::WEIR;

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Instructions a packet
    Cost,
    /// What is forwarded at twice the peak
    Overload,
    /// All memory, the kernel's included
    Memory,
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_delimiter = ',', default_value = "cost,overload,memory")]
    parts: Vec<Part>,
    /// [default: tbf,htb,cake,bare,weir for cost; tbf,weir-copy,weir for overload]
    #[arg(long, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// [default: virtiozc for cost; virtiozc,igb for overload]
    #[arg(long, value_delimiter = ',')]
    nics: Vec<Nic>,
    /// For cost; overload takes the first
    #[arg(long, value_delimiter = ',', default_value = "64,1500")]
    sizes: Vec<Frames>,
    /// For cost
    #[arg(long, value_delimiter = ',', default_value = "empty,standing")]
    // The subscribers' bursts outlast a reading, so no queue of theirs would stand.
    #[arg(
        conflicts_with = "subscribers",
        default_value_if("subscribers", IsPresent, "empty")
    )]
    queue: Vec<Queue>,
    /// For cost: spread the load over so many subscribers, who share the rate. `htb` then has a cake
    /// for each, behind hashed filters
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=9000))]
    subscribers: Option<u32>,
    /// For cost: make the guest a Linux bridge, as an ISP's shaper is, and run weir in bridge mode
    #[arg(long)]
    bridge: bool,
    /// For memory: how many queues each of the two ports has
    #[arg(long, value_delimiter = ',', default_value = "20,64")]
    port_queues: Vec<u32>,
    /// How many readings make a figure
    #[arg(long, default_value = "3", value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// For cost: how many million instructions each reading takes
    #[arg(long, default_value = "100", value_name = "MILLIONS")]
    instructions: u64,
    /// For overload: how long each reading takes
    #[arg(long, default_value = "1000")]
    milliseconds: u64,
    /// The binaries to measure, by absolute paths; each gets its own rows
    #[arg(long, value_delimiter = ',', default_value = WEIR, hide_default_value = true)]
    weir: Vec<PathBuf>,
    /// A line for weir's `[dataplane]`, such as "poll = 'busy'"
    #[arg(long, value_name = "LINE")]
    dataplane: Vec<String>,
    /// Also sample the guest with perf, into target/bench/profiles; this needs perf
    #[arg(long)]
    profile: bool,
    /// Be the bare forwarder. The benchmark starts itself so in the guest
    #[arg(long, hide = true)]
    bare: bool,
}

impl Args {
    fn reading_time(&self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }
}

/// The user's choice, or else a part's own.
fn chosen_or<'a, T>(chosen: &'a [T], usual: &'a [T]) -> &'a [T] {
    if chosen.is_empty() { usual } else { chosen }
}

pub fn run(args: Args) -> Result<()> {
    if args.bare {
        return contender::be_bare();
    }
    args.parts.iter().try_for_each(|part| match part {
        Part::Cost => cost::run(&args),
        Part::Overload => overload::run(&args),
        Part::Memory => memory::run(&args),
    })
}
