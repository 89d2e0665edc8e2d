//! The figures by which runs are compared.

use strum::{EnumIter, IntoStaticStr};

use super::record::Metrics;

/// One figure of a run. The first five are those of the BetaRED paper.
#[derive(Clone, Copy, Debug, PartialEq, Eq, EnumIter, IntoStaticStr)]
pub enum Metric {
    #[strum(serialize = "mean_queue_packets")]
    MeanQueue,
    #[strum(serialize = "drop_rate")]
    DropRate,
    #[strum(serialize = "throughput_mbit")]
    Throughput,
    #[strum(serialize = "delay_ms")]
    Delay,
    #[strum(serialize = "jitter_ms")]
    Jitter,
    #[strum(serialize = "queue_deviation_packets")]
    QueueDeviation,
    #[strum(serialize = "throughput_per_flow_mbit")]
    ThroughputPerFlow,
    #[strum(serialize = "delay_p99_ms")]
    DelayP99,
    #[strum(serialize = "fairness")]
    Fairness,
    #[strum(serialize = "settling_s")]
    Settling,
    #[strum(serialize = "mark_rate")]
    MarkRate,
    #[strum(serialize = "completion_ms")]
    Completion,
}

impl Metric {
    /// Its name in `summary.json`.
    pub fn key(self) -> &'static str {
        self.into()
    }

    /// Its name for people.
    pub fn label(self) -> &'static str {
        match self {
            Self::MeanQueue => "Mean queue",
            Self::DropRate => "Drop rate",
            Self::Throughput => "Throughput",
            Self::Delay => "Delay",
            Self::Jitter => "Jitter",
            Self::QueueDeviation => "Queue deviation",
            Self::ThroughputPerFlow => "Throughput per flow",
            Self::DelayP99 => "Delay, 99th percentile",
            Self::Fairness => "Jain's fairness",
            Self::Settling => "Time to settle",
            Self::MarkRate => "Mark rate",
            Self::Completion => "Transfer time",
        }
    }

    /// Empty for a figure that runs from 0 to 1.
    pub fn unit(self) -> &'static str {
        match self {
            Self::MeanQueue | Self::QueueDeviation => "packets",
            Self::DropRate | Self::MarkRate | Self::Fairness => "",
            Self::Throughput | Self::ThroughputPerFlow => "Mbit/s",
            Self::Delay | Self::Jitter | Self::DelayP99 | Self::Completion => "ms",
            Self::Settling => "s",
        }
    }

    pub fn higher_is_better(self) -> bool {
        matches!(
            self,
            Self::Throughput | Self::ThroughputPerFlow | Self::Fairness
        )
    }

    /// Its value in one run, where it applies.
    pub fn of(self, metrics: &Metrics) -> Option<f64> {
        let traffic = &metrics.traffic;
        match self {
            Self::MeanQueue => Some(metrics.mean_queue_packets),
            Self::DropRate => Some(metrics.drop_rate),
            Self::Throughput => Some(traffic.throughput_mbit),
            Self::Delay => Some(traffic.delay_ms),
            Self::Jitter => Some(traffic.jitter_ms),
            Self::QueueDeviation => Some(metrics.queue_deviation_packets),
            Self::ThroughputPerFlow => Some(traffic.throughput_per_flow_mbit),
            Self::DelayP99 => Some(traffic.delay_p99_ms),
            Self::Fairness => traffic.fairness,
            // An older weir counted the whole phase for a queue that never settled.
            Self::Settling => metrics.settling_s.filter(|_| !metrics.never_settled()),
            Self::MarkRate => Some(metrics.mark_rate),
            Self::Completion => traffic.completion_ms,
        }
    }
}

impl Metrics {
    /// Whether there was a phase in which the queue did not.
    pub(crate) fn never_settled(&self) -> bool {
        self.settling.iter().any(|phase| phase.after_s.is_none())
    }
}
