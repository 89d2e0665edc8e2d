//! How much of the link's time leaves together.

use weir_core::settings::{Kind, PortSettings, Scheduler};
use weir_core::units::{Nanos, Rate};

use crate::rig::{ECT_1, Frame, Rig, ms, packets, port};

const PACKET: Nanos = Nanos::from_micros(80);

/// 100 Mbit/s, with a bunch of 1 ms.
fn line(kind: Kind) -> PortSettings {
    let mut settings = port(kind);
    settings.rate = Some(Rate::from_mbit(100));
    settings.scheduler = Some(Scheduler::Fq);
    settings.limit = packets(1000.0);
    settings.bunch = Some(ms(1));
    settings
}

fn send_all(rig: &mut Rig) {
    while let Some(deadline) = rig.advance(usize::MAX) {
        rig.wire.now = deadline;
    }
}

#[test]
fn a_backlog_leaves_in_bunches_at_the_rate_and_no_packet_is_late() {
    let mut rig = Rig::new(&line(Kind::DropTail));
    rig.burst(130, &Frame::new(1, 1000));
    send_all(&mut rig);
    // Twelve more packets start within a millisecond of the first.
    let expected = (0..130).map(|number| Nanos(number / 13 * 13 * PACKET.0));
    assert_eq!(rig.wire.send_times(), Vec::from_iter(expected));
}

#[test]
fn a_packet_on_a_link_with_room_is_not_held() {
    let mut rig = Rig::new(&line(Kind::DropTail));
    rig.stream(&Frame::new(1, 1000), ms(3), ms(9));
    assert_eq!(rig.wire.send_times(), [ms(0), ms(3), ms(6)]);
}

#[test]
fn a_ping_beside_a_backlog_waits_for_a_packet_and_not_for_a_bunch() {
    for micros in (1..1040).step_by(13) {
        let mut rig = Rig::new(&line(Kind::DropTail));
        rig.burst(130, &Frame::new(1, 1000));
        for _ in 0..3 {
            rig.wire.now = rig.advance(usize::MAX).unwrap();
        }
        rig.advance(usize::MAX);
        let came = rig.now() + Nanos::from_micros(micros);
        rig.wire.now = came;
        rig.offer(Frame::new(2, 100));
        send_all(&mut rig);
        let (sent, _) = (rig.wire.sent.iter())
            .find(|(_, frame)| frame.flow == 2)
            .unwrap();
        assert!(
            *sent - came <= PACKET,
            "it came at {came}, and left at {sent}"
        );
    }
}

#[test]
fn l4s_packets_leave_one_by_one_after_the_first_bunches() {
    let mut settings = line(Kind::DBetaRedFast);
    (settings.aqm.ecn, settings.aqm.l4s) = (Some(true), Some(true));
    let mut rig = Rig::new(&settings);
    rig.burst(50, &Frame::coded(1, ECT_1));
    send_all(&mut rig);
    let expected = (26..50).map(|number| Nanos(number * PACKET.0));
    assert_eq!(rig.wire.send_times()[26..], Vec::from_iter(expected));
}
