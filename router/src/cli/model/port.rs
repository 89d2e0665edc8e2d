//! Reads the model's setting from a port of a config file.

use std::path::Path;

use anyhow::{Context, Result, bail};
use weir_core::controller::Controller;
use weir_core::settings::{Limit, Resolved, Scheduler};
use weir_core::units::{Bytes, QueueSize};

use super::setting::{Setting, covered};
use crate::config::{ASSUMED_MTU, Config, PortConfig, Refusal};

pub fn buffer(resolved: &Resolved) -> QueueSize {
    match resolved.limit {
        Limit::Packets(packets) => QueueSize::Packets(packets.into()),
        Limit::Bytes(bytes) => QueueSize::Bytes(bytes),
    }
}

/// The port of this name, or else the only shaped one.
fn choose<'a>(config: &'a Config, name: Option<&str>) -> Result<&'a PortConfig> {
    if let Some(name) = name {
        return Ok(&config.ports[config.port_index(name)?]);
    }
    let mut shaped = config.ports.iter().filter(|port| port.is_shaped());
    match (shaped.next(), shaped.next()) {
        (Some(only), None) => Ok(only),
        (None, _) => bail!("no port has a rate, so there is no queue to model"),
        _ => bail!("several ports have a rate; choose one with --port"),
    }
}

impl Setting {
    /// Takes all but the flows and their round trip from a port of the config at `path`.
    pub fn with_port(self, path: &Path) -> Result<Self> {
        let given = choose(&Config::load(path)?, self.port.as_deref())?.with_changes(&self.set)?;
        let (controller, _) =
            Controller::new(&given.settings(ASSUMED_MTU), 0).map_err(Refusal::from)?;
        let (name, resolved, state) = (&given.interface, controller.resolved(), controller.state());
        let rate = resolved
            .ip_rate
            .with_context(|| format!("{name} has no rate, so there is no queue to model"))?;
        let (port, aqm) = (&resolved.settings, &resolved.settings.aqm);
        covered(state.kind)?;
        for warning in given.warnings(ASSUMED_MTU) {
            log::warn!("{warning}");
        }
        if port.rate_trace.is_some() {
            log::warn!("{name} follows a rate trace; the model takes its mean");
        }
        let target = match aqm.target {
            // The router raises a delay that is too short for the link.
            Some(QueueSize::Time(_)) => state.target_delay.map(QueueSize::Time),
            target => target,
        };
        let mut setting = Self {
            rate: Some(rate),
            packet_size: aqm.packet_size.map(|size| Bytes(size.into())),
            buffer: Some(buffer(resolved)),
            aqm: aqm.kind,
            q_min: aqm.q_min,
            q_max: aqm.q_max,
            p_max: aqm.p_max,
            alpha: aqm.alpha,
            beta: aqm.beta,
            target: target.filter(|_| aqm.theta.is_some()),
            theta: aqm.theta,
            weight_per_packet: aqm.weight,
            spacing: aqm.spacing,
            flow_queueing: port.scheduler == Some(Scheduler::Fq),
            ..self
        };
        // A q_max that was derived from the limit has been rounded to a nanosecond.
        if setting
            .q_max
            .is_some_and(|q_max| setting.packets(q_max) > setting.packets(buffer(resolved)))
        {
            setting.q_max = setting.buffer;
        }
        Ok(setting)
    }
}
