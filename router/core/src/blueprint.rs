//! Checks a port's settings and fills in their defaults.

mod impairments;

mod scheduler;

use crate::egress::Framing;
use crate::egress::line::Impairments;
use crate::kinds::{Bottleneck, Design, Rule};
use crate::settings::{
    AUTOMATIC, AqmSettings, Fairness, Kind, Limit, PortSettings, Resolved, Scheduler, SettingsError,
};
use crate::units::{Bytes, Nanos, QueueSize, Rate};

const MAX_LIMIT: f64 = 10_000_000.0;

/// The default limit holds this much traffic, within these bounds, and four times the target.
const LIMIT_TIME: Nanos = Nanos::from_millis(100);
const LIMIT_BOUNDS: (f64, f64) = (1000.0, 32_768.0);

/// Resolved settings, and the parts that were made from them.
pub(crate) struct Blueprint {
    pub resolved: Resolved,
    pub framing: Framing,
    /// `None` on an unshaped port.
    pub link: Option<Bottleneck>,
    pub design: Design,
    pub burst: Bytes,
    pub impairments: Option<Impairments>,
}

impl PortSettings {
    /// Checks the settings as a whole and fills in every default.
    pub fn resolve(&self) -> Result<Resolved, SettingsError> {
        Ok(self.blueprint()?.resolved)
    }

    pub(crate) fn blueprint(&self) -> Result<Blueprint, SettingsError> {
        self.check_ranges()?;
        self.check_automatic()?;
        let mut settings = self.clone();
        let mut warnings = Vec::new();
        let framing = Framing::new(self.link, self.overhead);

        let peak_rate = self.rate_trace.as_ref().map(|trace| trace.peak());
        let peak_rate = peak_rate.or(self.rate);
        for key in Self::keys() {
            let is_used = key.acts_unshaped || peak_rate.is_some();
            if is_used && AqmSettings::keys().all(|(_, of_kind)| of_kind.name != key.name) {
                key.fill(&mut settings);
            }
        }
        let delay = settings.delay.unwrap_or_default();
        let (limit, link, design) = match peak_rate {
            None => (
                settings.resolve_unshaped()?,
                None,
                Design::Fixed(Rule::DROP_TAIL),
            ),
            Some(peak) => {
                let (limit, link) = settings.resolve_link(peak, framing)?;
                settings.overhead = Some(framing.overhead());
                scheduler::resolve(&mut settings, self.aqm.kind, &mut warnings)?;
                settings.resolve_sharing(self.aqm.kind, &mut warnings);
                let kind = settings.aqm.kind.unwrap_or(Kind::DropTail);
                let design = kind.design(&mut settings, link, &mut warnings)?;
                (limit, Some(link), design)
            }
        };
        if let (Some(rate), Some(_)) = (self.rate, &self.rate_trace) {
            warnings.push(format!("rate = {rate} has no effect beside rate_trace"));
        }
        if self.rate_trace.is_none() && (self.trace_header.is_some() || self.trace_repeat.is_some())
        {
            warnings.push("trace_header and trace_repeat have no effect without rate_trace".into());
        }
        let burst = match (self.burst, link) {
            (Some(QueueSize::Bytes(bytes)), _) => bytes,
            (Some(QueueSize::Time(time)), Some(link)) => link.rate.bytes_in(time),
            _ => Bytes(0),
        };
        let impairments = settings.impairments(&mut warnings)?;
        let jitter = impairments.as_ref().and_then(|line| line.jitter.as_ref());
        let longest = self.longest_mean_delay() + jitter.map_or(Nanos::ZERO, |by| by.above());
        let copies = self.duplicate.unwrap_or_default().as_fraction();
        Ok(Blueprint {
            resolved: Resolved {
                settings,
                warnings,
                limit,
                peak_rate,
                ip_rate: link.map(|link| link.ip_rate()),
                delay,
                line_holds: longest + Nanos::from_secs_f64(longest.as_secs_f64() * copies),
            },
            framing,
            link,
            design,
            burst,
            impairments,
        })
    }

    /// Checks what the link is worked out from. The kind checks its own keys.
    fn check_ranges(&self) -> Result<(), SettingsError> {
        if !(68..=65_536).contains(&self.mtu) {
            return Err(SettingsError::new("mtu", self.mtu, "68 to 65536"));
        }
        (Self::keys().iter())
            .filter(|key| !key.name.starts_with("aqm.") || key.name == "aqm.packet_size")
            .try_for_each(|key| key.check(self))
    }

    fn check_automatic(&self) -> Result<(), SettingsError> {
        let own = Self::keys()
            .iter()
            .filter(|key| AUTOMATIC.contains(&&*key.name));
        let mut given = own.filter_map(|key| Some((&key.name, key.text(self)?)));
        if let Some((key, value)) = given.next().filter(|_| !self.follows_line) {
            return Err(SettingsError::new(key, value, "rate = \"auto\" beside it"));
        }
        if self.follows_line && self.rate_trace.is_some() {
            let accepted = "either this or rate_trace, since each says how the rate moves";
            return Err(SettingsError::new("rate", "auto", accepted));
        }
        match (self.rate_min, self.rate_max) {
            (Some(least), Some(most)) if least > most => {
                let accepted = format!("at most rate_max, which is {most}");
                Err(SettingsError::new("rate_min", least, accepted))
            }
            _ => Ok(()),
        }
    }

    /// The keys that only flow queueing uses. `named` is the kind that the user gave.
    fn resolve_sharing(&mut self, named: Option<Kind>, warnings: &mut Vec<String>) {
        if self.scheduler == Some(Scheduler::Fq) {
            self.fairness.get_or_insert(match named {
                None => Fairness::Hosts,
                Some(_) => Fairness::Flows,
            });
            self.diffserv.get_or_insert(false);
            return;
        }
        let fairness = self.fairness.take().map(|who| format!("fairness = {who}"));
        let switches = [
            ("diffserv", self.diffserv.take()),
            ("ack_filter", self.ack_filter.take()),
        ];
        let on = switches.into_iter().filter(|&(_, it)| it == Some(true));
        let on = on.map(|(key, _)| format!("{key} = true"));
        for given in fairness.into_iter().chain(on) {
            warnings.push(format!("{given} has no effect without scheduler = fq"));
        }
    }

    fn resolve_unshaped(&mut self) -> Result<Limit, SettingsError> {
        let needs_rate = |key, value: &dyn std::fmt::Display| {
            let accepted = "a rate on this port too, since without one it has no queue to manage";
            Err(SettingsError::new(key, value, accepted))
        };
        if let Some(kind) = self.aqm.kind.filter(|&kind| kind != Kind::DropTail) {
            return needs_rate("aqm.kind", &kind);
        }
        for (_, key) in AqmSettings::keys() {
            if let Some(value) = key.text(self) {
                return needs_rate(&key.name, &value);
            }
        }
        let is_some = |burst: &QueueSize| burst.packets(Rate(1), Bytes(1)) > 0.0;
        if let Some(burst) = self.burst.filter(is_some) {
            return needs_rate("burst", &burst);
        }
        if let Some(scheduler @ (Scheduler::Fq | Scheduler::Dual)) = self.scheduler {
            return needs_rate("scheduler", &scheduler);
        }
        if let Some(fairness) = self.fairness {
            return needs_rate("fairness", &fairness);
        }
        for (key, switch) in [("diffserv", self.diffserv), ("ack_filter", self.ack_filter)] {
            if switch == Some(true) {
                return needs_rate(key, &true);
            }
        }
        match *self.limit.get_or_insert(QueueSize::Packets(LIMIT_BOUNDS.0)) {
            QueueSize::Time(time) => needs_rate("limit", &time),
            limit => self.checked_limit(limit, Rate(0)),
        }
    }

    fn resolve_link(
        &mut self,
        peak: Rate,
        framing: Framing,
    ) -> Result<(Limit, Bottleneck), SettingsError> {
        let packet_size = self.aqm.packet_size.unwrap_or(self.mtu);
        let mut link = Bottleneck {
            rate: self.rate_trace.as_ref().map_or(peak, |trace| trace.mean()),
            packet_size,
            charged_size: framing.charge(packet_size),
            buffer: f64::INFINITY,
        };
        let full_size = Bytes(framing.charge(self.mtu).into());
        let for_rate = QueueSize::Time(LIMIT_TIME).packets(peak, full_size);
        let room = |size: Option<QueueSize>| size.map_or(0.0, |size| link.packets(size));
        let default = for_rate
            .clamp(LIMIT_BOUNDS.0, LIMIT_BOUNDS.1)
            .max(4.0 * room(self.aqm.target))
            .max(4.0 * room(self.aqm.q_min))
            .max(room(self.aqm.q_max))
            .min(MAX_LIMIT);
        let given = *self.limit.get_or_insert(QueueSize::Packets(default.ceil()));
        let ip_share = f64::from(packet_size) / f64::from(link.charged_size);
        let limit = self.checked_limit(given, Rate((peak.0 as f64 * ip_share).round() as u64))?;
        link.buffer = match limit {
            Limit::Packets(packets) => packets.into(),
            Limit::Bytes(bytes) => link.packets(QueueSize::Bytes(bytes)),
        };
        Ok((limit, link))
    }

    /// `ip_rate` is what the link carries once the framing is taken off.
    fn checked_limit(&self, given: QueueSize, ip_rate: Rate) -> Result<Limit, SettingsError> {
        let mtu = Bytes(self.mtu.into());
        let packets = given.packets(ip_rate, mtu);
        if !(1.0..=MAX_LIMIT).contains(&packets) {
            let accepted = format!("room for 1 to {MAX_LIMIT} packets of {mtu}");
            return Err(SettingsError::new("limit", given, accepted));
        }
        match given {
            QueueSize::Packets(packets) if packets.fract() != 0.0 => Err(SettingsError::new(
                "limit",
                given,
                "a whole number of packets",
            )),
            QueueSize::Packets(packets) => Ok(Limit::Packets(packets as u32)),
            QueueSize::Bytes(bytes) => Ok(Limit::Bytes(bytes)),
            QueueSize::Time(time) => Ok(Limit::Bytes(ip_rate.bytes_in(time))),
        }
    }
}
