//! A controller, its egress and a clock that jumps from one deadline to the next.

use std::collections::HashMap;

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder, TcpHeader};
use strum::IntoEnumIterator;
use weir_core::classes::{Change, Class, Counter, Counts, Layout, Mail, Post, Subject, Tender};
use weir_core::controller::Controller;
use weir_core::egress::{DropReason, Egress, Event, Hosts, Sample, Sink, Verdict};
use weir_core::settings::{Kind, PortSettings, Scheduler, SettingsError};
use weir_core::units::{Nanos, QueueSize, Rate};

/// The ECN field's values.
pub const NOT_ECT: u8 = 0;
pub const ECT_1: u8 = 1;
pub const ECT_0: u8 = 2;
pub const CE: u8 = 3;

pub const fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

pub const fn packets(packets: f64) -> Option<QueueSize> {
    Some(QueueSize::Packets(packets))
}

/// 10 Mbit/s with no overhead, on which a packet of the MTU, 1000 bytes, takes 800 µs.
pub fn port(kind: Kind) -> PortSettings {
    let mut settings = PortSettings::default();
    settings.rate = Some(Rate::from_mbit(10));
    settings.overhead = Some(0);
    settings.mtu = 1000;
    settings.aqm.kind = Some(kind);
    settings
}

/// Those that a kind runs under.
pub fn schedulers(kind: Kind) -> impl Iterator<Item = Scheduler> {
    Scheduler::iter().filter(move |&scheduler| kind.suits(scheduler))
}

#[track_caller]
pub fn assert_near(found: f64, expected: f64, share: f64) {
    assert!(
        (found - expected).abs() <= share * expected.abs(),
        "{found} is not within {share} of {expected}"
    );
}

/// A TCP segment, of which only the headers are kept.
#[derive(Clone, Debug)]
pub struct Frame {
    /// Its place in the order of arrival.
    pub number: u64,
    pub flow: u16,
    pub size: u32,
    pub headers: [u8; 54],
    /// Where it is not empty, what the port reads in place of `headers`.
    pub wrapped: Vec<u8>,
}

impl Frame {
    pub fn new(flow: u16, size: u32) -> Self {
        Self::with(flow, size, false, |_| {})
    }

    pub fn with(flow: u16, size: u32, ecn: bool, edit: impl FnOnce(&mut TcpHeader)) -> Self {
        let mut ip = Ipv4Header::new(0, 64, IpNumber::TCP, [10, 0, 1, 2], [10, 0, 2, 2]).unwrap();
        ip.ecn = if ecn { IpEcn::Ect0 } else { IpEcn::NotEct };
        let mut tcp = TcpHeader::new(flow, 5201, 0, 1000);
        edit(&mut tcp);
        let mut headers = [0; 54];
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ip(IpHeaders::Ipv4(ip, Default::default()))
            .tcp_header(tcp)
            .write(&mut &mut headers[..], &[])
            .unwrap();
        headers[16..18].copy_from_slice(&(size as u16).to_be_bytes());
        Self {
            number: 0,
            flow,
            size,
            headers,
            wrapped: Vec::new(),
        }
    }

    /// One of 1000 bytes with this ECN field.
    pub fn coded(flow: u16, codepoint: u8) -> Self {
        let mut frame = Self::new(flow, 1000);
        frame.headers[15] = codepoint;
        frame
    }

    pub fn codepoint(&self) -> u8 {
        self.headers[15] & 3
    }

    /// The same between two hosts of 10.0.0.0/16, by their numbers.
    pub fn between(mut self, source: u16, destination: u16) -> Self {
        self.headers[28..30].copy_from_slice(&source.to_be_bytes());
        self.headers[32..34].copy_from_slice(&destination.to_be_bytes());
        self
    }

    pub fn is_marked(&self) -> bool {
        self.codepoint() == CE
    }
}

/// Keeps whatever comes out.
#[derive(Default)]
pub struct Wire {
    /// Says whose a frame is, at a time.
    pub hosts: Option<fn(&Frame, Nanos) -> Hosts>,
    /// Gives a frame's mark, at a time.
    pub marks: Option<fn(&Frame, Nanos) -> u32>,
    pub now: Nanos,
    /// Whether it takes frames outside the budget.
    pub roomy: bool,
    pub sent: Vec<(Nanos, Frame)>,
    pub dropped: Vec<(DropReason, Frame)>,
    /// The numbers of the frames that were copied.
    pub copied: Vec<u64>,
    /// Each with its flow.
    pub events: Vec<(u16, Event)>,
}

impl Sink<Frame> for Wire {
    fn headers<'a>(&'a mut self, frame: &'a mut Frame) -> &'a mut [u8] {
        match frame.wrapped.is_empty() {
            true => &mut frame.headers,
            false => &mut frame.wrapped,
        }
    }

    fn hosts(&mut self, frame: &mut Frame) -> Hosts {
        (self.hosts).map_or(Hosts::AsWritten, |hosts| hosts(frame, self.now))
    }

    fn identifies(&self) -> bool {
        self.marks.is_some()
    }

    fn identify(&mut self, frame: &mut Frame, subject: &mut Subject) -> bool {
        (self.marks)
            .map(|marks| subject.mark = marks(frame, self.now))
            .is_some()
    }

    fn has_room(&self) -> bool {
        self.roomy
    }

    fn send(&mut self, frame: Frame) {
        self.sent.push((self.now, frame));
    }

    fn discard(&mut self, frame: Frame, reason: DropReason) {
        self.dropped.push((reason, frame));
    }

    fn copy(&mut self, frame: &Frame) -> Option<Frame> {
        self.copied.push(frame.number);
        Some(frame.clone())
    }

    fn observe(&mut self, frame: &Frame, event: Event) {
        self.events.push((frame.flow, event));
    }
}

impl Wire {
    pub fn send_times(&self) -> Vec<Nanos> {
        self.sent.iter().map(|(time, _)| *time).collect()
    }

    /// The queue delays, in milliseconds, of what the chosen flows sent from `since` on.
    pub fn delays(&self, since: Nanos, chosen: impl Fn(u16) -> bool) -> Vec<f64> {
        let events = self.events.iter().filter(|(flow, event)| {
            chosen(*flow) && event.time >= since && !matches!(event.verdict, Verdict::Dropped(_))
        });
        events
            .map(|(_, event)| event.delay.as_millis_f64())
            .collect()
    }

    /// Whether each flow's frames were sent in the order in which they came.
    pub fn keeps_flow_order(&self) -> bool {
        let mut last = HashMap::new();
        (self.sent.iter())
            .all(|(_, frame)| last.insert(frame.flow, frame.number) < Some(frame.number))
    }
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// The mean backlog between two samples, in packets.
pub fn mean_backlog(from: &Sample, to: &Sample) -> f64 {
    (to.backlog_integral - from.backlog_integral) as f64 / (to.time - from.time).0 as f64
}

pub struct Rig {
    pub controller: Controller,
    pub egress: Egress<Frame>,
    pub wire: Wire,
    pub offered: u64,
    next_step: Nanos,
    pub tender: Tender<Frame>,
    /// The last of these arrives after each exchange of mail.
    pub meanwhile: Vec<Frame>,
    /// What each class has done itself, by its name.
    pub counts: HashMap<String, Counts>,
}

impl Rig {
    pub fn new(settings: &PortSettings) -> Self {
        Self::starting(settings, 8192, Nanos::ZERO)
    }

    pub fn starting(settings: &PortSettings, capacity: usize, now: Nanos) -> Self {
        let (controller, update) = Controller::new(settings, 0x5eed_5eed_5eed).unwrap();
        Self {
            next_step: now + controller.interval(),
            controller,
            egress: Egress::new(capacity, update, now),
            wire: Wire {
                now,
                ..Wire::default()
            },
            offered: 0,
            tender: Tender::default(),
            meanwhile: Vec::new(),
            counts: HashMap::new(),
        }
    }

    pub fn now(&self) -> Nanos {
        self.wire.now
    }

    pub fn offer(&mut self, mut frame: Frame) {
        frame.number = self.offered;
        self.offered += 1;
        let (size, now) = (frame.size, self.now());
        self.egress.enqueue(frame, size, now, &mut self.wire);
    }

    pub fn burst(&mut self, count: usize, frame: &Frame) {
        (0..count).for_each(|_| self.offer(frame.clone()));
    }

    /// Offers a frame now and after every `gap`, up to but not at `end`, and runs until `end`.
    pub fn stream(&mut self, frame: &Frame, gap: Nanos, end: Nanos) {
        while self.now() < end {
            self.offer(frame.clone());
            self.run_until(end.min(self.now() + gap));
        }
    }

    /// Offers each frame at its share of the rate of [`port`], until `end`.
    pub fn streams(&mut self, flows: &[(Frame, f64)], end: Nanos) {
        let mut due = vec![self.now(); flows.len()];
        while let Some(next) = (0..flows.len()).min_by_key(|&flow| due[flow])
            && due[next] < end
        {
            let (frame, share) = &flows[next];
            self.run_until(due[next]);
            self.offer(frame.clone());
            due[next] += Nanos::from_secs_f64(800e-6 / share);
        }
        self.run_until(end);
    }

    pub fn advance(&mut self, budget: usize) -> Option<Nanos> {
        self.egress.advance(self.now(), budget, &mut self.wire)
    }

    /// Wakes on the dot for every deadline and every step of the adapter, up to and at `end`.
    pub fn run_until(&mut self, end: Nanos) {
        loop {
            let deadline = self.advance(usize::MAX).unwrap_or(Nanos::MAX);
            if self.now() >= self.next_step {
                self.next_step = self.now() + self.controller.interval();
                if let Some(mut update) = self.controller.step(&self.sample()) {
                    self.egress.apply(&mut update, self.now());
                }
                if self.tender.layout().is_some() {
                    self.exchange();
                    continue;
                }
            }
            if self.now() >= end {
                return;
            }
            assert!(deadline > self.now(), "a deadline in the past would spin");
            self.wire.now = deadline.min(self.next_step).min(end);
        }
    }

    /// Runs until nothing is held.
    pub fn drain(&mut self) {
        while let Some(deadline) = self.advance(usize::MAX) {
            self.run_until(deadline);
        }
    }

    pub fn change(&mut self, settings: &PortSettings) {
        let mut update = self.controller.reconfigure(settings).unwrap();
        self.egress.apply(&mut update, self.now());
    }

    /// Changes to these classes.
    pub fn classify(&mut self, classes: &[Class]) {
        let layout = (!classes.is_empty()).then(|| Layout::new(classes.to_vec(), 0x5eed).unwrap());
        let change = Change::new(self.tender.layout().map(|it| &**it), layout);
        self.take_part(&change, 0);
    }

    /// Makes a change as the worker of this number.
    pub fn take_part(&mut self, change: &Change, number: u32) {
        let (tender, post, count) = self.office();
        tender.change((change, number), post, count).unwrap();
    }

    pub fn exchange(&mut self) {
        let (tender, post, count) = self.office();
        tender.visit(post, count).unwrap();
        self.restock();
    }

    pub fn restock(&mut self) {
        let (tender, post, count) = self.office();
        tender.restock(post, count).unwrap();
    }

    fn office(
        &mut self,
    ) -> (
        &mut Tender<Frame>,
        impl Post<Frame, SettingsError>,
        impl Counter,
    ) {
        let post = |mut mail: Box<Mail<Frame>>| {
            (self.egress).exchange(&mut mail, self.wire.now, &mut self.wire);
            if let Some(mut frame) = self.meanwhile.pop() {
                (frame.number, self.offered) = (self.offered, self.offered + 1);
                let size = frame.size;
                (self.egress).enqueue(frame, size, self.wire.now, &mut self.wire);
            }
            Ok(mail)
        };
        let count = |classes: &[Class], place: u32, gained, _| {
            let name = classes[place as usize].name.to_string();
            *self.counts.entry(name).or_default() += gained;
        };
        (&mut self.tender, post, count)
    }

    pub fn sample(&self) -> Sample {
        self.egress.sample(self.now())
    }
}
