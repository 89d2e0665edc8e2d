//! What the control thread keeps of one leaf that is in use.

use std::sync::Arc;

use super::laying::{controller, for_a_leaf};
use crate::autorate::{Reason, Steering};
use crate::controller::Controller;
use crate::egress::Sample;
use crate::egress::classes::{Counts, leaf};
use crate::settings::PortSettings;
use crate::units::{Nanos, Rate};

/// The share of its time for which a queue must be in use to show the rate that it gets.
const BUSY: f64 = 0.5;

#[derive(Default)]
pub(super) struct Tended {
    started: Nanos,
    /// At the last reading.
    counted: Counts,
    stepped: Step,
    /// Most leaves never queue, and need none. It goes with the settings that it was made for.
    adapter: Option<(Arc<PortSettings>, Box<Controller>)>,
}

#[derive(Clone, Copy, Default)]
struct Step {
    time: Nanos,
    idle: Nanos,
    arrivals: u64,
    sent_packets: u64,
    sent_bytes: u64,
}

impl Tended {
    /// What the leaf has done since the last call.
    pub fn count(&mut self, sample: &Sample, waited: Nanos) -> Counts {
        if self.started != sample.started {
            *self = Self::default();
            (self.started, self.stepped.time) = (sample.started, sample.started);
        }
        let total = Counts {
            sent_packets: sample.sent_packets,
            sent_bytes: sample.sent_bytes,
            waited,
            drops: sample.total_drops(),
            marks: sample.marks,
        };
        total.since(std::mem::replace(&mut self.counted, total))
    }

    /// Follows the rate that the queue gets, and steps its adapter. `settings` are its class's.
    pub fn step(
        &mut self,
        (settings, entropy): (&Arc<PortSettings>, u64),
        sample: &Sample,
    ) -> Option<leaf::Settings> {
        // If they differ, the worker has started the leaf afresh with the new ones.
        self.adapter
            .take_if(|(own, _)| !Arc::ptr_eq(own, settings) && own != settings);
        let (before, elapsed) = (self.stepped, sample.time - self.stepped.time);
        let interval = settings
            .aqm
            .interval
            .unwrap_or(crate::kinds::DEFAULT_INTERVAL);
        // The caller keeps about that beat.
        if elapsed + elapsed < interval || sample.arrivals == before.arrivals {
            return None;
        }
        self.stepped = Step {
            time: sample.time,
            idle: sample.idle,
            arrivals: sample.arrivals,
            sent_packets: sample.sent_packets,
            sent_bytes: sample.sent_bytes,
        };
        let busy = (elapsed - (sample.idle - before.idle)).as_secs_f64();
        let is_telling = busy > BUSY * elapsed.as_secs_f64();
        if self.adapter.is_none() && (is_telling || self.counted.drops + self.counted.marks > 0) {
            let (made, _) = controller(settings, entropy).ok()?;
            self.adapter = Some((Arc::clone(settings), Box::new(made)));
        }
        let (own, controller) = self.adapter.as_mut()?;
        if !Arc::ptr_eq(own, settings) {
            *own = Arc::clone(settings);
        }
        let designed = controller.resolved().peak_rate?;
        let counted = 8.0 * (sample.sent_bytes - before.sent_bytes) as f64 / busy;
        // A count may be a packet off, which would have a slow queue designed anew at every step.
        let doubt = counted / (sample.sent_packets - before.sent_packets).max(1) as f64;
        let got = (designed.0 as f64)
            .max(counted - doubt)
            .min(counted + doubt);
        // Halfway there, since a queue that shares the link is served unevenly.
        let steering = Steering {
            rate: designed,
            usual: Some(Rate((got * designed.0 as f64).sqrt().max(1000.0) as u64)),
            capacity: None,
            reason: Reason::Delivered,
        };
        let redesigned = is_telling.then(|| controller.steer(steering)).flatten();
        let update = controller.step(sample).or(redesigned)?;
        Some(for_a_leaf(update, controller))
    }
}
