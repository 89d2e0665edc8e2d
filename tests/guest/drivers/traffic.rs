//! What must cross a line, and arrive as it was sent.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::Instant;

use weir_router::lab::topology::{Host, Weir, output};
use weir_router::protocol::current::Stats;

use super::line::{Line, MBIT};
use crate::faults::answers;
use crate::forwarding::pattern;
use crate::support::wire::{self, Wire};
use crate::support::{self, PATIENCE};

/// A second's worth.
const STREAM_BYTES: usize = MBIT as usize * 125_000;

pub fn stats(weir: &Weir) -> Stats {
    weir.client().unwrap().read_stats().unwrap()
}

/// Waits until pings of both families go through weir, and not round it through the kernel.
pub fn wait_for_forwarding(line: &Line, weir: &Weir) {
    let sent = || {
        [0, 1].map({
            let ports = stats(weir).ports;
            move |port: usize| ports[port].sent_packets
        })
    };
    for address in line.receiver_addresses() {
        support::wait_until(&format!("weir forwards to {address}"), || {
            let before = sent();
            answers(&line.sender, address, "") && {
                let after = sent();
                after[0] > before[0] && after[1] > before[1]
            }
        });
    }
}

/// Sends a stream each way at once: over IPv4 to the receiver, and over IPv6 back.
pub fn shapes_tcp_both_ways(line: &Line, weir: &Weir) {
    wait_for_forwarding(line, weir);
    let [(near4, far4), (near6, far6)] = line.receiver_addresses().map(|address| {
        let listener = line.receiver.enter(|| TcpListener::bind((address, 0)));
        let listener = listener.unwrap().unwrap();
        let to = listener.local_addr().unwrap();
        let near = line
            .sender
            .enter(|| TcpStream::connect_timeout(&to, PATIENCE));
        (near.unwrap().unwrap(), listener.accept().unwrap().0)
    });
    let before = stats(weir);
    let seconds = thread::scope(|scope| {
        let streams = [(far6, near6), (near4, far4)];
        let streams = streams.map(|(from, to)| scope.spawn(|| stream(from, to)));
        streams.map(|stream| stream.join().ok())
    });
    let after = stats(weir);
    for (port, seconds) in seconds.into_iter().enumerate() {
        let state = format!("{:?}\n{}", after.ports[port], weir.log());
        // The shaper lets the last packet go at the start of its time, and that may be 36 ms.
        assert!(seconds.expect(&state) > 0.95, "{seconds:?} s: {state}");
        let carried = after.ports[port].sent_bytes - before.ports[port].sent_bytes;
        assert!(carried > STREAM_BYTES as u64, "{state}");
    }
}

/// The seconds that the stream took.
fn stream(mut from: TcpStream, mut to: TcpStream) -> f64 {
    let (sent, mut received) = (pattern(STREAM_BYTES), Vec::new());
    from.set_write_timeout(Some(PATIENCE)).unwrap();
    to.set_read_timeout(Some(PATIENCE)).unwrap();
    let start = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| {
            from.write_all(&sent).unwrap();
            from.shutdown(Shutdown::Write).unwrap();
        });
        to.read_to_end(&mut received).unwrap();
    });
    let took = start.elapsed();
    assert!(received == sent, "the stream was damaged");
    assert!(took < PATIENCE, "the stream crawled, for {took:?}");
    took.as_secs_f64()
}

/// Sends the receiver a frame of every length that Ethernet allows, the CRC aside.
pub fn carries_every_length(line: &Line, weir: &Weir) {
    const HEADERS: usize = 42;
    /// So few at a time that no ring or queue on the way overflows.
    const WINDOW: usize = 32;

    output(weir.command("set").args([&line.ports[1], "rate=50mbit"])).unwrap();
    let sink = line
        .receiver
        .enter(|| UdpSocket::bind(("0.0.0.0", wire::PORT)));
    let _sink = sink.unwrap().unwrap();
    let next_hop = match line.mode {
        "router" => wire::mac(&line.router, &line.ports[0]),
        _ => wire::mac(&line.receiver, Host::INTERFACE),
    };
    let ([from, to], payload) = (line.ipv4(), pattern(1514));
    let frame = |length| {
        let packet = wire::ipv4(from, to, &[], &payload[HEADERS..length]);
        wire::frame(next_hop, &[], &packet)
    };
    let frames: Vec<_> = (60..=1514).map(frame).collect();
    let [near, far] = line.hosts().map(|host| Wire::open(host));
    let before = stats(weir).ports[1].sent_packets;
    for window in frames.chunks(WINDOW) {
        window.iter().for_each(|frame| near.send(frame));
        for sent in window {
            // The addresses and the ports.
            let arrived = far.receive(&sent[26..38]);
            if line.mode == "router" {
                // A router rewrites the MAC addresses, the TTL, and the header's checksum.
                let kept = |frame: &[u8]| [&frame[12..22], &frame[23..24], &frame[26..]].concat();
                assert_eq!(kept(&arrived), kept(sent));
                assert_eq!(arrived[22], sent[22] - 1);
            } else {
                assert_eq!(&arrived, sent);
            }
        }
    }
    assert!(stats(weir).ports[1].sent_packets - before >= frames.len() as u64);
}

/// Sends an unpadded ARP request across a bridge, each way.
pub fn carries_a_short_arp_frame(line: &Line) {
    let wires = line.hosts().map(|host| Wire::open(host));
    for (side, from) in wires.iter().enumerate() {
        let asker = [2, 0, 0, 0, 7, side as u8];
        // RFC 826: Ethernet and IPv4, the lengths of their addresses, and "request".
        let request = [0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 1];
        let addresses = [&asker[..], &[192, 0, 2, 1], &[0; 6], &[192, 0, 2, 2]].concat();
        let sent = [&[0xff; 6][..], &asker, &request, &addresses].concat();
        assert_eq!(sent.len(), 42);
        from.send(&sent);
        let arrived = wires[1 - side].receive(&asker);
        assert_eq!(arrived[..42], sent);
        // A NIC may pad it, but never with what an earlier frame left in the buffer.
        assert!(arrived[42..].iter().all(|&byte| byte == 0), "{arrived:?}");
    }
}
