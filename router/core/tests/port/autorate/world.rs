//! A gateway with automatic rates, a modem of 700 packets each way, routers, and Cubic flows.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;

use fastrand::Rng;
use weir_core::autorate::{Answer, Follower, Probe, Prober, ROUND, RoundTrip};
use weir_core::settings::PortSettings;
use weir_core::units::{Nanos, Rate};

use crate::rig::{Frame, Rig, ms};
use crate::senders::Cubic;

pub const UP: usize = 0;
pub const DOWN: usize = 1;
const TICK: Nanos = Nanos::from_micros(250);
const SERVER: u8 = 9;

/// Each function takes the time in seconds, and delays are in milliseconds.
#[derive(Clone, Copy)]
pub struct Conditions {
    /// Of a direction, in Mbit/s.
    pub capacity: fn(usize, f64) -> f64,
    /// What the line adds to the upload, besides its 15 ms each way and its queue.
    pub detour: fn(f64, &mut Rng) -> f64,
    /// What the way to the server adds.
    pub distance: fn(f64) -> f64,
    /// How long the router at a hop takes to answer, if it does.
    pub router: fn(u8, f64, &mut Rng) -> Option<f64>,
    /// A round trip that someone has made up.
    pub forged: fn(f64, &mut Rng) -> Option<f64>,
    /// The number of flows each way.
    pub flows: [u16; 2],
    /// The most packets that each has in flight.
    pub window: f64,
    /// Whether the acknowledgements can be read, as TCP's can.
    pub is_readable: bool,
    pub keys: fn(&mut PortSettings),
}

pub const STEADY: Conditions = Conditions {
    capacity: |_, _| 20.0,
    detour: |_, _| 0.0,
    distance: |_| 0.0,
    router: |_, _, _| Some(0.0),
    forged: |_, _| None,
    flows: [4, 0],
    window: f64::INFINITY,
    is_readable: true,
    keys: |_| {},
};

#[derive(Clone, Copy)]
enum Packet {
    /// `left` is when the sender sent it, and `timed` when it left the gateway, if it is timed.
    Data {
        flow: usize,
        number: u64,
        left: Nanos,
        timed: Option<Nanos>,
    },
    Ack {
        flow: usize,
        number: u64,
        left: Nanos,
        timed: Option<Nanos>,
    },
    Probe(Probe),
    Answer(Answer),
}

#[derive(Clone, Copy)]
enum Place {
    /// At the far end of the line, coming from the gateway.
    Provider,
    Server,
    /// At the far end of the line, going to the gateway.
    Downlink,
    Gateway,
}

struct Flow {
    way: usize,
    cubic: Cubic,
    window: f64,
    sent: u64,
    answered: u64,
    recovery: u64,
    heard: Nanos,
}

/// The state at the end of one round.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub seconds: f64,
    pub rates: [f64; 2],
    /// What both of the modem's queues would add to a round trip, in milliseconds.
    pub queue: f64,
    /// The data that has arrived, and that the line could have carried, in Mbit.
    pub carried: [f64; 2],
    pub possible: [f64; 2],
    pub probes: u64,
    pub has_no_signal: bool,
    pub elsewhere: Option<(usize, Rate)>,
}

struct World {
    conditions: Conditions,
    now: Nanos,
    random: Rng,
    rigs: [Rig; 2],
    queued: [HashMap<u64, Packet>; 2],
    /// When each packet in the modem will have been sent, and when the last will arrive.
    modem: [(VecDeque<Nanos>, Nanos); 2],
    travelling: BTreeMap<(Nanos, u64), (Place, Packet)>,
    serial: u64,
    flows: Vec<Flow>,
    follower: Follower,
    prober: Prober,
    trips: Vec<RoundTrip>,
    next_question: Nanos,
    carried: [f64; 2],
}

fn address(hop: u8) -> IpAddr {
    [192, 0, 2, hop].into()
}

fn millis(time: f64) -> Nanos {
    Nanos::from_secs_f64(time / 1e3)
}

pub fn run(conditions: Conditions, seconds: u64) -> Vec<Moment> {
    let ports = [UP, DOWN].map(|way| {
        let mut port = PortSettings::default();
        (port.follows_line, port.rate) = (true, Some(Rate::from_mbit(100)));
        port.downstream = Some(way == DOWN);
        (conditions.keys)(&mut port);
        port
    });
    let flow = |way| Flow {
        way,
        cubic: Cubic::default(),
        window: 10.0,
        sent: 0,
        answered: 0,
        recovery: 0,
        heard: Nanos::ZERO,
    };
    let ways = [UP, DOWN].map(|way| vec![way; conditions.flows[way].into()]);
    let mut world = World {
        conditions,
        now: Nanos::ZERO,
        random: Rng::with_seed(7),
        rigs: ports.each_ref().map(Rig::new),
        queued: Default::default(),
        modem: Default::default(),
        travelling: BTreeMap::new(),
        serial: 0,
        flows: ways.concat().into_iter().map(flow).collect(),
        follower: Follower::default(),
        prober: Prober::new(1),
        trips: Vec::new(),
        next_question: Nanos::ZERO,
        carried: [0.0; 2],
    };
    world.follower.configure(ports.each_ref());
    world.prober.note_peer(address(SERVER));
    let (mut moments, mut possible) = (Vec::new(), [0.0; 2]);
    while world.now < Nanos::from_secs(seconds) {
        world.round(ports[UP].follows_line);
        for _ in 0..ROUND.0 / TICK.0 {
            world.tick();
        }
        let seconds = world.now.as_secs_f64();
        for way in [UP, DOWN] {
            possible[way] += (conditions.capacity)(way, seconds) * ROUND.as_secs_f64();
        }
        let waits = world
            .modem
            .iter()
            .filter_map(|it| Some(*it.0.back()? - world.now));
        moments.push(Moment {
            seconds,
            rates: world
                .rigs
                .each_ref()
                .map(|rig| rig.sample().rate.unwrap().as_mbit()),
            queue: waits.map(Nanos::as_millis_f64).sum(),
            carried: world.carried,
            possible,
            probes: world.prober.sent(),
            has_no_signal: world.follower.has_no_signal(),
            elsewhere: world.follower.queue_elsewhere(),
        });
    }
    moments
}

impl World {
    fn round(&mut self, may_probe: bool) {
        let now = self.now;
        if let Some(time) = (self.conditions.forged)(now.as_secs_f64(), &mut self.random) {
            let peer = address(100 + self.random.u8(..3));
            self.trips.push(RoundTrip {
                peer,
                sent: now - millis(time),
                answered: now,
                is_probe: false,
            });
        }
        let samples = self.rigs.each_ref().map(Rig::sample);
        (self.follower).step(
            now,
            samples.each_ref().map(Some),
            &std::mem::take(&mut self.trips),
        );
        for (rig, steering) in self.rigs.iter_mut().zip(self.follower.steering()) {
            if let Some(mut update) = steering.and_then(|it| rig.controller.steer(it)) {
                rig.egress.apply(&mut update, now);
            }
        }
        if may_probe
            && self.follower.is_loaded()
            && let Some(probe) = self.prober.next(now, self.follower.is_in_doubt())
        {
            self.cross(UP, Packet::Probe(probe));
        }
        for flow in 0..self.flows.len() {
            let sender = &mut self.flows[flow];
            if now - sender.heard > Nanos::from_secs(1) {
                // A retransmission timeout.
                (sender.answered, sender.heard) = (sender.sent, now);
                (sender.window, sender.cubic) = (1.0, Cubic::default());
            }
            self.fill_window(flow);
        }
    }

    fn tick(&mut self) {
        self.now += TICK;
        self.rigs.iter_mut().for_each(|rig| rig.run_until(self.now));
        while let Some(entry) = self
            .travelling
            .first_entry()
            .filter(|it| it.key().0 <= self.now)
        {
            let (place, packet) = entry.remove();
            self.arrive(place, packet);
        }
        for way in [DOWN, UP] {
            let rig = &mut self.rigs[way];
            rig.run_until(self.now);
            rig.wire.events.clear();
            for (_, frame) in rig.wire.dropped.drain(..) {
                self.queued[way].remove(&frame.number);
            }
            for (_, frame) in std::mem::take(&mut rig.wire.sent) {
                let mut packet = self.queued[way].remove(&frame.number).unwrap();
                if way == DOWN {
                    self.receive(packet);
                    continue;
                }
                if let Packet::Data { timed, .. } = &mut packet
                    && self.conditions.is_readable
                    && self.now >= self.next_question
                {
                    (*timed, self.next_question) = (Some(self.now), self.now + ms(10));
                }
                self.cross(UP, packet);
            }
        }
    }

    fn travel(&mut self, until: Nanos, place: Place, packet: Packet) {
        self.serial += 1;
        self.travelling
            .insert((until, self.serial), (place, packet));
    }

    fn arrive(&mut self, place: Place, packet: Packet) {
        let (now, seconds) = (self.now, self.now.as_secs_f64());
        match (place, packet) {
            (Place::Provider, Packet::Probe(Probe { to, hops, token })) => {
                let hop = hops
                    .or((2..=SERVER).find(|&hop| address(hop) == to))
                    .unwrap();
                if let Some(time) = (self.conditions.router)(hop, seconds, &mut self.random) {
                    let (from, is_expired) = (address(hop), hops.is_some());
                    let answer = Answer {
                        from,
                        token,
                        is_expired,
                        time: now,
                    };
                    self.travel(now + millis(time), Place::Downlink, Packet::Answer(answer));
                }
            }
            (Place::Provider, _) => {
                self.travel(
                    now + millis((self.conditions.distance)(seconds)),
                    Place::Server,
                    packet,
                );
            }
            (Place::Server, _) => self.receive(packet),
            (Place::Downlink, _) => self.cross(DOWN, packet),
            (Place::Gateway, Packet::Answer(answer)) => {
                self.trips.extend(self.prober.hear(Answer {
                    time: now,
                    ..answer
                }));
            }
            (Place::Gateway, _) => {
                if let Packet::Ack {
                    timed: Some(sent), ..
                } = packet
                {
                    self.trips.push(RoundTrip {
                        peer: address(SERVER),
                        sent,
                        answered: now,
                        is_probe: false,
                    });
                }
                self.queue(DOWN, packet);
            }
        }
    }

    fn queue(&mut self, way: usize, packet: Packet) {
        let (Packet::Data { flow, .. } | Packet::Ack { flow, .. }) = packet else {
            unreachable!("probes are not queued here");
        };
        self.queued[way].insert(self.rigs[way].offered, packet);
        self.rigs[way].offer(Frame::new(flow as u16, size(packet)));
    }

    /// Puts a packet into the modem's queue.
    fn cross(&mut self, way: usize, packet: Packet) {
        let (finishes, arrival) = &mut self.modem[way];
        while finishes.pop_front_if(|it| *it <= self.now).is_some() {}
        let mut time = finishes.back().map_or(self.now, |it| *it);
        let capacity = |time: Nanos| (self.conditions.capacity)(way, time.as_secs_f64());
        while capacity(time) == 0.0 {
            time += ms(1);
        }
        if finishes.len() == 700 {
            return;
        }
        time += Nanos::from_secs_f64(f64::from(size(packet) + 14) * 8e-6 / capacity(time));
        finishes.push_back(time);
        let (place, detour) = match way {
            UP => (
                Place::Provider,
                (self.conditions.detour)(time.as_secs_f64(), &mut self.random),
            ),
            _ => (Place::Gateway, 0.0),
        };
        *arrival = (time + millis(15.0 + detour)).max(*arrival);
        let arrival = *arrival;
        self.travel(arrival, place, packet);
    }

    /// A host sends a packet in this direction.
    fn send(&mut self, way: usize, packet: Packet) {
        match way {
            UP => self.queue(UP, packet),
            _ => self.cross(DOWN, packet),
        }
    }

    /// A host takes a packet.
    fn receive(&mut self, packet: Packet) {
        match packet {
            Packet::Data {
                flow,
                number,
                left,
                timed,
            } => {
                let way = self.flows[flow].way;
                self.carried[way] += 1514.0 * 8e-6;
                self.send(
                    1 - way,
                    Packet::Ack {
                        flow,
                        number,
                        left,
                        timed,
                    },
                );
            }
            Packet::Ack {
                flow, number, left, ..
            } if number > self.flows[flow].answered => {
                let (sender, now) = (&mut self.flows[flow], self.now);
                if number > sender.answered + 1 && number > sender.recovery {
                    (sender.window, sender.recovery) =
                        (sender.cubic.cut(sender.window, now), sender.sent);
                } else if number > sender.recovery {
                    let grown = sender.cubic.grown(sender.window, now - left - ms(30), now);
                    sender.window = grown.min(self.conditions.window);
                }
                (sender.answered, sender.heard) = (number, now);
                self.fill_window(flow);
            }
            _ => {}
        }
    }

    fn fill_window(&mut self, flow: usize) {
        while let sender = &mut self.flows[flow]
            && (sender.sent + 1 - sender.answered) as f64 <= sender.window
        {
            sender.sent += 1;
            let (way, number) = (sender.way, sender.sent);
            self.send(
                way,
                Packet::Data {
                    flow,
                    number,
                    left: self.now,
                    timed: None,
                },
            );
        }
    }
}

fn size(packet: Packet) -> u32 {
    match packet {
        Packet::Data { .. } => 1500,
        Packet::Ack { .. } => 40,
        Packet::Probe(_) | Packet::Answer(_) => 28,
    }
}
