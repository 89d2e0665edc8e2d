//! Every key of a port, declared once. The file, the flags, `weir set`, `weir show`, the checks and
//! the manual's tables all follow from this.

use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use super::key::{Key, table};
use super::kind::Kind;
use super::rate_trace::{MAX_RATE, RateTrace};
use super::value::words;
use crate::units::{Nanos, QueueSize, Rate, Share};

table! {
    /// One direction of a port. Start from [`PortSettings::default`]; whatever stays `None` gets
    /// its default.
    pub struct PortSettings {
        /// The shaper's rate. With neither this nor `rate_trace`, the port is unshaped.
        rate: Rate => range(Rate(1000), MAX_RATE), replaces("rate_trace"),
            replaces("trace_header"), replaces("trace_repeat");
        /// The least that an automatic rate may become.
        rate_min: Rate => range(Rate(1000), MAX_RATE), derived("`200kbit`");
        /// The most, which is also where it starts.
        rate_max: Rate => range(Rate(1000), MAX_RATE), derived("in effect unshaped");
        /// Whom an automatic rate asks for the line's delay.
        probe: String => accepts("IP addresses", |list| addresses(list).is_some()),
            derived("the first routers beyond the line");
        /// Rates over time, in place of `rate`.
        rate_trace: Arc<RateTrace> => replaces("rate");
        /// The header that the trace's file lacks, or the columns to use and their units.
        trace_header: String => derived("the file's");
        /// Whether the trace starts again at its end.
        trace_repeat: bool => derived("only a Mahimahi trace does");
        /// The allowance that an idle link saves up, and then sends at once. A time is converted at
        /// the rate, or at a trace's mean.
        burst: QueueSize => accepts("a size such as 32kB, or a time such as 10ms", is_burst);
        /// How much of the link's time may leave together. More costs less CPU time.
        bunch: Nanos => range(Nanos::ZERO, Nanos::from_millis(10)),
            derived("up to `1ms` on a real line, and `0s` on an emulated one");
        /// The framing that the shaper charges for.
        link: LinkType;
        /// Bytes charged on top of each IP packet. 14 is what `tc`'s `tbf` counts.
        overhead: u32 => range(0, 1024), derived("14, or the `link`'s");
        /// Whether the packets have already crossed the bottleneck, as a download has. Those that
        /// the queue drops then count against the rate too, but two thirds of it are still
        /// delivered. Under `ingress` it is on unless it is given.
        downstream: bool => default(false);
        /// The most that the queue holds. A time is converted at the rate, or at a trace's peak.
        limit: QueueSize => derived("from the rate");
        /// A constant delay after the shaper.
        delay: Nanos => range(Nanos::ZERO, MINUTE), default(Nanos::ZERO), acts_unshaped();
        /// The standard deviation of the delay, around `delay`. Packets keep their order.
        jitter: Nanos => range(Nanos::ZERO, MINUTE), acts_unshaped();
        /// How the delay is spread.
        jitter_distribution: JitterDistribution => derived("`normal`"), acts_unshaped();
        /// The mean share of packets that are lost after the shaper.
        loss: Share => acts_unshaped();
        /// The mean number of packets that are lost in a row.
        loss_burst: f64 => accepts("1 to 1e6", |length| (1.0..=1e6).contains(length)),
            derived("losses are independent"), acts_unshaped();
        /// The share of packets that skip the delay, and so overtake others.
        reorder: Share => acts_unshaped();
        /// The share of packets that are sent twice.
        duplicate: Share => acts_unshaped();
        /// The share of packets that have one bit flipped.
        corrupt: Share => acts_unshaped();
        /// Makes the impairments repeatable, and the AQM's drops too. Either of this and `aqm.seed`
        /// stands in for the other.
        seed: u64 => acts_unshaped();
        /// The order in which packets leave. `fq` gives each flow its own queue, and sparse flows
        /// priority (RFC 8290). `dual` gives L4S packets a short queue of their own (RFC 9332).
        scheduler: Scheduler => derived("`fq`; `fifo` if a `kind` is named without `l4s`; `dual` for `dualpi2`");
        /// Whom `fq` gives equal shares: each host and then each of its flows, or each flow.
        fairness: Fairness => derived("`hosts`; `flows` if a `kind` is named");
        /// Whether `fq` heeds the DSCP: background traffic yields, and voice goes first.
        diffserv: bool => derived("`false`");
        /// Whether `fq` drops a waiting TCP acknowledgement once a later one makes it redundant.
        ack_filter: bool => default(false);
    }
    facts {
        /// The largest IP packet, in bytes.
        mtu: u32 = 1500;
        /// Raise it to start the same `rate_trace` from the top again.
        trace_starts: u64 = 0;
        /// Whether the rate is automatic. `rate` is then only what the AQM is designed for at first.
        #[doc(hidden)]
        follows_line: bool = false;
    }
    tables {
        /// The queue management.
        aqm: AqmSettings;
    }
}

table! {
    /// A port's queue management. [`Kind::keys`] says which fields each kind takes.
    pub struct AqmSettings {
        /// The algorithm.
        kind: Kind => default(Kind::DBetaRedFast);
        /// The queue to aim for. A time follows the rate, and is raised, with a warning, to what
        /// three packets take.
        target: QueueSize => derived(BY_KIND);
        /// The average queue below which nothing is dropped.
        q_min: QueueSize => derived(BY_KIND);
        /// The average queue at which the drop curve ends.
        q_max: QueueSize => derived(BY_KIND);
        /// The curve's height, or where an adapter starts it.
        p_max: f64 => accepts(SHARE, is_share), derived(BY_KIND);
        /// The moving average's weight, per packet.
        weight: f64 => accepts("1e-12 to 1", |weight| (1e-12..=1.0).contains(weight)), derived(BY_KIND);
        /// The beta curve's spread, as a share of the widest possible.
        theta: f64 => accepts("above 0 and below 1", |&theta| theta > 0.0 && theta < 1.0),
            derived(BY_KIND), replaces("alpha"), replaces("beta");
        /// The beta curve's shape α, in place of `theta`.
        alpha: f64 => accepts(SHAPE, is_shape), replaces("theta");
        /// The beta curve's shape β, in place of `theta`.
        beta: f64 => accepts(SHAPE, is_shape), replaces("theta");
        /// The user's own curve: positions from `q_min` (0) to `q_max` (1), each with its
        /// probability.
        points: Vec<(f64, f64)> => derived("`[[0, 0], [0.5, 0.1], [1, 1]]`");
        /// The time between an adapter's steps or the updates of PIE and PI2, or CoDel's interval.
        interval: Nanos => derived(BY_KIND);
        /// The adapter's step size while the average is below the target.
        gain_below: f64 => accepts(SHARE, is_share), default(1.0);
        /// The adapter's step size while the average is above the target.
        gain_above: f64 => accepts(SHARE, is_share), default(1.0);
        /// The number of TCP flows, for `improved-ared`.
        flows: u32 => accepts("at least 1, or no value, to have it estimated", |&flows| flows > 0),
            derived("estimated");
        /// The base round trip, for `improved-ared`.
        rtt: Nanos => derived("estimated"), accepts(
            "1us to 60s, or no value, to have it estimated",
            |rtt| (Nanos::from_micros(1)..=MINUTE).contains(rtt),
        );
        /// The longest round trip for which `dualpi2` is to be stable. It sets the gains.
        max_rtt: Nanos => range(Nanos::from_micros(100), Nanos::from_secs(4)),
            default(Nanos::from_millis(100));
        /// How a probability becomes drops.
        spacing: Spacing => derived(BY_KIND);
        /// Whether the backlog is its bytes ÷ `packet_size`, or its packets.
        unit: Unit => default(Unit::Bytes);
        /// Whether the adapter rests while the link is not congested.
        idle_hold: bool => default(true);
        /// The IP bytes that count as one packet.
        packet_size: u32 => range(40, 65_536), derived("the MTU");
        /// Whether to mark ECN-capable packets rather than drop them early.
        ecn: bool => default(true);
        /// Whether ECT(1) packets are marked as soon as they wait about 1 ms, as L4S senders expect.
        /// It needs `ecn`, and the scheduler `fq` or `dual`.
        l4s: bool => derived("`true` under `dual`, and under `fq` if no `kind` is named");
        /// Makes the random drops repeatable.
        seed: u64;
    }
}

impl PortSettings {
    /// Every key, those of the tables inside included, in the order in which they are printed.
    #[doc(hidden)]
    pub fn keys() -> &'static [Key<Self>] {
        static KEYS: LazyLock<Vec<Key<PortSettings>>> =
            LazyLock::new(|| PortSettings::declared().collect());
        &KEYS
    }

    /// The hosts in `probe`.
    #[doc(hidden)]
    pub fn probed(&self) -> Vec<IpAddr> {
        let list = self.probe.as_deref();
        list.and_then(addresses).unwrap_or_default()
    }
}

fn addresses(list: &str) -> Option<Vec<IpAddr>> {
    let address = |text: &str| text.trim().parse().ok().map(|it| IpAddr::to_canonical(&it));
    let is_host = |it: &IpAddr| !(it.is_unspecified() || it.is_multicast() || it.is_loopback());
    (list.split(',').map(|text| address(text).filter(is_host))).collect()
}

impl AqmSettings {
    /// Every key but `kind`, with its name in this table.
    pub(crate) fn keys() -> impl Iterator<Item = (&'static str, &'static Key<PortSettings>)> {
        let keys = PortSettings::keys().iter();
        keys.filter_map(|key| Some((key.name.strip_prefix("aqm.")?, key)))
            .filter(|&(word, _)| word != "kind")
    }
}

/// The keys that only an automatic rate takes.
#[doc(hidden)]
pub const AUTOMATIC: [&str; 3] = ["rate_min", "rate_max", "probe"];

const BY_KIND: &str = "the kind's";
const MINUTE: Nanos = Nanos::from_secs(60);
const SHARE: &str = "above 0 and at most 1";
const SHAPE: &str = "1e-6 to 1e9";

fn is_share(&value: &f64) -> bool {
    value > 0.0 && value <= 1.0
}

/// A bare number is packets elsewhere and bytes to `tc`, so only zero is taken.
fn is_burst(size: &QueueSize) -> bool {
    !matches!(size, QueueSize::Packets(packets) if *packets != 0.0)
}

fn is_shape(value: &f64) -> bool {
    (1e-6..=1e9).contains(value)
}

words! {
    /// The order in which packets leave the queue.
    pub enum Scheduler {
        /// In order of arrival.
        Fifo,
        /// Each flow in turn, and sparse flows first (RFC 8290).
        Fq,
        /// One queue for L4S packets, which goes first, and one for the rest (RFC 9332).
        Dual,
    }

    /// How a delay with jitter is spread. Each has the mean `delay` and the deviation `jitter`.
    pub enum JitterDistribution {
        /// The bell curve, out to four deviations.
        Normal,
        /// Evenly, out to √3 deviations.
        Uniform,
        /// Mostly a little under the mean, with a tail that reaches twelve deviations above it.
        Pareto,
    }

    /// Whom flow queueing gives equal shares.
    pub enum Fairness {
        /// Each host, however many flows it has.
        Hosts,
        /// Each flow (RFC 8290).
        Flows,
    }

    /// The framing of a real link.
    pub enum LinkType {
        /// Ethernet with its preamble and gap: 38 bytes more, and at least 84.
        Ethernet,
        /// A cable modem, which counts the Ethernet frame: 18 bytes more, and at least 64.
        Docsis,
        /// PPPoE over VDSL2: 30 bytes more, and 65 bytes for every 64.
        PppoePtm,
        /// PPPoE over ADSL with LLC/SNAP: 40 bytes more, and a 53-byte cell for every 48 begun.
        PppoeAtm,
    }

    /// How a drop probability p becomes drops. `count` is the number of arrivals since the last.
    pub enum Spacing {
        /// Each packet with probability p.
        Independent,
        /// With p/(1 − count·p), which drops about 2p.
        Uniform,
        /// As `Uniform` after a pause of 1/p packets, which drops about 2p/3.
        Wait,
    }

    /// How the RED family counts the backlog.
    pub enum Unit {
        /// Bytes divided by `packet_size`.
        Bytes,
        /// Packets, whatever their size.
        Packets,
    }
}
