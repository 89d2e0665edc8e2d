//! Each long flow's history.

use std::collections::HashMap;

use anyhow::Result;
use weir_core::units::Nanos;

use crate::meter::{FlowId, Meter, Ways, Windows};
use crate::results::FlowRow;
use crate::scenario::Direction;
use crate::testbed::Network;

/// With more flows, their rows are further apart.
const MOST_ROWS: usize = 200_000;

pub struct History<'a> {
    ways: Ways<'a>,
    /// Of the hosts that send data.
    hosts: Vec<Windows>,
    /// Each flow's number in its group, and its retransmissions at the last row.
    flows: HashMap<FlowId, (u32, u32)>,
    /// By group.
    counts: Vec<u32>,
    last: Nanos,
    pub rows: Vec<FlowRow>,
}

impl<'a> History<'a> {
    pub fn open(ways: Ways<'a>, network: &Network) -> Result<Self> {
        let sends = |host: &&crate::topology::Host| {
            let mut groups = ways.setup.groups.iter().zip(&ways.ends);
            groups.any(|(group, ends)| {
                ends[usize::from(group.direction == Direction::Reverse)] == host.ipv4
            })
        };
        Ok(Self {
            hosts: network
                .hosts()
                .filter(sends)
                .map(Windows::open)
                .collect::<Result<_>>()?,
            counts: vec![0; ways.ends.len()],
            ways,
            flows: HashMap::new(),
            last: Nanos::ZERO,
            rows: Vec::new(),
        })
    }

    /// Adds a row for each flow, unless that would be too many for the time that is left.
    pub fn extend(&mut self, meter: &mut Meter, now: Nanos) -> Result<()> {
        let setup = self.ways.setup;
        let planned: u32 = setup.groups.iter().map(|it| it.long_lived_flows()).sum();
        let flows = self.flows.len().max(planned as usize) as u64;
        let since = now - self.last;
        if since.0 < setup.duration.0 / MOST_ROWS as u64 * flows {
            return Ok(());
        }
        let mut windows = HashMap::new();
        for host in &mut self.hosts {
            host.read(|ends, window| windows.extend(self.ways.flow(ends).map(|it| (it, window))))?;
        }
        let mut arrived = meter.take_flows();
        arrived.sort_unstable_by_key(|(id, _)| (id.group, id.port));
        for (id, bytes) in arrived {
            let (group, window) = (&setup.groups[id.group], windows.get(&id));
            let is_on = group.start < now && self.last < group.stop && group.long_lived_flows() > 0;
            // A program's flow that is silent, and is no open connection, may be over.
            let is_over =
                bytes == 0 && window.is_none() && setup.routes[id.group].programs.is_some();
            if !is_on || is_over || self.rows.len() >= MOST_ROWS {
                continue;
            }
            let count = &mut self.counts[id.group];
            let (flow, before) = self.flows.entry(id).or_insert_with(|| {
                *count += 1;
                (*count, 0)
            });
            self.rows.push(FlowRow {
                time_s: (now.as_secs_f64() * 1e3).round() / 1e3,
                group: group.name.clone(),
                flow: *flow,
                throughput_mbit: (bytes as f64 * 8.0 / since.as_secs_f64()).round() / 1e6,
                cwnd_packets: window.map(|it| it.cwnd_packets),
                rtt_ms: window.map(|it| it.rtt_ms),
                retransmissions: window.map(|it| {
                    it.retransmissions
                        .saturating_sub(std::mem::replace(before, it.retransmissions))
                }),
            });
        }
        self.last = now;
        Ok(())
    }
}
