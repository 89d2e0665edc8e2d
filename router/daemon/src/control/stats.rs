//! Turns the workers' report into the answer to `stats`.

use anyhow::Result;
use strum::IntoEnumIterator;
use weir_core::controller::Controller;
use weir_core::egress::{DropReason, DualQueue, Sample};
use weir_core::units::{Bytes, Nanos};

use super::router::Router;
use crate::config::Direction;
use crate::dataplane::Stalls;
use crate::dataplane::order::{Loss, PortReport};
use crate::protocol::current::{AqmStats, PoolStats, PortStats, QueueStats, Stats, WorkerStats};
use crate::sys::abi::Exception;

impl Router {
    /// Without the classes, which their ledger adds.
    pub fn stats(&mut self) -> Result<Stats> {
        self.collect()?;
        self.count_missed();
        let buffers = self.report.buffers;
        let worker = |(&cpu, stalls): (_, &Stalls)| WorkerStats {
            cpu,
            stalls: stalls.count,
            longest_stall_ms: stalls.longest.as_millis_f64(),
        };
        let samples = self.report.ports.iter().map(|port| port.sample.time);
        Ok(Stats {
            version: env!("CARGO_PKG_VERSION").into(),
            mode: self.config.mode.to_string(),
            uptime_s: samples
                .max()
                .unwrap_or_else(|| self.clock.now())
                .as_secs_f64(),
            ports: (0..self.ports.len())
                .filter(|&lane| self.is_listed(lane))
                .map(|lane| self.port_stats(lane))
                .collect(),
            classes: Vec::new(),
            workers: self
                .cpus
                .iter()
                .zip(&self.report.stalls)
                .map(worker)
                .collect(),
            pool: PoolStats {
                total: self.pool.buffers() as u64,
                free: buffers.free as u64,
                in_rings: buffers.in_rings as u64,
                held: buffers.held as u64,
                spilled: buffers.spilled as u64,
                spill_bytes: buffers.spill_bytes as u64,
                memory_bytes: self.pool.memory().0,
                kernel_bytes: self.pool.kernel_memory(&self.shapes()).0,
            },
            rebuilds: self.rebuilds,
            trace_lost: self.tracer.lost,
        })
    }

    /// An arriving direction is left out until it has had something to do.
    fn is_listed(&self, index: usize) -> bool {
        let lane = self.config.lane(index);
        let has_carried = self.report.ports[index].tally.received > 0;
        lane.direction == Direction::Egress || !lane.config.is_idle() || has_carried
    }

    pub(super) fn port_stats(&self, port: usize) -> PortStats {
        let (link, control) = (&self.links.ports[port], &self.ports[port]);
        let PortReport { tally, sample, .. } = &self.report.ports[port];
        let mut tally = *tally;
        tally.lose(Loss::ReceiveOverrun, control.watch.missed);
        let if_attached = |mode: &str| if link.is_attached() { mode } else { "none" }.to_owned();
        let queue = DropReason::iter().map(|reason| (reason.into(), sample.drops(reason)));
        let losses = Loss::iter().map(|loss| (loss.into(), tally.losses[loss as usize]));
        let named = |(name, count): (&str, u64)| (name.to_owned(), count);
        let mut stats = PortStats {
            interface: self.config.lane(port).config.interface.clone(),
            direction: self.config.direction_name(port),
            up: control.outage.is_none() && link.is_up() && self.links.port(port).up,
            warnings: control.warnings.codes(),
            xdp_mode: link
                .xdp_mode()
                .map_or("none".into(), |mode| mode.to_string()),
            copy_mode: if_attached(if control.zero_copy {
                "zero-copy"
            } else {
                "copy"
            }),
            offload: if_attached(if self.links.whole { "whole" } else { "off" }),
            rate_bps: sample.rate.map(|rate| rate.0),
            auto: self.lines.iter().find_map(|line| line.stats(port)),
            received_packets: tally.received,
            fill_ring_empty: tally.fill_ring_empty,
            transmit_errors: tally.transmit_errors,
            passed: Default::default(),
            arrived_packets: sample.arrivals + tally.refused(),
            sent_packets: sample.sent_packets,
            sent_bytes: sample.sent_bytes,
            marks: sample.marks,
            drops: queue.chain(losses).map(named).collect(),
            impaired: sample.impaired.by_reason().map(named).into(),
            backlog_packets: sample.backlog_packets.into(),
            backlog_bytes: sample.backlog_bytes,
            delayed_packets: sample.in_delay_line.into(),
            backlog_integral: sample.backlog_integral as f64 / 1e9,
            backlog_squared_integral: sample.backlog_squared_integral as f64 / 1e9,
            queue_delay: control.delays.stats(),
            aqm: aqm_stats(&control.controller, sample),
            queues: (DualQueue::iter().zip(&control.dual_delays))
                .filter(|&(which, _)| sample.queue(which).is_some())
                .filter_map(|(which, delays)| QueueStats::new(which, sample, delays.stats()))
                .collect(),
        };
        for (exception, name, count) in self.links.exceptions(port) {
            let counts = match exception {
                Exception::Overrun | Exception::OverAllowance => &mut stats.drops,
                _ => &mut stats.passed,
            };
            *counts.entry(name.into()).or_default() += count;
        }
        stats
    }
}

fn aqm_stats(controller: &Controller, sample: &Sample) -> Option<AqmStats> {
    let (settings, state) = (&controller.resolved().settings, controller.state());
    let packet_size = Bytes(settings.aqm.packet_size.unwrap_or(settings.mtu).into());
    Some(AqmStats {
        kind: state.kind.to_string(),
        scheduler: settings.scheduler?.to_string(),
        limit_packets: settings.limit?.packets(sample.rate?, packet_size),
        target_packets: state.target,
        target_ms: state.target_delay.map(Nanos::as_millis_f64),
        average_packets: sample.average(),
        drop_probability: sample.drop_probability(),
        p_max: state.p_max,
        virtual_target_packets: state.virtual_target,
        weight: state.weight,
        estimated_flows: state.flows,
        estimated_rtt_ms: state.rtt.map(Nanos::as_millis_f64),
    })
}
