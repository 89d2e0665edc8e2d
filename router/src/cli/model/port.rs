//! Reads the model's setting from a port of a config file.

use anyhow::{Context, Result, bail, ensure};
use weir_core::settings::{Limit, Resolved, Scheduler};
use weir_core::units::{Bytes, QueueSize};

use super::setting::{Setting, covered};
use crate::config::{ASSUMED_MTU, Config};

pub fn buffer(resolved: &Resolved) -> QueueSize {
    match resolved.limit {
        Limit::Packets(packets) => QueueSize::Packets(packets.into()),
        Limit::Bytes(bytes) => QueueSize::Bytes(bytes),
    }
}

/// The port of this name, or else the only shaped one.
fn choose(config: &Config, name: Option<&str>) -> Result<Resolved> {
    if let Some(name) = name {
        return Ok(config.ports[config.port_index(name)?].resolve(ASSUMED_MTU)?);
    }
    let mut shaped = Vec::new();
    for port in &config.ports {
        shaped.extend(Some(port.resolve(ASSUMED_MTU)?).filter(|port| port.ip_rate.is_some()));
    }
    match <[Resolved; 1]>::try_from(shaped) {
        Ok([only]) => Ok(only),
        Err(shaped) if shaped.is_empty() => {
            bail!("no port has a rate, so there is no queue to model")
        }
        Err(_) => bail!("several ports have a rate; choose one with --port"),
    }
}

impl Setting {
    /// Fills in all but the flows and their round trip from `--config`, if that is given.
    pub fn load(self) -> Result<Self> {
        let Some(path) = &self.config else {
            return Ok(self);
        };
        let resolved = choose(&Config::load(path)?, self.port.as_deref())?;
        let rate = resolved
            .ip_rate
            .context("the port has no rate, so there is no queue to model")?;
        let (port, aqm) = (&resolved.settings, &resolved.settings.aqm);
        aqm.kind.map(covered).transpose()?;
        ensure!(
            port.scheduler != Some(Scheduler::Fq),
            "the model is of one shared queue, and the port has scheduler = \"fq\""
        );
        if port.rate_trace.is_some() {
            log::warn!("the port follows a rate trace; the model takes its mean");
        }
        let mut setting = Self {
            rate: Some(rate),
            packet_size: aqm.packet_size.map(|size| Bytes(size.into())),
            buffer: Some(buffer(&resolved)),
            aqm: aqm.kind,
            q_min: aqm.q_min,
            q_max: aqm.q_max,
            p_max: aqm.p_max,
            alpha: aqm.alpha,
            beta: aqm.beta,
            target: aqm.target.filter(|_| aqm.theta.is_some()),
            theta: aqm.theta,
            weight_per_packet: aqm.weight,
            spacing: aqm.spacing,
            ..self
        };
        // A q_max that was derived from the limit has been rounded to a nanosecond.
        if setting
            .q_max
            .is_some_and(|q_max| setting.packets(q_max) > setting.packets(buffer(&resolved)))
        {
            setting.q_max = setting.buffer;
        }
        Ok(setting)
    }
}
