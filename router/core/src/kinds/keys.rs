//! Reads a kind's keys: checks that they suit each other and the link, and writes back the kind's
//! default where one was left out. Each is already within its declared range.

use super::design::{RedDesign, Variant};
use crate::aqm::Thresholds;
use crate::settings::{AqmSettings, SettingsError, Spacing};
use crate::units::{Bytes, Nanos, QueueSize, Rate};

/// The keys that every member of the RED family takes.
pub(super) const RED_FAMILY: &[&str] = &[
    "target",
    "weight",
    "spacing",
    "unit",
    "packet_size",
    "ecn",
    "l4s",
    "seed",
];

/// The target of every kind whose source names none.
pub(super) const DEFAULT_TARGET: Nanos = Nanos::from_millis(20);
/// A delay target is never less than these packets take: a shorter queue cannot keep the link busy.
const FEWEST_PACKETS: f64 = 3.0;
/// The least `q_min` that Floyd, Gummadi and Shenker derive from a target.
const LEAST_Q_MIN: f64 = 5.0;

type Checked<T> = Result<T, SettingsError>;

/// What a kind needs to know of its port.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bottleneck {
    /// The rate, or a trace's mean.
    pub rate: Rate,
    pub packet_size: u32,
    /// What the shaper charges for a packet of `packet_size`.
    pub charged_size: u32,
    /// The limit, in packets.
    pub buffer: f64,
}

impl Bottleneck {
    /// The papers' C.
    pub fn packets_per_second(&self) -> f64 {
        self.rate
            .packets_per_second(Bytes(self.charged_size.into()))
    }

    pub fn ip_rate(&self) -> Rate {
        Rate((8.0 * f64::from(self.packet_size) * self.packets_per_second()).round() as u64)
    }

    pub fn packets(&self, size: QueueSize) -> f64 {
        match size {
            QueueSize::Time(time) => self.packets_per_second() * time.as_secs_f64(),
            size => size.packets(self.rate, Bytes(self.packet_size.into())),
        }
    }

    /// How long so many packets take.
    pub fn time(&self, packets: f64) -> Nanos {
        Nanos::from_secs_f64(packets / self.packets_per_second())
    }
}

pub(crate) struct Keys<'a> {
    pub aqm: &'a mut AqmSettings,
    pub link: Bottleneck,
    /// Whether each flow has a queue of its own.
    pub is_per_flow: bool,
    warnings: &'a mut Vec<String>,
    /// The queue that the kind aims for, in packets, once it is known.
    aim: Option<f64>,
    follows_down_to: Option<f64>,
}

/// The value of a key that declares its default.
fn declared<V>(value: Option<V>) -> V {
    value.expect("a kind lists each key that it reads, so that its default is filled in")
}

impl<'a> Keys<'a> {
    pub fn new(aqm: &'a mut AqmSettings, link: Bottleneck, warnings: &'a mut Vec<String>) -> Self {
        Self {
            aqm,
            link,
            is_per_flow: false,
            warnings,
            aim: None,
            follows_down_to: None,
        }
    }

    pub fn warn(&mut self, warning: String) {
        self.warnings.push(warning);
    }

    pub fn p_max(&mut self, default: f64) -> f64 {
        *self.aqm.p_max.get_or_insert(default)
    }

    pub fn weight(&mut self, default: f64) -> f64 {
        *self.aqm.weight.get_or_insert(default)
    }

    /// The weight that gives the average a time constant of `memory` on a busy link.
    pub fn weight_for(&self, memory: Nanos) -> f64 {
        -(-self.link.packets(QueueSize::Time(memory)).recip()).exp_m1()
    }

    pub fn theta(&mut self, default: f64) -> f64 {
        *self.aqm.theta.get_or_insert(default)
    }

    /// The step sizes below and above the target.
    pub fn gains(&self) -> (f64, f64) {
        (declared(self.aqm.gain_below), declared(self.aqm.gain_above))
    }

    pub fn max_rtt(&self) -> Nanos {
        declared(self.aqm.max_rtt)
    }

    pub fn interval(&mut self, default: Nanos, least: Nanos) -> Checked<Nanos> {
        let most = Nanos::from_secs(60);
        match *self.aqm.interval.get_or_insert(default) {
            interval if (least..=most).contains(&interval) => Ok(interval),
            interval => Err(SettingsError::new(
                "aqm.interval",
                interval,
                format!("{least} to {most}"),
            )),
        }
    }

    /// The keys of an adapter that the control thread runs.
    pub fn adapter(&mut self, interval: Nanos) -> Checked<()> {
        self.interval(interval, Nanos::from_millis(10)).map(drop)
    }

    /// The target in packets, raised where it is a delay that the link is too slow for.
    pub fn target(&mut self, default: Nanos) -> Checked<f64> {
        let link = self.link;
        let ceiling = self.aqm.q_max.map(|q_max| link.packets(q_max));
        let ceiling = ceiling.filter(|&q_max| q_max > 0.0);
        let ceiling = ceiling.map_or(link.buffer, |q_max| q_max.min(link.buffer));
        let floor = self.aqm.q_min.map_or(0.0, |q_min| link.packets(q_min));
        let default = QueueSize::Time(default);
        let fits = link.packets(default) > floor && link.packets(default) <= ceiling / 2.0;
        // The BetaRED paper's target is a quarter of its buffer.
        let fallback = QueueSize::Packets(floor + (ceiling - floor) / 4.0);
        let target = *(self.aqm.target).get_or_insert(if fits { default } else { fallback });

        let mut packets = link.packets(target);
        if !(packets > 0.0 && packets < link.buffer) {
            let accepted = format!("above 0 and below {}", self.describe_limit());
            return Err(SettingsError::new("aqm.target", target, accepted));
        }
        if matches!(target, QueueSize::Time(_)) {
            let least = FEWEST_PACKETS.min(ceiling / 2.0);
            if packets < least {
                packets = least;
                self.warn(format!(
                    "aqm.target = {target} is raised to {:.1} ms, which {least} packets take at {}",
                    link.time(least).as_millis_f64(),
                    link.rate,
                ));
            }
            self.follows_down_to = Some(least / packets);
        }
        self.aim = Some(packets);
        Ok(packets)
    }

    /// The beta family's target and thresholds: from 0 to ten times the target, or to the limit.
    pub fn beta_thresholds(&mut self) -> Checked<(f64, Thresholds)> {
        self.check_thresholds()?;
        let target = self.target(DEFAULT_TARGET)?;
        let q_max = crate::beta::default_q_max(target, self.link.buffer);
        let q_max = self.like(self.aqm.target, q_max);
        self.aqm.q_min.get_or_insert(QueueSize::Packets(0.0));
        self.aqm.q_max.get_or_insert(q_max);
        let thresholds = self.check_thresholds()?;
        match self.aqm.target {
            Some(given) if target <= thresholds.q_min || target >= thresholds.q_max => {
                let Thresholds { q_min, q_max } = thresholds;
                let accepted =
                    format!("between q_min and q_max, which are {q_min:.1} and {q_max:.1} packets");
                Err(SettingsError::new("aqm.target", given, accepted))
            }
            _ => Ok((target, thresholds)),
        }
    }

    /// RED's thresholds: half the target and three times that, as Adaptive RED sets them.
    pub fn red_thresholds(&mut self, default_target: Nanos) -> Checked<Thresholds> {
        self.check_thresholds()?;
        let link = self.link;
        let (model, q_min) = match (self.aqm.q_min, self.aqm.q_max) {
            (Some(q_min), _) => (Some(q_min), link.packets(q_min)),
            (None, Some(q_max)) => (Some(q_max), link.packets(q_max) / 3.0),
            (None, None) => {
                let q_min = (self.target(default_target)? / 2.0).max(LEAST_Q_MIN);
                // The thresholds now say it all, and shown settings should load without a warning.
                (self.aqm.target.take(), q_min.min(link.buffer / 3.0))
            }
        };
        if let Some(target) = self.aqm.target.take() {
            self.warn(format!(
                "aqm.target = {target} has no effect, since q_min or q_max is given"
            ));
        }
        let q_max = if q_min > 0.0 {
            3.0 * q_min
        } else {
            3.0 * LEAST_Q_MIN
        };
        let q_max = self.like(model, q_max.min(link.buffer));
        let q_min = self.like(model, q_min);
        self.aqm.q_min.get_or_insert(q_min);
        let q_max = *self.aqm.q_max.get_or_insert(q_max);
        let thresholds = self.check_thresholds()?;
        self.aim = None;
        self.follows_down_to = matches!(q_max, QueueSize::Time(_))
            .then(|| (3.0 * LEAST_Q_MIN / thresholds.q_max).min(1.0));
        Ok(thresholds)
    }

    /// For a kind that steers to a queue other than its `target` key.
    pub fn aim_at(&mut self, packets: f64) {
        self.aim = Some(packets);
    }

    /// Completes a member of the RED family.
    pub fn red(
        &mut self,
        variant: impl Variant + 'static,
        weight: f64,
        spacing: Spacing,
    ) -> Checked<RedDesign> {
        Ok(RedDesign {
            variant: Box::new(variant),
            target: self.aim,
            weight: self.weight(weight),
            spacing: *self.aqm.spacing.get_or_insert(spacing),
            unit: declared(self.aqm.unit),
            follows_down_to: self.follows_down_to,
        })
    }

    /// So many packets, as a delay if `model` is one.
    fn like(&self, model: Option<QueueSize>, packets: f64) -> QueueSize {
        match model {
            Some(QueueSize::Time(_)) => QueueSize::Time(self.link.time(packets)),
            _ => QueueSize::Packets(packets),
        }
    }

    /// Checks whichever thresholds are set. One that is not lies at its end of the buffer.
    fn check_thresholds(&self) -> Checked<Thresholds> {
        let link = self.link;
        let mut thresholds = Thresholds {
            q_min: 0.0,
            q_max: link.buffer,
        };
        if let Some(given) = self.aqm.q_max {
            thresholds.q_max = link.packets(given);
            // A delay derived from the limit was rounded to a nanosecond.
            let rounding = link.packets(QueueSize::Time(Nanos(1)));
            if !(thresholds.q_max > 0.0 && thresholds.q_max <= link.buffer + rounding) {
                let accepted = format!("above 0 and at most {}", self.describe_limit());
                return Err(SettingsError::new("aqm.q_max", given, accepted));
            }
        }
        if let Some(given) = self.aqm.q_min {
            thresholds.q_min = link.packets(given);
            if !(0.0..thresholds.q_max).contains(&thresholds.q_min) {
                let ceiling = match self.aqm.q_max {
                    Some(q_max) => format!("q_max, which is {q_max}"),
                    None => self.describe_limit(),
                };
                let accepted = format!("at least 0 and below {ceiling}");
                return Err(SettingsError::new("aqm.q_min", given, accepted));
            }
        }
        Ok(thresholds)
    }

    fn describe_limit(&self) -> String {
        let packets = self.link.buffer;
        let millis = self.link.time(packets).as_millis_f64();
        format!("the limit, which is {packets:.0} packets or {millis:.1} ms")
    }
}
