//! Classes on a port of 10 Mbit/s. A class numbered n takes the packets to the hosts 10.0.n.0/24.

mod isp;
mod matching;
mod sharing;

use std::sync::Arc;

use weir_core::classes::{Class, End};
use weir_core::egress::DropReason;
use weir_core::settings::{Kind, PortSettings};
use weir_core::units::{Nanos, Rate, Share};

use crate::rig::{Frame, Rig, assert_near, mean, ms, packets, port};
use crate::senders::Senders;

const LINK: Rate = Rate::from_mbit(10);

/// The default queue, or a plain one of 20 packets.
fn queue(rate: Rate, is_plain: bool) -> PortSettings {
    let mut settings = port(Kind::DropTail);
    settings.rate = Some(rate);
    match is_plain {
        true => settings.limit = packets(20.0),
        false => settings.aqm.kind = None,
    }
    settings
}

fn class(number: u8, is_plain: bool) -> Class {
    Class {
        prefixes: Arc::from_iter((number > 0).then_some(([10, 0, number, 0].into(), 24))),
        queue: Some(Arc::new(queue(LINK, is_plain))),
        ..Class::new(number.to_string(), End::To)
    }
}

fn capped(number: u8, mbit: u64) -> Class {
    let rate = Rate::from_mbit(mbit);
    Class {
        rate: Some(rate),
        queue: Some(Arc::new(queue(rate, false))),
        ..class(number, false)
    }
}

fn delayed(number: u8, delay: Nanos, loss: Option<Share>) -> Class {
    let mut line = PortSettings::default();
    (line.delay, line.loss) = (Some(delay), loss);
    Class {
        line: Some(Arc::new(line)),
        queue: None,
        ..class(number, true)
    }
}

/// A packet of one flow to one host of a class.
fn to(class: u8, host: u8, flow: u16) -> Frame {
    Frame::new(flow, 1000).between(0xff01, u16::from_be_bytes([class, host]))
}

fn rig_with(settings: &PortSettings, classes: &[Class]) -> Rig {
    let mut rig = Rig::new(settings);
    rig.classify(classes);
    rig
}

/// What the chosen flows have sent between two times, in Mbit/s.
fn mbit(rig: &Rig, from: Nanos, until: Nanos, chosen: impl Fn(u16) -> bool) -> f64 {
    let sent = rig.wire.sent.iter();
    let sent = sent.filter(|(time, frame)| (from..until).contains(time) && chosen(frame.flow));
    sent.map(|(_, frame)| f64::from(frame.size)).sum::<f64>() * 8e-6 / (until - from).as_secs_f64()
}

#[test]
fn a_capped_class_leaves_in_bunches_and_takes_no_time_from_another() {
    let mut settings = queue(LINK, true);
    settings.bunch = Some(ms(5));
    for other in [0.0, 5.5] {
        let mut rig = rig_with(&settings, &[class(0, true), capped(1, 4)]);
        let flows = [(to(1, 1, 1), 0.5), (to(0, 1, 2), other / 10.0)];
        rig.streams(&flows[..1 + usize::from(other > 0.0)], ms(3000));
        let got = |number| mbit(&rig, ms(1000), ms(3000), |flow| flow == number);
        assert_near(got(1), 4.0, 0.01);
        assert!((got(2) - other).abs() < 0.05, "{}", got(2));
    }
    // At its cap a packet takes 2 ms, and it has saved up one. So four are due within 5 ms.
    let mut rig = rig_with(&settings, &[class(0, true), capped(1, 4)]);
    rig.run_until(ms(100));
    rig.burst(10, &to(1, 1, 1));
    rig.advance(usize::MAX);
    assert_eq!(rig.wire.sent.len(), 4);
}

#[test]
fn each_address_has_its_cap_and_all_have_the_classs() {
    for (hosts, each) in [(2, 1.5), (8, 0.75)] {
        let guests = Class {
            host_rate: Some(Rate(1_500_000)),
            ..capped(1, 6)
        };
        let mut rig = rig_with(&queue(LINK, false), &[class(0, false), guests]);
        // The first host has many flows.
        let flows = (0..hosts)
            .map(|it| to(1, it, it.into()))
            .chain((100..110).map(|it| to(1, 0, it)));
        rig.streams(&Vec::from_iter(flows.map(|it| (it, 0.2))), ms(3000));
        for host in 0..u16::from(hosts) {
            let is_its = |flow| flow == host || host == 0 && flow >= 100;
            assert_near(mbit(&rig, ms(1000), ms(3000), is_its), each, 0.02);
        }
    }
}

#[test]
fn tcp_and_a_call_wait_in_a_capped_class_as_on_a_line_of_that_rate() {
    let run = |mut rig: Rig| {
        let mut senders = Senders::new(ms(30));
        senders.add_cubic(4, |flow| to(1, 1, flow), &mut rig);
        for tick in 1..=1000 {
            senders.run_until(ms(20 * tick), &mut rig);
            rig.offer(Frame::new(999, 200).between(0xff01, 0x0102));
        }
        let [bulk, call] =
            [false, true].map(|is_call| rig.wire.delays(ms(5000), |flow| (flow == 999) == is_call));
        [bulk.len() as f64, mean(&bulk), mean(&call)]
    };
    let [sent, bulk, call] = run(Rig::new(&queue(Rate::from_mbit(4), false)));
    let in_class = run(rig_with(
        &queue(LINK, false),
        &[class(0, false), capped(1, 4)],
    ));
    assert_near(in_class[0], sent, 0.02);
    assert!(
        in_class[1] <= 1.2 * bulk && in_class[2] <= 1.2 * call,
        "{in_class:?}, {bulk}, {call}"
    );
}

#[test]
fn a_class_that_shares_the_link_gets_its_weight_with_tcp_and_keeps_its_delay_low() {
    let classes = [
        class(0, false),
        Class {
            weight: 4,
            ..class(1, false)
        },
    ];
    let (mut rig, mut senders) = (
        rig_with(&queue(LINK, false), &classes),
        Senders::new(ms(30)),
    );
    senders.add_cubic(12, |flow| to(u8::from(flow < 4), 1, flow), &mut rig);
    senders.run_until(ms(20_000), &mut rig);
    let [light, heavy] = [false, true].map(|it| rig.wire.delays(ms(5000), |flow| (flow < 4) == it));
    assert_near((light.len() + heavy.len()) as f64, 15.0 * 1250.0, 0.02);
    assert_near(heavy.len() as f64, 15.0 * 1000.0, 0.08);
    assert!(mean(&heavy) < 10.0, "{}", mean(&heavy));
}

#[test]
fn a_flood_of_flows_in_one_class_takes_nothing_from_another() {
    let flooded = Class {
        host_rate: Some(LINK),
        ..class(1, false)
    };
    // The port has room for less than the flood's queues would hold.
    let mut rig = Rig::starting(&queue(LINK, false), 2000, Nanos::ZERO);
    rig.classify(&[class(0, false), flooded, class(2, false)]);
    for tick in 0..1000 {
        (0..40).for_each(|it| {
            rig.offer(to(
                1,
                (tick * 40 + it) as u8,
                1000 + (tick * 40 + it) % 10_000,
            ))
        });
        rig.offer(to(2, 1, tick % 8));
        rig.run_until(ms(2 * u64::from(tick + 1)));
    }
    assert!(rig.wire.dropped.iter().all(|(_, frame)| frame.flow >= 1000));
    let waits = rig.wire.delays(Nanos::ZERO, |flow| flow < 1000);
    assert!(waits.len() == 1000 && waits.iter().all(|&it| it <= 1.6));
}

#[test]
fn a_packet_has_one_classs_cap_and_anothers_delay_and_the_rest_are_untouched() {
    let mut database = delayed(2, ms(80), None);
    database.prefixes = Arc::new([([10, 0, 1, 7].into(), 32)]);
    let mut rig = rig_with(
        &PortSettings::default(),
        &[class(0, true), capped(1, 1), database],
    );
    rig.burst(5, &to(1, 7, 1));
    rig.offer(to(3, 1, 2));
    rig.drain();
    // With its header, a packet takes 8.112 ms at the cap, which has saved up for none yet.
    assert_eq!(
        rig.wire.send_times(),
        [0, 80_000, 88_112, 96_224, 104_336, 112_448].map(Nanos::from_micros)
    );
}

#[test]
fn a_class_loses_its_share_and_counts_it() {
    let classes = [
        class(0, true),
        delayed(1, ms(1), Some(Share::from_fraction(0.25))),
    ];
    let mut rig = rig_with(&PortSettings::default(), &classes);
    rig.streams(&[(to(1, 1, 1), 1.0), (to(2, 1, 2), 1.0)], ms(4000));
    rig.drain();
    rig.exchange();
    assert!(
        rig.wire
            .dropped
            .iter()
            .all(|(reason, frame)| (*reason, frame.flow) == (DropReason::Loss, 1))
    );
    let counts = rig.counts["1"];
    assert_eq!(
        (counts.drops, counts.sent_packets + counts.drops),
        (rig.wire.dropped.len() as u64, 5000)
    );
    assert_near(counts.drops as f64, 1250.0, 0.1);
}

#[test]
fn no_change_of_classes_loses_reorders_or_miscounts_a_packet() {
    let roomy = |mut class: Class| {
        class.queue = class.queue.and(Some(Arc::new(port(Kind::DropTail))));
        class
    };
    let wide = Class {
        prefixes: Arc::new([([10, 0, 0, 0].into(), 16)]),
        host_rate: Some(Rate(1_000_000)),
        ..class(9, true)
    };
    let plans = [
        vec![],
        vec![class(0, true), capped(1, 1), delayed(2, ms(50), None)],
        vec![class(0, true), capped(1, 2), delayed(2, ms(5), None)],
        vec![
            class(0, true),
            wide.clone(),
            Class {
                parent: Some(1),
                ..capped(2, 1)
            },
            delayed(1, ms(30), None),
        ],
        vec![
            class(0, true),
            Class {
                host_rate: None,
                ..wide
            },
        ],
    ];
    let (mut rig, mut random) = (Rig::new(&port(Kind::DropTail)), fastrand::Rng::with_seed(3));
    let flows = Vec::from_iter((0..6).map(|it| (to(1 + it % 3, it, it.into()), 0.13)));
    for step in 1..=200 {
        let plan = &plans[random.usize(..plans.len())];
        rig.classify(&Vec::from_iter(plan.iter().cloned().map(roomy)));
        rig.streams(&flows, ms(40 * step));
        let sample = rig.sample();
        assert_eq!(
            (sample.arrivals, sample.sent_packets),
            (rig.offered, rig.wire.sent.len() as u64)
        );
    }
    rig.drain();
    assert_eq!(rig.wire.sent.len() as u64, rig.offered);
    assert!(rig.wire.keeps_flow_order());
}

#[test]
fn a_flow_that_begins_while_the_classes_change_is_not_reordered() {
    let roomy = |class| Class {
        queue: Some(Arc::new(port(Kind::DropTail))),
        ..class
    };
    let mut rig = rig_with(&port(Kind::DropTail), &[roomy(class(0, true))]);
    rig.burst(50, &to(1, 1, 1));
    rig.meanwhile.push(to(2, 1, 2));
    rig.classify(&[class(0, true), class(2, true)].map(roomy));
    rig.offer(to(2, 1, 2));
    rig.drain();
    assert_eq!(rig.wire.sent.len(), 52);
    assert!(rig.wire.keeps_flow_order());
}

#[test]
fn a_change_of_classes_lets_no_class_past_its_cap() {
    let classes = [class(0, true), capped(1, 1)];
    let mut rig = rig_with(&queue(Rate::from_mbit(100), true), &classes);
    for step in 1..=1000 {
        rig.stream(&to(1, 1, 1), ms(1), ms(2 * step));
        rig.classify(&classes);
    }
    assert_near(mbit(&rig, ms(1000), ms(2000), |_| true), 1.0, 0.01);
}

#[test]
fn a_flow_moves_in_order_once_its_mark_is_known() {
    let marked = Class {
        mark: Some(7),
        prefixes: Arc::default(),
        ..class(2, false)
    };
    let mut rig = rig_with(
        &queue(LINK, false),
        &[class(0, false), capped(1, 1), marked],
    );
    rig.wire.marks = Some(|_, now| if now < ms(50) { 0 } else { 7 });
    rig.streams(&[(to(1, 1, 1), 0.5)], ms(1000));
    rig.drain();
    assert!(rig.wire.dropped.is_empty() && rig.wire.keeps_flow_order());
    assert_near(mbit(&rig, ms(200), ms(1000), |_| true), 5.0, 0.01);
}

#[test]
fn a_queue_that_is_not_in_use_goes_to_another_address() {
    let guests = Class {
        host_rate: Some(Rate(100_000)),
        prefixes: Arc::new([([10, 0, 0, 0].into(), 16)]),
        ..class(1, true)
    };
    let mut rig = rig_with(&queue(LINK, true), &[class(0, true), guests]);
    // Each round has as many new addresses as there are queues for. Sharing one, they would take 20 s.
    for round in 1..=3 {
        (0..=255).for_each(|host| rig.offer(to(round, host, host.into())));
        rig.run_until(ms(5000 * u64::from(round)));
    }
    assert!(
        rig.wire.sent.len() == 768
            && rig
                .wire
                .delays(Nanos::ZERO, |_| true)
                .iter()
                .all(|&it| it < 205.0)
    );
    assert_eq!(rig.counts["1"].sent_bytes, 768_000);
}

#[test]
fn a_slow_device_leaves_the_backlog_in_the_classes_and_a_flush_empties_them() {
    let classes = [
        class(0, true),
        Class {
            weight: 3,
            ..class(1, true)
        },
        delayed(2, ms(1000), None),
    ];
    let mut rig = rig_with(&PortSettings::default(), &classes);
    rig.offer(to(2, 1, 2));
    for tick in 1..=400 {
        rig.wire.now = ms(tick);
        [0, 1]
            .into_iter()
            .for_each(|it| rig.burst(2, &to(it, 1, it.into())));
        rig.advance(1);
    }
    assert_near(mbit(&rig, ms(100), ms(400), |flow| flow == 1), 6.0, 0.02);
    rig.egress
        .flush(DropReason::Reset, rig.now(), &mut rig.wire);
    assert_eq!((rig.egress.held(), rig.advance(1)), (0, None));
    assert_eq!(
        rig.sample().total_drops() + rig.sample().sent_packets,
        rig.offered
    );
}
