//! The control thread's half of a port: it checks settings, runs the adapter and builds tables.

use std::fmt;
use std::sync::{Arc, OnceLock};

pub use crate::aqm::DropCurve;
use crate::aqm::RedParameters;
use crate::autorate::Steering;
use crate::blueprint::Blueprint;
pub use crate::egress::Update;
use crate::egress::l4s::Threshold;
use crate::egress::shaper::{self, Pace};
use crate::egress::turns::Turns;
use crate::egress::{DropReason, Sample, classify, discipline, line, queue};
pub use crate::kinds::AqmState;
use crate::kinds::{DEFAULT_INTERVAL, Design, Interval, Rule};
use crate::settings::{
    Fairness, Kind, Limit, PortSettings, Resolved, Scheduler, SettingsError, Unit,
};
use crate::units::{Nanos, QueueSize, Rate};

/// Makes the [`Update`]s for one [`Egress`](crate::egress::Egress).
pub struct Controller {
    blueprint: Blueprint,
    rule: Rule,
    /// Drawn when it is first asked for.
    curve: OnceLock<DropCurve>,
    entropy: u64,
    previous: Option<Sample>,
    holding: bool,
    is_paused: bool,
    /// How often a trace has been started again.
    replays: u64,
    /// For an automatic rate: the settings as they were given, and the rate in force.
    following: Option<Box<(PortSettings, Option<Rate>)>>,
}

impl Controller {
    /// Has the port keep its queue and send nothing from it, or go on.
    #[doc(hidden)]
    pub fn pause(&mut self, is_paused: bool) -> Box<Update> {
        self.is_paused = is_paused;
        self.update()
    }

    /// Checks the settings and makes the first update.
    ///
    /// `entropy` keys the flow hash, and seeds the drops if the settings have no `seed`. It should
    /// be secret on a real network.
    pub fn new(
        settings: &PortSettings,
        entropy: u64,
    ) -> Result<(Self, Box<Update>), SettingsError> {
        let mut controller = Self {
            blueprint: settings.blueprint()?,
            rule: Rule::DROP_TAIL,
            curve: OnceLock::new(),
            entropy,
            previous: None,
            holding: false,
            is_paused: false,
            replays: 0,
            following: following(settings, None),
        };
        let update = controller.rebuild();
        Ok((controller, update))
    }

    /// Moves to new settings, or refuses them and changes nothing.
    ///
    /// While the kind stays the same, its adapter carries on, except from a key that was changed.
    /// A rate trace plays on unless it differs from the one before, or `trace_starts` has risen.
    pub fn reconfigure(&mut self, settings: &PortSettings) -> Result<Box<Update>, SettingsError> {
        let mut next = settings.blueprint()?;
        let (old, new) = (&self.resolved().settings, &mut next.resolved.settings);
        if new.rate_trace == old.rate_trace {
            new.rate_trace.clone_from(&old.rate_trace);
        }
        let replays = self.replays + u64::from(new.trace_starts > old.trace_starts);
        if let Design::Red(design) = &mut next.design
            && new.aqm.kind == old.aqm.kind
        {
            let mut earlier = self.state();
            earlier.p_max = earlier.p_max.filter(|_| new.aqm.p_max == old.aqm.p_max);
            earlier.weight = earlier.weight.filter(|_| new.aqm.weight == old.aqm.weight);
            design.variant.resume(&earlier);
        }
        (self.blueprint, self.replays) = (next, replays);
        self.holding = false;
        self.following = following(settings, self.followed());
        Ok(self.rebuild())
    }

    /// Takes up an automatic rate. The AQM is designed anew once the usual rate has moved by a
    /// tenth, unless its keys do not suit that rate.
    #[doc(hidden)]
    pub fn steer(&mut self, steering: Steering) -> Option<Box<Update>> {
        let designed = self.resolved().peak_rate?;
        let (given, rate) = self.following.as_deref_mut()?;
        let has_moved = rate.replace(steering.rate) != Some(steering.rate);
        let is_far = |usual: &Rate| usual.0.abs_diff(designed.0) > designed.0 / 10;
        let redesigned = steering.usual.filter(is_far).map(|usual| {
            let mut settings = given.clone();
            settings.rate = Some(usual);
            settings
        });
        let update = redesigned.and_then(|settings| self.reconfigure(&settings).ok());
        update.or_else(|| has_moved.then(|| self.update()))
    }

    fn followed(&self) -> Option<Rate> {
        self.following.as_ref()?.1
    }

    /// The settings in force.
    pub fn resolved(&self) -> &Resolved {
        &self.blueprint.resolved
    }

    /// How often to call [`Controller::step`].
    pub fn interval(&self) -> Nanos {
        match (
            &self.blueprint.design,
            self.resolved().settings.aqm.interval,
        ) {
            (Design::Red(_), Some(interval)) => interval,
            _ => DEFAULT_INTERVAL,
        }
    }

    /// Runs the adapter on what has happened since the last sample. Gives an update if it moved.
    pub fn step(&mut self, sample: &Sample) -> Option<Box<Update>> {
        let seen = self.interval_until(sample)?;
        self.previous = Some(*sample);
        let rests = match &self.blueprint.design {
            Design::Red(design) => design.variant.rests(&seen),
            _ => false,
        };
        self.holding = rests && self.resolved().settings.aqm.idle_hold == Some(true);
        let before = self.state();
        match &mut self.blueprint.design {
            Design::Red(design) if !self.holding => design.variant.adapt(&seen),
            _ => return None,
        }
        (self.state() != before).then(|| self.rebuild())
    }

    /// Where the AQM stands.
    pub fn state(&self) -> AqmState {
        let aqm = &self.resolved().settings.aqm;
        let mut state = AqmState {
            kind: aqm.kind.unwrap_or(Kind::DropTail),
            target: None,
            target_delay: None,
            p_max: aqm.p_max,
            virtual_target: None,
            weight: aqm.weight,
            flows: None,
            rtt: None,
            holding: self.holding,
        };
        let Some(link) = &self.blueprint.link else {
            return state;
        };
        state.target = match &self.blueprint.design {
            Design::Fixed(rule) => (rule.target()).map(|time| link.packets(QueueSize::Time(time))),
            Design::Red(design) => {
                if let Some(sample) = self.previous.filter(|_| design.variant.needs_estimates()) {
                    (state.flows, state.rtt) = (sample.traffic.flows(), sample.traffic.rtt);
                }
                design.variant.report(&mut state);
                design.target
            }
        };
        state.target_delay = state.target.map(|packets| link.time(packets));
        state
    }

    /// The table that the worker reads, for the kinds that have one.
    pub fn curve(&self) -> Option<&DropCurve> {
        match &self.blueprint.design {
            Design::Red(design) => Some(self.curve.get_or_init(|| design.variant.curve())),
            Design::Fixed(_) => None,
        }
    }

    /// Everything in force, such as for a new `Egress` that takes over from an old one.
    pub fn update(&self) -> Box<Update> {
        let Resolved {
            settings, limit, ..
        } = self.resolved();
        let (packets, bytes) = match *limit {
            Limit::Packets(packets) => (packets, u64::MAX),
            Limit::Bytes(bytes) => (u32::MAX, bytes.0),
        };
        let framing = self.blueprint.framing;
        let full_size = framing.charge(settings.mtu);
        let estimates = matches!(
            &self.blueprint.design,
            Design::Red(design) if design.variant.needs_estimates()
        );
        let diffserv = settings.diffserv == Some(true);
        Box::new(Update {
            is_paused: self.is_paused,
            classify: classify::Settings {
                estimates,
                diffserv,
                hash_key: self.entropy,
            },
            discipline: discipline::Settings {
                scheduler: settings.scheduler.unwrap_or(Scheduler::Fifo),
                sharing: discipline::Sharing {
                    by_hosts: settings.fairness == Some(Fairness::Hosts),
                    by_classes: diffserv,
                },
            },
            queue: queue::Settings {
                limit_packets: packets,
                limit_bytes: bytes,
                framing,
                full_size,
                evens_out: matches!(self.blueprint.design, Design::Red(_)),
                turns: Turns::plain(full_size),
                downstream: settings.downstream == Some(true),
                ack_filter: settings.ack_filter == Some(true),
                rule: self.rule.clone(),
                ecn: settings.aqm.ecn == Some(true),
                l4s: (self
                    .blueprint
                    .link
                    .filter(|_| settings.aqm.l4s == Some(true)))
                .map(|link| Threshold::new(link.rate, full_size)),
                // The drops can be watched from outside, so they must not give away the hash's key.
                seed: (settings.aqm.seed.or(settings.seed)).unwrap_or(self.entropy >> 32),
            },
            shaper: shaper::Settings {
                pace: match (&settings.rate_trace, self.followed().or(settings.rate)) {
                    (Some(trace), _) => Pace::Trace(Arc::clone(trace), self.replays),
                    (None, Some(rate)) => Pace::Constant(rate),
                    (None, None) => Pace::Unshaped,
                },
                full_size,
                burst: self.blueprint.burst,
                bunch: self.resolved().settings.bunch.unwrap_or_default(),
            },
            line: line::Settings {
                delay: self.resolved().delay,
                impairments: self.blueprint.impairments.clone().map(Box::new),
                seed: (settings.seed.or(settings.aqm.seed)).unwrap_or(self.entropy >> 32),
            },
        })
    }

    fn rebuild(&mut self) -> Box<Update> {
        self.rule = match (&self.blueprint.design, &self.blueprint.link) {
            (Design::Fixed(rule), _) => rule.clone(),
            (Design::Red(_), None) => unreachable!("a port with no rate has no AQM"),
            (Design::Red(design), Some(link)) => Rule::of(
                design,
                &RedParameters {
                    weight: self.state().weight.unwrap_or(design.weight),
                    lenient: design.variant.is_lenient(),
                    spacing: design.spacing,
                    unit: design.unit,
                    rate: link.rate,
                    packets_per_second: link.packets_per_second(),
                    packet_size: link.packet_size,
                    is_downstream: self.resolved().settings.downstream == Some(true),
                    follows_down_to: design.follows_down_to,
                },
            ),
        };
        self.curve.take();
        self.update()
    }

    /// `None` if no time has passed.
    fn interval_until(&self, sample: &Sample) -> Option<Interval> {
        let start = Sample::at_start(sample.started);
        let previous = (self.previous.as_ref())
            .filter(|previous| previous.started == sample.started)
            .unwrap_or(&start);
        let length = Some(sample.time - previous.time).filter(|&length| length > Nanos::ZERO)?;
        let signals =
            |sample: &Sample| sample.marks - sample.unsteered.marks + sample.drops(DropReason::Aqm);
        let signals = signals(sample).saturating_sub(signals(previous));
        let l4s = (sample.unsteered.packets).saturating_sub(previous.unsteered.packets);
        let arrivals = sample.arrivals.saturating_sub(previous.arrivals);

        let busy = (length - (sample.idle - previous.idle)).0 as f64 / length.0 as f64;

        let settings = &self.resolved().settings;
        let counts_packets =
            settings.aqm.unit == Some(Unit::Packets) && settings.scheduler == Some(Scheduler::Fifo);
        let mean = if counts_packets {
            let area = (sample.backlog_integral).saturating_sub(previous.backlog_integral);
            area as f64 / length.0 as f64
        } else {
            let wait = sample.bulk.mean_since(&previous.bulk);
            // Bursts on a link that is often idle wait long, yet leave no standing queue.
            busy * sample.aqm.scale.map_or(0.0, |scale| scale.packets_in(wait))
        };
        Some(Interval {
            length,
            average: sample.average().unwrap_or(0.0),
            mean,
            signals,
            is_l4s: l4s > arrivals / 2,
            busy,
            flows: sample.traffic.flows(),
            rtt: sample.traffic.rtt,
        })
    }
}

fn following(
    settings: &PortSettings,
    rate: Option<Rate>,
) -> Option<Box<(PortSettings, Option<Rate>)>> {
    (settings.follows_line).then(|| Box::new((settings.clone(), rate)))
}

impl fmt::Debug for Controller {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Controller").field(&self.state()).finish()
    }
}
