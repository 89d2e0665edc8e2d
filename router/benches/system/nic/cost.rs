//! The instructions that a flooded guest runs for each packet, its kernel's and weir's together.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use strum::Display;
use weir_core::units::Rate;

use super::contender::{Contender, Entrant};
use super::load::{Frames, Load, Mark, Pace, Reading, UNREACHABLE};
use super::{Args, chosen_or};
use crate::guest::{Cpus, Guest, Nic};
use crate::harness::{self, Spread};
use crate::profile;

const USUAL: [Contender; 5] = [
    Contender::Tbf,
    Contender::Htb,
    Contender::Cake,
    Contender::Bare,
    Contender::Weir,
];
/// How often the guest's instructions are counted.
const STEP: Duration = Duration::from_millis(100);
/// In wall time, for a guest that has gone idle.
const LONGEST_READING: Duration = Duration::from_secs(60);
/// Lets the queue fill, and weir notice the flood, which it looks for twice a second.
const WARM_UP_MILLIONS: u64 = 700;
/// A queue stands when the rate is this share of what the contender forwards without one. So each
/// drops much the same share, and none gains by doing more of the cheaper job.
const STANDING_RATE: f64 = 0.8;

#[derive(Clone, Copy, PartialEq, Display, ValueEnum)]
pub enum Queue {
    /// The rate does not bind. The count is for each packet forwarded
    #[strum(to_string = "forwarded, with the rate not binding")]
    Empty,
    /// The rate binds. The count is for each packet received, whether forwarded or dropped
    #[strum(to_string = "received, with a standing queue")]
    Standing,
}

impl Queue {
    fn name(self) -> &'static str {
        match self {
            Self::Empty => "empty",
            Self::Standing => "standing",
        }
    }
}

struct Cost {
    instructions: Spread,
    /// In wall time.
    microseconds: Spread,
    share_forwarded: f64,
}

pub fn run(args: &Args) -> Result<()> {
    for &nic in chosen_or(&args.nics, &[Nic::Virtiozc]) {
        let guest = &mut Guest::boot(nic, Cpus::Counted)?;
        if args.bridge {
            guest.become_a_bridge()?;
        }
        for &frames in &args.sizes {
            let (mut empty, mut standing) = (Vec::new(), Vec::new());
            for entrant in Entrant::all(args, &USUAL) {
                let cost = measure(args, guest, entrant, frames, Queue::Empty, UNREACHABLE)?;
                // An instruction takes a nanosecond of the guest's time.
                let peak = 1e9 / cost.instructions.median * (8 * frames.length()) as f64;
                empty.push((entrant, cost));
                if args.queue.contains(&Queue::Standing) && entrant.contender != Contender::Bare {
                    let rate = Rate((STANDING_RATE * peak) as u64);
                    let cost = measure(args, guest, entrant, frames, Queue::Standing, rate)?;
                    standing.push((entrant, cost));
                }
            }
            for (queue, costs) in [(Queue::Empty, empty), (Queue::Standing, standing)] {
                if args.queue.contains(&queue) {
                    let title = format!("Emulated {nic}: each {frames} packet {queue}");
                    report(&title, &costs)?;
                }
            }
        }
    }
    Ok(())
}

fn measure(
    args: &Args,
    guest: &mut Guest,
    entrant: Entrant,
    frames: Frames,
    queue: Queue,
    rate: Rate,
) -> Result<Cost> {
    let packets = |reading: &Reading| match queue {
        Queue::Empty => reading.forwarded,
        Queue::Standing => reading.received,
    };
    let readings = entrant.shaping(guest, rate, |guest| {
        let mut load = Load::new(guest, frames)?;
        load.subscribers = args.subscribers.unwrap_or(0);
        flood(guest, &mut load, WARM_UP_MILLIONS)?;
        let mut readings = Vec::new();
        for _ in 0..args.rounds {
            let (instructions, reading) = flood(guest, &mut load, args.instructions)?;
            ensure!(reading.forwarded > 0.0, "{entrant} forwarded nothing");
            readings.push((instructions, reading));
        }
        if args.profile && args.queue.contains(&queue) {
            let name = format!("{}-{frames}-{}", entrant.contender, queue.name());
            let millions = args.instructions * u64::from(args.rounds);
            profile::take(guest, &name, |guest| flood(guest, &mut load, millions))?;
        }
        Ok(readings)
    })?;
    let spread = |figure: &dyn Fn(f64, &Reading) -> f64| {
        Spread::of(readings.iter().map(|(count, read)| figure(*count, read)))
    };
    Ok(Cost {
        instructions: spread(&|count, read| count / packets(read)),
        microseconds: spread(&|_, read| 1e6 * read.seconds / packets(read)),
        share_forwarded: spread(&|_, read| read.forwarded / read.received).median,
    })
}

/// Floods the guest for so many million instructions, and gives their exact number. Wall time
/// would not do: on a busy machine, a second of it is a few turns of the guest's scheduler.
fn flood(guest: &mut Guest, load: &mut Load, millions: u64) -> Result<(f64, Reading)> {
    let (first, start) = (guest.instructions()?, Mark::now(guest)?);
    loop {
        load.offer(guest, Pace::Flood, STEP)?;
        let (instructions, reading) = (guest.instructions()? - first, start.since(guest)?);
        if instructions >= millions * 1_000_000 || reading.seconds > LONGEST_READING.as_secs_f64() {
            return Ok((instructions as f64, reading));
        }
    }
}

fn report(title: &str, costs: &[(Entrant, Cost)]) -> Result<()> {
    let row = |(entrant, cost): &(Entrant, Cost)| {
        let against = |peer| {
            let peer = costs.iter().find(|(other, _)| other.contender == peer);
            let ratio = peer.map(|(_, peer)| peer.instructions.median / cost.instructions.median);
            ratio
                .map(|ratio| format!("{ratio:.2}×"))
                .unwrap_or_default()
        };
        [
            entrant.to_string(),
            format!("{:.0}", cost.instructions),
            against(Contender::Tbf),
            against(Contender::Htb),
            against(Contender::Cake),
            format!("{:.1}", cost.microseconds),
            format!("{:.0}%", 100.0 * cost.share_forwarded),
        ]
    };
    let head = [
        "",
        "Guest instructions",
        "Packets an instruction, to tbf",
        "To htb",
        "To cake",
        "Wall time, µs",
        "Forwarded",
    ];
    harness::table(title, head, costs.iter().map(row))
}
