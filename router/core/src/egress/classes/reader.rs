//! Reads what a frame is matched by, with the help of whoever owns it.

use crate::egress::sink::Sink;
use crate::packet::Packet;
use crate::packet::subject::{Part, Subject};

/// How many fragmented datagrams are remembered.
const DATAGRAMS: usize = 256;

#[derive(Debug)]
pub(super) struct Reader {
    seed: u64,
    /// What was read of each first fragment, with its datagram's hash.
    firsts: Box<[(u32, Subject)]>,
}

/// What was read of one frame.
pub(super) struct Read {
    pub subject: Subject,
    /// The same as it stands in the headers, if the owner may yet learn more of it.
    pub provisional: Option<Subject>,
}

impl Reader {
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            firsts: vec![Default::default(); DATAGRAMS].into(),
        }
    }

    /// For the commonest frame, whose subject can then stay in registers.
    #[inline(always)]
    pub fn plain(headers: &[u8]) -> Option<Subject> {
        Packet::plain(headers)?.whole_subject(headers)
    }

    /// By the headers alone. `None` for a frame that is not IP.
    pub fn read(&mut self, headers: &[u8]) -> Option<Subject> {
        let (subject, part) = Packet::behind_labels(headers)?.subject(headers, self.seed);
        Some(self.follow(subject, part))
    }

    /// The same with all that the frame's owner knows.
    pub fn identify<F>(&mut self, frame: &mut F, sink: &mut impl Sink<F>) -> Option<Read> {
        let headers = sink.peek(frame);
        let (written, part) = Packet::behind_labels(headers)?.subject(headers, self.seed);
        let mut subject = written;
        let provisional = sink.identify(frame, &mut subject).then_some(written);
        Some(Read {
            subject: self.follow(subject, part),
            provisional,
        })
    }

    /// Gives a later fragment the subject of its first.
    #[inline]
    fn follow(&mut self, subject: Subject, part: Option<Part>) -> Subject {
        match part {
            None => subject,
            Some(Part::First(datagram)) => {
                self.firsts[datagram as usize % DATAGRAMS] = (datagram, subject);
                subject
            }
            Some(Part::Later(datagram)) => {
                let (known, first) = self.firsts[datagram as usize % DATAGRAMS];
                if known == datagram { first } else { subject }
            }
        }
    }
}
