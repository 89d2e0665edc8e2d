//! The unit in which a curve is read: packets, in fixed point.

use super::curve::ONE_PACKET;
use crate::settings::{Spacing, Unit};
use crate::units::{Nanos, Rate};

/// The fraction bits of the factors that multiply a time.
const TIME_BITS: u32 = 20;

/// What a member of the RED family is made from, beside its curve.
pub(crate) struct RedParameters {
    pub weight: f64,
    /// Whether the curve is read at the queue itself whenever that is below the average.
    pub lenient: bool,
    pub spacing: Spacing,
    pub unit: Unit,
    /// The rate that the curve was drawn for.
    pub rate: Rate,
    pub packets_per_second: f64,
    pub packet_size: u32,
    /// Whether a dropped packet has used the link already.
    pub is_downstream: bool,
    /// For thresholds given as delays: the share of the rate down to which they follow a trace.
    pub follows_down_to: Option<f64>,
}

/// A [`Scale`] that follows the rate.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Gauge {
    pub scale: Scale,
    /// The rate that the curve was drawn for, and the scale at that rate.
    reference: (Rate, Scale),
    /// For thresholds given as delays: the rate below which they stop following a trace.
    least_rate: Option<Rate>,
}

impl Gauge {
    pub fn new(given: &RedParameters) -> Self {
        let per_nano = given.packets_per_second / 1e9;
        let scale = Scale {
            per_unit: match given.unit {
                Unit::Bytes => (ONE_PACKET / f64::from(given.packet_size)).round() as i64,
                Unit::Packets => ONE_PACKET as i64,
            },
            per_nano: (per_nano * ONE_PACKET * f64::from(1 << TIME_BITS)).round() as u64,
        };
        Self {
            scale,
            reference: (given.rate, scale),
            least_rate: (given.follows_down_to)
                .map(|share| Rate((given.rate.0 as f64 * share).ceil() as u64)),
        }
    }

    /// Keeps the curve true to its delays, or to its packets, as a trace moves the rate.
    pub fn follow(&mut self, rate: Rate) {
        let (reference, scale) = self.reference;
        let drawn_for = self.least_rate.map_or(reference, |least| rate.max(least));
        let scaled = |factor: u64, by: Rate| {
            let factor = u128::from(factor) * u128::from(by.0) / u128::from(drawn_for.0.max(1));
            i64::try_from(factor).unwrap_or(i64::MAX)
        };
        self.scale = Scale {
            per_unit: scaled(scale.per_unit as u64, reference),
            per_nano: scaled(scale.per_nano, rate) as u64,
        };
    }
}

/// Turns a backlog or a wait into the curve's packets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    pub(super) per_unit: i64,
    pub(super) per_nano: u64,
}

impl Scale {
    /// The queue that a packet has waited through.
    #[inline]
    pub fn of_wait(self, wait: Nanos) -> i64 {
        let length = (u128::from(wait.0) * u128::from(self.per_nano)) >> TIME_BITS;
        capped(length.try_into().ok())
    }

    /// The wait behind a queue of this length.
    pub fn wait_for(self, length: i64) -> Nanos {
        let wait =
            (u128::from(length.cast_unsigned()) << TIME_BITS) / u128::from(self.per_nano.max(1));
        Nanos(wait.try_into().unwrap_or(u64::MAX))
    }

    pub fn length(packets: f64) -> i64 {
        (packets * ONE_PACKET) as i64
    }

    pub fn packets_in(self, wait: Nanos) -> f64 {
        Self::packets(self.of_wait(wait))
    }

    pub fn packets(length: i64) -> f64 {
        length as f64 / ONE_PACKET
    }
}

/// The largest value in place of one that overflowed.
#[inline]
pub(super) fn capped(value: Option<i64>) -> i64 {
    value.unwrap_or_else(|| {
        std::hint::cold_path();
        i64::MAX
    })
}
