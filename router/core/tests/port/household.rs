//! The default queue under a household's traffic, with FQ-CoDel as the yardstick.

use std::sync::Arc;

use weir_core::egress::Verdict;
use weir_core::settings::{Kind, PortSettings, RateTrace, Scheduler};
use weir_core::units::{Nanos, Rate};

use crate::rig::{Frame, Rig, assert_near, mean, ms};
use crate::senders::Senders;

/// The flow that is not TCP.
const OTHER: u16 = 9999;
const WARM: Nanos = ms(10_000);

/// A port with only a rate.
pub fn default_at(kbit: u64) -> PortSettings {
    let mut settings = PortSettings::default();
    settings.rate = Some(Rate(kbit * 1000));
    settings
}

fn fq_codel(mut settings: PortSettings) -> PortSettings {
    (settings.aqm.kind, settings.scheduler) = (Some(Kind::Codel), Some(Scheduler::Fq));
    settings
}

fn bulk(flow: u16) -> Frame {
    Frame::new(flow, 1500)
}

/// The share of a flow's packets that were dropped.
pub fn loss(rig: &Rig, own: u16) -> f64 {
    let events = rig.wire.events.iter().filter(|(flow, _)| *flow == own);
    let lost = events.map(|(_, event)| matches!(event.verdict, Verdict::Dropped(_)));
    mean(&Vec::from_iter(lost.map(f64::from)))
}

/// The packets that the chosen flows sent after the warm-up, and their mean wait in milliseconds.
fn sent(rig: &Rig, chosen: impl Fn(u16) -> bool) -> (f64, f64) {
    let delays = rig.wire.delays(WARM, chosen);
    (delays.len() as f64, mean(&delays))
}

/// Runs Cubic flows for 40 s. At each `gap`, `other` says what else is offered.
fn beside(
    settings: &PortSettings,
    (flows, round_trip, frame): (u16, u64, fn(u16) -> Frame),
    gap: Nanos,
    other: impl Fn(u64, &mut Rig),
) -> Rig {
    let (mut rig, mut senders) = (Rig::new(settings), Senders::new(ms(round_trip)));
    senders.add_cubic(flows, frame, &mut rig);
    for tick in 1..=ms(40_000).0 / gap.0 {
        senders.run_until(Nanos(tick * gap.0), &mut rig);
        other(tick, &mut rig);
    }
    rig
}

fn alone(settings: &PortSettings, flows: u16, round_trip: u64, frame: fn(u16) -> Frame) -> Rig {
    beside(settings, (flows, round_trip, frame), WARM, |_, _| {})
}

/// What [`sent`] gives under the default queue, and under FQ-CoDel.
fn both(settings: PortSettings, flows: u16, round_trip: u64) -> [(f64, f64); 2] {
    [settings.clone(), fq_codel(settings)]
        .map(|settings| sent(&alone(&settings, flows, round_trip, bulk), |_| true))
}

/// Thirty frames a second of ten datagrams, and every sixtieth of forty.
fn video_loss(uploads: u16, round_trip: u64, host: u16) -> f64 {
    let datagram = Frame::new(OTHER, 1228).between(host, 0x202);
    let video = |tick, rig: &mut Rig| rig.burst(if tick % 60 == 0 { 40 } else { 10 }, &datagram);
    let tcp = (uploads, round_trip, bulk as fn(_) -> _);
    loss(
        &beside(&default_at(9500), tcp, Nanos(33_333_333), video),
        OTHER,
    )
}

#[test]
fn video_alone_loses_nothing() {
    assert_eq!(video_loss(0, 20, 0x102), 0.0);
}

#[test]
fn video_beside_an_upload_loses_next_to_nothing() {
    let cases = [
        (10, 0x102),
        (30, 0x102),
        (80, 0x102),
        (20, 0x103),
        (50, 0x103),
    ];
    let losses = cases.map(|(round_trip, host)| video_loss(1, round_trip, host));
    println!("{losses:?}");
    assert!(losses.iter().all(|&loss| loss < 0.003), "{losses:?}");
}

#[test]
fn short_transfers_lose_nothing_and_leave_the_rest_to_the_bulk_flows() {
    // Five transfers a second, each of three flights as in slow start. They take a fifth of the link.
    let transfers = |tick: u64, rig: &mut Rig| {
        let flight = [10, 20, 40, 0][tick as usize % 4];
        rig.burst(flight, &bulk(OTHER + (tick / 4) as u16));
    };
    let rig = beside(&default_at(20_000), (4, 25, bulk), ms(50), transfers);
    assert!(
        (OTHER..OTHER + 200)
            .skip(5)
            .all(|flow| loss(&rig, flow) == 0.0)
    );
    let link = 30.0 * 20e6 / (8.0 * 1514.0);
    let used = sent(&rig, |_| true).0 / link;
    assert!(used > 0.9, "{used}");
}

#[test]
fn a_stream_gets_through_whole_while_another_host_seeds() {
    let to_one: fn(u16) -> Frame = bulk;
    for seed in [to_one, |flow| bulk(flow).between(0x102, 0x300 + flow)] {
        // 3.5 Mbit/s.
        let (datagram, gap) = (
            Frame::new(OTHER, 1400).between(0x103, 0x202),
            Nanos(3_200_000),
        );
        let stream = |_, rig: &mut Rig| rig.offer(datagram.clone());
        let rig = beside(&default_at(9500), (20, 30, seed), gap, stream);
        assert_eq!(loss(&rig, OTHER), 0.0);
    }
}

#[test]
fn hosts_with_one_flow_and_thirty_get_equal_shares() {
    // To one server, to thirty, and from thirty.
    let ways: [fn(u16) -> Frame; 3] = [
        |flow| bulk(flow).between(flow.min(1), 0x202),
        |flow| bulk(flow).between(flow.min(1), 0x202 + flow),
        |flow| bulk(flow).between(0x202 + flow, flow.min(1)),
    ];
    // On the longer path one flow is slow to come back after a drop, and falls a little short.
    let shares = [(10_000, 20), (30_000, 50)].map(|(kbit, round_trip)| {
        ways.map(|frame| {
            let rig = alone(&default_at(kbit), 31, round_trip, frame);
            sent(&rig, |flow| flow == 0).0 / sent(&rig, |_| true).0
        })
    });
    println!("{shares:?}");
    (shares.as_flattened().iter()).for_each(|&share| assert_near(share, 0.5, 0.16));
}

#[test]
fn a_ping_in_a_busy_vpn_loses_no_more_than_under_fq_codel() {
    let inside: fn(u16) -> Frame = |flow| Frame { flow, ..bulk(0) };
    let ping = Frame {
        flow: OTHER,
        ..Frame::new(0, 144)
    };
    let [ours, codel] = [default_at(10_000), fq_codel(default_at(10_000))].map(|settings| {
        let pings = |_, rig: &mut Rig| rig.offer(ping.clone());
        loss(&beside(&settings, (8, 30, inside), ms(20), pings), OTHER)
    });
    println!("{ours} against {codel}");
    assert!(ours <= codel, "{ours} against {codel}");
}

#[test]
fn one_flow_gets_as_much_of_a_flickering_link_as_under_fq_codel() {
    let mut settings = PortSettings::default();
    let step = |nth: u64| (ms(100 * nth), Rate::from_mbit([100, 10][nth as usize % 2]));
    let steps = Vec::from_iter((0..=400).map(step));
    settings.rate_trace = Some(Arc::new(RateTrace::from_points(&steps).unwrap()));
    for round_trip in [20, 100] {
        let [ours, codel] = both(settings.clone(), 1, round_trip);
        println!("{ours:?} against {codel:?}");
        assert!(ours.0 >= codel.0, "{ours:?} against {codel:?}");
    }
}

#[test]
fn bulk_flows_wait_no_more_than_the_target_at_fq_codels_goodput() {
    let mut table = String::new();
    let mut holds = true;
    for (mbit, round_trip) in [(10, 25), (36, 60), (100, 15)] {
        table += &format!("| {mbit} Mbit/s, {round_trip} ms |");
        for flows in [1, 4, 16, 64] {
            let [ours, codel] = both(default_at(1000 * mbit), flows, round_trip);
            let goodput = 100.0 * ours.0 / codel.0;
            table += &format!(" {:.1} / {:.1}, {goodput:.1}% |", ours.1, codel.1);
            // Sixty-four flows crowd these links, and FQ-CoDel then cannot hold its target.
            let longest = if flows == 64 {
                0.7 * codel.1
            } else {
                1.05 * 5.0
            };
            holds &= goodput >= 99.0 && ours.1 <= longest;
        }
        table += "\n";
    }
    println!("{table}");
    assert!(holds, "{table}");
}
