//! Which class a packet gets.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header};
use fastrand::Rng;
use weir_core::classes::{Class, End, Matcher, Service, Sort, Subject};
use weir_core::settings::PortSettings;

use super::{class, delayed, rig_with};
use crate::rig::{Frame, ms};

/// Few bits differ, so that prefixes nest and packets match.
fn address(is_ipv6: bool, random: &mut Rng) -> (u128, u8) {
    let bits = if is_ipv6 { 128 } else { 32 };
    let places = [0, 3, 9, 14, 23, 31].map(|it| it * (bits / 32));
    (
        places
            .iter()
            .filter(|_| random.bool())
            .map(|it| 1_u128 << it)
            .sum(),
        bits,
    )
}

fn ip((value, bits): (u128, u8)) -> IpAddr {
    match bits {
        32 => Ipv4Addr::from_bits(value as u32).into(),
        _ => Ipv6Addr::from_bits(value).into(),
    }
}

fn holds((prefix, length): (IpAddr, u8), host: IpAddr) -> bool {
    let (differ, bits) = match (prefix, host) {
        (IpAddr::V4(prefix), IpAddr::V4(host)) => {
            (u128::from(prefix.to_bits() ^ host.to_bits()), 32)
        }
        (IpAddr::V6(prefix), IpAddr::V6(host)) => (prefix.to_bits() ^ host.to_bits(), 128),
        _ => return false,
    };
    differ.unbounded_shr(bits - u32::from(length)) == 0
}

/// The manual's rule, by looking at every class.
fn by_the_book(classes: &[Class], subject: &Subject) -> Option<u32> {
    let rank = |class: &Class| {
        let end = subject.ends()[usize::from(class.end == End::To)];
        let prefixes = class
            .prefixes
            .iter()
            .filter(|&&it| holds(it, end.ip()))
            .map(|it| it.1);
        let services = class
            .services
            .iter()
            .filter(|it| it.protocol == subject.protocol && it.ports.contains(&end.port()));
        let length = prefixes.max().or(class.prefixes.is_empty().then_some(0))?;
        let ports = services
            .map(|it| it.ports.len())
            .min()
            .or(class.services.is_empty().then_some(usize::MAX))?;
        let says_anything = class.mark.is_some() || class.prefixes.len() + class.services.len() > 0;
        let rank = (
            class.mark.is_some(),
            length,
            Reverse(ports),
            class.end == End::To,
            Reverse(class.name.clone()),
        );
        (says_anything && class.mark.is_none_or(|it| it == subject.mark)).then_some(rank)
    };
    let ranked = classes
        .iter()
        .zip(0..)
        .filter_map(|(class, place)| Some((rank(class)?, place)));
    ranked.max().map(|it| it.1)
}

#[test]
fn the_most_particular_match_wins_whatever_the_order() {
    let (mut random, mut matched) = (Rng::with_seed(1), 0);
    for _ in 0..300 {
        let mut classes = Vec::from_iter((0..random.u8(1..20)).map(|number| {
            let prefix = |random: &mut Rng| {
                let (value, bits) = address(random.bool(), random);
                let spare = u32::from(random.u8(..=bits));
                (
                    ip((value.unbounded_shr(spare).unbounded_shl(spare), bits)),
                    bits - spare as u8,
                )
            };
            let service = |random: &mut Rng| {
                let first = random.u16(250..262);
                Service {
                    protocol: [6, 17][random.usize(..2)],
                    ports: first..=first + random.u16(..8),
                }
            };
            Class {
                end: [End::To, End::From][random.usize(..2)],
                prefixes: (0..random.u8(..3)).map(|_| prefix(&mut random)).collect(),
                services: (0..random.u8(..3)).map(|_| service(&mut random)).collect(),
                mark: Some(random.u32(1..3)).filter(|_| random.u8(..4) == 0),
                ..class(number, true)
            }
        }));
        random.shuffle(&mut classes);
        let matcher = Matcher::new(&classes);
        for _ in 0..200 {
            let is_ipv6 = random.bool();
            let ends = [(); 2]
                .map(|()| SocketAddr::new(ip(address(is_ipv6, &mut random)), random.u16(248..272)));
            let mut subject = Subject::new([6, 17, 1][random.usize(..3)], ends);
            subject.mark = random.u32(..4);
            let expected = by_the_book(&classes, &subject);
            assert_eq!(
                matcher.find_any(Sort::Queue, &subject),
                expected,
                "{subject:?} in {classes:?}"
            );
            assert_eq!(matcher.find_any(Sort::Line, &subject), None);
            matched += u32::from(expected.is_some());
        }
    }
    assert!((20_000..58_000).contains(&matched), "{matched}");
}

/// A part of the UDP datagram `id`, which goes to `port`.
fn fragment(is_ipv6: bool, id: u16, is_first: bool, port: u16) -> Frame {
    let offset = IpFragOffset::try_new(if is_first { 0 } else { 100 }).unwrap();
    let mut bytes = vec![2; 12];
    if is_ipv6 {
        let mut ip = Ipv6Header {
            next_header: IpNumber::IPV6_FRAGMENTATION_HEADER,
            payload_length: 16,
            ..Ipv6Header::default()
        };
        (ip.source, ip.destination) = ([0xfd; 16], [0xfc; 16]);
        bytes.extend([0x86, 0xdd].into_iter().chain(ip.to_bytes()));
        bytes
            .extend(Ipv6FragmentHeader::new(IpNumber::UDP, offset, is_first, id.into()).to_bytes());
    } else {
        let mut ip = Ipv4Header::new(8, 64, IpNumber::UDP, [10, 0, 0, 1], [10, 0, 0, 2]).unwrap();
        (
            ip.identification,
            ip.fragment_offset,
            ip.more_fragments,
            ip.dont_fragment,
        ) = (id, offset, is_first, false);
        bytes.extend([8, 0].into_iter().chain(ip.to_bytes()));
    }
    bytes.extend([9, port, 0, 0].map(u16::to_be_bytes).as_flattened());
    Frame {
        wrapped: bytes,
        ..Frame::new(id, 100)
    }
}

#[test]
fn a_later_fragment_follows_its_first() {
    let services = vec![Service {
        protocol: 17,
        ports: 53..=53,
    }];
    let names = Class {
        prefixes: Default::default(),
        services,
        ..delayed(1, ms(80), None)
    };
    for is_ipv6 in [false, true] {
        let mut rig = rig_with(&PortSettings::default(), &[class(0, true), names.clone()]);
        // What stands where a later fragment's port would be is only data.
        for (id, is_first, port) in [
            (1, true, 53),
            (2, true, 54),
            (1, false, 54),
            (2, false, 53),
            (3, false, 53),
        ] {
            rig.offer(fragment(is_ipv6, id, is_first, port));
        }
        rig.drain();
        let sent = Vec::from_iter(
            rig.wire
                .sent
                .iter()
                .map(|(time, frame)| (frame.flow, time.0 / 1_000_000)),
        );
        assert_eq!(sent, [(2, 0), (2, 0), (3, 0), (1, 80), (1, 80)]);
    }
}

#[test]
fn a_flow_keeps_its_class_among_more_flows_than_are_remembered() {
    let by_port = |number, end, protocol| Class {
        end,
        prefixes: [].into(),
        services: vec![Service {
            protocol,
            ports: 0..=20,
        }],
        ..class(number, true)
    };
    let from_host = Class {
        end: End::From,
        ..class(2, true)
    };
    let classes = [
        class(0, true),
        class(1, true),
        from_host,
        by_port(3, End::From, 6),
        by_port(4, End::To, 17),
    ];
    let mut rig = rig_with(&PortSettings::default(), &classes);
    let (mut random, mut expected) = (Rng::with_seed(2), [0; 5]);
    for _ in 0..100_000 {
        let protocol = [6, 17][random.usize(..2)];
        let ends = [(); 2].map(|()| ([10, 0, random.u8(1..4), 1], random.u16(..40)));
        let mut frame = Frame::new(1, 100);
        frame.headers[23] = protocol;
        frame.headers[26..34].copy_from_slice(ends.map(|it| it.0).as_flattened());
        frame.headers[34..38].copy_from_slice(ends.map(|it| it.1.to_be_bytes()).as_flattened());
        rig.offer(frame);
        rig.drain();
        let subject = Subject::new(protocol, ends.map(SocketAddr::from));
        expected[by_the_book(&classes, &subject).unwrap_or(0) as usize] += 1;
    }
    rig.exchange();
    let counted = classes.map(|it| rig.counts[&*it.name].sent_packets);
    assert_eq!(counted, expected);
}
