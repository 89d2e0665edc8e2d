//! The line beyond a port: the lanes that cross it, and where its rate can be automatic.

use weir_core::settings::PortSettings;

use super::bunch::emulates;
use super::lane::Lane;
use super::port::{ASSUMED_MTU, AUTO, Direction};
use super::refusal::Refusal;
use super::top_level::Config;

impl Lane<'_> {
    /// Whether it shapes what has already crossed the line.
    pub(crate) fn is_download(&self) -> bool {
        self.direction == Direction::Ingress || self.keys().downstream == Some(true)
    }

    /// Whether it stands in for a line, and so adds delays of its own.
    pub(crate) fn emulates(&self) -> bool {
        emulates(&self.keys())
    }

    fn keys(&self) -> PortSettings {
        self.config.settings(ASSUMED_MTU)
    }
}

impl Config {
    /// The lane of all that arrives by this port, if one lane has just that.
    pub(crate) fn lane_back(&self, port: usize) -> Option<usize> {
        match self.mode.forwarding().detours {
            true => Some(self.ports.len() + port),
            false => (self.ports.len() == 2).then_some(1 - port.min(1)),
        }
    }

    /// Refuses an automatic rate that would have no way to measure its line.
    pub(super) fn check_automatic(&self, lane: Lane) -> Result<(), Refusal> {
        let forwarding = self.mode.forwarding();
        let is_turned = lane.direction == Direction::Egress && lane.is_download();
        let reason = if !lane.config.follows_line() {
            return Ok(());
        } else if forwarding.takes_every_frame {
            "a bridge has no address to probe the line from; expected a rate such as 20mbit, or host or router mode"
        } else if is_turned && forwarding.detours {
            "with downstream = true the line is beyond another port; expected ingress.rate = \"auto\" on that one"
        } else if is_turned && self.ports.len() != 2 {
            "with downstream = true, router mode can tell which port leads to the line only if it has two; expected host mode, or a rate such as 20mbit"
        } else {
            return Ok(());
        };
        Err(Refusal::new(&lane.direction.path("rate"), AUTO, reason))
    }
}
