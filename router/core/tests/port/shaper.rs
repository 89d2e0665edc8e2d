//! Departure times, the delay line, late callers and a device that falls behind.

use weir_core::egress::DropReason;
use weir_core::settings::{Kind, LinkType, PortSettings, Scheduler};
use weir_core::units::{Bytes, Nanos, QueueSize, Rate};

use crate::rig::{Frame, Rig, assert_near, mean_backlog, ms, packets, port};

const fn us(micros: u64) -> Nanos {
    Nanos::from_micros(micros)
}

#[test]
fn every_departure_is_within_a_nanosecond_of_bits_over_rate() {
    let start = Nanos(u64::MAX - (1 << 50));
    let frames = [40, 1500, 577, 9000, 61].map(|size| Frame::new(1, size));
    for rate in [64_000, 1_544_001, 50_000_000, 999_999_937, 100_000_000_000] {
        let mut settings = port(Kind::DropTail);
        (settings.rate, settings.overhead) = (Some(Rate(rate)), None);
        let mut rig = Rig::starting(&settings, 64, start);
        let mut next = frames.iter().cycle();
        let (mut bits, mut count) = (0_u128, 0);
        while count < 1_000_000 {
            while rig.egress.held() < 8 {
                rig.offer(next.next().unwrap().clone());
            }
            let deadline = rig.advance(usize::MAX).unwrap();
            for (time, frame) in rig.wire.sent.drain(..) {
                let taken = u128::from((time - start).0) * u128::from(rate);
                assert!(taken.abs_diff(bits * 1_000_000_000) < u128::from(rate));
                bits += 8 * u128::from(frame.size + 14);
                count += 1;
            }
            rig.wire.events.clear();
            rig.wire.now = deadline;
        }
    }
}

#[test]
fn an_idle_link_saves_up_no_burst() {
    let mut rig = Rig::new(&port(Kind::DropTail));
    for start in [ms(5000), ms(5050)] {
        rig.run_until(start);
        rig.wire.sent.clear();
        rig.burst(3, &Frame::new(1, 1000));
        rig.drain();
        assert_eq!(rig.wire.send_times(), [0, 800, 1600].map(|t| start + us(t)));
    }
}

#[test]
fn each_link_preset_charges_for_its_framing() {
    for (link, overhead, size, charged) in [
        (None, None, 40, 54),
        (Some(LinkType::Ethernet), None, 1500, 1538),
        (Some(LinkType::Ethernet), None, 40, 84),
        (Some(LinkType::Ethernet), Some(42), 1500, 1542),
        (Some(LinkType::Docsis), None, 1500, 1518),
        (Some(LinkType::Docsis), None, 40, 64),
        // 1522 bytes are 24 blocks begun, and 128 are just two.
        (Some(LinkType::PppoePtm), None, 1492, 1546),
        (Some(LinkType::PppoePtm), None, 98, 130),
        // 1532 bytes need 32 cells; 96 fill two, and one byte more begins a third.
        (Some(LinkType::PppoeAtm), None, 1492, 1696),
        (Some(LinkType::PppoeAtm), None, 56, 106),
        (Some(LinkType::PppoeAtm), None, 57, 159),
    ] {
        let mut settings = port(Kind::DropTail);
        settings.rate = Some(Rate::from_mbit(8));
        (settings.link, settings.overhead) = (link, overhead);
        let mut rig = Rig::new(&settings);
        rig.burst(2, &Frame::new(1, size));
        rig.drain();
        assert_eq!(rig.wire.sent[1].0, us(charged), "{link:?}, {size} bytes");
    }
}

#[test]
fn the_limit_counts_packets_bytes_or_time() {
    for limit in [
        QueueSize::Packets(20.0),
        QueueSize::Bytes(Bytes(10_000)),
        QueueSize::Time(ms(8)),
    ] {
        let mut settings = port(Kind::DropTail);
        settings.limit = Some(limit);
        let mut rig = Rig::new(&settings);
        rig.burst(30, &Frame::new(1, 500));
        let sample = rig.sample();
        assert_eq!(sample.backlog_packets, 20);
        assert_eq!(sample.drops(DropReason::QueueFull), 9);
    }
}

#[test]
fn the_integrals_follow_the_backlog() {
    let mut rig = Rig::new(&port(Kind::DropTail));
    rig.burst(4, &Frame::new(1, 1000));
    rig.run_until(ms(10));
    let sample = rig.sample();
    assert_eq!(sample.backlog_integral, (3 + 2 + 1) * 800_000);
    assert_eq!(sample.backlog_squared_integral, (9 + 4 + 1) * 800_000);
    assert_eq!((sample.sent_bytes, sample.idle), (4000, us(6800)));
}

#[test]
fn the_delay_is_exact_with_and_without_a_rate() {
    for (mut settings, gap) in [(port(Kind::DropTail), 800), (PortSettings::default(), 0)] {
        settings.delay = Some(ms(120));
        let mut rig = Rig::new(&settings);
        rig.run_until(ms(1));
        rig.burst(400, &Frame::new(1, 1000));
        rig.drain();
        let expected: Vec<Nanos> = (0..400).map(|n| ms(121) + us(n * gap)).collect();
        assert_eq!(rig.wire.send_times(), expected);
    }
}

#[test]
fn lowering_the_delay_does_not_reorder() {
    let mut settings = port(Kind::DropTail);
    settings.delay = Some(ms(50));
    let mut rig = Rig::new(&settings);
    rig.stream(&Frame::new(1, 1000), ms(1), ms(30));
    settings.delay = Some(ms(2));
    rig.change(&settings);
    rig.stream(&Frame::new(1, 1000), ms(1), ms(60));
    rig.drain();
    assert!(rig.wire.keeps_flow_order());
    assert_eq!((rig.wire.sent.len(), rig.now()), (60, ms(61)));
}

#[test]
fn raising_the_rate_cuts_short_the_packet_in_progress() {
    let mut settings = port(Kind::DropTail);
    settings.rate = Some(Rate(1000));
    let mut rig = Rig::new(&settings);
    rig.burst(2, &Frame::new(1, 1000));
    rig.run_until(ms(1));
    rig.change(&port(Kind::DropTail));
    rig.drain();
    assert_eq!(rig.wire.send_times(), [Nanos::ZERO, us(1800)]);
}

/// Offers a frame every `gap` for ten seconds. Twice a second the caller stalls for up to 90 ms,
/// and then finds all that came meanwhile.
fn stalling(settings: &PortSettings, gap: Nanos) -> Rig {
    let mut rig = Rig::new(settings);
    let frame = Frame::new(1, 1000);
    for round in 0..20 {
        let stall = ms([90, 4, 30, 60][round as usize % 4]);
        rig.stream(&frame, gap, ms(round * 500 + 40));
        rig.wire.now += stall;
        rig.burst((stall.0 / gap.0) as usize, &frame);
        rig.stream(&frame, gap, ms(round * 500 + 500));
    }
    rig
}

#[test]
fn the_rate_holds_through_stalls_longer_than_the_queue() {
    for delay in [0, 12] {
        let mut settings = port(Kind::DropTail);
        (settings.limit, settings.delay) = (packets(10.0), Some(ms(delay)));
        let sample = stalling(&settings, us(500)).sample();
        let departed = sample.sent_packets + u64::from(sample.in_delay_line);
        assert_near(departed as f64, 12_500.0, 0.001);
    }
}

#[test]
fn a_stall_does_not_make_the_aqm_drop_what_the_link_had_time_for() {
    let mut settings = port(Kind::BetaRed);
    settings.aqm.target = packets(50.0);
    let mut rig = Rig::new(&settings);
    rig.burst(6, &Frame::new(1, 1000));
    rig.advance(usize::MAX);
    rig.wire.now = ms(80);
    rig.burst(100, &Frame::new(1, 1000));
    let sample = rig.sample();
    assert_eq!((sample.total_drops(), sample.backlog_packets), (0, 5));
}

#[test]
fn catching_up_is_bounded() {
    let mut rig = Rig::new(&port(Kind::DropTail));
    rig.burst(1000, &Frame::new(1, 1000));
    rig.advance(usize::MAX);
    rig.wire.now = ms(5000);
    rig.advance(usize::MAX);
    // The first, then 100 ms worth with one at each end.
    assert_eq!(rig.wire.sent.len(), 1 + 126);
}

#[test]
fn time_lost_to_a_stall_is_not_kept_for_later() {
    let mut rig = Rig::new(&port(Kind::DropTail));
    rig.burst(2, &Frame::new(1, 1000));
    rig.advance(usize::MAX);
    rig.wire.now = ms(50);
    rig.run_until(ms(200));
    rig.burst(10, &Frame::new(1, 1000));
    assert_eq!(rig.sample().backlog_packets, 9);
}

/// Offers a frame every millisecond, to a device that takes one every other.
fn outrun_device(rig: &mut Rig, end: Nanos) {
    while rig.now() < end {
        rig.offer(Frame::new(1, 1000));
        rig.advance((rig.offered % 2) as usize);
        rig.wire.now += ms(1);
    }
}

#[test]
fn a_slow_device_fills_an_unshaped_port_only_to_its_limit() {
    let mut settings = PortSettings::default();
    settings.limit = packets(100.0);
    let mut rig = Rig::new(&settings);
    outrun_device(&mut rig, ms(2000));
    assert!((99..=101).contains(&rig.egress.held()));
    assert_eq!(rig.sample().sent_packets, 1000);
    rig.drain();
    assert!(rig.wire.keeps_flow_order());
}

#[test]
fn the_aqm_sees_the_queue_that_a_slow_device_causes() {
    let mut rig = Rig::new(&port(Kind::BetaRed));
    outrun_device(&mut rig, ms(1000));
    let before = rig.sample();
    outrun_device(&mut rig, ms(5000));
    let after = rig.sample();
    // Half must be dropped, which the curve does near its centre, the target.
    assert_near(mean_backlog(&before, &after), 25.0, 0.1);
    assert!(after.in_delay_line <= 1);
    assert_eq!(after.sent_packets - before.sent_packets, 2000);
}

#[test]
fn sending_at_once_changes_no_time_order_or_count() {
    for scheduler in [Scheduler::Fifo, Scheduler::Fq] {
        for delay in [Nanos::ZERO, ms(3)] {
            let run = |roomy| {
                let mut settings = port(Kind::DBetaRedFast);
                (settings.scheduler, settings.delay) = (Some(scheduler), Some(delay));
                let mut rig = Rig::new(&settings);
                rig.wire.roomy = roomy;
                let (mut random, mut at_once) = (fastrand::Rng::with_seed(5), 0);
                // About four fifths of the rate, so that the queue comes and goes.
                for _ in 0..5000 {
                    let before = rig.wire.sent.len();
                    rig.offer(Frame::new(random.u16(..8), 1000));
                    at_once += rig.wire.sent.len() - before;
                    rig.run_until(rig.now() + Nanos::from_micros(random.u64(..2000)));
                }
                rig.drain();
                let sent = rig.wire.sent.iter();
                let sent = Vec::from_iter(sent.map(|(time, frame)| (*time, frame.number)));
                let sample = rig.sample();
                (at_once, (sent, sample.arrivals, sample.sent_bytes))
            };
            let ((never, queued), (at_once, direct)) = (run(false), run(true));
            assert_eq!(queued, direct);
            assert_eq!((never, at_once > 500), (0, delay == Nanos::ZERO));
        }
    }
}
