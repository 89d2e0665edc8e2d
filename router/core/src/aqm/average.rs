//! The RED family's moving average of a queue, in the units of a [`Scale`](super::Scale).

use super::scale::{RedParameters, capped};
use crate::units::Nanos;

const WEIGHT_BITS: u32 = 62;
const HALVING_BITS: u32 = 56;

/// How fast an average forgets. The average itself is never negative, and has a sign only to spare
/// its update a branch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Forgetting {
    weight: i64,
    /// How often the average halves in an idle nanosecond.
    halvings: u64,
}

impl Forgetting {
    pub fn new(given: &RedParameters) -> Self {
        let per_nano = given.packets_per_second / 1e9;
        let halvings = -(-given.weight).ln_1p() * std::f64::consts::LOG2_E * per_nano;
        Self {
            weight: (given.weight * (1_u64 << WEIGHT_BITS) as f64) as i64,
            halvings: (halvings * (1_u64 << HALVING_BITS) as f64) as u64,
        }
    }

    /// For one of so many flows, which sees only its share of the packets and must forget as fast.
    #[inline]
    pub fn among(self, flows: u32) -> Self {
        let weight = capped(self.weight.checked_mul(flows.into())).min(1 << WEIGHT_BITS);
        Self { weight, ..self }
    }

    #[inline]
    pub fn add(self, average: &mut i64, sample: i64) {
        let step = (i128::from(sample - *average) * i128::from(self.weight)) >> WEIGHT_BITS;
        *average += step as i64;
    }

    /// As if the link had sent packets from an empty queue for so long.
    #[inline]
    pub fn idle(self, average: &mut i64, idle: Nanos) {
        if *average != 0 {
            let halvings = u128::from(idle.0) * u128::from(self.halvings);
            *average = halve(*average as u64, halvings) as i64;
        }
    }
}

/// `value` halved so many times, a number with [`HALVING_BITS`] of fraction.
fn halve(value: u64, halvings: u128) -> u64 {
    const ONE: u64 = 1 << 32;
    const LN_2: u64 = (std::f64::consts::LN_2 * ONE as f64) as u64;
    let whole = halvings >> HALVING_BITS;
    if whole >= 64 {
        return 0;
    }
    let fraction = u64::from((halvings >> (HALVING_BITS - 32)) as u32);
    let x = (fraction * LN_2) >> 32;
    // Six terms of the series for e^−x, which is then within 2e-5.
    let factor = (1..=6).rfold(ONE, |rest, term| ONE - ((x * rest) >> 32) / term);
    ((u128::from(value >> whole) * u128::from(factor)) >> 32) as u64
}
