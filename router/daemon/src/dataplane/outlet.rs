//! Where a lane's packets go when they leave its queue: to a socket, or back to the pool.

use std::sync::Arc;

use hdrhistogram::Histogram;
use weir_core::classes::{DEFAULT, Subject};
use weir_core::egress::{self, DropReason, Event, Gatherer, Hosts, Verdict};
use weir_core::packet::{Packet, Run};
use weir_core::units::Nanos;

use super::nat::Nat;
use super::order::{delay_histogram, shares_bucket};
use super::spill::{Spill, Spilled};
use super::super_packets::{Held, Segment, SuperPacket, SuperPackets};
use super::tap::{Fate, TraceQueue};
use super::timing::Timing;
use super::usage::Picker;
use crate::config::Direction;
use crate::sys::labels;
use crate::sys::packet_socket::PacketSocket;
use crate::sys::umem::{Frame, FreeFrames, Umem};
use crate::sys::xsk::Transmitter;

/// A worker's hold on the frame pool: the memory, and the buffers that it has in hand.
pub struct LocalPool {
    pub umem: Umem,
    pub free: FreeFrames,
    /// Where each packet is recorded, while anyone reads.
    pub trace: Option<Arc<TraceQueue>>,
    /// When the worker's latest nap ended. What left a queue before that has waited until then.
    pub woken: Nanos,
}

impl LocalPool {
    /// Frees a frame that has reached no queue, and records that.
    #[cold]
    pub fn refuse(&mut self, frame: Frame, fate: Fate) {
        if let Some(trace) = &self.trace {
            trace.record(fate, self.umem.buffers(&frame));
        }
        self.free.push(frame, &self.umem);
    }

    /// Records one segment of a super-packet, with the headers that it has on the wire.
    #[cold]
    pub fn record_segment(
        &self,
        super_packet: &SuperPacket,
        index: u32,
        fate: (Fate, Option<u32>),
    ) {
        let Some(trace) = &self.trace else { return };
        let (segment, mut room) = (index..index + 1, [0; Run::LONGEST_HEADERS]);
        let headers = (super_packet.run).headers(
            self.umem.bytes(&super_packet.frame),
            segment.clone(),
            &mut room,
        );
        let data = super_packet.data(segment, &self.umem);
        trace.record_in(fate, std::iter::once(&*headers).chain(data));
    }

    /// Records packets whose bytes are not at hand.
    #[cold]
    pub fn record_unseen(&self, fate: Fate, count: u64) {
        if let Some(trace) = &self.trace {
            trace.record_unseen(fate, count);
        }
    }
}

/// The way out for super-packets.
pub struct Sender {
    pub socket: PacketSocket,
    pub gatherer: Gatherer<Held>,
}

pub struct Outlet {
    pub lane: u8,
    /// None while the lane has no interface, or where everything leaves by the `sender`.
    pub transmitter: Option<Transmitter>,
    pub sender: Option<Box<Sender>>,
    pub super_packets: SuperPackets,
    /// The buffers that the lane holds.
    pub held: usize,
    pub delays: Histogram<u64>,
    pub dual_delays: [Histogram<u64>; 2],
    /// A delay, and how many in a row fell in its bucket. Those of a batch mostly share one.
    streak: (Nanos, u64),
    pub spill: Spill,
    /// Spilled frames that were due and found no buffer, since the last were counted.
    pub stranded: u64,
    /// In host mode, with the way that this queue's packets cross their port.
    pub nat: Option<(Nat, Direction)>,
    /// The place of the class that the queue's events are about.
    class: Option<u32>,
    pub picker: Picker,
    pub timing: Box<Timing>,
    /// When that next wants to see a packet.
    pub next_look: Nanos,
}

impl Outlet {
    pub fn new(lane: u8, transmitter: Option<Transmitter>, super_packets: SuperPackets) -> Self {
        Self {
            lane,
            transmitter,
            sender: None,
            super_packets,
            held: 0,
            delays: delay_histogram(),
            dual_delays: [delay_histogram(), delay_histogram()],
            streak: (Nanos::ZERO, 0),
            spill: Spill::default(),
            stranded: 0,
            nat: None,
            class: None,
            picker: Picker::new(),
            timing: Box::default(),
            next_look: Nanos::ZERO,
        }
    }

    /// How many more packets it takes before it is flushed.
    #[inline]
    pub fn room(&self) -> usize {
        let ring = self.transmitter.as_ref().map(Transmitter::room);
        match &self.sender {
            Some(sender) => sender.gatherer.room().min(ring.unwrap_or(usize::MAX)),
            None => ring.unwrap_or(0),
        }
    }

    /// Sends what has been gathered. Returns how many wire packets were refused.
    pub fn send_gathered(&mut self, pool: &mut LocalPool) -> u64 {
        let Some(mut sender) = self.sender.take() else {
            return 0;
        };
        let (umem, mut batch) = (&pool.umem, sender.socket.batch());
        for (first, count) in sender.gatherer.packets() {
            match first {
                Held::Frame(frame) => batch.push(umem.buffers(frame)),
                Held::Spilled(_) => unreachable!("it is copied back before it is gathered"),
                Held::Segment(segment) => {
                    let (super_packet, index) =
                        (self.super_packets.of(segment), segment.place.index);
                    let data = super_packet.data(index..index + count, umem);
                    let headers = umem.bytes(&super_packet.frame);
                    batch.push_segments(&super_packet.run, index..index + count, headers, data);
                }
            }
        }
        let dropped = batch.finish();
        for (first, _) in sender.gatherer.drain() {
            self.free(first, pool);
        }
        self.sender = Some(sender);
        dropped
    }

    #[inline]
    fn free(&mut self, packet: Held, pool: &mut LocalPool) {
        let frame = match packet {
            Held::Frame(frame) => Some(frame),
            Held::Segment(segment) => self.super_packets.release(segment),
            Held::Spilled(frame) => return self.spill.release(frame),
        };
        if let Some(frame) = frame {
            self.held -= pool.umem.count(&frame);
            pool.free.push(frame, &pool.umem);
        }
    }

    #[inline(never)]
    pub fn end_streak(&mut self) {
        let (delay, count) = std::mem::take(&mut self.streak);
        if count > 0 {
            self.delays.saturating_record_n(delay.0, count);
        }
    }
}

/// A packet's first bytes, which hold its headers.
#[inline(always)]
fn headers<'a>(
    packet: &'a Held,
    umem: &'a Umem,
    spill: &'a Spill,
    whole: &'a mut SuperPackets,
) -> &'a [u8] {
    match packet {
        Held::Frame(frame) => umem.bytes(frame),
        Held::Spilled(frame) => spill.bytes(frame),
        Held::Segment(segment) => whole.headers(segment, umem),
    }
}

/// What the queue hands its packets to.
pub struct Sink<'a> {
    pub outlet: &'a mut Outlet,
    pub pool: &'a mut LocalPool,
}

impl Sink<'_> {
    #[cold]
    fn trace(&mut self, packet: &Held, event: Event) {
        let Some(trace) = &self.pool.trace else {
            return;
        };
        let fate = (Fate::of(self.outlet.lane, event), self.outlet.class);
        match packet {
            Held::Frame(frame) => trace.record_in(fate, self.pool.umem.buffers(frame)),
            Held::Spilled(frame) => {
                trace.record_in(fate, std::iter::once(self.outlet.spill.bytes(frame)))
            }
            Held::Segment(segment) => {
                let super_packet = self.outlet.super_packets.of(segment);
                self.pool
                    .record_segment(super_packet, segment.place.index, fate);
            }
        }
    }

    #[cold]
    fn time(&mut self, packet: &Held, event: Event) {
        let (
            Outlet {
                timing,
                spill,
                super_packets,
                ..
            },
            umem,
        ) = (&mut *self.outlet, &self.pool.umem);
        self.outlet.next_look =
            timing.look(event, move || headers(packet, umem, spill, super_packets));
    }

    #[cold]
    fn pick(&mut self, packet: &Held, now: Nanos) {
        let Outlet {
            picker,
            class,
            spill,
            super_packets,
            ..
        } = &mut *self.outlet;
        let headers = headers(packet, &self.pool.umem, spill, super_packets);
        picker.pick(
            Packet::parse(headers).map(|it| it.flow(headers)),
            *class,
            now,
        );
    }

    /// Copies a frame back into the pool, where alone it can be sent from.
    #[cold]
    fn send_spilled(&mut self, spilled: Spilled) {
        let (LocalPool { umem, free, .. }, spill) = (&mut *self.pool, &mut self.outlet.spill);
        let bytes = spill.bytes(&spilled);
        let frame = free.assemble(bytes.len(), std::iter::once(bytes), umem);
        spill.release(spilled);
        match frame {
            Some(frame) => {
                self.outlet.held += umem.count(&frame);
                egress::Sink::send(self, Held::Frame(frame));
            }
            None => self.outlet.stranded += 1,
        }
    }

    fn cut(&mut self, segment: &Segment) -> Option<Frame> {
        let LocalPool { umem, free, .. } = &mut *self.pool;
        let frame = (self.outlet.super_packets.of(segment)).cut(segment.place.index, umem, free)?;
        self.outlet.held += umem.count(&frame);
        Some(frame)
    }

    /// The packet as a frame of its own, which may be changed. `None` if there is no buffer for one.
    #[inline]
    fn own<'a>(&mut self, packet: &'a mut Held) -> Option<&'a mut Frame> {
        if let Held::Segment(segment) = packet {
            let frame = Held::Frame(self.cut(segment)?);
            (self.outlet).free(std::mem::replace(packet, frame), self.pool);
        }
        match packet {
            Held::Frame(frame) => Some(frame),
            _ => None,
        }
    }

    /// Whether a frame must leave by the packet socket: TCP may not overtake gathered segments.
    #[inline(always)]
    fn follows_segments(&self, frame: &Frame) -> bool {
        let is_tcp = || {
            let headers = self.pool.umem.bytes(frame);
            Packet::parse(headers).is_some_and(|packet| packet.tcp(headers).is_some())
        };
        (self.outlet.sender.as_ref()).is_some_and(|sender| !sender.gatherer.is_empty() && is_tcp())
    }

    #[inline]
    fn gather(&mut self, packet: Held) {
        let left = match (&mut self.outlet.sender, &packet) {
            (Some(sender), &Held::Segment(Segment { place, size })) => {
                sender.gatherer.push_segment(packet, place, size)
            }
            (Some(sender), Held::Frame(_)) => return sender.gatherer.push(packet),
            _ => Some(packet),
        };
        if let Some(packet) = left {
            self.outlet.free(packet, self.pool);
        }
    }
}

impl egress::Sink<Held> for Sink<'_> {
    #[inline]
    fn headers<'a>(&'a mut self, packet: &'a mut Held) -> &'a mut [u8] {
        if let Held::Spilled(frame) = packet {
            return self.outlet.spill.bytes_mut(frame);
        }
        match self.own(packet) {
            Some(frame) => self.pool.umem.bytes_mut(frame),
            None => &mut [],
        }
    }

    #[inline]
    fn peek<'a>(&'a mut self, packet: &'a mut Held) -> &'a [u8] {
        headers(
            packet,
            &self.pool.umem,
            &self.outlet.spill,
            &mut self.outlet.super_packets,
        )
    }

    fn hosts(&mut self, packet: &mut Held) -> Hosts {
        if self.outlet.nat.is_none() {
            return Hosts::AsWritten;
        }
        let headers = self.peek(packet);
        let flow = Packet::parse(headers).map(|packet| packet.flow(headers));
        let known = flow.zip(self.outlet.nat.as_ref());
        known.map_or(Hosts::AsWritten, |(flow, (nat, way))| nat.hosts(flow, *way))
    }

    #[inline(always)]
    fn inner_flow(&mut self, packet: &mut Held) -> u32 {
        let label = match self.outlet.nat {
            Some(_) => labels::read(self.peek(packet)),
            None => None,
        };
        label.map_or(0, |label| label.inner_flow)
    }

    #[inline(always)]
    fn identifies(&self) -> bool {
        self.outlet.nat.is_some()
    }

    #[inline(always)]
    fn identify(&mut self, packet: &mut Held, subject: &mut Subject) -> bool {
        if self.outlet.nat.is_none() {
            return false;
        }
        subject.mark = labels::read(self.peek(packet)).map_or(0, |label| label.mark);
        (self.outlet.nat.as_ref()).is_some_and(|(nat, way)| nat.identify(subject, *way))
    }

    #[inline(always)]
    fn note_class(&mut self, class: Option<u32>) {
        self.outlet.class = class;
    }

    fn note_line(&mut self, class: u32) {
        self.outlet.class = self
            .outlet
            .class
            .filter(|&it| it != DEFAULT)
            .or(Some(class));
    }

    #[inline(always)]
    fn has_room(&self) -> bool {
        let ring = self.outlet.transmitter.as_ref().map(Transmitter::has_room);
        match &self.outlet.sender {
            Some(sender) => sender.gatherer.room() > 0 && ring != Some(false),
            None => ring == Some(true),
        }
    }

    #[inline(always)]
    fn send(&mut self, packet: Held) {
        match packet {
            Held::Frame(frame) if !self.follows_segments(&frame) => {
                let Some(transmitter) = &mut self.outlet.transmitter else {
                    return self.gather(Held::Frame(frame));
                };
                self.outlet.held -= self.pool.umem.count(&frame);
                transmitter.stage(frame, &self.pool.umem);
            }
            Held::Spilled(frame) => self.send_spilled(frame),
            packet => self.gather(packet),
        }
    }

    #[inline]
    fn discard(&mut self, packet: Held, _: DropReason) {
        self.outlet.free(packet, self.pool);
    }

    fn copy(&mut self, packet: &Held) -> Option<Held> {
        let frame = match packet {
            Held::Frame(frame) => frame,
            Held::Segment(segment) => return self.cut(segment).map(Held::Frame),
            Held::Spilled(frame) => return self.outlet.spill.copy(frame).map(Held::Spilled),
        };
        // By choice outside the pool, since the lane may hold its whole share of that.
        let (umem, spill) = (&self.pool.umem, &mut self.outlet.spill);
        if let Some(copy) = spill.store(umem.length(frame), umem.buffers(frame)) {
            return Some(Held::Spilled(copy));
        }
        let copy = self.pool.free.copy(frame, &self.pool.umem)?;
        self.outlet.held += self.pool.umem.count(&copy);
        Some(Held::Frame(copy))
    }

    fn corrupt(&mut self, packet: &mut Held, at: usize, mask: u8) {
        if let Held::Spilled(frame) = packet {
            let bytes = self.outlet.spill.bytes_mut(frame);
            bytes[at % bytes.len()] ^= mask;
        } else if let Some(frame) = self.own(packet) {
            self.pool.umem.flip(frame, at, mask);
        }
    }

    #[inline(always)]
    fn observe(&mut self, packet: &Held, mut event: Event) {
        if !matches!(event.verdict, Verdict::Dropped(_)) {
            if event.time < self.pool.woken {
                event.delay += self.pool.woken - event.time;
                event.time = self.pool.woken;
            }
            if !shares_bucket(self.outlet.streak.0, event.delay) {
                self.outlet.end_streak();
                self.outlet.streak.0 = event.delay;
            }
            self.outlet.streak.1 += 1;
            self.outlet.picker.left -= i64::from(event.size);
            if self.outlet.picker.left < 0 {
                self.pick(packet, event.time);
            }
            if let Some(queue) = event.queue {
                std::hint::cold_path();
                self.outlet.dual_delays[queue as usize].saturating_record(event.delay.0);
            }
        }
        if event.time >= self.outlet.next_look {
            self.time(packet, event);
        }
        if self.pool.trace.is_some() {
            self.trace(packet, event);
        }
    }
}
