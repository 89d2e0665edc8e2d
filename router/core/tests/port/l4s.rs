//! The key `l4s`, and its marks under flow queueing.

use std::sync::Arc;

use weir_core::egress::DropReason;
use weir_core::settings::{Kind, PortSettings, RateTrace, Scheduler};
use weir_core::units::{Nanos, Rate};

use crate::rig::{ECT_0, ECT_1, Frame, NOT_ECT, Rig, assert_near, mean, ms, port};

fn with_l4s(kind: Kind) -> PortSettings {
    let mut settings = port(kind);
    settings.aqm.l4s = Some(true);
    settings
}

/// The places of the marked packets in a burst of twenty, which is too short for a classic AQM.
fn marked_in_burst(mut rig: Rig, codepoint: u8) -> Vec<usize> {
    rig.burst(20, &Frame::coded(1, codepoint));
    rig.drain();
    assert_eq!(rig.wire.sent.len(), 20);
    let places = 0..20;
    (places.filter(|&place| rig.wire.sent[place].1.is_marked())).collect()
}

#[test]
fn it_is_on_where_no_kind_is_named_and_in_the_dual_queue() {
    use Scheduler::{Dual, Fifo, Fq};
    let resolved = |kind, scheduler, ecn, l4s| {
        let mut settings = port(Kind::Red);
        (settings.aqm.kind, settings.scheduler) = (kind, scheduler);
        (settings.aqm.ecn, settings.aqm.l4s) = (ecn, l4s);
        let settings = settings.resolve().unwrap().settings;
        (settings.scheduler.unwrap(), settings.aqm.l4s.unwrap())
    };
    let [codel, red, pi2] = [Kind::Codel, Kind::Red, Kind::DualPi2].map(Some);
    assert_eq!(resolved(None, None, None, None), (Fq, true));
    assert_eq!(resolved(None, None, Some(false), None), (Fq, false));
    assert_eq!(resolved(None, Some(Fifo), None, None), (Fifo, false));
    assert_eq!(resolved(codel, Some(Fq), None, None), (Fq, false));
    assert_eq!(resolved(codel, None, None, Some(true)), (Fq, true));
    assert_eq!(resolved(red, Some(Dual), None, None), (Dual, true));
    assert_eq!(resolved(pi2, None, None, None), (Dual, true));
}

#[test]
fn it_is_refused_without_ecn() {
    for kind in [Kind::Codel, Kind::DualPi2] {
        let mut settings = with_l4s(kind);
        settings.aqm.ecn = Some(false);
        let refusal = settings.resolve().unwrap_err();
        assert_eq!(refusal.key, "aqm.l4s");
        assert!(refusal.accepted.contains("aqm.ecn"), "{refusal}");
    }
}

#[test]
fn ect_1_is_marked_beyond_a_millisecond_or_two_packets() {
    // The nth packet waits n·80 µs at 100 Mbit/s, and n·800 µs at 10.
    for (mbit, first) in [(100, 13), (10, 3)] {
        for kind in [Kind::Codel, Kind::Pie, Kind::DBetaRedFast] {
            let mut settings = with_l4s(kind);
            settings.rate = Some(Rate::from_mbit(mbit));
            let marked = |codepoint| marked_in_burst(Rig::new(&settings), codepoint);
            assert_eq!(marked(ECT_1), Vec::from_iter(first..20), "{kind}");
            assert_eq!([marked(ECT_0), marked(NOT_ECT)], [[0; 0]; 2], "{kind}");
        }
    }
}

#[test]
fn a_wait_for_one_packet_of_each_other_flow_is_not_marked() {
    let mut settings = with_l4s(Kind::Codel);
    (settings.rate, settings.scheduler) = (Some(Rate::from_mbit(100)), Some(Scheduler::Fq));
    let mut rig = Rig::new(&settings);
    // A round of twenty takes 1.6 ms. The first packet of all is in no round, and leaves at once.
    rig.offer(Frame::coded(1, ECT_1));
    (1..=20).for_each(|flow| rig.burst(2, &Frame::coded(flow, ECT_1)));
    rig.drain();
    let marked = Vec::from_iter(rig.wire.sent.iter().map(|it| it.1.is_marked()));
    assert!(!marked[..20].contains(&true) && !marked[21..].contains(&false));
}

#[test]
fn the_two_packets_follow_a_rate_trace() {
    let points = [(0, 100), (1000, 10), (2000, 10)].map(|(t, r)| (ms(t), Rate::from_mbit(r)));
    let mut settings = with_l4s(Kind::Codel);
    settings.rate = None;
    settings.rate_trace = Some(Arc::new(RateTrace::from_points(&points).unwrap()));
    let mut rig = Rig::new(&settings);
    rig.run_until(ms(1200));
    assert_eq!(marked_in_burst(rig, ECT_1), Vec::from_iter(3..20));
}

#[test]
fn without_it_ect_1_is_as_ect_0() {
    let mut settings = port(Kind::Codel);
    settings.scheduler = Some(Scheduler::Fq);
    assert_eq!(marked_in_burst(Rig::new(&settings), ECT_1), [0; 0]);
}

#[test]
fn a_flood_of_ect_1_fares_as_one_of_ect_0() {
    for kind in [Kind::DBetaRedFast, Kind::DBetaRed, Kind::Codel, Kind::Pie] {
        let [classic, l4s] = [ECT_0, ECT_1].map(|codepoint| {
            let mut rig = Rig::new(&with_l4s(kind));
            let flows = [
                (Frame::coded(1, codepoint), 1.2),
                (Frame::new(2, 1000), 0.3),
            ];
            rig.streams(&flows, ms(30_000));
            assert!(rig.wire.dropped.iter().all(|(_, frame)| frame.flow == 1));
            let delay = mean(&rig.wire.delays(ms(15_000), |flow| flow == 1));
            (delay, rig.sample().drops(DropReason::Aqm) as f64)
        });
        // The AQM leaves it alone up to four times the marking threshold, which is 1.6 ms here.
        assert_near(l4s.0, classic.0.max(4.0 * 1.6), 0.25);
        assert_near(l4s.1, classic.1, 0.02);
    }
}

#[test]
fn a_link_that_l4s_fills_does_not_wind_up_an_adapter() {
    for scheduler in [Scheduler::Fq, Scheduler::Dual] {
        for kind in [Kind::DBetaRed, Kind::DBetaRedFast] {
            let mut settings = with_l4s(kind);
            settings.scheduler = Some(scheduler);
            let mut rig = Rig::new(&settings);
            let before = rig.controller.state().virtual_target;
            // Every packet waits 2.4 ms, which is over the threshold and under the target.
            rig.burst(3, &Frame::coded(1, ECT_1));
            rig.stream(&Frame::coded(1, ECT_1), Nanos::from_micros(800), ms(10_000));
            assert!(rig.sample().marks > 12_000);
            let after = rig.controller.state().virtual_target;
            assert_eq!(after, before, "{kind} with {scheduler}");
        }
    }
}
