//! Reads what a frame is matched by, with the help of whoever owns it.

use std::hash::BuildHasher;
use std::net::Ipv4Addr;

use foldhash::fast::FixedState;

use super::layout::Layout;
use crate::egress::sink::Sink;
use crate::matching::{DEFAULT, Matcher, Sort};
use crate::packet::Packet;
use crate::packet::subject::{Part, Subject};

/// How many fragmented datagrams are remembered.
const DATAGRAMS: usize = 256;
/// And how many flows' classes.
const FLOWS_FOR_A_CLASS: usize = 16;
const FEWEST_FLOWS: usize = 1 << 12;
const MOST_FLOWS: usize = 1 << 16;
const CLASS_BITS: u32 = 24;

#[derive(Debug)]
pub(super) struct Reader {
    seed: u64,
    /// What was read of each first fragment, with its datagram's hash.
    firsts: Box<[(u32, Subject)]>,
    /// By the low bits of a hash. Its length is a power of two.
    recent: Box<[Recent]>,
}

/// The class of a flow over IPv4, which spares its next packets the lookup.
#[derive(Clone, Copy, Debug)]
struct Recent {
    hosts: u64,
    /// The two ports, the protocol, and the class.
    rest: u64,
}

impl Recent {
    #[inline(never)]
    fn find(matcher: &Matcher, hosts: u64, service: u64) -> Self {
        let mapped = |host: u64| Ipv4Addr::from_bits(host as u32).to_ipv6_mapped().to_bits();
        let subject = Subject {
            hosts: [hosts >> 32, hosts].map(mapped),
            ports: [service >> 24, service >> 8].map(|it| it as u16),
            protocol: service as u8,
            mark: 0,
        };
        let class = matcher.find(Sort::Queue, &subject).unwrap_or(DEFAULT);
        let rest = service << CLASS_BITS | u64::from(class);
        Self { hosts, rest }
    }
}

/// What was read of one frame.
pub(super) struct Read {
    pub subject: Subject,
    /// The same as it stands in the headers, if the owner may yet learn more of it.
    pub provisional: Option<Subject>,
}

impl Reader {
    pub fn new(layout: &Layout) -> Self {
        assert!(layout.classes.len() <= 1 << CLASS_BITS);
        let flows = (FLOWS_FOR_A_CLASS * layout.classes.len()).next_power_of_two();
        let flows = flows.clamp(FEWEST_FLOWS, MOST_FLOWS);
        Self {
            seed: layout.entropy,
            recent: vec![Recent::find(&layout.matcher, 0, 0); flows].into(),
            firsts: vec![Default::default(); DATAGRAMS].into(),
        }
    }

    /// The class that the commonest sort of frame is queued in. The `matcher` is its layout's.
    #[inline(always)]
    pub fn class_of_plain(&mut self, headers: &[u8], matcher: &Matcher) -> Option<u32> {
        let subject = Packet::plain(headers)?.whole_subject(headers)?;
        let ([source, destination], [from, to]) = (subject.hosts, subject.ports.map(u64::from));
        let hosts = u64::from(source as u32) << 32 | u64::from(destination as u32);
        let service = (from << 16 | to) << 8 | u64::from(subject.protocol);
        let hash = FixedState::with_seed(self.seed)
            .hash_one(u128::from(hosts) << 64 | u128::from(service));
        let known = self
            .recent
            .get_mut(hash as usize & self.recent.len().wrapping_sub(1))?;
        if known.hosts != hosts || known.rest >> CLASS_BITS != service {
            *known = Recent::find(matcher, hosts, service);
        }
        Some((known.rest % (1 << CLASS_BITS)) as u32)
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
