//! The load: a thread for each group of traffic. What it achieves is measured on the wire, by
//! [`super::meter`], so that every generator is judged alike.

mod bulk;
mod clock;
mod command;
mod iperf3;
mod job;
mod prague;
mod short;
mod tcp;
mod udp;

use std::{panic, thread};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::scenario::{FIRST_PORT, Generator, Load, PORTS_PER_GROUP, Setup};
use super::testbed::Network;
pub use clock::Clock;
pub(crate) use command::output_of;
pub use iperf3::check_installed as check_iperf3;
use job::Assignment;
pub use job::{Job, Outcome};
pub use tcp::check_congestion_control;

/// The group that a connection between these ports of a sender and the receiver belongs to.
pub fn group_of(generator: Generator, sender_port: u16, receiver_port: u16) -> Option<usize> {
    let control = generator == Generator::Iperf3 && !iperf3::DATA_PORTS.contains(&sender_port);
    let group = receiver_port.checked_sub(FIRST_PORT)? / PORTS_PER_GROUP;
    (!control).then_some(group.into())
}

/// Starts the clock, and runs the jobs until `watch` returns.
pub fn during<T>(
    jobs: Vec<Job>,
    watch: impl FnOnce(&Clock) -> Result<T>,
) -> Result<(T, Vec<Outcome>)> {
    let clock = &Clock::start();
    thread::scope(|scope| {
        let threads: Vec<_> = jobs
            .into_iter()
            .map(|job| scope.spawn(move || job(clock)))
            .collect();
        let watched = watch(clock);
        clock.stop();
        let outcomes: Result<_> = threads
            .into_iter()
            .map(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|payload| panic::resume_unwind(payload))
            })
            .collect();
        Ok((watched?, outcomes.context("the generator failed")?))
    })
}

/// Gets every group ready, in the scenario's order.
pub fn prepare<'a>(setup: &'a Setup, network: &'a Network) -> Result<Vec<Job<'a>>> {
    // Both ends of every connection are in this process.
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;

    let mut seeds = fastrand::Rng::with_seed(setup.seed);
    let mut flows_before = 0;
    let mut jobs = Vec::new();
    for (group, number) in setup.groups.iter().zip(0_u16..) {
        let [sender, receiver] = network.ends(number.into());
        let assignment = Assignment {
            setup,
            group,
            sender,
            receiver,
            server: (receiver.ipv4, FIRST_PORT + number * PORTS_PER_GROUP).into(),
            flows_before,
            seed: seeds.u64(..),
        };
        flows_before += group.flows;
        jobs.push(match (&group.load, setup.generator) {
            _ if group.flows == 0 => Box::new(|_: &Clock| Ok(Outcome::default())),
            _ if let Some(programs) = &setup.routes[usize::from(number)].programs => {
                command::prepare(assignment, programs)
            }
            (_, Generator::Iperf3) => iperf3::prepare(assignment)?,
            (Load::Tcp { congestion }, _) => bulk::prepare(assignment, congestion)?,
            (
                Load::Short {
                    congestion,
                    transfers,
                },
                _,
            ) => short::prepare(assignment, congestion, *transfers)?,
            (Load::Udp { rate }, _) => udp::prepare(assignment, *rate)?,
            (Load::Prague, _) => prague::prepare(assignment)?,
        });
    }
    Ok(jobs)
}
