//! The packet views, against frames that etherparse builds and checks.

use etherparse::{
    EtherType, IpEcn, IpFragOffset, IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use weir_core::packet::{Ecn, Packet, Segment, checksum, fragments};

const SOURCE: [u8; 4] = [10, 0, 1, 2];
const DESTINATION: [u8; 4] = [10, 0, 2, 2];

fn ipv4(ecn: u8) -> Ipv4Header {
    let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, SOURCE, DESTINATION).unwrap();
    header.ecn = IpEcn::try_new(ecn).unwrap();
    header
}

fn ip(v6: bool, ecn: u8) -> IpHeaders {
    if !v6 {
        return IpHeaders::Ipv4(ipv4(ecn), Default::default());
    }
    let header = Ipv6Header {
        traffic_class: 0xb8 | ecn,
        source: "fd00:1::2".parse::<std::net::Ipv6Addr>().unwrap().octets(),
        destination: "fd00:2::2".parse::<std::net::Ipv6Addr>().unwrap().octets(),
        ..Default::default()
    };
    IpHeaders::Ipv6(header, Default::default())
}

fn frame(ip: IpHeaders, tcp: bool, payload: &[u8]) -> Vec<u8> {
    let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ip(ip);
    let mut frame = Vec::new();
    match tcp {
        true => builder
            .tcp(40000, 5201, 7, 512)
            .ack(9)
            .cwr()
            .write(&mut frame, payload),
        false => builder.udp(40000, 5201).write(&mut frame, payload),
    }
    .unwrap();
    frame
}

/// Puts `tags` VLAN tags, and perhaps a PPPoE session header, before the IP header.
fn wrapped(frame: &[u8], tags: usize, pppoe: bool) -> Vec<u8> {
    let link = match (pppoe, frame[12..14] == EtherType::IPV6.0.to_be_bytes()) {
        (false, _) => frame[12..14].to_vec(),
        (true, v6) => vec![
            0x88,
            0x64,
            0x11,
            0,
            0,
            1,
            0,
            0,
            0,
            if v6 { 0x57 } else { 0x21 },
        ],
    };
    [
        &frame[..12],
        &[0x81, 0, 0, 5].repeat(tags),
        &link,
        &frame[14..],
    ]
    .concat()
}

fn complete(frame: &mut [u8]) {
    if let Some(partial) = Packet::parse(frame).and_then(|packet| packet.partial_checksum(frame))
        && let Some(covered) = frame.get(partial.covers.clone())
    {
        let sum = checksum::sum(covered);
        partial.complete(frame, sum);
    }
}

/// The 16-bit sum of RFC 1071, the slow way.
fn slow_sum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes
        .chunks(2)
        .map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1]));
    (words.fold(0, |sum, word| {
        (sum + word) % 0x10000 + (sum + word) / 0x10000
    }) as u16)
        .to_be_bytes()
}

#[test]
fn flows_and_segments_read_the_same_behind_any_link_header() {
    for (v6, name) in [
        (false, "tcp 10.0.1.2:40000 > 10.0.2.2:5201"),
        (true, "tcp [fd00:1::2]:40000 > [fd00:2::2]:5201"),
    ] {
        for (tags, pppoe) in [(0, false), (1, false), (2, false), (0, true), (2, true)] {
            let frame = wrapped(&frame(ip(v6, 0), true, &[0; 100]), tags, pppoe);
            let packet = Packet::parse(&frame).unwrap();
            assert_eq!(packet.flow(&frame).to_string(), name);
            assert_eq!(packet.size(frame.len()), if v6 { 160 } else { 140 });
            let tcp = packet.tcp(&frame).unwrap();
            assert_eq!(
                (tcp.sequence, tcp.acknowledgement, tcp.payload),
                (7, 9, 100)
            );
            assert_eq!(tcp.flags, Segment::ACK | Segment::CWR);
        }
    }
}

#[test]
fn padding_is_free_and_a_long_trailer_is_not() {
    let packet = Packet::parse(&frame(ip(false, 0), false, &[])).unwrap();
    assert_eq!(packet.size(60), 28);
    assert_eq!(packet.size(1514), 1500);
}

#[test]
fn a_mark_gives_the_frame_that_would_have_been_built_with_ce() {
    for v6 in [false, true] {
        for (ecn, before) in [
            (0, Ecn::NotCapable),
            (1, Ecn::Capable),
            (2, Ecn::Capable),
            (3, Ecn::Marked),
        ] {
            for (tags, pppoe) in [(0, false), (1, false), (1, true)] {
                let build = |ecn| wrapped(&frame(ip(v6, ecn), false, b"data"), tags, pppoe);
                let mut frame = build(ecn);
                let packet = Packet::parse(&frame).unwrap();
                assert_eq!(packet.ecn(&frame), before);
                assert_eq!(packet.mark(&mut frame), ecn != 0);
                assert_eq!(frame, build(if ecn == 0 { 0 } else { 3 }));
            }
        }
    }
}

#[test]
fn a_mark_keeps_every_ipv4_checksum_right() {
    for identification in 0..=u16::MAX {
        let header = Ipv4Header {
            identification,
            ..ipv4(2)
        };
        let mut frame = frame(IpHeaders::Ipv4(header, Default::default()), false, &[]);
        assert!(Packet::parse(&frame).unwrap().mark(&mut frame));
        let (header, _) = Ipv4Header::from_slice(&frame[14..]).unwrap();
        assert_eq!(header.header_checksum, header.calc_header_checksum());
    }
}

#[test]
fn a_partial_checksum_inside_a_tunnel_is_completed() {
    let right = frame(ip(false, 0), true, b"payload");
    let mut partial = right.clone();
    partial[50..52].copy_from_slice(&slow_sum(&[&right[26..34], &[0, 6, 0, 27]].concat()));
    // Each tunnel's protocol, its header, and where in the inner frame its payload starts.
    let tunnels: [(u8, &[u8], usize); 4] = [
        (4, &[], 14),
        (47, &[0x20, 0, 8, 0, 0, 0, 0, 7], 14),
        (
            17,
            &[4, 0, 0x12, 0xb5, 0, 77, 0, 0, 8, 0, 0, 0, 0, 0, 1, 0],
            0,
        ),
        (
            17,
            &[
                4, 0, 0x17, 0xc1, 0, 81, 0, 0, 1, 0, 0x65, 0x58, 0, 0, 1, 0, 0, 0, 0, 0,
            ],
            0,
        ),
    ];
    for (protocol, header, start) in tunnels {
        let wrap = |inner: &[u8]| {
            let mut frame = Vec::new();
            let builder = PacketBuilder::ethernet2([2; 6], [4; 6]).ip(ip(true, 0));
            builder
                .write(
                    &mut frame,
                    IpNumber(protocol),
                    &[header, &inner[start..]].concat(),
                )
                .unwrap();
            frame
        };
        let mut frame = wrap(&partial);
        complete(&mut frame);
        assert_eq!(frame, wrap(&right), "protocol {protocol}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn only_a_partial_checksum_is_completed(
        v6: bool,
        tcp: bool,
        payload in prop::collection::vec(any::<u8>(), 0..1500),
        damage in 1..=255_u8,
    ) {
        let right = frame(ip(v6, 0), tcp, &payload);
        let (addresses, transport) = if v6 { (22, 54) } else { (26, 34) };
        let field = transport + if tcp { 16 } else { 6 };
        let length = ((right.len() - transport) as u16).to_be_bytes();
        let protocol = [0, if tcp { 6 } else { 17 }];
        let pseudo = slow_sum(&[&right[addresses..transport], &protocol, &length].concat());

        let mut partial = right.clone();
        partial[field..field + 2].copy_from_slice(&pseudo);
        let mut wrong = partial.clone();
        complete(&mut partial);
        prop_assert_eq!(partial, right);

        wrong[field] ^= damage;
        let before = wrong.clone();
        complete(&mut wrong);
        prop_assert_eq!(wrong, before);
    }

    #[test]
    fn fragments_fit_and_reassemble(
        payload in prop::collection::vec(any::<u8>(), 0..4000),
        mtu in 68..1500_usize,
        offset in 0..100_u16,
        more: bool,
    ) {
        // A timestamp option stays in the first fragment; a router alert is copied to all.
        let options = [68, 4, 5, 0, 148, 4, 0, 0];
        let header = Ipv4Header {
            options: options.into(),
            dont_fragment: false,
            more_fragments: more,
            fragment_offset: IpFragOffset::try_new(offset).unwrap(),
            ..ipv4(0)
        };
        let whole = frame(IpHeaders::Ipv4(header, Default::default()), false, &payload);
        let (mut joined, mut flows) = (Vec::<u8>::new(), Vec::new());
        for fragment in fragments(&whole, mtu).unwrap() {
            let mut frame = vec![0; fragment.frame_length()];
            fragment.write(&mut frame);
            let (header, data) = Ipv4Header::from_slice(&frame[14..]).unwrap();
            prop_assert!(frame.len() - 14 <= mtu);
            prop_assert_eq!(usize::from(header.total_len), frame.len() - 14);
            prop_assert_eq!(header.header_checksum, header.calc_header_checksum());
            let start = usize::from(header.fragment_offset.value() - offset) * 8;
            prop_assert_eq!(start, joined.len());
            let expected = if start == 0 { options } else { [1, 1, 1, 1, 148, 4, 0, 0] };
            prop_assert_eq!(header.options.as_slice(), expected);
            joined.extend(data);
            prop_assert_eq!(header.more_fragments, more || joined.len() < payload.len() + 8);
            flows.push(Packet::parse(&frame).unwrap().flow(&frame));
        }
        prop_assert_eq!(joined, &whole[42..]);
        prop_assert!(flows.iter().all(|flow| *flow == flows[0]));
    }

    #[test]
    fn no_damaged_frame_panics_or_changes_length(
        v6: bool,
        tcp: bool,
        tags in 0..5_usize,
        pppoe: bool,
        damage in prop::collection::vec((12..90_usize, prop_oneof![any::<u8>(), Just(0), Just(44)]), 0..6),
        length in 0..160_usize,
    ) {
        let mut frame = wrapped(&frame(ip(v6, 2), tcp, &[7; 80]), tags, pppoe);
        for (at, byte) in damage {
            frame[at] = byte;
        }
        frame.truncate(length);
        complete(&mut frame);
        if let Some(packet) = Packet::parse(&frame) {
            prop_assert!(packet.size(frame.len()) <= frame.len() - 14);
            prop_assert!(packet.tcp(&frame).is_none_or(|tcp| tcp.payload < 1 << 16));
            let flow = packet.flow(&frame);
            prop_assert_eq!(packet.mark(&mut frame), packet.ecn(&frame) == Ecn::Marked);
            prop_assert_eq!(packet.flow(&frame), flow);
        }
        for fragment in fragments(&frame, 68).into_iter().flatten() {
            fragment.write(&mut vec![0; fragment.frame_length()]);
        }
    }
}
