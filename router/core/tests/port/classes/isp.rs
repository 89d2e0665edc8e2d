//! Many subscribers, and a port whose classes are spread over workers.

use std::sync::Arc;

use weir_core::classes::{Change, Class, Dealer, End, Layout};
use weir_core::egress::{Event, Verdict};
use weir_core::settings::PortSettings;
use weir_core::units::{Nanos, Rate};

use super::{class, queue, rig_with};
use crate::rig::{Frame, Rig, assert_near, mean, ms};
use crate::senders::Senders;

const FIRST_ADDRESS: u32 = 0x6440_0000;

/// Circuit n is under site n modulo their number, and has the nth address of 100.64.0.0/10.
fn isp(sites: &[Rate], circuits: u32, plan: impl Fn(u32) -> Rate) -> Vec<Class> {
    let site = |(number, &rate): (usize, _)| Class {
        rate: Some(rate),
        ..Class::new(format!("site {number}"), End::To)
    };
    let mut queues = std::collections::HashMap::new();
    let circuit = |number: u32| Class {
        parent: Some(1 + number % sites.len() as u32),
        prefixes: Arc::new([((FIRST_ADDRESS + number).to_be_bytes().into(), 32)]),
        rate: Some(plan(number)),
        queue: Some(Arc::clone(
            (queues.entry(plan(number).0)).or_insert_with(|| Arc::new(queue(plan(number), false))),
        )),
        timer: Some(Arc::default()),
        ..Class::new(format!("circuit {number}"), End::To)
    };
    let sites = sites.iter().enumerate().map(site);
    let all = [class(0, false)].into_iter().chain(sites);
    all.chain((0..circuits).map(circuit)).collect()
}

fn addressed(circuit: u32, mut frame: Frame) -> Frame {
    frame.headers[30..34].copy_from_slice(&(FIRST_ADDRESS + circuit).to_be_bytes());
    frame
}

fn to(circuit: u32, flow: u16) -> Frame {
    addressed(circuit, Frame::new(flow, 1000))
}

fn unshaped() -> PortSettings {
    let mut port = PortSettings::default();
    (port.mtu, port.overhead) = (1000, Some(0));
    port
}

/// What each flow has sent from this time on, in Mbit.
fn sent(rigs: &[Rig], from: Nanos, flows: usize) -> Vec<f64> {
    let mut mbit = vec![0.0; flows];
    let is_sent =
        |it: &&(u16, Event)| it.1.time >= from && !matches!(it.1.verdict, Verdict::Dropped(_));
    for (flow, event) in rigs.iter().flat_map(|it| &it.wire.events).filter(is_sent) {
        mbit[usize::from(*flow)] += 8e-6 * f64::from(event.size);
    }
    mbit
}

#[test]
fn of_100_000_circuits_each_that_is_active_gets_its_plan_through_a_reload() {
    const SAMPLED: u32 = 4;
    let plan = |number| {
        Rate(if number < SAMPLED {
            4_000_000 * u64::from(number + 1)
        } else {
            200_000
        })
    };
    let mut classes = isp(&[Rate::from_mbit(100); 500], 100_000, plan);
    let mut rig = Rig::starting(&unshaped(), 400_000, Nanos::ZERO);
    rig.classify(&classes);
    let mut senders = Senders::new(ms(20));
    senders.add_cubic(
        3 * SAMPLED as u16,
        |flow| to(u32::from(flow) / 3, flow),
        &mut rig,
    );
    // Each of 10,000 gets a packet every 35 ms, and its plan lets one through every 40.
    for tick in 0..35 * 170 {
        for active in (tick % 35..10_000).step_by(35) {
            rig.offer(to(100 + 9 * active, 100 + active as u16));
        }
        senders.run_until(ms(u64::from(tick) + 1), &mut rig);
        if tick % 20 == 0 {
            rig.restock();
        }
        if tick == 4000 {
            classes.drain(classes.len() - 1000..);
            classes[1..]
                .iter_mut()
                .take(5)
                .for_each(|site| site.weight = 2);
            rig.classify(&classes);
        }
    }
    let got = sent(std::slice::from_ref(&rig), ms(1950), 10_100);
    for (circuit, flows) in (0..SAMPLED).zip(got.chunks(3)) {
        assert_near(
            flows.iter().sum::<f64>() / 4.0,
            plan(circuit).as_mbit(),
            0.02,
        );
    }
    got[100..]
        .iter()
        .for_each(|mbit| assert_near(mbit / 4.0, 0.2, 0.021));
    let wait = mean(&rig.wire.delays(ms(2000), |flow| flow < 100));
    assert!(wait < 10.0, "{wait} ms");
    let sample = rig.sample();
    assert_eq!(sample.arrivals, rig.offered);
    let dropped = rig
        .wire
        .events
        .iter()
        .filter(|it| matches!(it.1.verdict, Verdict::Dropped(_)));
    assert_eq!(sample.total_drops(), dropped.count() as u64);
}

#[test]
fn slow_circuits_that_fill_the_port_leave_a_fast_one_room_for_its_tcp() {
    let plan = |number| Rate(if number == 0 { 20_000_000 } else { 16_000 });
    let mut rig = Rig::starting(&unshaped(), 4000, Nanos::ZERO);
    rig.classify(&isp(&[Rate::from_mbit(10_000)], 1000, plan));
    let mut senders = Senders::new(ms(40));
    senders.add_cubic(4, |flow| to(0, flow), &mut rig);
    for tick in 0..20_000 {
        for slow in (1 + tick % 100..1000).step_by(100) {
            rig.offer(to(slow, 4));
        }
        senders.run_until(ms(u64::from(tick) + 1), &mut rig);
    }
    assert!(rig.sample().backlog_packets >= 1990);
    let got = sent(std::slice::from_ref(&rig), ms(10_000), 5);
    assert_near(got[..4].iter().sum::<f64>() / 10.0, 20.0, 0.03);
}

#[test]
fn slow_circuits_that_begin_apart_do_not_fall_into_step() {
    let classes = isp(&[Rate::from_mbit(1000)], 100, |_| Rate(16_000));
    let mut rig = rig_with(&unshaped(), &classes);
    for circuit in 0..100 {
        rig.run_until(ms(circuit.into()));
        rig.burst(4, &to(circuit, 1));
    }
    rig.run_until(ms(2000));
    let late = Vec::from_iter(rig.wire.send_times().into_iter().filter(|&it| it > ms(100)));
    assert!(late.len() >= 200 && late.is_sorted_by(|one, next| one < next));
}

/// Offers each circuit its load in Mbit/s for two seconds, with ten reloads in each. `plan` gives the
/// classes and the port's rate for each of those.
fn spread_by(plan: impl Fn(u64) -> (Vec<Class>, Option<Rate>), loads: &[f64]) -> Vec<Rig> {
    const WORKERS: u32 = 4;
    let start = |_| Rig::starting(&unshaped(), 100_000, Nanos::ZERO);
    let mut rigs = Vec::from_iter((0..WORKERS).map(start));
    let mut dealer = Dealer::new(Layout::new(plan(0).0, 1).unwrap(), WORKERS);
    let mut owed = vec![0.0; loads.len()];
    for tick in 0..20_000 {
        if tick % 1000 == 0 {
            let (classes, port) = plan(tick / 1000);
            let settings = port.map_or(unshaped(), |it| queue(it, false));
            rigs.iter_mut().for_each(|rig| rig.change(&settings));
            let (tender, layout) = (&rigs[0].tender, Layout::new(classes, 1).unwrap());
            let change = Change::new(tender.layout().map(|it| &**it), Some(layout));
            let change = tender.spread(&change, WORKERS, port);
            (rigs.iter_mut().zip(0..)).for_each(|(rig, number)| rig.take_part(&change, number));
        }
        for (circuit, owed) in (0..).zip(&mut owed) {
            *owed += loads[circuit as usize] / 80.0;
            while *owed >= 1.0 {
                let frame = to(circuit, circuit as u16);
                rigs[dealer.deal(&frame.headers) as usize].offer(frame);
                *owed -= 1.0;
            }
        }
        rigs.iter_mut()
            .for_each(|it| it.run_until(Nanos::from_micros(100 * (tick + 1))));
    }
    assert!(rigs.iter().filter(|it| !it.wire.sent.is_empty()).count() > 1);
    rigs
}

/// What each circuit sends in the last second of that, if the plan stays the same.
fn spread(classes: Vec<Class>, port: Option<Rate>, loads: &[f64]) -> Vec<f64> {
    let rigs = spread_by(|_| (classes.clone(), port), loads);
    sent(&rigs, ms(1000), loads.len())
}

#[test]
fn a_site_and_a_port_that_were_very_slow_have_their_new_rates_at_once() {
    for (site, port) in [(10_000, 100_000_000), (100_000_000, 10_000)] {
        let plan = |reload| {
            let [site, port] =
                [site, port].map(|it| Rate(if reload < 9 { it } else { 20_000_000 }));
            (isp(&[site], 8, |_| Rate::from_mbit(10)), Some(port))
        };
        let got = sent(&spread_by(plan, &[5.0; 8]), ms(1000), 8);
        assert_near(got.iter().sum(), 20.0, 0.01);
    }
}

#[test]
fn a_site_that_spans_workers_holds_its_rate_and_shares_it_among_its_circuits() {
    for (site, circuits) in [(10.0, 7), (100.0, 7), (100.0, 3), (30.0, 12), (400.0, 40)] {
        let even = site / f64::from(circuits);
        let plan = |_| Rate((4e6 * even) as u64);
        let classes = isp(&[Rate((site * 1e6) as u64)], circuits, plan);
        let got = spread(classes, None, &vec![2.0 * even; circuits as usize]);
        assert_near(got.iter().sum(), site, 0.003);
        got.iter().for_each(|&it| assert_near(it, even, 0.03));
    }
}

#[test]
fn the_workers_are_never_more_than_a_few_packets_each_ahead_of_a_slow_site() {
    let classes = isp(&[Rate(400_000)], 16, |_| Rate::from_mbit(1));
    let rigs = spread_by(|_| (classes.clone(), None), &[0.2; 16]);
    let packets: usize = rigs.iter().map(|it| it.wire.sent.len()).sum();
    // The site has time for 100. Each of four workers leads by four, and for a moment by a few more.
    assert!((100..=128).contains(&packets), "{packets}");
}

#[test]
fn what_one_worker_leaves_of_a_site_goes_to_the_others_and_small_plans_are_met() {
    let plan = |number| Rate::from_mbit(if number == 0 { 200 } else { 5 });
    let mut loads = [8.0; 9];
    loads[0] = 120.0;
    let got = spread(isp(&[Rate::from_mbit(100)], 9, plan), None, &loads);
    got[1..].iter().for_each(|&it| assert_near(it, 5.0, 0.02));
    assert_near(got[0], 60.0, 0.02);
}

#[test]
fn the_workers_hold_the_ports_rate_above_their_sites() {
    let sites = [20, 200].map(Rate::from_mbit);
    let classes = isp(&sites, 24, |_| Rate::from_mbit(50));
    let got = spread(classes, Some(Rate::from_mbit(100)), &[12.0; 24]);
    assert_near(got.iter().sum(), 100.0, 0.003);
    assert_near(got.iter().step_by(2).sum(), 20.0, 0.02);
}

#[test]
fn a_subscribers_round_trip_runs_from_its_data_to_the_acknowledgement() {
    let mut classes = isp(&[Rate::from_mbit(10)], 1, |_| Rate::from_mbit(10));
    classes.push(Class {
        end: End::From,
        parent: None,
        ..classes[2].clone()
    });
    let timer = classes[2].timer.clone().unwrap();
    let mut rig = rig_with(&unshaped(), &classes);
    let acknowledge = |up_to| {
        let mut frame = Frame::with(5201, 40, false, |tcp| {
            (tcp.destination_port, tcp.ack, tcp.acknowledgment_number) = (7, true, up_to);
        });
        frame.headers[26..30].copy_from_slice(&FIRST_ADDRESS.to_be_bytes());
        frame.headers[30..34].copy_from_slice(&[10, 0, 1, 2]);
        frame
    };
    rig.run_until(ms(100));
    rig.offer(to(0, 7));
    for (at, up_to, round_trip) in [(110, 959, None), (137, 960, Some(ms(37)))] {
        rig.run_until(ms(at));
        rig.offer(acknowledge(up_to));
        assert_eq!(timer.round_trip(), round_trip);
    }
}

#[test]
fn a_subscriber_is_found_behind_tags_pppoe_and_labels() {
    let (tag, pppoe) = (
        [0x81, 0, 0, 7],
        [0x88, 0x64, 0x11, 0, 0, 1, 3, 234, 0, 0x21],
    );
    let (ip, labels) = ([8, 0], [0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64]);
    let mut rig = rig_with(
        &unshaped(),
        &isp(&[Rate::from_mbit(10)], 1, |_| Rate::from_mbit(10)),
    );
    let stacks: [&[&[u8]]; 5] = [
        &[&tag, &ip],
        &[&[0x88, 0xa8, 0, 9], &tag, &ip],
        &[&tag, &pppoe],
        &[&labels],
        &[&tag, &labels],
    ];
    for stack in stacks {
        let mut frame = to(0, 1);
        frame.wrapped = [&frame.headers[..12], &stack.concat(), &frame.headers[14..]].concat();
        rig.offer(frame);
    }
    rig.drain();
    rig.exchange();
    assert_eq!(rig.counts["circuit 0"].sent_packets, 5);
}
