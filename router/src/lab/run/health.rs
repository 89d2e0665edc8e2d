//! Whether the machine kept up with a run, and what machine it was.

use std::fs;

use super::Record;
use crate::lab::meter::Tally;
use crate::lab::results::{Health, Machine};
use crate::lab::scenario::Setup;
use crate::lab::topology::{self, Weir};
use crate::lab::traffic::Outcome;
use crate::protocol::Stats;

/// Any machine that is not set aside for real time is a millisecond late now and then, and the
/// shaper makes that up. One stall matters once it nears TCP's least timeout of 200 ms, and many
/// once they take at least a twentieth of the time.
const LONG_STALL_MS: f64 = 100.0;
const FREQUENT_STALLS_PER_SECOND: f64 = 50.0;

/// `unseen` is the number of packets that the meter missed at either end.
pub(super) fn of(
    setup: &Setup,
    record: &Record,
    tallies: &[Tally],
    outcomes: &[Outcome],
    unseen: u64,
    weir: &Weir,
) -> Health {
    let mut health = stalls(&record.at_start.stats, &record.at_end.stats);
    let known = health.warnings.len();
    for ((group, tally), outcome) in setup.groups.iter().zip(tallies).zip(outcomes) {
        let (name, flows) = (&group.name, u64::from(group.long_lived_flows()));
        health
            .warnings
            .extend(outcome.shortfall.iter().map(|how| format!("{name}: {how}")));
        if tally.flows < flows {
            health.warnings.push(format!(
                "{name}: only {} of {flows} flows delivered anything",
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
    let count = |stats: &Stats| {
        stats
            .workers
            .iter()
            .map(|worker| worker.stalls)
            .sum::<u64>()
    };
    let longest = |stats: &Stats| {
        stats
            .workers
            .iter()
            .map(|worker| worker.longest_stall_ms)
            .fold(0.0, f64::max)
    };
    let stalls = count(after) - count(before);
    let per_second = stalls as f64 / (after.uptime_s - before.uptime_s);
    let longest_stall_ms = longest(after);

    let mut warnings = Vec::new();
    if longest_stall_ms >= LONG_STALL_MS {
        warnings.push(format!("the worker stalled for {longest_stall_ms:.0} ms"));
    }
    if per_second >= FREQUENT_STALLS_PER_SECOND {
        warnings.push(format!(
            "the worker stalled for over 1 ms {per_second:.0} times a second"
        ));
    }
    Health {
        stalled: !warnings.is_empty(),
        warnings,
        stalls,
        longest_stall_ms,
        ..Health::default()
    }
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
        cpus: std::thread::available_parallelism().map_or(1, usize::from),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::WorkerStats;

    #[test]
    fn only_a_long_stall_or_many_mark_a_run() {
        let at = |uptime_s, stalls, longest_stall_ms| Stats {
            uptime_s,
            workers: vec![WorkerStats {
                stalls,
                longest_stall_ms,
                ..WorkerStats::default()
            }],
            ..Stats::default()
        };
        let start = at(1.0, 1000, 2.0);
        let usual = stalls(&start, &at(11.0, 1100, 30.0));
        assert_eq!(
            (usual.stalled, usual.stalls, usual.longest_stall_ms),
            (false, 100, 30.0)
        );
        assert!(stalls(&start, &at(11.0, 1001, 150.0)).stalled);
        assert!(stalls(&start, &at(11.0, 1600, 3.0)).stalled);
    }
}
