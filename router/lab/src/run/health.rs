//! Whether the machine kept up with a run, and what machine it was.

use std::fs;

use weir_daemon::protocol::current::Stats;

use super::reading::{Record, queue_drops};
use crate::meter::Tally;
use crate::results::{Health, Machine, Metrics};
use crate::scenario::{Direction, Group, Setup};
use crate::topology::{self, Weir};
use crate::traffic::Outcome;

// Any machine that is not set aside for real time is a millisecond late now and then, and the
// shaper makes that up. So a run is marked by what the stalls did to it, not by their number.

/// Half of TCP's least timeout.
const LONG_STALL_MS: f64 = 100.0;
/// Past this, a run is marked.
const EXCESS_ALONE: Excess = Excess {
    ms: 1.0,
    share: 0.05,
};
/// Past this, a run that shared the machine is made again. Twice as much can double its jitter.
const EXCESS_SHARING: Excess = Excess {
    ms: 0.25,
    share: 0.005,
};
/// The share of packets that may be lost anywhere but in a queue. One flow's loss rate is near this.
const STRAY_LOSS: f64 = 1e-5;

/// How far the mean delay may exceed what the path and the queue account for: the larger of a time
/// and a share of those.
struct Excess {
    ms: f64,
    share: f64,
}

impl Excess {
    fn warning(&self, health: &Health, metrics: &Metrics) -> Option<String> {
        let excess = health.excess_delay_ms?;
        let expected = metrics.traffic.delay_ms - excess;
        (excess > self.ms.max(self.share * expected)).then(|| {
            format!("packets took {excess:.1} ms longer than the path and the queue account for")
        })
    }
}

/// Why the runs beside this one may have moved its figures, if they may.
pub(crate) fn disturbance(health: &Health, metrics: &Metrics) -> Option<String> {
    match health.warnings.is_empty() {
        true => EXCESS_SHARING.warning(health, metrics),
        false => Some(health.warnings.join("; ")),
    }
}

/// `unseen` is the number of packets that the meter missed at either end.
pub(super) fn of(
    setup: &Setup,
    record: &Record,
    metrics: &Metrics,
    tallies: &[Tally],
    outcomes: &[Outcome],
    unseen: u64,
    weir: &Weir,
) -> Health {
    let mut health = stalls(&record.at_start.stats, &record.at_end.stats);
    health.excess_delay_ms = excess_delay_ms(setup, record, metrics);
    let too_slow = EXCESS_ALONE.warning(&health, metrics);
    health.warnings.extend(too_slow);
    health.stalled = !health.warnings.is_empty();

    let known = health.warnings.len();
    for ((group, tally), outcome) in setup.groups.iter().zip(tallies).zip(outcomes) {
        let (name, flows) = (&group.name, u64::from(group.long_lived_flows()));
        health
            .warnings
            .extend(outcome.shortfall.iter().map(|how| format!("{name}: {how}")));
        if tally.flows < flows {
            health.warnings.push(format!(
                "{name}: only {} of {flows} flows started",
                tally.flows
            ));
        }
    }
    if unseen > 0 {
        health.warnings.push(format!(
            "the delay of {unseen} packets could not be measured"
        ));
    }
    Health {
        generator_fell_short: health.warnings.len() > known,
        router_resident_bytes: weir.peak_resident(),
        lab_resident_bytes: topology::peak_resident(std::process::id()),
        ..health
    }
}

fn stalls(before: &Stats, after: &Stats) -> Health {
    let growth = |total: fn(&Stats) -> u64| total(after) - total(before);
    let stalls = growth(|stats| stats.workers.iter().map(|worker| worker.stalls).sum());
    let received = growth(|stats| stats.ports.iter().map(|port| port.received_packets).sum());
    let stray = growth(|stats| {
        stats
            .ports
            .iter()
            .map(|port| port.dropped() - queue_drops(port))
            .sum()
    });
    let longest_stall_ms = after
        .workers
        .iter()
        .map(|worker| worker.longest_stall_ms)
        .fold(0.0, f64::max);

    let mut warnings = Vec::new();
    if longest_stall_ms >= LONG_STALL_MS {
        warnings.push(format!("the worker stalled for {longest_stall_ms:.0} ms"));
    }
    if stray as f64 > STRAY_LOSS * received as f64 {
        warnings.push(format!(
            "the router lost {stray} packets outside its queues"
        ));
    }
    Health {
        warnings,
        stalls,
        longest_stall_ms,
        ..Health::default()
    }
}

/// Notices packets that waited for the worker, where no AQM sees them.
fn excess_delay_ms(setup: &Setup, record: &Record, metrics: &Metrics) -> Option<f64> {
    // The router's mean delay covers every packet and the meter's only data, so the two can be
    // compared only if no handshakes or acknowledgements share the queue.
    let only_data = |group: &Group| {
        group.direction == Direction::Forward && group.long_lived_flows() == group.flows
    };
    let path = setup
        .groups
        .iter()
        .map(|group| group.access.rtt)
        .min()?
        .as_millis_f64()
        / 2.0;
    let expected = path + record.at_end.since(&record.after_warmup).queue_delay_ms?;
    (setup.groups.iter().all(only_data) && !setup.varies_delay)
        .then_some(metrics.traffic.delay_ms - expected)
}

/// This machine.
pub fn machine() -> Machine {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo
        .lines()
        .find_map(|line| line.strip_prefix("model name")?.split_once(':'));
    Machine {
        version: env!("CARGO_PKG_VERSION").into(),
        kernel: fs::read_to_string("/proc/sys/kernel/osrelease")
            .unwrap_or_default()
            .trim()
            .into(),
        cpu: model
            .map_or(std::env::consts::ARCH, |(_, name)| name.trim())
            .into(),
        // Not those that this thread may use, which may be pinned.
        cpus: nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN)
            .ok()
            .flatten()
            .map_or(1, |cpus| cpus as usize),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use weir_daemon::protocol::current::{PortStats, WorkerStats};

    #[test]
    fn a_run_that_shares_the_machine_is_held_to_a_tighter_bound() {
        // Whether it is made again, and whether it would be marked.
        let judged = |expected: f64, excess: f64| {
            let health = Health {
                excess_delay_ms: Some(excess),
                ..Health::default()
            };
            let mut metrics = Metrics::default();
            metrics.traffic.delay_ms = expected + excess;
            let marked = EXCESS_ALONE.warning(&health, &metrics);
            [disturbance(&health, &metrics), marked].map(|why| why.is_some())
        };
        assert_eq!(judged(10.0, 0.2), [false, false]);
        assert_eq!(judged(10.0, 0.3), [true, false]);
        assert_eq!(judged(10.0, 1.1), [true, true]);
        assert_eq!(judged(200.0, 0.9), [false, false]);
        assert_eq!(judged(200.0, 9.0), [true, false]);
        assert_eq!(judged(200.0, 11.0), [true, true]);
    }

    #[test]
    fn only_stalls_that_do_harm_are_warned_of() {
        let at = |stalls, longest_stall_ms, drops: (&str, u64)| {
            let mut worker = WorkerStats::default();
            (worker.stalls, worker.longest_stall_ms) = (stalls, longest_stall_ms);
            let mut port = PortStats::default();
            port.received_packets = 1000;
            port.drops = [(drops.0.into(), drops.1)].into();
            let mut stats = Stats::default();
            (stats.workers, stats.ports) = (vec![worker], vec![port]);
            stats
        };
        let since_start = |end| stalls(&Stats::default(), &end);
        let usual = since_start(at(900, 30.0, ("aqm", 300)));
        assert_eq!(
            (usual.warnings.len(), usual.stalls, usual.longest_stall_ms),
            (0, 900, 30.0)
        );
        assert_eq!(
            since_start(at(1, 150.0, ("aqm", 0))).warnings,
            ["the worker stalled for 150 ms"]
        );
        assert_eq!(
            since_start(at(1, 3.0, ("receive_overrun", 7))).warnings,
            ["the router lost 7 packets outside its queues"]
        );
    }
}
