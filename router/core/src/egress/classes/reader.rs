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

    /// `None` for a frame that is not IP.
    #[inline(always)]
    pub fn read<F>(&mut self, frame: &mut F, sink: &mut impl Sink<F>) -> Option<Read> {
        let headers = sink.peek(frame);
        let (written, part) = match Packet::plain(headers) {
            Some(packet) => packet.subject(headers, self.seed),
            None => read_any(headers, self.seed)?,
        };
        let mut subject = written;
        let provisional = sink.identify(frame, &mut subject).then_some(written);
        match part {
            None => {}
            Some(Part::First(datagram)) => {
                self.firsts[datagram as usize % DATAGRAMS] = (datagram, subject)
            }
            Some(Part::Later(datagram)) => {
                let (known, first) = self.firsts[datagram as usize % DATAGRAMS];
                subject = if known == datagram { first } else { subject };
            }
        }
        Some(Read {
            subject,
            provisional,
        })
    }
}

#[inline(never)]
fn read_any(headers: &[u8], seed: u64) -> Option<(Subject, Option<Part>)> {
    Some(Packet::parse(headers)?.subject(headers, seed))
}
