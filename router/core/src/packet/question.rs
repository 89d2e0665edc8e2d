//! A packet that will be answered, and whether another answers it.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::*};

use super::ack::Ack;
use super::echo::Echo;
use super::identity::keyed;
use super::parse::{Packet, Segment};
use crate::units::Nanos;

/// A question is given up after this long.
pub(crate) const PATIENCE: Nanos = Nanos::from_secs(3);

/// TCP's data, or an echo request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Question {
    /// A hash of the two ends, and for an echo of its token.
    conversation: u32,
    /// The sequence number after a TCP segment's last.
    end: u32,
}

/// TCP's acknowledgement, or an echo reply.
pub(crate) struct Answer<'a> {
    conversation: u32,
    tcp: Option<Segment>,
    frame: &'a [u8],
}

fn conversation([near, far]: [SocketAddr; 2], token: Option<u32>) -> u32 {
    keyed(0, (near, far, token))
}

impl Packet {
    pub(crate) fn question(self, frame: &[u8]) -> Option<Question> {
        let (end, token) = match self.tcp(frame) {
            Some(tcp) => {
                let length = tcp.payload + u32::from(tcp.flags & Segment::SYN != 0);
                (
                    (length > 0).then(|| tcp.sequence.wrapping_add(length))?,
                    None,
                )
            }
            None => match self.echo(frame)? {
                (Echo::Request, token) => (0, Some(token)),
                _ => return None,
            },
        };
        let conversation = conversation(self.flow(frame).ends(), token);
        Some(Question { conversation, end })
    }

    pub(crate) fn answer(self, frame: &[u8]) -> Option<Answer<'_>> {
        let tcp = self.tcp(frame).filter(|it| it.flags & Segment::ACK != 0);
        let token = self.echo(frame).filter(|it| it.0 == Echo::Reply);
        let [far, near] = self.flow(frame).ends();
        (tcp.is_some() || token.is_some()).then(|| Answer {
            conversation: conversation([near, far], token.map(|it| it.1)),
            tcp,
            frame,
        })
    }
}

impl Answer<'_> {
    /// A segment behind a lost one is acknowledged in time only by a SACK block.
    pub fn settles(&self, Question { conversation, end }: Question) -> bool {
        let covers = |tcp: Segment| tcp.acknowledgement.wrapping_sub(end).cast_signed() >= 0;
        conversation == self.conversation
            && (self.tcp.is_none_or(covers)
                || Ack::parse(self.frame).is_some_and(|ack| ack.selects(end)))
    }
}

/// Times one question after another. One worker asks and another may hear, and a race between them
/// costs a sample.
#[derive(Debug, Default)]
pub struct Timer {
    question: AtomicU64,
    /// When that left, or zero while none is open.
    sent: AtomicU64,
    smoothed: AtomicU64,
}

impl Timer {
    /// A moving average over about four answers, if there has been one.
    pub fn round_trip(&self) -> Option<Nanos> {
        Some(Nanos(self.smoothed.load(Relaxed))).filter(|&it| it != Nanos::ZERO)
    }

    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        self.sent.load(Relaxed) != 0
    }

    /// One that is still open has its time first.
    pub(crate) fn ask(&self, Question { conversation, end }: Question, now: Nanos) {
        if !self.is_open() || now - Nanos(self.sent.load(Relaxed)) > PATIENCE {
            (self.question).store(u64::from(conversation) << 32 | u64::from(end), Relaxed);
            self.sent.store(now.0.max(1), Release);
        }
    }

    pub(crate) fn hear(&self, answer: Option<Answer>, now: Nanos) {
        let (sent, asked) = (self.sent.load(Acquire), self.question.load(Relaxed));
        let (conversation, end) = ((asked >> 32) as u32, asked as u32);
        let is_answered = answer.is_some_and(|it| it.settles(Question { conversation, end }));
        let taken = now - Nanos(sent);
        // One that has run out is closed too, so that the next can be asked.
        let is_closed = (is_answered || taken > PATIENCE)
            && (self.sent.compare_exchange(sent, 0, Relaxed, Relaxed)).is_ok();
        if is_closed && taken <= PATIENCE {
            let before = self.round_trip().unwrap_or(taken);
            self.smoothed.store((3 * before.0 + taken.0) / 4, Relaxed);
        }
    }
}

/// Its state is no part of whatever holds it.
impl PartialEq for Timer {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
