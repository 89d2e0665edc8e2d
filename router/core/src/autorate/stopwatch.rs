//! The workers' half: times a few packets on their way out against the answers that come back.
//!
//! A packet is dated as it leaves its queue, and an answer as it joins its own. So the time spent in
//! weir's queues is left out.

use std::net::IpAddr;

use crate::egress::{Event, Verdict};
pub(super) use crate::packet::question::PATIENCE;
use crate::packet::{Packet, question};
use crate::units::Nanos;

/// How many questions wait for an answer. A further one takes the place of the oldest.
const MOST_OPEN: usize = 128;
/// How many packets are read in search of one that will be answered.
const TRIES: u32 = 128;
/// The IP bytes of a probe and of its reply, under IPv4 and IPv6.
const PROBE_SIZES: [u32; 2] = [28, 48];

/// How closely a line is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attention {
    /// Enough to notice a queue of seconds' standing.
    Glance,
    /// Enough to steer by.
    Close,
}

impl Attention {
    /// The time between two questions.
    fn interval(self) -> Nanos {
        Nanos::from_millis(match self {
            Self::Glance => 250,
            Self::Close => 10,
        })
    }
}

/// The time from a packet to its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoundTrip {
    /// Who answered.
    pub peer: IpAddr,
    /// When the packet left.
    pub sent: Nanos,
    /// When the answer came.
    pub answered: Nanos,
    /// Whether the packet was one of weir's own probes.
    pub is_probe: bool,
}

/// What a worker tells the control thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Heard {
    /// A question has been answered.
    RoundTrip(RoundTrip),
    /// Traffic goes to this host or comes from it, so a probe towards it would cross the line.
    Peer(IpAddr),
    /// The probe with this token, or its reply, has waited in one of weir's queues.
    ProbeWaited(u32, Nanos),
}

/// A packet that has left, and should be answered.
#[derive(Clone, Copy, Debug)]
pub struct Question {
    asked: question::Question,
    sent: Nanos,
}

/// Tells of a probe's wait. Gives whether the packet is one.
fn is_probe(packet: Packet, frame: &[u8], event: Event, tell: &mut impl FnMut(Heard)) -> bool {
    let echo = packet.echo(frame);
    let echo = echo.filter(|_| PROBE_SIZES.contains(&event.size));
    echo.inspect(|&(_, token)| tell(Heard::ProbeWaited(token, event.delay)))
        .is_some()
}

/// Watches what leaves by the line.
#[derive(Debug, Default)]
pub struct Asker {
    due: Nanos,
    tries: u32,
}

impl Asker {
    /// Whether it has any use for this packet's headers.
    #[inline]
    pub fn wants(&self, event: Event) -> bool {
        let is_sent = !matches!(event.verdict, Verdict::Dropped(_));
        is_sent && (event.time >= self.due || PROBE_SIZES.contains(&event.size))
    }

    /// Reads a packet that it wants, and may ask a question for the [`Hearer`].
    pub fn look(
        &mut self,
        (frame, event): (&[u8], Event),
        attention: Attention,
        mut tell: impl FnMut(Heard),
    ) -> Option<Question> {
        let packet = Packet::parse(frame);
        if packet.is_some_and(|packet| is_probe(packet, frame, event, &mut tell))
            || event.time < self.due
        {
            return None;
        }
        let question = packet.and_then(|packet| packet.question(frame));
        let sent = event.time;
        let question = question.map(|asked| Question { asked, sent });
        if let Some(packet) = packet.filter(|_| self.tries == 0) {
            tell(Heard::Peer(packet.flow(frame).hosts()[1]));
        }
        self.tries += 1;
        if question.is_some() || self.tries == TRIES {
            (self.due, self.tries) = (event.time + attention.interval(), 0);
        }
        question
    }

    /// Before this time, it need not be shown any packet.
    pub fn next_look(&self, attention: Attention) -> Nanos {
        match attention {
            Attention::Glance => self.due,
            Attention::Close => Nanos::ZERO,
        }
    }
}

/// Watches what arrives by the line.
#[derive(Debug)]
pub struct Hearer {
    /// The oldest is first.
    open: Vec<Question>,
    next_peer: Nanos,
}

impl Default for Hearer {
    fn default() -> Self {
        Self {
            open: Vec::with_capacity(MOST_OPEN),
            next_peer: Nanos::ZERO,
        }
    }
}

impl Hearer {
    /// Takes a question from the [`Asker`].
    pub fn expect(&mut self, question: Question) {
        if self.open.len() == MOST_OPEN {
            self.open.remove(0);
        }
        self.open.push(question);
    }

    /// Whether it has any use for this packet's headers.
    #[inline]
    pub fn wants(&self, event: Event) -> bool {
        !self.open.is_empty() || event.time >= self.next_peer || PROBE_SIZES.contains(&event.size)
    }

    /// Reads a packet that it wants.
    pub fn look(&mut self, (frame, event): (&[u8], Event), mut tell: impl FnMut(Heard)) {
        let Some(packet) = Packet::parse(frame) else {
            return;
        };
        if is_probe(packet, frame, event, &mut tell) {
            return;
        }
        let [far, _] = packet.flow(frame).ends();
        if event.time >= self.next_peer {
            self.next_peer = event.time + Attention::Close.interval();
            tell(Heard::Peer(far.ip()));
        }
        let (answer, answered) = (packet.answer(frame), event.time - event.delay);
        self.open.retain(|&Question { asked, sent }| {
            let is_answer = sent < answered && answer.as_ref().is_some_and(|it| it.settles(asked));
            if is_answer {
                let peer = far.ip();
                tell(Heard::RoundTrip(RoundTrip {
                    peer,
                    sent,
                    answered,
                    is_probe: false,
                }));
            }
            !is_answer && answered - sent < PATIENCE
        });
    }

    /// Before this time, it need not be shown any packet. An answer that it misses so is replaced by
    /// the next.
    pub fn next_look(&self, attention: Attention, now: Nanos) -> Nanos {
        match attention == Attention::Glance && self.open.is_empty() {
            true => now + Nanos::from_millis(2),
            false => Nanos::ZERO,
        }
    }
}
