//! A run's metrics, from what was recorded.

use weir_core::units::Nanos;

use super::reading::Record;
use super::settling;
use crate::meter::Tally;
use crate::results::{GroupMetrics, Metrics, TrafficMetrics};
use crate::scenario::{Group, Setup};
use crate::traffic::Outcome;

/// `tallies` and `outcomes` are those of the groups, in order.
pub(super) fn of(
    setup: &Setup,
    record: &Record,
    tallies: &[Tally],
    outcomes: &[Outcome],
) -> Metrics {
    let share = |(number, group): (usize, _)| Share {
        group,
        tally: &tallies[number],
        outcome: &outcomes[number],
        active: group.stop - group.start.max(setup.warmup),
    };
    let forward: Vec<Share> = setup.forward_groups().map(share).collect();
    let queue = record.at_end.since(&record.after_warmup);
    let settling = settling::all(&record.series, &setup.turning_points());
    let settling_times: Option<f64> = settling.iter().map(|phase| phase.after_s).sum();
    let groups = setup
        .groups
        .iter()
        .enumerate()
        .map(share)
        .map(|share| GroupMetrics {
            name: share.group.name.clone(),
            traffic: traffic(&[share], share.active),
            loss_rate: share.tally.loss_rate(),
            transfers: share.outcome.transfers,
        });
    Metrics {
        mean_queue_packets: queue.mean_queue,
        queue_deviation_packets: queue.queue_deviation,
        target_packets: record
            .at_start
            .bottleneck
            .aqm
            .as_ref()
            .and_then(|aqm| aqm.target_packets),
        drop_rate: queue.drop_rate,
        mark_rate: queue.mark_rate,
        traffic: traffic(&forward, setup.duration - setup.warmup),
        settling_s: settling_times
            .filter(|_| !settling.is_empty())
            .map(|sum| sum / settling.len() as f64),
        settling,
        delay_cdf: total(&forward).delay_cdf(),
        groups: groups.collect(),
    }
}

/// All that is known of one group.
#[derive(Clone, Copy)]
struct Share<'a> {
    group: &'a Group,
    tally: &'a Tally,
    outcome: &'a Outcome,
    /// How long it was sending after the warm-up.
    active: Nanos,
}

fn total(shares: &[Share]) -> Tally {
    shares
        .iter()
        .map(|share| share.tally)
        .fold(Tally::default(), Tally::merge)
}

fn traffic(shares: &[Share], window: Nanos) -> TrafficMetrics {
    let transfers: u64 = shares.iter().map(|share| share.outcome.transfers).sum();
    let transfer_ms: f64 = shares
        .iter()
        .map(|share| share.outcome.transfer_time.as_millis_f64())
        .sum();
    TrafficMetrics {
        fairness: fairness(shares),
        completion_ms: (transfers > 0).then(|| transfer_ms / transfers as f64),
        ..total(shares).metrics(window)
    }
}

/// Jain's index, (Σx)² / (n·Σx²), of the bytes that each flow delivered. A flow that delivered
/// nothing counts. Flows that ran at different times met different loads, so it is taken over
/// those that ran at the same time as the longest-running group.
fn fairness(shares: &[Share]) -> Option<f64> {
    let long_lived = || {
        shares
            .iter()
            .filter(|share| share.group.long_lived_flows() > 0)
    };
    let period = |share: &Share| (share.active, share.group.stop);
    let longest = long_lived().map(period).max()?;
    let (mut flows, mut sum, mut squares) = (0.0, 0.0, 0.0);
    for share in long_lived().filter(|share| period(share) == longest) {
        // A program may open any number.
        flows += share.tally.flows.max(share.group.flows.into()) as f64;
        sum += share.tally.bytes as f64;
        squares += share.tally.squared_bytes;
    }
    (squares > 0.0).then(|| sum * sum / (flows * squares))
}
