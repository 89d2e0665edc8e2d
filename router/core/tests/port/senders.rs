//! Senders that halve their window on a loss and add a packet each round trip, as Reno does, and
//! senders that follow Cubic.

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
    cubic: Option<Cubic>,
}

/// RFC 9438, with a slow start that ends at a loss or once the queue has grown.
#[derive(Default)]
pub struct Cubic {
    /// When the curve began, and the window then; `None` in slow start.
    epoch: Option<(Nanos, f64)>,
    plateau: f64,
    /// The window that Reno would have.
    reno: f64,
}

impl Cubic {
    pub fn grown(&mut self, window: f64, waited: Nanos, now: Nanos) -> f64 {
        let Some((since, start)) = self.epoch else {
            if window >= 16.0 && waited > Nanos::from_millis(8) {
                (self.epoch, self.plateau, self.reno) = (Some((now, window)), window, window);
            }
            return window + 1.0;
        };
        let time = (now - since).as_secs_f64() - ((self.plateau - start) / 0.4).cbrt();
        let aim = (0.4 * time.powi(3) + self.plateau).clamp(window, 1.5 * window);
        self.reno += 0.9 / 1.7 / window;
        (window + (aim - window) / window).max(self.reno)
    }

    pub fn cut(&mut self, window: f64, now: Nanos) -> f64 {
        self.plateau = window * if window < self.plateau { 0.85 } else { 1.0 };
        self.reno = (0.7 * window).max(2.0);
        self.epoch = Some((now, self.reno));
        self.reno
    }
}

/// When a sender learns of a frame, its flow and number, and its wait unless it was lost.
type News = (Nanos, u16, u64, Option<Nanos>);

pub struct Senders {
    round_trip: Nanos,
    senders: Vec<Sender>,
    news: BinaryHeap<Reverse<News>>,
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
            self.start(
                Frame::new(self.senders.len() as u16, 1000),
                round_trip,
                None,
                rig,
            );
        }
    }

    /// Starts more Cubic flows. `frame` gives each one's packets from its number.
    pub fn add_cubic(&mut self, count: u16, frame: impl Fn(u16) -> Frame, rig: &mut Rig) {
        for _ in 0..count {
            let frame = frame(self.senders.len() as u16);
            self.start(frame, self.round_trip, Some(Cubic::default()), rig);
        }
    }

    fn start(&mut self, frame: Frame, round_trip: Nanos, cubic: Option<Cubic>, rig: &mut Rig) {
        self.senders.push(Sender {
            frame,
            round_trip,
            window: 2.0,
            in_flight: 0.0,
            recover: 0,
            cubic,
        });
        self.fill_window(self.senders.len() - 1, rig);
    }

    /// Takes the frames off the wire as it goes, and leaves the events.
    pub fn run_until(&mut self, end: Nanos, rig: &mut Rig) {
        while rig.now() < end {
            // No frame that leaves within half a round trip can cause news within it.
            let next = self.news.peek().map_or(Nanos::MAX, |news| news.0.0);
            rig.run_until(next.min(end).min(rig.now() + Nanos(self.round_trip.0 / 2)));
            self.collect(rig);
            while let Some(&Reverse((time, flow, number, waited))) = self.news.peek()
                && time <= rig.now()
            {
                self.news.pop();
                let sender = &mut self.senders[usize::from(flow)];
                sender.in_flight -= 1.0;
                let window = sender.window;
                if let Some(waited) = waited {
                    sender.window = match &mut sender.cubic {
                        Some(cubic) => cubic.grown(window, waited, time),
                        None => window + window.recip(),
                    };
                } else if number >= sender.recover {
                    sender.window = match &mut sender.cubic {
                        Some(cubic) => cubic.cut(window, time),
                        None => (window / 2.0).max(1.0),
                    };
                    sender.recover = rig.offered;
                }
                self.fill_window(flow.into(), rig);
            }
        }
    }

    fn collect(&mut self, rig: &mut Rig) {
        // A loss shows only when the frames behind it have been through the queue.
        let waited = (rig.wire.events.last()).map_or(Nanos::ZERO, |last| last.1.delay);
        let shown = waited + rig.now();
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
                self.news.push(Reverse((
                    time,
                    frame.flow,
                    frame.number,
                    (!lost).then_some(waited),
                )));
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
