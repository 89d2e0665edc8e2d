//! What `improved-ared` makes of the traffic.

use weir_core::settings::{Kind, PortSettings};
use weir_core::units::{Nanos, Rate};

use crate::rig::{Frame, Rig, assert_near, ms, packets, port};

fn estimating() -> PortSettings {
    let mut settings = port(Kind::ImprovedAred);
    settings.aqm.q_min = packets(300.0);
    settings
}

fn segment(sequence: u32, reduced: bool) -> Frame {
    Frame::with(1, 1000, true, |tcp| {
        tcp.sequence_number = sequence;
        tcp.cwr = reduced;
    })
}

fn round_trip(mut rig: Rig) -> Option<Nanos> {
    rig.run_until(ms(1000));
    rig.controller.state().rtt
}

#[test]
fn lasting_flows_are_counted_and_forgotten() {
    for flows in [10, 100, 400, 3000] {
        let mut settings = estimating();
        settings.rate = Some(Rate::from_mbit(10_000));
        let mut rig = Rig::new(&settings);
        for round in 0..8 {
            for flow in 0..flows {
                rig.offer(Frame::new(flow, 1000));
            }
            // Neither bare acknowledgements nor brief transfers count.
            (10_000..10_050).for_each(|flow| rig.offer(Frame::new(flow, 40)));
            (0..3).for_each(|flow| rig.burst(5, &Frame::new(20_000 + 3 * round + flow, 1000)));
            rig.run_until(rig.now() + ms(250));
        }
        assert_near(rig.controller.state().flows.unwrap(), flows.into(), 0.05);
        rig.run_until(ms(9000));
        assert_eq!(rig.controller.state().flows, None);
    }
}

#[test]
fn a_handshake_is_timed_without_the_queues_delay() {
    let mut rig = Rig::new(&estimating());
    rig.burst(50, &Frame::new(2, 1000));
    rig.offer(Frame::with(1, 40, false, |tcp| tcp.syn = true));
    // The SYN leaves at 40 ms.
    rig.run_until(ms(70));
    rig.offer(Frame::new(1, 40));
    assert_eq!(round_trip(rig), Some(ms(30)));
}

#[test]
fn a_hiccup_is_ignored_but_a_lasting_change_is_followed() {
    let mut rig = Rig::new(&estimating());
    // Forty handshakes, which take the link 1.3 ms in all.
    let mut estimate_after = |answer: Nanos, rest: Nanos| {
        (0..40).for_each(|flow| rig.offer(Frame::with(flow, 40, false, |tcp| tcp.syn = true)));
        rig.run_until(rig.now() + answer);
        (0..40).for_each(|flow| rig.offer(Frame::new(flow, 40)));
        rig.run_until(rig.now() + rest);
        rig.controller.state().rtt.unwrap().as_millis_f64()
    };
    assert_near(estimate_after(ms(50), ms(1000)), 50.0, 0.03);
    assert_near(estimate_after(ms(200), ms(1000)), 50.0, 0.03);
    assert_near(estimate_after(ms(200), ms(5000)), 200.0, 0.03);
}

/// Fills the queue, so that the segment at 5000 is dropped.
fn losing_a_segment() -> Rig {
    let mut settings = estimating();
    (settings.limit, settings.aqm.q_min) = (packets(49.0), packets(30.0));
    let mut rig = Rig::new(&settings);
    rig.burst(50, &Frame::new(2, 1000));
    rig.offer(segment(5000, false));
    assert_eq!(rig.wire.dropped.len(), 1);
    rig
}

#[test]
fn a_retransmission_is_timed_from_the_packet_that_showed_the_loss() {
    let mut rig = losing_a_segment();
    rig.run_until(ms(1));
    rig.offer(segment(5960, false));
    // That one leaves at 40 ms.
    rig.run_until(ms(65));
    rig.offer(segment(5000, false));
    assert_eq!(round_trip(rig), Some(ms(25)));
}

#[test]
fn a_timeout_is_not_taken_for_a_round_trip() {
    let mut rig = losing_a_segment();
    rig.run_until(ms(250));
    rig.offer(segment(5000, false));
    assert_eq!(round_trip(rig), None);
}

#[test]
fn a_mark_is_timed_until_the_sender_reduces_its_window() {
    let mut settings = estimating();
    (settings.aqm.q_min, settings.aqm.q_max) = (packets(0.0), packets(10.0));
    settings.aqm.weight = Some(1.0);
    let mut rig = Rig::new(&settings);
    rig.offer(segment(0, true));
    let mut count = 1;
    while rig.sample().marks == 0 {
        rig.offer(segment(960 * count, false));
        count += 1;
    }
    let marked_leaves = Nanos::from_micros(800 * u64::from(count - 1));
    rig.run_until(marked_leaves + ms(45));
    rig.offer(segment(960 * count, true));
    assert_eq!(round_trip(rig), Some(ms(45)));
}

#[test]
fn given_values_are_not_estimated() {
    let mut settings = estimating();
    (settings.aqm.flows, settings.aqm.rtt) = (Some(7), Some(ms(33)));
    let mut rig = Rig::new(&settings);
    rig.stream(&Frame::new(1, 1000), ms(10), ms(2000));
    let state = rig.controller.state();
    assert_eq!((state.flows, state.rtt), (Some(7.0), Some(ms(33))));
}
