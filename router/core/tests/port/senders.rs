//! Senders that halve their window on a loss and add a packet each round trip, as Reno does.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use weir_core::units::Nanos;

use crate::rig::{Frame, Rig};

struct Sender {
    frame: Frame,
    round_trip: Nanos,
    window: f64,
    in_flight: f64,
    /// The loss of a frame offered before this one has been answered already.
    recover: u64,
}

pub struct Senders {
    round_trip: Nanos,
    senders: Vec<Sender>,
    /// When each sender learns of a frame: its number, and whether it was lost.
    news: BinaryHeap<Reverse<(Nanos, u16, u64, bool)>>,
    random: fastrand::Rng,
}

impl Senders {
    pub fn new(round_trip: Nanos) -> Self {
        Self {
            round_trip,
            senders: Vec::new(),
            news: BinaryHeap::new(),
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// Starts more flows, numbered on from the last.
    pub fn add(&mut self, count: u16, rig: &mut Rig) {
        self.add_far(count, self.round_trip, rig);
    }

    /// The same, with a round trip of their own that is no shorter.
    pub fn add_far(&mut self, count: u16, round_trip: Nanos, rig: &mut Rig) {
        for _ in 0..count {
            let flow = self.senders.len();
            self.senders.push(Sender {
                frame: Frame::new(flow as u16, 1000),
                round_trip,
                window: 2.0,
                in_flight: 0.0,
                recover: 0,
            });
            self.fill_window(flow, rig);
        }
    }

    /// Takes the frames off the wire as it goes, and leaves the events.
    pub fn run_until(&mut self, end: Nanos, rig: &mut Rig) {
        while rig.now() < end {
            // No frame that leaves within half a round trip can cause news within it.
            let next = self.news.peek().map_or(Nanos::MAX, |news| news.0.0);
            rig.run_until(next.min(end).min(rig.now() + Nanos(self.round_trip.0 / 2)));
            self.collect(rig);
            while let Some(&Reverse((time, flow, number, lost))) = self.news.peek()
                && time <= rig.now()
            {
                self.news.pop();
                let sender = &mut self.senders[usize::from(flow)];
                sender.in_flight -= 1.0;
                if !lost {
                    sender.window += sender.window.recip();
                } else if number >= sender.recover {
                    sender.window = (sender.window / 2.0).max(1.0);
                    sender.recover = rig.offered;
                }
                self.fill_window(flow.into(), rig);
            }
        }
    }

    fn collect(&mut self, rig: &mut Rig) {
        // A loss shows only when the frames behind it have been through the queue.
        let shown = rig
            .wire
            .events
            .last()
            .map_or(Nanos::ZERO, |last| last.1.delay)
            + rig.now();
        let sent = rig
            .wire
            .sent
            .drain(..)
            .map(|(time, frame)| (time, frame, false));
        let lost = rig
            .wire
            .dropped
            .drain(..)
            .map(|(_, frame)| (shown, frame, true));
        for (time, frame, lost) in sent.chain(lost) {
            if let Some(sender) = self.senders.get(usize::from(frame.flow)) {
                // A little jitter keeps the flows from locking step with the link.
                let time = time + sender.round_trip + Nanos(self.random.u64(..100_000));
                self.news
                    .push(Reverse((time, frame.flow, frame.number, lost)));
            }
        }
    }

    fn fill_window(&mut self, flow: usize, rig: &mut Rig) {
        let sender = &mut self.senders[flow];
        while sender.in_flight + 1.0 <= sender.window {
            sender.in_flight += 1.0;
            rig.offer(sender.frame.clone());
        }
    }
}
