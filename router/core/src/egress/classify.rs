//! The first stage: reads what later stages need to know of a packet, and nothing if none does.

use super::dual_counts::DualQueue;
use super::estimate::{Estimator, Traffic};
use super::event::Event;
use super::sink::{Hosts, Sink};
use crate::packet::{self, Class, Codepoint, Packet};
use crate::units::Nanos;

/// What is known of a packet. It stays with the frame until that is sent.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    /// Its IP bytes.
    pub bytes: u32,
    /// A keyed hash of its flow; 0 if it was not read.
    pub flow: u32,
    /// Its ECN field as it came; `None` if it is not IP, or was not read.
    pub ecn: Option<Codepoint>,
    /// Where the dual queue has put it.
    pub queue: Option<DualQueue>,
    /// Always ordinary without `diffserv`.
    pub class: Class,
}

impl Record {
    /// For a packet whose headers no stage needs.
    #[inline]
    pub fn unread(bytes: u32) -> Self {
        Self {
            bytes,
            flow: 0,
            ecn: None,
            queue: None,
            class: Class::Ordinary,
        }
    }
}

/// Keyed hashes of a frame's source and destination.
#[derive(Clone, Copy, Debug)]
pub(super) struct HostHashes {
    pub hashes: [u32; 2],
    /// Whether they only stand in for the real ones.
    pub are_pending: bool,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    /// Whether the AQM wants the number of flows and their round trip.
    pub estimates: bool,
    pub diffserv: bool,
    pub hash_key: u64,
}

#[derive(Debug)]
pub(super) struct Classifier {
    settings: Settings,
    estimator: Estimator,
    /// Whether the packets that arrive are the segments of one super-packet.
    in_super_packet: bool,
    /// What was read of the first of them.
    shared: Option<Record>,
}

impl Classifier {
    pub fn new(settings: Settings, may_estimate: bool) -> Self {
        Self {
            settings,
            estimator: Estimator::new(may_estimate),
            in_super_packet: false,
            shared: None,
        }
    }

    /// The hash keeps its first key, since the frames that are queued were sorted by it.
    pub fn apply(&mut self, settings: Settings) {
        self.settings = Settings {
            hash_key: self.settings.hash_key,
            ..settings
        };
    }

    /// Whether it must see every packet, whatever the discipline needs.
    #[inline]
    pub fn estimates(&self) -> bool {
        self.settings.estimates
    }

    /// Says that the segments of a super-packet come next, or that they have ended.
    #[inline]
    pub fn expect_segments(&mut self, in_super_packet: bool) {
        // The estimator follows sequence numbers, so it reads every segment.
        (self.in_super_packet, self.shared) = (in_super_packet && !self.estimates(), None);
    }

    /// The record of an arriving packet.
    #[inline(always)]
    pub fn classify<F>(
        &mut self,
        frame: &mut F,
        bytes: u32,
        now: Nanos,
        sink: &mut impl Sink<F>,
    ) -> Record {
        if self.in_super_packet
            && let Some(shared) = self.shared
        {
            return Record { bytes, ..shared };
        }
        let mut record = self.read(sink.peek(frame), bytes, now);
        record.flow ^= sink.inner_flow(frame);
        if self.in_super_packet {
            self.shared = Some(record);
        }
        record
    }

    #[inline(always)]
    fn read(&mut self, headers: &[u8], bytes: u32, now: Nanos) -> Record {
        match Packet::plain(headers) {
            Some(packet) => self.read_packet(packet, headers, bytes, now),
            None => self.read_any(headers, bytes, now),
        }
    }

    #[inline(never)]
    fn read_any(&mut self, headers: &[u8], bytes: u32, now: Nanos) -> Record {
        match Packet::parse(headers) {
            Some(packet) => self.read_packet(packet, headers, bytes, now),
            None => Record {
                flow: packet::flow_hash(headers, self.settings.hash_key),
                ..Record::unread(bytes)
            },
        }
    }

    #[inline(always)]
    fn read_packet(&mut self, packet: Packet, headers: &[u8], bytes: u32, now: Nanos) -> Record {
        let key = self.settings.hash_key;
        let mut record = Record {
            bytes,
            flow: packet.flow_hash(headers, key),
            ecn: Some(packet.codepoint(headers)),
            queue: None,
            class: Class::Ordinary,
        };
        if self.estimates() {
            (self.estimator).arrival(record.flow, packet.tcp(headers), bytes, now);
        }
        if self.settings.diffserv {
            // Each class of a flow has a queue of its own, as for a call inside a VPN.
            record.class = packet.class(headers);
            record.flow ^= (record.class as u32).reverse_bits();
        }
        record
    }

    #[cold]
    pub fn hosts<F>(&self, frame: &mut F, sink: &mut impl Sink<F>) -> HostHashes {
        let (key, hosts) = (self.settings.hash_key, sink.hosts(frame));
        HostHashes {
            hashes: match hosts {
                Hosts::Are(hosts) => hosts.map(|host| packet::host_hash(host, key)),
                Hosts::AsWritten | Hosts::Pending => packet::host_hashes(sink.peek(frame), key),
            },
            are_pending: hosts == Hosts::Pending,
        }
    }

    /// Learns what became of a packet, to time its sender's answer.
    #[inline(always)]
    pub fn note_outcome<F>(&mut self, frame: &mut F, event: Event, sink: &mut impl Sink<F>) {
        if self.estimates() {
            self.time_answer(sink.peek(frame), event);
        }
    }

    /// A record has no room for TCP's numbers, which only this needs, so they are read again.
    #[cold]
    fn time_answer(&mut self, headers: &[u8], event: Event) {
        if let Some(packet) = Packet::parse(headers)
            && let Some(segment) = packet.tcp(headers)
        {
            let flow = packet.flow_hash(headers, self.settings.hash_key);
            (self.estimator).outcome(flow, segment, event.verdict, event.time);
        }
    }

    pub fn traffic(&self, now: Nanos) -> Traffic {
        self.estimator.traffic(now)
    }
}
