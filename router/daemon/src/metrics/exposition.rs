//! The statistics under Prometheus's names and in its base units. `docs/monitoring.md` lists them.

use std::collections::BTreeMap;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge, Histogram};
use prometheus_client::registry::Registry;
use strum::IntoEnumIterator;

use crate::protocol::current::{
    AqmStats, AutoStats, ClassWayStats, DelayStats, PortStats, QueueStats, Stats, Warning,
    WorkerStats,
};
use crate::text::printable;

/// A metric's type, its name (without a counter's `_total`), its help, and how to read it.
type Definition<Source> = (
    MetricType,
    &'static str,
    &'static str,
    fn(&Source) -> Option<f64>,
);
type Labels<'a> = Vec<(&'static str, &'a str)>;

#[rustfmt::skip]
const ROUTER: [Definition<Stats>; 3] = [
    (Gauge, "uptime_seconds", "Time since the router started.", |stats| Some(stats.uptime_s)),
    (Counter, "socket_rebuilds", "Rebuilds of the sockets after an interface changed.", |stats| Some(stats.rebuilds as f64)),
    (Counter, "trace_lost_records", "Trace records that a reader was too slow for.", |stats| Some(stats.trace_lost as f64)),
];

#[rustfmt::skip]
const WORKER: [Definition<WorkerStats>; 2] = [
    (Counter, "worker_stalls", "Times that the worker ran over a millisecond late.", |worker| Some(worker.stalls as f64)),
    (Gauge, "worker_longest_stall_seconds", "The longest stall.", |worker| Some(worker.longest_stall_ms / 1e3)),
];

#[rustfmt::skip]
const PORT: [Definition<PortStats>; 13] = [
    (Gauge, "port_up", "Whether the interface exists and has a carrier.", |port| Some(port.up.into())),
    (Gauge, "shaper_rate_bytes_per_second", "The shaper's rate.", |port| Some(port.rate_bps? as f64 / 8.0)),
    (Counter, "received_packets", "Packets that came in through the port.", |port| Some(port.received_packets as f64)),
    (Counter, "fill_ring_empty", "Times that the kernel found no buffer to receive into.", |port| Some(port.fill_ring_empty as f64)),
    (Counter, "transmit_errors", "Attempts to send that the kernel refused.", |port| Some(port.transmit_errors as f64)),
    (Counter, "arrived_packets", "Packets offered to the port's queue.", |port| Some(port.arrived_packets as f64)),
    (Counter, "sent_packets", "Packets sent.", |port| Some(port.sent_packets as f64)),
    (Counter, "sent_bytes", "IP bytes sent.", |port| Some(port.sent_bytes as f64)),
    (Counter, "marked_packets", "Packets marked with ECN instead of dropped.", |port| Some(port.marks as f64)),
    (Gauge, "backlog_packets", "Packets in the queue.", |port| Some(port.backlog_packets as f64)),
    (Gauge, "backlog_bytes", "IP bytes in the queue.", |port| Some(port.backlog_bytes as f64)),
    (Counter, "backlog_packet_seconds", "The backlog's integral, whose rate is the mean queue.", |port| Some(port.backlog_integral)),
    (Gauge, "delay_line_packets", "Packets in the delay line.", |port| Some(port.delayed_packets as f64)),
];

#[rustfmt::skip]
const AQM: [Definition<AqmStats>; 10] = [
    (Gauge, "queue_limit_packets", "The queue's limit.", |aqm| Some(aqm.limit_packets)),
    (Gauge, "aqm_target_packets", "The target as a queue length.", |aqm| aqm.target_packets),
    (Gauge, "aqm_target_seconds", "The target as a delay.", |aqm| Some(aqm.target_ms? / 1e3)),
    (Gauge, "aqm_average_packets", "The moving average of the queue.", |aqm| aqm.average_packets),
    (Gauge, "aqm_drop_probability", "The probability of an early drop or mark.", |aqm| aqm.drop_probability),
    (Gauge, "aqm_max_probability", "The top of the curve, as adapted.", |aqm| aqm.p_max),
    (Gauge, "aqm_virtual_target_packets", "Where the adapter has centred the curve.", |aqm| aqm.virtual_target_packets),
    (Gauge, "aqm_weight", "The average's weight per packet.", |aqm| aqm.weight),
    (Gauge, "aqm_estimated_flows", "The number of flows, as estimated.", |aqm| aqm.estimated_flows),
    (Gauge, "aqm_estimated_rtt_seconds", "The base round trip, as estimated.", |aqm| Some(aqm.estimated_rtt_ms? / 1e3)),
];

#[rustfmt::skip]
const AUTO: [Definition<AutoStats>; 3] = [
    (Gauge, "line_rate_bytes_per_second", "What the line last delivered while a queue stood in it.", |auto| Some(auto.line_rate_bps? as f64 / 8.0)),
    (Gauge, "line_delay_seconds", "What the line's queues add to a round trip.", |auto| Some(auto.line_delay_ms? / 1e3)),
    (Counter, "line_probes", "Probes sent to measure the line.", |auto| Some(auto.probes as f64)),
];

#[rustfmt::skip]
const CLASS: [Definition<ClassWayStats>; 6] = [
    (Counter, "class_sent_packets", "Packets that a class has sent.", |way| Some(way.sent_packets as f64)),
    (Counter, "class_sent_bytes", "IP bytes that a class has sent.", |way| Some(way.sent_bytes as f64)),
    (Counter, "class_dropped_packets", "Packets that a class has dropped or lost.", |way| Some(way.drops as f64)),
    (Counter, "class_marked_packets", "Packets that a class has marked.", |way| Some(way.marks as f64)),
    (Counter, "class_delay_seconds", "The sum of the waits in a class's queue.", |way| Some(way.delay_sum_ms / 1e3)),
    (Gauge, "class_backlog_packets", "Packets in a class's queue.", |way| Some(way.backlog_packets as f64)),
];

#[rustfmt::skip]
const DUAL: [Definition<QueueStats>; 10] = [
    (Counter, "dual_arrived_packets", "Packets sorted into one queue of the dual queue.", |queue| Some(queue.arrived_packets as f64)),
    (Counter, "dual_sent_packets", "Packets that left that queue for the link.", |queue| Some(queue.sent_packets as f64)),
    (Counter, "dual_sent_bytes", "IP bytes that left that queue for the link.", |queue| Some(queue.sent_bytes as f64)),
    (Counter, "dual_marked_packets", "Packets that left that queue with a mark.", |queue| Some(queue.marks as f64)),
    (Counter, "dual_aqm_dropped_packets", "Packets that the AQM dropped from that queue.", |queue| Some(queue.aqm_drops as f64)),
    (Counter, "dual_ecn_dropped_packets", "ECN-capable packets that the AQM dropped from that queue.", |queue| Some(queue.ecn_drops as f64)),
    (Counter, "dual_overflow_dropped_packets", "Packets of that queue dropped for lack of room.", |queue| Some(queue.overflow_drops as f64)),
    (Gauge, "dual_backlog_packets", "Packets in that queue.", |queue| Some(queue.backlog_packets as f64)),
    (Gauge, "dual_backlog_bytes", "IP bytes in that queue.", |queue| Some(queue.backlog_bytes as f64)),
    (Gauge, "dual_probability", "The classic probability, or the one coupled to it.", |queue| Some(queue.probability)),
];

/// In Prometheus's text format.
pub fn text(stats: Stats) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("weir");
    registry.register_collector(Box::new(Reading(stats)));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

#[derive(Debug)]
struct Reading(Stats);

impl Collector for Reading {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let (Self(stats), out) = (self, &mut encoder);
        let cpus: Vec<String> = stats
            .workers
            .iter()
            .map(|worker| worker.cpu.to_string())
            .collect();
        let workers = cpus
            .iter()
            .map(|cpu| vec![("cpu", cpu.as_str())])
            .zip(&stats.workers);
        let ports = stats.ports.iter().map(|port| (labels(port, []), port));
        let aqms = stats
            .ports
            .iter()
            .filter_map(|port| Some((labels(port, []), port.aqm.as_ref()?)));
        define(out, &ROUTER, [(Vec::new(), stats)].into_iter())?;
        define(out, &WORKER, workers)?;
        define(out, &PORT, ports.clone())?;
        define(out, &AQM, aqms)?;
        describe(out, stats)?;
        warnings(out, stats)?;
        automatic_rates(out, stats)?;
        let classes = (stats.classes.iter()).flat_map(|class| {
            (class.ways()).map(|(end, way)| (vec![("class", &*class.name), ("end", end)], way))
        });
        define(out, &CLASS, classes)?;
        let timed = (stats.classes.iter())
            .filter_map(|it| Some((vec![("class", &*it.name)], it.rtt_ms? / 1e3)));
        family(
            out,
            Gauge,
            "class_rtt_seconds",
            "A circuit's round trip.",
            timed,
        )?;

        let drops = stats
            .ports
            .iter()
            .flat_map(|port| by_reason(port, &port.drops));
        family(out, Counter, "dropped_packets", "Packets dropped.", drops)?;
        let impaired = (stats.ports.iter()).flat_map(|port| by_reason(port, &port.impaired));
        let help = "Packets that were reordered, duplicated or corrupted on purpose.";
        family(out, Counter, "impaired_packets", help, impaired)?;
        let passed = stats
            .ports
            .iter()
            .flat_map(|port| by_reason(port, &port.passed));
        family(
            out,
            Counter,
            "passed_packets",
            "Packets left to the kernel.",
            passed,
        )?;
        let pool = [
            ("free", stats.pool.free),
            ("in_rings", stats.pool.in_rings),
            ("held", stats.pool.held),
        ];
        let pool = pool.map(|(state, frames)| (vec![("state", state)], frames as f64));
        family(out, Gauge, "pool_frames", "Frames of the pool.", pool)?;

        let help = "Time that packets spent in the queue.";
        let delays = ports.map(|(labels, port)| (labels, &port.queue_delay));
        histogram(out, "queue_delay_seconds", help, delays)?;
        dual_queues(out, stats)
    }
}

/// Every warning has a sample, so that an alert can tell a sound port from a missing one.
fn warnings(out: &mut DescriptorEncoder, stats: &Stats) -> fmt::Result {
    let samples = stats.ports.iter().flat_map(|port| {
        Warning::iter().map(<&str>::from).map(move |code| {
            let stands = port.warnings.iter().any(|it| it == code);
            (labels(port, [("warning", code)]), stands.into())
        })
    });
    let help = "Whether the warning stands on the port.";
    family(out, Gauge, "port_warning", help, samples)
}

fn automatic_rates(out: &mut DescriptorEncoder, stats: &Stats) -> fmt::Result {
    let ports = (stats.ports.iter()).filter_map(|port| Some((port, port.auto.as_ref()?)));
    define(
        out,
        &AUTO,
        ports.clone().map(|(port, auto)| (labels(port, []), auto)),
    )?;
    let changes = ports.flat_map(|(port, auto)| by_reason(port, &auto.changes));
    family(
        out,
        Counter,
        "rate_changes",
        "Changes of an automatic rate.",
        changes,
    )
}

fn dual_queues(out: &mut DescriptorEncoder, stats: &Stats) -> fmt::Result {
    let queues = stats.ports.iter().flat_map(|port| {
        (port.queues.iter()).map(move |queue| (labels(port, [("queue", &queue.name)]), queue))
    });
    define(out, &DUAL, queues.clone())?;
    let help = "Time that packets spent in one queue of the dual queue.";
    let delays = queues.map(|(labels, queue)| (labels, &queue.queue_delay));
    histogram(out, "dual_delay_seconds", help, delays)
}

/// Writes one histogram of delays, unless it has no sample.
fn histogram<'a>(
    out: &mut DescriptorEncoder,
    name: &str,
    help: &str,
    samples: impl Iterator<Item = (Labels<'a>, &'a DelayStats)>,
) -> fmt::Result {
    let mut samples = samples.peekable();
    if samples.peek().is_none() {
        return Ok(());
    }
    let mut metric = out.encode_descriptor(name, help, None, Histogram)?;
    for (labels, delay) in samples {
        let (sum, count) = (delay.sum_ms / 1e3, delay.total.count);
        let labels = spelt_out(labels);
        let mut sample = metric.encode_family(&labels)?;
        sample.encode_histogram::<NoLabelSet>(sum, count, &buckets(delay), None)?;
    }
    Ok(())
}

/// What is said in words goes in the labels of a metric that is always 1.
fn describe(out: &mut DescriptorEncoder, stats: &Stats) -> fmt::Result {
    let router = vec![("version", stats.version.as_str()), ("mode", &stats.mode)];
    family(
        out,
        Gauge,
        "info",
        "The version and the mode.",
        [(router, 1.0)],
    )?;
    let ports = stats.ports.iter().map(|port| {
        (
            labels(
                port,
                [("xdp_mode", &port.xdp_mode), ("copy_mode", &port.copy_mode)],
            ),
            1.0,
        )
    });
    family(out, Gauge, "port_info", "How the port is attached.", ports)?;
    let aqms = stats.ports.iter().filter_map(|port| {
        let aqm = port.aqm.as_ref()?;
        Some((
            labels(port, [("kind", &aqm.kind), ("scheduler", &aqm.scheduler)]),
            1.0,
        ))
    });
    family(
        out,
        Gauge,
        "aqm_info",
        "The port's AQM and scheduler.",
        aqms,
    )
}

fn labels<'a, const N: usize>(
    port: &'a PortStats,
    more: [(&'static str, &'a str); N],
) -> Labels<'a> {
    [("port", port.interface.as_str())]
        .into_iter()
        .chain(port.direction.as_deref().map(|way| ("direction", way)))
        .chain(more)
        .collect()
}

/// The format escapes no control character but the newline, and people read it in terminals.
fn spelt_out(labels: Labels) -> Vec<(&'static str, String)> {
    let spell = |(name, value)| (name, printable(value));
    labels.into_iter().map(spell).collect()
}

fn by_reason<'a>(
    port: &'a PortStats,
    counts: &'a BTreeMap<String, u64>,
) -> impl Iterator<Item = (Labels<'a>, f64)> {
    counts
        .iter()
        .map(|(reason, &count)| (labels(port, [("reason", reason)]), count as f64))
}

fn define<'a, Source: 'a>(
    out: &mut DescriptorEncoder,
    definitions: &[Definition<Source>],
    sources: impl Iterator<Item = (Labels<'a>, &'a Source)> + Clone,
) -> fmt::Result {
    definitions
        .iter()
        .try_for_each(|&(kind, name, help, read)| {
            let samples = sources
                .clone()
                .filter_map(|(labels, source)| Some((labels, read(source)?)));
            family(out, kind, name, help, samples)
        })
}

/// Writes one metric, unless it has no sample.
fn family<'a>(
    out: &mut DescriptorEncoder,
    kind: MetricType,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (Labels<'a>, f64)>,
) -> fmt::Result {
    let mut samples = samples.into_iter().peekable();
    if samples.peek().is_none() {
        return Ok(());
    }
    let mut metric = out.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        let labels = spelt_out(labels);
        let mut sample = metric.encode_family(&labels)?;
        match kind {
            Counter => sample.encode_counter::<NoLabelSet, _, f64>(&value, None)?,
            _ => sample.encode_gauge(&value)?,
        }
    }
    Ok(())
}

/// The encoder wants each bucket's own count, and adds them up again.
fn buckets(delay: &DelayStats) -> Vec<(f64, u64)> {
    // By way of whole nanoseconds, so that 0.7 ms is labelled 0.0007 and not 0.0006999….
    let bounded = delay
        .buckets
        .iter()
        .map(|bucket| ((bucket.le_ms * 1e6).round() / 1e9, bucket.count));
    let mut below = 0;
    let own = |(bound, count): (f64, u64)| {
        (
            bound,
            count.saturating_sub(std::mem::replace(&mut below, count)),
        )
    };
    bounded
        .chain([(f64::INFINITY, delay.total.count)])
        .map(own)
        .collect()
}
