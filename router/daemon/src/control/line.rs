//! The line beyond one port: steers its automatic rates, and watches it behind fixed ones.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;

use strum::IntoEnumIterator;
use weir_core::autorate::{Attention, Follower, Heard, Prober, ROUND, Reason, Steering};
use weir_core::settings::PortSettings;
use weir_core::units::Nanos;

use super::warnings::Warning;
use crate::config::Config;
use crate::dataplane::Clock;
use crate::dataplane::order::Report;
use crate::dataplane::timing::Wire;
use crate::host::icmp::Icmp;
use crate::protocol::current::AutoStats;

/// The time between two rounds on an idle line. A load is noticed that much later at worst.
const IDLE_ROUND: Nanos = Nanos::from_millis(200);

/// One direction of the line.
#[derive(Default)]
struct Side {
    /// Its lane, if its packets pass through weir.
    lane: Option<usize>,
    /// What that lane was last told, if its rate is automatic.
    steering: Option<Steering>,
    /// How often the rate has changed, by reason.
    changes: BTreeMap<&'static str, u64>,
}

pub struct Line {
    port: usize,
    /// The upload and the download.
    sides: [Side; 2],
    attention: Option<Attention>,
    follower: Follower,
    prober: Prober,
    icmp: Icmp,
    /// Why the last probe could not be sent.
    failure: Option<io::Error>,
    pub next_round: Nanos,
}

impl Line {
    pub fn new(port: usize) -> Self {
        Self {
            port,
            sides: Default::default(),
            attention: None,
            follower: Follower::default(),
            prober: Prober::new(RandomState::new().hash_one(port)),
            icmp: Icmp::default(),
            failure: None,
            next_round: Nanos::MAX,
        }
    }

    /// Follows a new config, or new workers. `mtu` gives each lane's.
    pub fn configure(&mut self, config: &Config, mtu: impl Fn(usize) -> u32, wire: &Wire) {
        let sees_all = !config.mode.forwarding().detours;
        let lanes = [Some(self.port), config.lane_back(self.port)]
            .map(|lane| lane.filter(|&lane| sees_all || !config.lane(lane).config.is_idle()));
        let [up, down] = [0, 1].map(|way| {
            // Between two ports, a lane's rate is meant for only one of the two lines that it touches.
            let is_for_this = |&lane: &usize| config.lane(lane).is_download() == (way == 1);
            let settings = |lane| config.lane(lane).config.settings(mtu(lane));
            (lanes[way].filter(is_for_this)).map_or_else(PortSettings::default, settings)
        });
        let is_real = |lane: &Option<usize>| lane.is_some_and(|lane| !config.lane(lane).emulates());
        self.attention = if up.follows_line || down.follows_line {
            Some(Attention::Close)
        } else {
            let is_shaped = up.rate.or(down.rate).is_some();
            (is_shaped && lanes.iter().all(is_real)).then_some(Attention::Glance)
        };
        wire.attention.store(self.attention);
        self.follower.configure([&up, &down]);
        let (first, mut further) = (up.probed(), down.probed());
        further.retain(|it| !first.contains(it));
        self.prober.ask_only([first, further].concat());
        for (side, lane) in self.sides.iter_mut().zip(lanes) {
            side.lane = lane;
        }
        self.next_round = match self.attention {
            Some(Attention::Close) => Nanos::ZERO,
            _ => Nanos::MAX,
        };
        if self.attention != Some(Attention::Close) {
            self.icmp = Icmp::default();
        }
        self.decide();
    }

    /// Behind a fixed rate, a round is a heartbeat long.
    pub fn is_due(&self, now: Nanos, is_heartbeat: bool) -> bool {
        now >= self.next_round || is_heartbeat && self.attention == Some(Attention::Glance)
    }

    /// Takes a round, by a report that has just been made.
    pub fn step(&mut self, (report, wire): (&Report, &Wire), interface: u32, clock: Clock) {
        let now = clock.now();
        let mut trips = Vec::new();
        for heard in wire.drain() {
            match heard {
                Heard::RoundTrip(trip) => trips.push(trip),
                Heard::Peer(peer) => self.prober.note_peer(peer),
                Heard::ProbeWaited(token, wait) => self.prober.note_wait(token, wait),
            }
        }
        let answers = self.icmp.answers(now);
        trips.extend(answers.filter_map(|answer| self.prober.hear(answer)));
        let samples = (self.sides.each_ref()).map(|side| Some(&report.ports[side.lane?].sample));
        self.follower.step(now, samples, &trips);
        if self.attention != Some(Attention::Close) {
            return;
        }
        self.decide();
        let round = if self.follower.is_busy() {
            ROUND
        } else {
            IDLE_ROUND
        };
        // On the clock's beat, which the adapters share.
        self.next_round = Nanos((now.0 / round.0 + 1) * round.0);
        if self.follower.is_loaded()
            && let Some(probe) = self.prober.next(clock.now(), self.follower.is_in_doubt())
        {
            self.failure = self.icmp.send(probe, interface).err();
        }
    }

    fn decide(&mut self) {
        for (side, steering) in self.sides.iter_mut().zip(self.follower.steering()) {
            let before = std::mem::replace(&mut side.steering, steering);
            if let Some((before, new)) = before
                .zip(steering)
                .filter(|(old, new)| old.rate != new.rate)
            {
                let reason = new.reason.into();
                *side.changes.entry(reason).or_default() += 1;
                let lane = side.lane.unwrap_or_default();
                log::debug!(
                    "lane {lane} goes from {} to {}: {reason}",
                    before.rate,
                    new.rate
                );
            }
        }
    }

    /// Each lane that has an automatic rate, with that.
    pub fn steering(&self) -> impl Iterator<Item = (usize, Steering)> {
        (self.sides.iter()).filter_map(|side| side.lane.zip(side.steering))
    }

    /// The causes for warnings that stand now, each with its lane and a remedy.
    pub fn warnings(&self) -> Vec<(usize, Warning, String)> {
        let mut warnings = Vec::new();
        if let Some((way, rate)) = self.attention.and(self.follower.queue_elsewhere())
            && let Side {
                lane: Some(lane),
                steering,
                ..
            } = self.sides[way]
        {
            let delay = self.follower.delay().unwrap_or_default().as_millis_f64();
            let remedy = match steering {
                Some(_) => "lower rate_min, or shape the other direction too",
                None => "set a rate below that, or auto",
            };
            let detail = format!(
                "packets wait {delay:.0} ms beyond weir, and the line seems to carry {rate}; {remedy}"
            );
            warnings.push((lane, Warning::QueueElsewhere, detail));
        }
        if self.follower.has_no_signal() {
            let cause = (self.failure.as_ref()).map_or("nobody answers".into(), |error| {
                format!("a probe cannot be sent: {error}")
            });
            let detail = format!(
                "{cause}, so the rate stays as it is; name a host that answers pings in probe"
            );
            let of_lane = |(lane, _)| (lane, Warning::NoSignal, detail.clone());
            warnings.extend(self.steering().map(of_lane));
        }
        warnings
    }

    pub fn stats(&self, lane: usize) -> Option<AutoStats> {
        let side = (self.sides.iter()).find(|side| side.lane == Some(lane))?;
        let steering = side.steering?;
        let count = |reason: &str| {
            (
                reason.into(),
                side.changes.get(reason).copied().unwrap_or(0),
            )
        };
        Some(AutoStats {
            reason: <&str>::from(steering.reason).into(),
            changes: Reason::iter().map(<&str>::from).map(count).collect(),
            line_rate_bps: steering.capacity.map(|rate| rate.0),
            line_delay_ms: self.follower.delay().map(Nanos::as_millis_f64),
            probed: self
                .prober
                .asked()
                .iter()
                .map(ToString::to_string)
                .collect(),
            probes: self.prober.sent(),
        })
    }
}
