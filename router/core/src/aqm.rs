//! The verdicts that the worker gives for each packet, in integers.
//!
//! An AQM only judges. The queue, its limit and ECN are in [`crate::egress`].

mod codel;
mod curve;
mod pie;
pub(crate) mod red;

pub(crate) use codel::Codel;
pub use curve::DropCurve;
pub(crate) use pie::Pie;
pub(crate) use red::{Red, Scale};

/// What should become of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Pass,
    /// Mark it if it is ECN-capable, and drop it if not.
    Signal,
    /// Marks are not holding the queue, so drop it either way.
    Drop,
}

/// A probability in units of 2⁻³², from 0 to 1 inclusive.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Probability(u64);

impl Probability {
    const ZERO: Self = Self(0);
    const ONE: Self = Self(1 << 32);

    /// Anything out of range is clamped, and NaN gives zero.
    const fn new(probability: f64) -> Self {
        Self((probability.clamp(0.0, 1.0) * Self::ONE.0 as f64).round() as u64)
    }

    pub fn as_f64(self) -> f64 {
        self.0 as f64 / Self::ONE.0 as f64
    }

    /// Uniform from 0 up to but not including 1.
    #[inline]
    fn draw(random: &mut fastrand::Rng) -> Self {
        Self(random.u32(..).into())
    }
}

/// An AQM's settings, which all of a port's queues share.
#[derive(Clone, Debug)]
// A plain tag is cheaper to test than one hidden in a field's spare values.
#[repr(u8)]
pub(crate) enum Rule {
    Red(Red),
    DropTail,
    Codel(Codel),
    Pie(Pie),
}

/// An AQM's state for one queue. Only the part for the rule in force is used.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Memory {
    pub red: red::State,
    pub codel: codel::State,
    pub pie: pie::State,
}
