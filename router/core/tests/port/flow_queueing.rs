//! The `fq` scheduler.

use strum::IntoEnumIterator;
use weir_core::egress::DropReason;
use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::Nanos;

use crate::rig::{Frame, Rig, assert_near, mean, ms, packets, port};

fn fq(kind: Kind) -> PortSettings {
    let mut settings = port(kind);
    settings.scheduler = Some(Scheduler::Fq);
    settings
}

fn bytes_sent(rig: &Rig, flow: u16) -> f64 {
    let frames = rig.wire.sent.iter().filter(|(_, frame)| frame.flow == flow);
    frames.map(|(_, frame)| f64::from(frame.size)).sum()
}

fn drops(rig: &Rig, flow: u16) -> usize {
    let dropped = rig.wire.dropped.iter();
    dropped.filter(|(_, frame)| frame.flow == flow).count()
}

#[test]
fn flows_get_equal_bytes_whatever_their_packet_size() {
    let mut settings = fq(Kind::DropTail);
    settings.limit = packets(8000.0);
    let mut rig = Rig::new(&settings);
    let sizes = [1000, 100, 333, 1500];
    for (flow, size) in (0..).zip(sizes) {
        rig.burst(300_000 / size as usize, &Frame::new(flow, size));
    }
    rig.run_until(ms(800));
    for flow in 0..4 {
        assert_near(bytes_sent(&rig, flow), 250_000.0, 0.01);
    }
}

#[test]
fn hundreds_of_flows_each_get_a_queue() {
    let mut rig = Rig::new(&fq(Kind::DropTail));
    // The first frame finds the link free, and takes no turn.
    rig.offer(Frame::new(999, 1000));
    (0..300).for_each(|flow| rig.burst(3, &Frame::new(flow, 1000)));
    rig.run_until(ms(480));
    assert!((0..300).all(|flow| bytes_sent(&rig, flow) == 2000.0));
}

#[test]
fn a_flood_hurts_only_itself() {
    let [flood, modest, sparse] = [(1, 1000), (2, 1000), (3, 84)].map(|(n, s)| Frame::new(n, s));
    for kind in Kind::iter() {
        let mut rig = Rig::new(&fq(kind));
        // 2.4 times the link, 0.2 times the link, and a ping.
        for tick in 0..5000 {
            rig.burst(3, &flood);
            rig.burst(usize::from(tick % 4 == 0), &modest);
            rig.burst(usize::from(tick % 21 == 5), &sparse);
            rig.run_until(ms(tick + 1));
        }
        assert!(drops(&rig, 1) > 8000, "{kind}");
        assert_eq!((drops(&rig, 2), drops(&rig, 3)), (0, 0), "{kind}");
        // The packet in progress, and at times one of the other new flow's.
        let pings = rig.wire.delays(Nanos::ZERO, |flow| flow == 3);
        assert!(pings.iter().all(|&delay| delay <= 1.6), "{kind}");
        assert!(mean(&pings) < 0.8, "{kind}");
    }
}

#[test]
fn a_sparse_flow_goes_ahead_of_many_bulk_flows() {
    let mut rig = Rig::new(&fq(Kind::DropTail));
    (0..50).for_each(|flow| rig.burst(10, &Frame::new(flow, 1000)));
    rig.run_until(Nanos::from_micros(100_100));
    rig.offer(Frame::new(99, 84));
    rig.drain();
    assert_eq!(rig.wire.delays(Nanos::ZERO, |flow| flow == 99), [0.7]);
}

#[test]
fn overflow_is_taken_from_the_head_of_the_longest_queue() {
    let mut settings = fq(Kind::DropTail);
    settings.limit = packets(100.0);
    let mut rig = Rig::new(&settings);
    rig.burst(1 + 60, &Frame::new(1, 1000));
    rig.burst(40, &Frame::new(2, 1000));
    (3..9).for_each(|flow| rig.burst(5, &Frame::new(flow, 1000)));
    assert_eq!((drops(&rig, 1), drops(&rig, 2)), (25, 5));
    assert_eq!(rig.sample().drops(DropReason::QueueFull), 30);
    assert_eq!(rig.wire.dropped[0].1.number, 1);
}

#[test]
fn more_flows_than_queues_stay_in_order() {
    let mut settings = fq(Kind::DropTail);
    settings.limit = packets(8000.0);
    let mut rig = Rig::new(&settings);
    let mut random = fastrand::Rng::with_seed(3);
    for tick in 0..60_000 {
        rig.offer(Frame::new(random.u16(..5000), random.u32(40..1000)));
        rig.run_until(Nanos::from_micros(300 * tick));
    }
    rig.drain();
    assert!(rig.wire.keeps_flow_order());
    assert_eq!(rig.wire.sent.len() + rig.wire.dropped.len(), 60_000);
}

#[test]
fn switching_the_scheduler_keeps_every_frame_and_each_flows_order() {
    let mut rig = Rig::new(&port(Kind::DropTail));
    for round in 1..=10 {
        (0..5).for_each(|flow| rig.burst(10, &Frame::new(flow, 1000)));
        rig.run_until(ms(25 * round));
        rig.change(&[port, fq][round as usize % 2](Kind::DropTail));
    }
    rig.drain();
    assert_eq!(rig.wire.sent.len(), 500);
    assert!(rig.wire.keeps_flow_order());
}
