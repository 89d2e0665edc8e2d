//! A super-packet must fare as its segments would, under every kind and scheduler.
//!
//! etherparse builds the segments that are expected, so they owe nothing to the splitter.

use std::ops::Range;
use std::rc::Rc;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder, TcpHeader};
use proptest::prelude::*;
use strum::IntoEnumIterator;
use weir_core::controller::Controller;
use weir_core::egress::{DropReason, Egress, Event, Gatherer, Place, Sink};
use weir_core::packet::{Packet, Run, checksum};
use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::{Nanos, Rate};

use crate::rig::{packets, port};

const BUNCH: Nanos = Nanos::from_micros(100);

/// One write of a sender.
#[derive(Clone, Copy, Debug)]
struct Write {
    /// Odd flows are IPv6.
    flow: u16,
    ecn: u8,
    bytes: usize,
    mss: usize,
    sequence: u32,
    /// The time since the last, in thousandths of what the link needs for this one.
    gap: u64,
}

impl Write {
    /// The packet with these bytes of it, which is the sender's `index`th.
    fn packet(self, part: Range<usize>, index: usize) -> Vec<u8> {
        let ip = if self.flow % 2 == 1 {
            let ip = Ipv6Header {
                traffic_class: self.ecn,
                source: [1; 16],
                destination: [2; 16],
                ..Ipv6Header::default()
            };
            IpHeaders::Ipv6(ip, Default::default())
        } else {
            let mut ip = Ipv4Header::new(0, 64, IpNumber::TCP, [1; 4], [2; 4]).unwrap();
            ip.ecn = IpEcn::try_new(self.ecn).unwrap();
            ip.identification = 0xfff0_u16.wrapping_add(index as u16);
            IpHeaders::Ipv4(ip, Default::default())
        };
        let sequence = self.sequence.wrapping_add(part.start as u32);
        let mut tcp = TcpHeader::new(self.flow, 5201, sequence, 1000);
        tcp.set_options_raw(&[1; 12]).unwrap();
        (tcp.ack, tcp.cwr) = (true, part.start == 0);
        (tcp.psh, tcp.fin) = (part.end == self.bytes, part.end == self.bytes);
        let data: Vec<u8> = part.map(|at| (at % 251) as u8).collect();
        let mut frame = Vec::new();
        let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ip(ip);
        builder.tcp_header(tcp).write(&mut frame, &data).unwrap();
        frame
    }

    fn whole(self) -> Vec<u8> {
        self.packet(0..self.bytes, 0)
    }

    fn segments(self) -> Vec<Vec<u8>> {
        let starts = (0..self.bytes).step_by(self.mss).enumerate();
        let segment = |(index, at)| self.packet(at..self.bytes.min(at + self.mss), index);
        starts.map(segment).collect()
    }
}

fn write() -> impl Strategy<Value = Write> {
    let sequence = prop_oneof![any::<u32>(), Just(u32::MAX - 3000)];
    let sizes = (1..20_000_usize, 400..=928_usize);
    (0..4_u16, 0..4_u8, sizes, sequence, 0..1200_u64).prop_map(
        |(flow, ecn, (bytes, mss), sequence, gap)| Write {
            flow,
            ecn,
            bytes,
            mss,
            sequence,
            gap,
        },
    )
}

/// The packet of these segments, with its checksum finished.
fn cut(whole: &[u8], run: Run, segments: Range<u32>) -> Vec<u8> {
    let mut room = [0; Run::LONGEST_HEADERS];
    let headers = run.headers(whole, segments.clone(), &mut room);
    let mut frame = [headers, &whole[run.data(segments)]].concat();
    let packet = Packet::parse(&frame).unwrap();
    let partial = packet.partial_checksum(&frame).unwrap();
    let sum = checksum::sum(&frame[partial.covers.clone()]);
    partial.complete(&mut frame, sum);
    frame
}

#[derive(Clone)]
enum Frame {
    Own(Vec<u8>),
    Segment(Rc<[u8]>, Run, Place),
}

/// Gathers what is sent, and then cuts it up as the next device would.
struct Device {
    gatherer: Gatherer<Frame>,
    room: [u8; Run::LONGEST_HEADERS],
    events: Vec<Event>,
    wire: Vec<(Nanos, Vec<u8>)>,
    /// The most IP bytes in a packet of several segments.
    largest: u32,
    /// For each segment that was sent, its flow's port.
    flows_in_order: Vec<u8>,
}

impl Sink<Frame> for Device {
    fn headers<'a>(&'a mut self, frame: &'a mut Frame) -> &'a mut [u8] {
        if let Frame::Segment(whole, run, place) = frame {
            *frame = Frame::Own(cut(whole, *run, place.index..place.index + 1));
        }
        let Frame::Own(bytes) = frame else {
            unreachable!()
        };
        bytes
    }

    fn peek<'a>(&'a mut self, frame: &'a mut Frame) -> &'a [u8] {
        match frame {
            Frame::Own(bytes) => bytes,
            Frame::Segment(whole, run, place) => {
                run.headers(whole, place.index..place.index + 1, &mut self.room)
            }
        }
    }

    fn send(&mut self, frame: Frame) {
        match frame {
            Frame::Own(_) => self.gatherer.push(frame),
            Frame::Segment(ref whole, run, place) => {
                self.flows_in_order.push(whole[run.tcp_header().start + 1]);
                (self.gatherer).push_segment(frame, place, run.size(place.index));
            }
        }
    }

    fn discard(&mut self, _: Frame, _: DropReason) {}

    fn copy(&mut self, frame: &Frame) -> Option<Frame> {
        Some(frame.clone())
    }

    fn observe(&mut self, _: &Frame, event: Event) {
        self.events.push(event);
    }
}

impl Device {
    fn flush(&mut self, now: Nanos) {
        for (frame, count) in self.gatherer.drain() {
            match frame {
                Frame::Own(bytes) => self.wire.push((now, bytes)),
                Frame::Segment(whole, run, Place { index, .. }) => {
                    let joined = cut(&whole, run, index..index + count);
                    let run = Run::parse(&joined, joined.len(), run.segment_size()).unwrap();
                    let segments = (0..count).map(|at| (now, cut(&joined, run, at..at + 1)));
                    self.wire.extend(segments);
                    if count > 1 {
                        self.largest = self.largest.max((0..count).map(|at| run.size(at)).sum());
                    }
                }
            }
        }
    }
}

/// Offers the writes whole or in segments. Gives what came out, and the port's counters as text.
fn carry(settings: &PortSettings, writes: &[Write], whole: bool) -> Option<(Device, String)> {
    let (_, update) = Controller::new(settings, 7).ok()?;
    let mut egress = Egress::new(4096, update, Nanos::ZERO);
    let mut device = Device {
        gatherer: Gatherer::new(1024, egress.allowance()),
        room: [0; Run::LONGEST_HEADERS],
        events: Vec::new(),
        wire: Vec::new(),
        largest: 0,
        flows_in_order: Vec::new(),
    };
    let run_until = |egress: &mut Egress<Frame>, device: &mut Device, mut now, end| {
        while now < end {
            let deadline = egress.advance(now, usize::MAX, device);
            device.flush(now);
            now = deadline.unwrap_or(Nanos::MAX);
        }
    };
    let mut now = Nanos::ZERO;
    for (number, write) in writes.iter().enumerate() {
        let rate = settings.rate.map_or(1_000_000_000, |rate| rate.0);
        let arrival = now + Nanos(write.gap * write.bytes as u64 * 8_000_000 / rate);
        run_until(&mut egress, &mut device, now, arrival);
        now = arrival;
        if whole {
            let bytes: Rc<[u8]> = write.whole().into();
            let run = Run::parse(&bytes, bytes.len(), write.mss).unwrap();
            let segments = (0..run.count()).map(|index| {
                let place = Place::new(number as u32, write.flow.into(), index);
                (Frame::Segment(bytes.clone(), run, place), run.size(index))
            });
            egress.enqueue_run(segments, now, &mut device);
        } else {
            for segment in write.segments() {
                let size = segment.len() as u32 - 14;
                egress.enqueue(Frame::Own(segment), size, now, &mut device);
            }
        }
    }
    run_until(&mut egress, &mut device, now, Nanos::MAX);
    // Joining may move a segment ahead of other flows, but never within its own.
    let flow = |frame: &[u8]| Packet::parse(frame).map(|ip| ip.flow(frame).hash_with(0));
    device.wire.sort_by_cached_key(|(_, frame)| flow(frame));
    let counters = format!("{:?}", egress.sample(now + Nanos::from_secs(100)));
    Some((device, counters))
}

fn link(kind: Kind, scheduler: Scheduler, mbit: u64, delay: u64) -> PortSettings {
    let mut settings = port(kind);
    settings.rate = Some(Rate::from_mbit(mbit));
    settings.scheduler = Some(scheduler);
    settings.delay = Nanos::from_micros(delay).into();
    settings.limit = packets(100.0);
    settings.aqm.ecn = (kind != Kind::DropTail).then_some(true);
    settings.aqm.target = packets(10.0).filter(|_| kind != Kind::DropTail);
    settings
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(8))]

    #[test]
    fn a_super_packet_fares_as_its_segments_do(
        writes in prop::collection::vec(write(), 1..40),
        mbit in prop::sample::select(&[10, 200, 1000, 10_000][..]),
        delay in prop::sample::select(&[0, 30, 2000][..]),
        impaired: bool,
    ) {
        for kind in Kind::iter() {
            let mut tried = 0;
            for scheduler in Scheduler::iter() {
                let mut settings = link(kind, scheduler, mbit, delay);
                // What super-packets are given anyway. So is L4S, which single packets are not.
                settings.bunch = Some(BUNCH);
                settings.aqm.l4s = settings.aqm.ecn.map(|_| false).filter(|_| scheduler == Scheduler::Fq);
                if impaired {
                    settings.burst = "5kB".parse().ok();
                    settings.loss = "5%".parse().ok();
                    settings.duplicate = "5%".parse().ok();
                    settings.jitter = Some(Nanos::from_micros(delay / 4));
                }
                let mut writes = writes.clone();
                if scheduler == Scheduler::Dual {
                    // A flow that mixed codepoints would use both queues, and have no order to keep.
                    writes.iter_mut().for_each(|write| write.ecn = write.flow as u8 % 4);
                }
                // Not every kind goes with every scheduler.
                let Some((apart, expected)) = carry(&settings, &writes, false) else { continue };
                let (whole, counters) = carry(&settings, &writes, true).unwrap();
                tried += 1;
                prop_assert_eq!(counters, expected, "{} {}", kind, scheduler);
                prop_assert_eq!(whole.events, apart.events, "{} {}", kind, scheduler);
                prop_assert!(whole.wire == apart.wire, "{kind} {scheduler}");
                // A megabit a second is 12.5 bytes in 100 µs, and one more packet may start then.
                prop_assert!(u64::from(whole.largest) <= mbit * 25 / 2 + 1000);
            }
            prop_assert!(tried > 0, "{kind} refuses these settings");
        }
    }

    #[test]
    fn the_splitter_makes_the_segments_that_the_sender_would_have(write in write()) {
        let whole = write.whole();
        let run = Run::parse(&whole[..whole.len().min(128)], whole.len(), write.mss).unwrap();
        let cuts: Vec<_> = (0..run.count()).map(|at| cut(&whole, run, at..at + 1)).collect();
        prop_assert_eq!(cuts, write.segments());
    }
}

/// Twenty packets of 1000 bytes.
const FULL: Write = Write {
    flow: 0,
    ecn: 0,
    bytes: 20 * 948,
    mss: 948,
    sequence: 0,
    gap: 0,
};

#[test]
fn as_much_leaves_at_once_as_the_link_sends_in_100_microseconds() {
    // Two flows take turns. At 800 Mbit/s a bunch is ten packets, and the first is all of one flow.
    let writes = [FULL, Write { flow: 2, ..FULL }];
    for (scheduler, mbit, largest) in [
        (Scheduler::Fifo, 150, 0),
        (Scheduler::Fifo, 800, 10_000),
        (Scheduler::Fq, 800, 10_000),
        (Scheduler::Fifo, 10_000, 20_000),
    ] {
        let settings = link(Kind::DropTail, scheduler, mbit, 0);
        let (device, _) = carry(&settings, &writes, true).unwrap();
        assert_eq!(device.largest, largest, "{scheduler} at {mbit} Mbit/s");
    }
}

#[test]
fn the_default_queue_gives_a_flow_as_long_a_turn_as_one_packet_may_be() {
    let settings = link(Kind::DBetaRedFast, Scheduler::Fq, 800, 0);
    let long = |flow| Write {
        flow,
        bytes: 50 * 948,
        ..FULL
    };
    let (device, _) = carry(&settings, &[long(0), long(2)], true).unwrap();
    // Both flows have packets waiting through the eight bunches after the first. Turns of one packet
    // would change flows 79 times in those, and turns of ten about eight times.
    let flows = device.flows_in_order[10..90].chunk_by(|one, next| one == next);
    assert!(flows.count() <= 12, "{:?}", device.flows_in_order);
}

#[test]
fn what_cannot_be_split_exactly_is_refused() {
    let whole = FULL.whole();
    let length = whole.len();
    assert!(Run::parse(&whole, length, 64).is_some());
    for segment_size in [0, 1, 63, 1 << 32] {
        assert!(Run::parse(&whole, length, segment_size).is_none());
    }
    for false_length in [0, length - 1, length + 1] {
        assert!(Run::parse(&whole, false_length, 948).is_none());
    }
    assert!(Run::parse(&whole[..60], length, 948).is_none());
    // IP options, a fragment, UDP, too short a TCP header, SYN, RST and URG.
    let faults = [(14, 0x46), (20, 0x20), (23, 17), (46, 0x40)];
    for (at, byte) in faults.into_iter().chain([(47, 2), (47, 4), (47, 0x20)]) {
        let mut frame = whole.clone();
        frame[at] = byte;
        assert!(Run::parse(&frame, length, 948).is_none(), "byte {at}");
    }
}
