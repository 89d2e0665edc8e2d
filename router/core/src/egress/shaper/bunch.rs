//! How much of the link's time may leave together.
//!
//! A packet may leave as soon as the link will be free within a *lead*. Nobody need look before the
//! link is free, so packets leave in bunches, and none later than it would have alone.

use crate::units::Nanos;

/// The most that a super-packet is given on a port with less, or its segments would all leave apart.
pub(in crate::egress) const FOR_SUPER_PACKETS: Nanos = Nanos::from_micros(100);
/// How long a port stays precise after an L4S packet, whose marks go by waits of a millisecond.
const L4S_SPELL: Nanos = Nanos::from_secs(1);

#[derive(Clone, Copy, Debug, Default)]
pub(in crate::egress) struct Bunch {
    /// Whether a super-packet has come since the port was last empty.
    pub has_super_packets: bool,
    precise_until: Nanos,
    pub lead: Nanos,
    /// When the link was to be free, as the caller was last told.
    told: Nanos,
}

impl Bunch {
    /// A caller that has looked in too early for any packet was woken by an urgent one. That should
    /// leave as soon as it may, and not wait out the bunch.
    #[inline]
    pub fn next(&mut self, free_at: Nanos) -> Nanos {
        match std::mem::replace(&mut self.told, free_at) == free_at {
            true => free_at - self.lead,
            false => free_at,
        }
    }

    pub fn note_l4s(&mut self, now: Nanos) {
        self.precise_until = now + L4S_SPELL;
    }

    /// Works the lead out from the port's setting, and the time that a full packet takes.
    #[inline]
    pub fn fit(&mut self, setting: Nanos, packet: Nanos, now: Nanos) {
        let wanted = match now < self.precise_until {
            true => Nanos::ZERO,
            false => setting,
        };
        self.lead = match self.has_super_packets {
            true => wanted.max(FOR_SUPER_PACKETS - packet),
            false => wanted,
        };
    }
}
