//! Begins the outages of a link, and ends them on time.

use anyhow::Result;
use weir_core::units::Nanos;

use super::router::Router;
use crate::config::Outage;

impl Router {
    /// Each takes the place of any that its port is in.
    pub(super) fn begin_outages(&mut self, outages: &[Outage]) -> Result<()> {
        let now = self.clock.now();
        for outage in outages {
            let lasts = (outage.lasts > Nanos::ZERO).then_some((now + outage.lasts, outage.holds));
            self.set_outage(outage.port, lasts)?;
        }
        Ok(())
    }

    pub(super) fn end_outages(&mut self, now: Nanos) -> Result<()> {
        for port in 0..self.ports.len() {
            if self.ports[port].outage.is_some_and(|(end, _)| end <= now) {
                self.set_outage(port, None)?;
            }
        }
        Ok(())
    }

    fn set_outage(&mut self, port: usize, outage: Option<(Nanos, bool)>) -> Result<()> {
        self.ports[port].outage = outage;
        let update = (self.ports[port].controller).pause(outage.is_some_and(|(_, holds)| holds));
        self.order_update(port, update)?;
        self.order_admission()
    }
}
