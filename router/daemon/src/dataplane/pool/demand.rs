//! How many buffers a port's queue and delay line can come to hold.

use weir_core::settings::Limit;
use weir_core::units::{Bytes, Nanos, QueueSize, Rate};

use crate::config::Config;
use crate::sys::umem::CopyMode;

/// Whatever is measured in bytes or time is sized for frames this small…
const SMALL_FRAME: u64 = 64;
/// …but only up to so many buffers. Past that it is sized for full frames.
const SMALL_FRAME_CAP: u64 = 32_768;
/// The frames that the pool has for subscribers' queues. More wait in the spill.
const FOR_A_CIRCUIT: u64 = 8;
const FOR_ALL_CIRCUITS: u64 = 32_768;
/// The rate at which an unshaped port's delay line fills, if no port is shaped.
const ASSUMED_RATE: Rate = Rate::from_mbit(1000);

/// What one port can hold at most.
#[derive(Clone, Copy, Debug)]
pub struct Demand {
    limit: Limit,
    circuits: u64,
    /// Whether the limit grows with the rate.
    limit_is_time: bool,
    /// Its own if it is shaped, and else a guess.
    rate: Rate,
    is_shaped: bool,
    delay: Nanos,
    mtu: u32,
    mode: CopyMode,
}

impl Demand {
    pub fn of(
        config: &Config,
        mtus: impl Iterator<Item = u32>,
        mode: CopyMode,
    ) -> anyhow::Result<Vec<Self>> {
        let ports = config.lanes().map(|lane| lane.config).zip(mtus);
        let resolved = ports.map(|(port, mtu)| port.resolve(mtu));
        let resolved = resolved.collect::<Result<Vec<_>, _>>()?;
        let fastest = resolved.iter().filter_map(|port| port.peak_rate).max();
        let demands = resolved
            .iter()
            .zip(config.lanes())
            .map(|(port, lane)| Self {
                circuits: config
                    .subscribers_on(lane)
                    .map_or(0, |it| it.circuits().len() as u64),
                limit: port.limit,
                limit_is_time: matches!(port.settings.limit, Some(QueueSize::Time(_))),
                rate: port.peak_rate.or(fastest).unwrap_or(ASSUMED_RATE),
                is_shaped: port.peak_rate.is_some(),
                delay: port.line_holds,
                mtu: port.settings.mtu,
                mode,
            });
        Ok(demands.collect())
    }

    /// The buffers needed once rate, limit and delay are each multiplied by `growth`.
    pub fn buffers(&self, growth: u64) -> u64 {
        let per_frame = self.mode.buffers_per_frame(self.mtu) as u64;
        let for_bytes = |bytes: Bytes, factor: u64| {
            let bytes = bytes.0.saturating_mul(factor);
            let full = bytes.div_ceil(self.mtu.into()).saturating_mul(per_frame);
            full.max(bytes.div_ceil(SMALL_FRAME).min(SMALL_FRAME_CAP))
        };
        let queue = match self.limit {
            Limit::Packets(packets) => u64::from(packets) * growth * per_frame,
            Limit::Bytes(bytes) if self.limit_is_time => for_bytes(bytes, growth * growth),
            Limit::Bytes(bytes) => for_bytes(bytes, growth),
        };
        let delay_line = for_bytes(self.rate.bytes_in(self.delay), growth * growth);
        // One more frame is being sent, and one has just arrived.
        queue
            .saturating_add((FOR_A_CIRCUIT * self.circuits).min(FOR_ALL_CIRCUITS) * per_frame)
            .saturating_add(delay_line)
            .saturating_add(2 * per_frame)
    }

    /// The most buffers as it is set now.
    pub fn worst(&self) -> u64 {
        self.buffers(1)
    }

    /// The buffers for a full queue, and for a delay line of full frames at a rate that is known.
    pub fn usual(&self) -> u64 {
        let without_line = Self {
            delay: Nanos::ZERO,
            ..*self
        };
        let bytes = if self.is_shaped {
            self.rate.bytes_in(self.delay).0
        } else {
            0
        };
        let per_frame = self.mode.buffers_per_frame(self.mtu) as u64;
        let line = bytes.div_ceil(self.mtu.into()).saturating_mul(per_frame);
        line.saturating_add(without_line.buffers(1))
    }

    pub fn total(demands: &[Self], need: impl Fn(&Self) -> u64) -> u64 {
        demands.iter().map(need).fold(0, u64::saturating_add)
    }
}
