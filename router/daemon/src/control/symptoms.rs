//! Looks for the signs that a lane is not shaping all its traffic.

use weir_core::units::{Bytes, Nanos};

use super::links::Links;
use super::warnings::{Warning, Warnings};
use crate::config::{Direction, Lane};
use crate::dataplane::order::PortReport;
use crate::host::{self, Interface, qdisc};

/// How often the kernel is asked.
const PERIOD: Nanos = Nanos::from_secs(2);
/// A qdisc that holds more than this, in time and in packets, is a queue and not a burst.
const STANDING: (Nanos, u64) = (Nanos::from_millis(10), 4);
/// It must do so at so many looks running.
const LOOKS: u32 = 3;

/// What has been seen of one lane.
#[derive(Default)]
pub struct Symptoms {
    next_look: Nanos,
    /// The lane's count at the last look.
    sent: u64,
    /// The looks running that have found a queue in the port's qdisc.
    backlogged: u32,
}

impl Symptoms {
    pub fn look(
        &mut self,
        (index, lane): (usize, Lane),
        links: &Links,
        report: &mut PortReport,
        warnings: &mut Warnings,
        now: Nanos,
    ) {
        if std::mem::take(&mut report.was_unattended) {
            let detail =
                "weir was stopped, or had no processor; what had waited for it was dropped";
            warnings.raise(Warning::Stalled, || detail.into(), now);
        }
        let port = links.port(index);
        if now < self.next_look || lane.config.is_idle() || port.index == 0 {
            return;
        }
        self.next_look = now + PERIOD;
        if links.is_refused(index) {
            let detail = "weir cannot use this interface, for the reason that it has logged";
            warnings.raise(Warning::Bypassed, || detail.into(), now);
        }
        if !links.takes_detours() {
            return;
        }
        if let Some(finding) = host::bypass(port, lane.direction) {
            warnings.raise(Warning::Bypassed, || finding.to_string(), now);
        }
        if lane.direction == Direction::Egress
            && let Some(backlog) = self.standing_backlog(port, report)
        {
            let detail = || {
                format!(
                    "the qdisc of {} holds {backlog}, so the device is slower than the rate; lower the rate",
                    port.name
                )
            };
            warnings.raise(Warning::QueueElsewhere, detail, now);
        }
    }

    fn standing_backlog(&mut self, port: &Interface, report: &PortReport) -> Option<Bytes> {
        let sent = report.sample.sent_packets;
        let is_sending = std::mem::replace(&mut self.sent, sent) != sent;
        let backlog = (report.sample.rate.filter(|_| is_sending)).and_then(|rate| {
            let least = (rate.bytes_in(STANDING.0)).max(Bytes(STANDING.1 * u64::from(port.mtu)));
            let qdiscs = qdisc::qdiscs(port.index).ok()?;
            let backlog = qdiscs.iter().map(|qdisc| qdisc.backlog).max()?;
            (backlog > least).then_some(backlog)
        });
        self.backlogged = backlog.map_or(0, |_| self.backlogged.saturating_add(1));
        backlog.filter(|_| self.backlogged >= LOOKS)
    }
}
