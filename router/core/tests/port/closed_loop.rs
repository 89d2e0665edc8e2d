//! The adapters against senders that answer drops, on the BetaRED paper's link.

use strum::IntoEnumIterator;
use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::{Nanos, Rate};

use crate::rig::{Frame, Rig, assert_near, mean, mean_backlog, ms, packets, port};
use crate::senders::Senders;

const ROUND_TRIP: Nanos = ms(24);

fn paper(kind: Kind, target: f64) -> PortSettings {
    let mut settings = port(kind);
    settings.rate = Some(Rate::from_mbit(50));
    settings.limit = packets(1000.0);
    settings.aqm.target = packets(target);
    settings
}

/// Starts flows, and gives the mean queue between two numbers of seconds from now.
fn mean_queue(rig: &mut Rig, flows: u16, from: u64, to: u64) -> f64 {
    let start = rig.now();
    let mut senders = Senders::new(ROUND_TRIP);
    senders.add(flows, rig);
    senders.run_until(start + Nanos::from_secs(from), rig);
    let before = rig.sample();
    senders.run_until(start + Nanos::from_secs(to), rig);
    mean_backlog(&before, &rig.sample())
}

#[test]
fn the_adapters_reach_the_papers_target() {
    for (kind, share) in [(Kind::DBetaRed, 0.03), (Kind::ABetaRed, 0.06)] {
        let mut rig = Rig::new(&paper(kind, 250.0));
        assert_near(mean_queue(&mut rig, 100, 40, 70), 250.0, share);
    }
}

#[test]
fn idle_hold_keeps_dbetared_ready_for_the_next_load() {
    let after_idling = |hold| {
        let mut settings = paper(Kind::DBetaRed, 250.0);
        settings.aqm.idle_hold = Some(hold);
        let mut rig = Rig::new(&settings);
        mean_queue(&mut rig, 100, 0, 10);
        rig.run_until(Nanos::from_secs(40));
        assert_eq!(rig.controller.state().holding, hold);
        rig.wire.sent.clear();
        rig.wire.dropped.clear();
        mean_queue(&mut rig, 100, 1, 6)
    };
    assert_near(after_idling(true), 250.0, 0.2);
    assert!(after_idling(false) > 500.0);
}

#[test]
fn dbetared_fast_holds_small_and_large_targets() {
    for target in [31.0, 250.0] {
        for flows in [4, 30, 100] {
            let mut rig = Rig::new(&paper(Kind::DBetaRedFast, target));
            assert_near(mean_queue(&mut rig, flows, 15, 45), target, 0.15);
        }
    }
}

#[test]
fn dbetared_fast_is_back_soon_after_the_load_quadruples() {
    let mut rig = Rig::new(&paper(Kind::DBetaRedFast, 62.0));
    let mut senders = Senders::new(ROUND_TRIP);
    senders.add(10, &mut rig);
    senders.run_until(Nanos::from_secs(20), &mut rig);
    senders.add(30, &mut rig);
    senders.run_until(Nanos::from_secs(21), &mut rig);
    let before = rig.sample();
    senders.run_until(Nanos::from_secs(22), &mut rig);
    assert_near(mean_backlog(&before, &rig.sample()), 62.0, 0.1);
}

#[test]
fn dbetared_fast_holds_its_target_though_its_drops_leave_the_link_idle() {
    // The pipe holds 62 packets, so one flow that halves its window cannot keep it full.
    let mut rig = Rig::new(&paper(Kind::DBetaRedFast, 8.0));
    let mut senders = Senders::new(ms(10));
    senders.add(1, &mut rig);
    senders.run_until(Nanos::from_secs(60), &mut rig);
    let before = rig.sample();
    senders.run_until(Nanos::from_secs(180), &mut rig);
    let after = rig.sample();
    let idle = (after.idle - before.idle).as_secs_f64() / 120.0;
    assert!(idle > 0.02, "{idle}");
    assert_near(mean_backlog(&before, &after), 8.0, 0.08);
}

#[test]
fn dbetared_fast_keeps_its_curve_when_the_load_goes() {
    let mut rig = Rig::new(&paper(Kind::DBetaRedFast, 31.0));
    mean_queue(&mut rig, 30, 0, 10);
    rig.run_until(ms(10_100));
    let before = rig.controller.state().virtual_target;
    rig.run_until(Nanos::from_secs(20));
    assert_eq!(rig.controller.state().virtual_target, before);
}

#[test]
fn dbetared_fast_does_not_wind_up_under_a_paced_flow() {
    let mut rig = Rig::new(&paper(Kind::DBetaRedFast, 125.0));
    let before = rig.controller.state().virtual_target;
    let full_rate = Nanos::from_micros(160);
    rig.stream(&Frame::new(1, 1000), full_rate, Nanos::from_secs(30));
    assert!(!rig.controller.state().holding, "the link was not full");
    assert_eq!(rig.controller.state().virtual_target, before);
}

#[test]
fn dbetared_fast_does_not_tighten_on_bursts_that_leave_the_link_idle() {
    let mut settings = paper(Kind::DBetaRedFast, 31.0);
    settings.aqm.idle_hold = Some(false);
    let mut rig = Rig::new(&settings);
    let before = rig.controller.state().virtual_target;
    // Each waits behind 40 on average, but the link idles for 87% of the time.
    for round in 1..=50 {
        rig.burst(80, &Frame::new(1, 1000));
        rig.run_until(ms(100 * round));
    }
    assert!(rig.controller.state().virtual_target >= before);
}

#[test]
fn every_kind_keeps_the_queue_short_and_the_link_busy() {
    for scheduler in Scheduler::iter() {
        for kind in Kind::iter().filter(|&kind| kind != Kind::DropTail && kind.suits(scheduler)) {
            let mut settings = port(kind);
            settings.scheduler = Some(scheduler);
            let mut rig = Rig::new(&settings);
            mean_queue(&mut rig, 6, 0, 20);
            // The buffer holds 800 ms, and the link sends 12,500 packets in ten seconds.
            let delays = rig.wire.delays(Nanos::from_secs(10), |_| true);
            let (delay, sent) = (mean(&delays), delays.len());
            assert!(delay < 40.0, "{kind} with {scheduler}: {delay} ms");
            assert!(sent > 10_500, "{kind} with {scheduler}: {sent} packets");
        }
    }
}

#[test]
fn with_flow_queueing_dbetared_holds_its_target_and_dbetared_fast_stays_under_it() {
    let [held, under] = [Kind::DBetaRed, Kind::DBetaRedFast].map(|kind| {
        let mut settings = paper(kind, 125.0);
        settings.scheduler = Some(Scheduler::Fq);
        let mut rig = Rig::new(&settings);
        mean_queue(&mut rig, 16, 0, 60);
        let delays = rig.wire.delays(Nanos::from_secs(30), |_| true);
        // The link sends 6250 packets a second.
        assert_near(delays.len() as f64, 30.0 * 6250.0, 0.02);
        mean(&delays)
    });
    assert_near(held, 20.0, 0.1);
    assert!(under < 20.0, "{under}");
}

/// A target that leaves less than a packet in the queue for each flow.
fn short_fq(target: f64) -> Rig {
    let mut settings = paper(Kind::DBetaRedFast, target);
    settings.scheduler = Some(Scheduler::Fq);
    Rig::new(&settings)
}

#[test]
fn many_flows_at_a_short_target_do_not_pass_for_sparse_ones() {
    let (mut rig, mut senders) = (short_fq(31.25), Senders::new(ROUND_TRIP));
    senders.add(50, &mut rig);
    for tick in 1..=1000 {
        senders.run_until(ms(20 * tick), &mut rig);
        rig.offer(Frame::new(999, 84));
    }
    let delays = |chosen: fn(u16) -> bool| mean(&rig.wire.delays(Nanos::from_secs(10), chosen));
    assert!(delays(|flow| flow != 999) < 5.0);
    // A ping waits for the packet in progress, which takes 0.16 ms.
    assert!(delays(|flow| flow == 999) < 0.16);
}

#[test]
fn unequal_round_trips_get_equal_shares_at_a_short_target() {
    let (mut rig, mut senders) = (short_fq(12.0), Senders::new(ms(10)));
    for round_trip in [10, 25, 50, 100] {
        senders.add_far(10, ms(round_trip), &mut rig);
    }
    senders.run_until(Nanos::from_secs(30), &mut rig);
    let sent = |own| (rig.wire.delays(Nanos::from_secs(10), |flow| flow == own)).len() as f64;
    let shares = Vec::from_iter((0..40).map(sent));
    let squares = Vec::from_iter(shares.iter().map(|share| share * share));
    let jain = mean(&shares).powi(2) / mean(&squares);
    assert!(jain > 0.97, "{jain}");
}

#[test]
fn a_flood_gets_little_more_than_its_share_beside_flows_that_back_off() {
    let (mut rig, mut senders) = (short_fq(31.25), Senders::new(ROUND_TRIP));
    senders.add(9, &mut rig);
    // The flood alone would fill the link.
    for tick in 1..=125_000 {
        senders.run_until(Nanos::from_micros(160 * tick), &mut rig);
        rig.offer(Frame::new(999, 1000));
    }
    let sent = |chosen: fn(u16) -> bool| rig.wire.delays(Nanos::from_secs(10), chosen).len() as f64;
    let others = sent(|flow| flow != 999) / sent(|_| true);
    assert_near(others, 0.9, 0.02);
}
