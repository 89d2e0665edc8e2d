//! One contender under one load.

use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use statrs::statistics::{Data, Median, OrderStatistics};
use weir_core::units::Nanos;
use weir_router::lab::interrupt::Interrupt;
use weir_router::lab::meter::{Meter, Tally, Taps, ratio};
use weir_router::lab::scenario::{Direction, Load, Setup};
use weir_router::lab::testbed::Network;
use weir_router::lab::topology::{Host, poll_until};
use weir_router::lab::traffic::{self, Clock, Job, Outcome};

use super::Message;
use super::cases::{Case, Line, Subject};
use super::contender::Contender;
use crate::harness::{self, PING_INTERVAL_S};
use crate::profile;

const TAP_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
pub struct Figures {
    /// The median round trip under load, less the path's.
    pub ping_added_ms: f64,
    pub ping_loss: f64,
    /// The mean time that a long TCP flow's packet takes to the receiver.
    pub bulk_delay_ms: f64,
    pub goodput_mbit: f64,
    /// The first group's part of that.
    pub first_share: f64,
    /// Of the short transfers: the median and the 95th percentile.
    pub completion_ms: Option<[f64; 2]>,
    pub stream_loss: Option<f64>,
    /// Of the whole guest, for each packet that the receiver took or sent.
    pub instructions: f64,
    /// Why the load or the measurement was not as it should be.
    pub doubts: Vec<String>,
}

/// What each group's traffic did.
pub struct Loaded {
    pub tallies: Vec<Tally>,
    transfers: Vec<Nanos>,
    pub doubts: Vec<String>,
}

pub fn run(
    case: &Case,
    setup: &Setup,
    contender: Contender,
    interrupt: &Interrupt,
    is_profiled: bool,
) -> Result<Figures> {
    let network = Network::new(setup)?;
    let dumbbell = &network.dumbbell;
    let both_ways = (setup.groups.iter()).any(|group| group.direction == Direction::Reverse);
    contender.between(&network, (case, both_ways), || {
        let _vpn = match case.subject {
            Subject::Vpn(tunnel) => tunnel.connect(dumbbell)?,
            _ => Vec::new(),
        };
        let ping = |seconds| harness::ping(&dumbbell.sender, dumbbell.receiver.ipv4, seconds);
        poll_until(Duration::from_secs(30), || ping(PING_INTERVAL_S).ok())
            .context("no way through")?;

        let streams = match case.subject {
            Subject::Streams(streams) => streams,
            _ => &[],
        };
        let (mut pings, mut losses) = (None, vec![0.0; streams.len()]);
        let mut jobs: Vec<Job> = vec![Box::new(|clock| {
            clock.sleep_until(setup.warmup);
            pings = Some(ping(match case.line {
                // Their answers would take much of the way back.
                Line::Lopsided(_) => 5.0 * PING_INTERVAL_S,
                _ => (setup.duration - setup.warmup).as_secs_f64(),
            })?);
            Ok(Outcome::default())
        })];
        jobs.push(Box::new(|clock| {
            for time in [setup.warmup, setup.duration] {
                clock.sleep_until(time);
                Message::Packets(packets(&dumbbell.receiver)?).say()?;
            }
            Ok(Outcome::default())
        }));
        if is_profiled {
            jobs.push(Box::new(|clock| {
                clock.sleep_until(setup.warmup);
                profile::around(&format!("{}-{contender}", case.name), || {
                    clock.sleep_until(setup.duration);
                    Ok(Outcome::default())
                })
            }));
        }
        for ((stream, loss), number) in streams.iter().zip(&mut losses).zip(1..) {
            jobs.push(Box::new(move |clock| {
                let ends = [&dumbbell.sender, &dumbbell.receiver];
                *loss = stream.loss(number, ends, setup.duration, clock)?;
                Ok(Outcome::default())
            }));
        }
        let loaded = load(&network, setup, interrupt, jobs)?;
        let (sent, times) = pings.context("no ping was sent")?;

        let long = (setup.forward_groups()).filter(|(_, it)| matches!(it.load, Load::Tcp { .. }));
        let bulk = long.fold(Tally::default(), |all, (number, _)| {
            all.merge(&loaded.tallies[number])
        });
        let metrics = bulk.metrics(setup.duration - setup.warmup);
        let mut transfers = Data::new(Vec::from_iter(
            loaded.transfers.iter().map(|time| time.as_millis_f64()),
        ));
        Ok(Figures {
            ping_added_ms: times.median() - setup.groups[0].access.rtt.as_millis_f64(),
            ping_loss: 1.0 - times.len() as f64 / sent as f64,
            bulk_delay_ms: metrics.delay_ms,
            goodput_mbit: metrics.throughput_mbit,
            first_share: ratio(loaded.tallies[0].bytes as f64, bulk.bytes as f64),
            completion_ms: (!loaded.transfers.is_empty())
                .then(|| [transfers.median(), transfers.percentile(95)]),
            stream_loss: losses.first().copied(),
            instructions: 0.0,
            doubts: loaded.doubts,
        })
    })
}

/// How many a host's interface has taken and sent.
fn packets(host: &Host) -> Result<u64> {
    let table = host.enter(|| fs::read_to_string("/proc/thread-self/net/dev"))??;
    let (_, row) = table.split_once("eth0:").context("no interface")?;
    let counts = row.split_whitespace().skip(1).step_by(8).take(2);
    Ok(counts.map(str::parse::<u64>).sum::<Result<_, _>>()?)
}

/// Runs the traffic, with more jobs beside it.
pub fn load<'a>(
    network: &'a Network,
    setup: &'a Setup,
    interrupt: &Interrupt,
    beside: Vec<Job<'a>>,
) -> Result<Loaded> {
    let mut taps = Taps::open(setup, &network.dumbbell)?;
    let mut meter = Meter::new(setup.groups.len(), setup.window());
    let mut jobs = traffic::prepare(setup, network)?;
    jobs.extend(beside);
    taps.feed(&mut meter, Nanos::MAX)?;
    taps.start();
    let ((), outcomes) = traffic::during(jobs, |clock: &Clock| {
        loop {
            thread::sleep(TAP_INTERVAL);
            interrupt.check()?;
            let now = clock.now();
            taps.feed(&mut meter, now)?;
            if now >= setup.duration {
                return Ok(());
            }
        }
    })?;
    let (mut transfers, mut doubts) = (Vec::new(), Vec::new());
    for outcome in outcomes {
        transfers.extend(outcome.first_times);
        doubts.extend(outcome.shortfall);
    }
    doubts.extend((taps.missed() > 0).then(|| format!("the taps missed {}", taps.missed())));
    Ok(Loaded {
        tallies: meter.finish(),
        transfers,
        doubts,
    })
}
