use std::net::IpAddr;

use etherparse::{PacketBuilder, TcpHeader, TcpOptionElement};

use super::*;
use crate::egress::{Event, Verdict};

const NEAR: [u8; 4] = [10, 0, 0, 2];
const FAR: [u8; 4] = [192, 0, 2, 9];

const fn ms(millis: u64) -> Nanos {
    Nanos::from_millis(millis)
}

fn event(frame: &[u8], time: u64, waited: u64) -> (&[u8], Event) {
    let event = Event {
        time: ms(time),
        size: frame.len() as u32 - 14,
        backlog: 0,
        delay: ms(waited),
        verdict: Verdict::Sent,
        queue: None,
    };
    (frame, event)
}

fn tcp([from, to]: [[u8; 4]; 2], header: TcpHeader, payload: usize) -> Vec<u8> {
    let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4(from, to, 64);
    let mut frame = Vec::new();
    (ip.tcp_header(header).write(&mut frame, &vec![0; payload])).unwrap();
    frame
}

fn ack(port: u16, number: u32, block: Option<(u32, u32)>) -> Vec<u8> {
    let mut header = TcpHeader::new(443, port, 1, 1000);
    (header.ack, header.acknowledgment_number) = (true, number);
    let blocks = block.map(|block| TcpOptionElement::SelectiveAcknowledgement(block, [None; 3]));
    header.set_options(blocks.as_slice()).unwrap();
    tcp([FAR, NEAR], header, 0)
}

/// The round trips in milliseconds, when 1000 bytes that end at 500 leave at 100 ms after a wait, and
/// these frames then leave the other queue at 150, 160 ms and so on, each after 7 ms in it.
fn round_trips(answers: &[Vec<u8>]) -> Vec<u64> {
    let data = tcp(
        [NEAR, FAR],
        TcpHeader::new(5000, 443, u32::MAX - 499, 1000),
        1000,
    );
    let question = Asker::default().look(event(&data, 100, 20), Attention::Close, |_| {});
    let (mut hearer, mut times) = (Hearer::default(), Vec::new());
    hearer.expect(question.unwrap());
    for (frame, place) in answers.iter().zip(15..) {
        hearer.look(event(frame, 10 * place, 7), |heard| {
            if let Heard::RoundTrip(trip) = heard {
                assert_eq!(trip.peer, IpAddr::from(FAR));
                times.push((trip.answered - trip.sent).0 / 1_000_000);
            }
        });
    }
    times
}

#[test]
fn data_is_timed_to_the_first_acknowledgement_that_covers_it_without_the_waits_in_weir() {
    let [short, full] = [499, 500].map(|number| ack(5000, number, None));
    assert_eq!(round_trips(&[short, full.clone(), full]), [53]);
}

#[test]
fn data_behind_a_loss_is_timed_to_its_sack_block() {
    let hole = u32::MAX - 2000;
    let [other, own] = [(500, 1500), (u32::MAX - 499, 500)].map(|it| ack(5000, hole, Some(it)));
    assert_eq!(round_trips(&[other, own]), [53]);
}

#[test]
fn another_conversations_acknowledgement_is_no_answer() {
    assert_eq!(round_trips(&[ack(5001, 500, None)]), [0; 0]);
}

#[test]
fn a_probe_is_an_echo_request_with_a_right_checksum() {
    let probe = Probe {
        to: FAR.into(),
        hops: None,
        token: 0x1234_5678,
    };
    let mut expected = Vec::new();
    let echo = PacketBuilder::ipv4(NEAR, FAR, 64).icmpv4_echo_request(0x1234, 0x5678);
    echo.write(&mut expected, &[]).unwrap();
    assert_eq!(probe.message(), expected[20..]);
}

fn router(hops: u8) -> IpAddr {
    [192, 0, 2, hops].into()
}

/// Where ten seconds' probes go after the search, if the router at each hop takes so long or, but for
/// "time exceeded", never answers. The traffic's host comes after the last.
fn asked(routers: &[Option<u64>]) -> Vec<IpAddr> {
    let (mut prober, mut asked) = (Prober::new(1), Vec::new());
    prober.note_peer(FAR.into());
    for now in (0..400).map(|round| Nanos(round * ROUND.0)) {
        let Some(probe) = prober.next(now, true) else {
            continue;
        };
        assert_ne!(probe.hops, Some(1), "the first hop is the modem");
        let place = (1..=routers.len() as u8)
            .find(|&hop| probe.hops == Some(hop) || probe.to == router(hop));
        let (from, takes) = place.map_or((FAR.into(), Some(50)), |hop| {
            (router(hop), routers[usize::from(hop) - 1])
        });
        let is_expired = from != probe.to;
        if let Some(takes) = takes.or(is_expired.then_some(20)) {
            prober.hear(Answer {
                from,
                token: probe.token,
                is_expired,
                time: now + ms(takes),
            });
        }
        asked.extend((now >= Nanos::from_secs(10)).then_some(probe.to));
    }
    assert_eq!(asked.len(), 100);
    asked.sort();
    asked.dedup();
    asked
}

#[test]
fn the_first_two_routers_beyond_the_line_that_answer_are_asked() {
    let far = Some(20);
    assert_eq!(asked(&[Some(0), far, far, far]), [router(2), router(3)]);
    assert_eq!(
        asked(&[Some(0), Some(1), far, far]),
        [router(3), router(4)],
        "two routers at home"
    );
    assert_eq!(
        asked(&[Some(0), None, far, None, far]),
        [router(3), router(5)]
    );
    assert_eq!(asked(&[Some(0), None]), [IpAddr::from(FAR)]);
}

#[test]
fn a_forged_or_repeated_answer_is_not_heard_and_a_wait_in_weir_is_left_out() {
    let mut prober = Prober::new(1);
    prober.ask_only(vec![router(2)]);
    prober.note_peer(FAR.into());
    let Probe { to, hops, token } = prober.next(ms(0), true).unwrap();
    assert_eq!((to, hops), (router(2), None));
    prober.note_wait(token, ms(5));
    let answer = Answer {
        from: to,
        token,
        is_expired: false,
        time: ms(30),
    };
    for forged in [
        Answer {
            token: token ^ 1,
            ..answer
        },
        Answer {
            from: router(3),
            ..answer
        },
        Answer {
            is_expired: true,
            ..answer
        },
    ] {
        assert_eq!(prober.hear(forged), None);
    }
    assert_eq!(
        prober.hear(answer).map(|it| it.answered - it.sent),
        Some(ms(25))
    );
    assert_eq!(prober.hear(answer), None);
}

#[test]
fn no_message_makes_the_parser_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for length in (0..100).cycle().take(100_000) {
        let mut bytes = Vec::from_iter(
            (0..length).map(|_| [0, 1, 3, 11, 0x45, 0x60, random.u8(..)][random.usize(..7)]),
        );
        for from in [router(2), std::net::Ipv6Addr::LOCALHOST.into()] {
            assert!(length >= 8 || Answer::parse(&bytes, from, Nanos::ZERO).is_none());
            Answer::parse(&bytes, from, Nanos::ZERO);
            bytes.reverse();
        }
    }
}
