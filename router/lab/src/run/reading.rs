//! The router's counters at one time, and what lies between two such times.

use anyhow::{Context, Result};
use weir_core::egress::DropReason;
use weir_core::units::{Nanos, Rate};
use weir_daemon::protocol::current::{PortStats, Stats};

use crate::meter::{Recent, ratio};
use crate::results::Row;
use crate::scenario::Setup;
use crate::topology::Dumbbell;

#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// By the run's clock.
    pub time: Nanos,
    pub stats: Stats,
    pub bottleneck: PortStats,
}

/// What the bottleneck did between two readings.
#[derive(Debug)]
pub struct Interval {
    pub mean_queue: f64,
    pub queue_deviation: f64,
    pub drop_rate: f64,
    pub mark_rate: f64,
    /// The mean wait of the packets that left the queue, if any did.
    pub queue_delay_ms: Option<f64>,
}

/// The drops that an experiment is about. Any other is a fault of the testbed.
pub fn queue_drops(port: &PortStats) -> u64 {
    let reasons = [DropReason::Aqm, DropReason::QueueFull, DropReason::Loss].map(<&str>::from);
    reasons
        .iter()
        .filter_map(|&reason| port.drops.get(reason))
        .sum()
}

fn mean(sum: f64, count: u64) -> Option<f64> {
    (count > 0).then(|| sum / count as f64)
}

impl Reading {
    pub fn new(stats: Stats, time: Nanos) -> Result<Self> {
        let bottleneck = stats
            .port(Dumbbell::BOTTLENECK)
            .context("the router has lost its bottleneck port")?
            .clone();
        Ok(Self {
            time,
            stats,
            bottleneck,
        })
    }

    /// The router integrates its backlog at every packet, so these are exact, not sampled.
    pub fn since(&self, earlier: &Self) -> Interval {
        let (now, before) = (&self.bottleneck, &earlier.bottleneck);
        let seconds = self.stats.uptime_s - earlier.stats.uptime_s;
        let mean_queue = ratio(now.backlog_integral - before.backlog_integral, seconds);
        let mean_square = ratio(
            now.backlog_squared_integral - before.backlog_squared_integral,
            seconds,
        );
        let arrivals = (now.arrived_packets - before.arrived_packets) as f64;
        let (waits, waits_before) = (&now.queue_delay, &before.queue_delay);
        Interval {
            mean_queue,
            queue_deviation: (mean_square - mean_queue.powi(2)).max(0.0).sqrt(),
            // Capped at 1, since a packet may arrive before an interval and be dropped within it.
            drop_rate: ratio((queue_drops(now) - queue_drops(before)) as f64, arrivals).min(1.0),
            mark_rate: ratio((now.marks - before.marks) as f64, arrivals).min(1.0),
            queue_delay_ms: mean(
                waits.sum_ms - waits_before.sum_ms,
                waits.total.count - waits_before.total.count,
            ),
        }
    }

    pub fn row_since(&self, earlier: &Self, arrived: Recent, setup: &Setup) -> Row {
        let between = self.since(earlier);
        let aqm = self.bottleneck.aqm.clone().unwrap_or_default();
        let sending = setup
            .forward_groups()
            .filter(|(_, group)| (group.start..group.stop).contains(&earlier.time));
        Row {
            time_s: (self.time.as_secs_f64() * 1e3).round() / 1e3,
            queue_packets: between.mean_queue,
            queue_delay_ms: between.queue_delay_ms,
            average_packets: aqm.average_packets,
            target_packets: aqm.target_packets,
            target_ms: aqm.target_ms,
            virtual_target_packets: aqm.virtual_target_packets,
            p_max: aqm.p_max,
            drop_probability: aqm.drop_probability,
            drop_rate: between.drop_rate,
            mark_rate: between.mark_rate,
            rate_mbit: Rate(self.bottleneck.rate_bps.unwrap_or(0)).as_mbit(),
            throughput_mbit: ratio(
                arrived.bytes as f64 * 8e-6,
                (self.time - earlier.time).as_secs_f64(),
            ),
            delay_ms: mean(arrived.delay.as_millis_f64(), arrived.packets),
            flows: sending.map(|(_, group)| group.long_lived_flows()).sum(),
            estimated_flows: aqm.estimated_flows,
            estimated_rtt_ms: aqm.estimated_rtt_ms,
        }
    }
}

/// The bottleneck as it was read during a run.
pub(super) struct Record {
    pub(super) at_start: Reading,
    pub(super) after_warmup: Reading,
    pub(super) at_end: Reading,
    pub(super) series: Vec<Row>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_half_the_time_at_10_and_half_at_30_has_mean_20_and_deviation_10() {
        let mut before = Reading::default();
        (before.stats.uptime_s, before.bottleneck.backlog_integral) = (7.0, 500.0);
        let mut after = before.clone();
        after.stats.uptime_s += 2.0;
        after.bottleneck.backlog_integral += 10.0 + 30.0;
        after.bottleneck.backlog_squared_integral += 100.0 + 900.0;
        after.bottleneck.arrived_packets = 200;
        after.bottleneck.drops = [
            ("aqm".into(), 30),
            ("queue_full".into(), 20),
            ("driver".into(), 5),
        ]
        .into();
        after.bottleneck.marks = 10;
        let Interval {
            mean_queue,
            queue_deviation,
            drop_rate,
            mark_rate,
            ..
        } = after.since(&before);
        assert_eq!(
            [mean_queue, queue_deviation, drop_rate, mark_rate],
            [20.0, 10.0, 0.25, 0.05]
        );
    }
}
