//! Which acknowledgements `ack_filter` drops.

use etherparse::{IpEcn, IpHeaders, IpNumber, Ipv4Header, PacketBuilder, TcpHeader};
use weir_core::egress::DropReason;
use weir_core::settings::{Kind, Scheduler};

use crate::household::default_at;
use crate::rig::{Frame, Rig, port};

/// So that the numbers wrap.
const BASE: u32 = u32::MAX - 1500;
const TIMESTAMPS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 1];

#[derive(Clone)]
struct Ack {
    tcp: TcpHeader,
    ecn: IpEcn,
    payload: usize,
}

fn ack(number: u32, blocks: &[(u32, u32)]) -> Ack {
    let mut tcp = TcpHeader::new(1, 5201, 7, 1000);
    (tcp.ack, tcp.acknowledgment_number) = (true, BASE.wrapping_add(number));
    let mut options = TIMESTAMPS.to_vec();
    if !blocks.is_empty() {
        options.extend([1, 1, 5, 2 + 8 * blocks.len() as u8]);
    }
    for &(from, to) in blocks {
        options.extend(
            [from, to]
                .map(|edge| BASE.wrapping_add(edge).to_be_bytes())
                .concat(),
        );
    }
    tcp.set_options_raw(&options).unwrap();
    Ack {
        tcp,
        ecn: IpEcn::NotEct,
        payload: 0,
    }
}

impl Ack {
    fn with(mut self, edit: fn(&mut Self)) -> Self {
        edit(&mut self);
        self
    }

    fn frame(self) -> Frame {
        let mut ip = Ipv4Header::new(0, 64, IpNumber::TCP, [10, 0, 1, 2], [10, 0, 2, 2]).unwrap();
        ip.ecn = self.ecn;
        let mut wrapped = Vec::new();
        PacketBuilder::ethernet2([2; 6], [4; 6])
            .ip(IpHeaders::Ipv4(ip, Default::default()))
            .tcp_header(self.tcp)
            .write(&mut wrapped, &vec![0; self.payload])
            .unwrap();
        let size = wrapped.len() as u32 - 14;
        Frame {
            wrapped,
            ..Frame::new(1, size)
        }
    }
}

/// The places of those that are sent. The first finds the link free, and the second leads the queue.
fn sent(ack_filter: Option<bool>, acks: impl IntoIterator<Item = Ack>) -> Vec<u64> {
    let mut settings = default_at(100);
    settings.ack_filter = ack_filter;
    let mut rig = Rig::new(&settings);
    acks.into_iter().for_each(|ack| rig.offer(ack.frame()));
    rig.drain();
    let (sample, sent) = (rig.sample(), rig.wire.sent.len() as u64);
    assert_eq!(sample.drops(DropReason::AckFilter), rig.offered - sent);
    assert_eq!((sample.arrivals, sample.backlog_bytes), (rig.offered, 0));
    Vec::from_iter(rig.wire.sent.iter().map(|(_, frame)| frame.number))
}

fn is_dropped(earlier: Ack, later: Ack) -> bool {
    !sent(Some(true), [ack(0, &[]), ack(1, &[]), earlier, later]).contains(&2)
}

#[test]
fn of_a_row_of_acknowledgements_the_first_and_the_last_wait() {
    let row = || (0..10).map(|nth| ack(1000 * nth, &[]));
    assert_eq!(sent(Some(true), row()), [0, 1, 9]);
    assert_eq!(sent(None, row()), Vec::from_iter(0..10));
}

#[test]
fn one_that_carries_news_is_kept() {
    let news: [fn(&mut Ack); 14] = [
        |it| it.tcp.fin = true,
        |it| it.tcp.syn = true,
        |it| it.tcp.rst = true,
        |it| it.tcp.urg = true,
        |it| it.tcp.psh = true,
        |it| it.tcp.ece = true,
        |it| it.tcp.cwr = true,
        |it| it.tcp.ns = true,
        |it| it.tcp.sequence_number -= 1,
        |it| it.ecn = IpEcn::CongestionExperienced,
        |it| it.payload = 1,
        // Multipath, accurate ECN's counters, and a SACK that is longer than the header.
        |it| it.tcp.set_options_raw(&[30, 4, 0, 0]).unwrap(),
        |it| it.tcp.set_options_raw(&[172, 2, 1, 1]).unwrap(),
        |it| it.tcp.set_options_raw(&[5, 10, 0, 0]).unwrap(),
    ];
    assert!(is_dropped(ack(1000, &[]), ack(2000, &[])));
    for (nth, edit) in news.into_iter().enumerate() {
        assert!(
            !is_dropped(ack(1000, &[]).with(edit), ack(2000, &[])),
            "{nth}"
        );
    }
    let marked = |number| ack(number, &[]).with(|it| it.ecn = IpEcn::CongestionExperienced);
    assert!(!is_dropped(marked(1000), marked(2000)));
}

#[test]
fn a_duplicate_and_one_that_was_overtaken_drop_nothing() {
    assert!(!is_dropped(ack(1000, &[]), ack(1000, &[])));
    assert!(!is_dropped(ack(2000, &[]), ack(1000, &[])));
}

#[test]
fn selective_acknowledgements_go_only_if_the_later_one_covers_them() {
    let earlier = || ack(1000, &[(5000, 6000), (2000, 3000)]);
    let cases: [(u32, &[_], bool); 6] = [
        (1000, &[(5000, 7000), (2000, 3000)], true),
        (3000, &[(5000, 6000)], true),
        (6000, &[], true),
        (1000, &[(5000, 6000), (2000, 3000)], false),
        (1000, &[(8000, 9000), (5000, 6000)], false),
        (3000, &[], false),
    ];
    for (number, blocks, expected) in cases {
        assert_eq!(
            is_dropped(earlier(), ack(number, blocks)),
            expected,
            "{number} {blocks:?}"
        );
    }
}

#[test]
fn a_report_of_a_segment_that_came_twice_is_kept() {
    // RFC 2883, section 4: below the cumulative number, or inside the second block.
    for blocks in [&[(500, 1000)][..], &[(2000, 2500), (2000, 3000)]] {
        assert!(!is_dropped(ack(1000, blocks), ack(9000, &[])));
    }
}

#[test]
fn a_single_queue_says_that_it_does_not_filter() {
    let mut settings = port(Kind::Codel);
    (settings.scheduler, settings.ack_filter) = (Some(Scheduler::Fifo), Some(true));
    let warnings = settings.resolve().unwrap().warnings;
    assert!(
        warnings.iter().any(|it| it.contains("ack_filter")),
        "{warnings:?}"
    );
}
