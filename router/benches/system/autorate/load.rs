//! Bulk flows, and a stream of small datagrams that times the path. That is no ICMP, since weir
//! would time it too.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use socket2::{Domain, SockRef, Socket, Type};
use strum::Display;
use weir_core::units::Nanos;
use weir_router::lab::topology::Household;
use weir_router::lab::traffic::Clock;

/// The data in a full TCP segment. A datagram is counted as the same, and is as long on the wire.
pub const PAYLOAD: u64 = 1448;
const DATAGRAM: usize = 1472;
const PING_INTERVAL: Nanos = Nanos::from_millis(20);
/// No thread waits longer before it looks at the clock.
const NAP: Option<Duration> = Some(Duration::from_millis(200));

#[derive(Clone, Copy, PartialEq, Display, ValueEnum, Serialize, Deserialize)]
#[strum(serialize_all = "lowercase")]
pub enum Transport {
    /// Cubic
    Tcp,
    /// Paced, with a window that gives way to loss, as QUIC's does
    Udp,
}

/// One end of a flow, which runs until a time. It adds the data that it receives to a count.
pub type End = Box<dyn FnOnce(&Clock, Nanos, &AtomicU64) + Send>;

/// The client's end and the server's.
fn udp_pair(net: &Household) -> Result<[UdpSocket; 2]> {
    let server = net
        .server
        .enter(|| UdpSocket::bind((Household::SERVER[0], 0)))??;
    let client = net
        .sender
        .enter(|| UdpSocket::bind((net.sender.ipv4, 0)))??;
    client.connect(server.local_addr()?)?;
    server.connect(client.local_addr()?)?;
    for socket in [&client, &server] {
        socket.set_read_timeout(NAP)?;
    }
    Ok([client, server])
}

pub fn flow(net: &Household, transport: Transport, is_download: bool) -> Result<[End; 2]> {
    let [from, to] = [usize::from(is_download), usize::from(!is_download)];
    if transport == Transport::Udp {
        let ends = udp_pair(net)?;
        let (sender, receiver) = (ends[from].try_clone()?, ends[to].try_clone()?);
        return Ok([
            Box::new(move |clock, end, _| send_paced(&sender, clock, end)),
            Box::new(move |clock, end, count| acknowledge(&receiver, clock, end, count)),
        ]);
    }
    let listener = net
        .server
        .enter(|| TcpListener::bind((Household::SERVER[0], 0)))??;
    SockRef::from(&listener).set_tcp_congestion(b"cubic")?;
    let client = net
        .sender
        .enter(|| Socket::new(Domain::IPV4, Type::STREAM, None))??;
    client.set_tcp_congestion(b"cubic")?;
    client.connect(&SocketAddr::into(listener.local_addr()?))?;
    let ends = [client, listener.accept()?.0.into()];
    let (mut sender, mut receiver) = (ends[from].try_clone()?, ends[to].try_clone()?);
    sender.set_write_timeout(NAP)?;
    receiver.set_read_timeout(NAP)?;
    Ok([
        Box::new(move |clock, end, _| {
            while clock.now() < end {
                let _ = sender.write(&[0; 1 << 16]);
            }
        }),
        Box::new(move |clock, end, count| {
            let mut buffer = [0; 1 << 16];
            while clock.now() < end {
                count.fetch_add(receiver.read(&mut buffer).unwrap_or(0) as u64, Relaxed);
            }
        }),
    ])
}

fn send_words(socket: &UdpSocket, words: [u64; 3], length: usize) {
    let mut bytes = [0; DATAGRAM];
    bytes[..24].copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    let _ = socket.send(&bytes[..length]);
}

fn receive_words(socket: &UdpSocket) -> io::Result<[u64; 3]> {
    let mut bytes = [[0; 8]; 3];
    socket.recv(bytes.as_flattened_mut())?;
    Ok(bytes.map(u64::from_le_bytes))
}

/// Answers each datagram with its number, its time, and how many have come.
fn acknowledge(socket: &UdpSocket, clock: &Clock, end: Nanos, count: &AtomicU64) {
    let mut received = 0;
    while clock.now() < end {
        if let Ok([number, time, _]) = receive_words(socket) {
            received += 1;
            count.fetch_add(PAYLOAD, Relaxed);
            send_words(socket, [number, time, received], 24);
        }
    }
}

/// RFC 9002's NewReno and pacing, with no retransmission.
fn send_paced(socket: &UdpSocket, clock: &Clock, end: Nanos) {
    let (mut window, mut threshold, mut round_trip) = (10.0_f64, f64::INFINITY, 0.1);
    let (mut sent, mut answered, mut lost, mut recovery) = (0, 0, 0, 0);
    let (mut due, mut heard) = (Nanos::ZERO, Nanos::ZERO);
    while clock.now() < end {
        let is_open = ((sent - answered) as f64) < window;
        let _ = socket.set_nonblocking(is_open);
        if let Ok([number, time, received]) = receive_words(socket) {
            heard = clock.now();
            round_trip += ((heard - Nanos(time)).as_secs_f64() - round_trip) / 8.0;
            answered = answered.max(number);
            let has_lost = number - received > std::mem::replace(&mut lost, number - received);
            if number > recovery && has_lost {
                (threshold, recovery) = ((window / 2.0).max(2.0), sent);
                window = threshold;
            } else if number > recovery {
                window += if window < threshold {
                    1.0
                } else {
                    window.recip()
                };
            }
        } else if is_open {
            thread::sleep((due - clock.now()).into());
            sent += 1;
            send_words(socket, [sent, clock.now().0, 0], DATAGRAM);
            due = due.max(clock.now() - Nanos::from_millis(1))
                + Nanos::from_secs_f64(round_trip / window / 1.25);
        } else if (clock.now() - heard).as_secs_f64() > 3.0 * round_trip {
            // All that was in flight may be lost. One more finds out.
            answered += 1;
        }
    }
}

/// Gives when each datagram that came back was sent and its round trip, and how many were sent.
pub fn ping(net: &Household, clock: &Clock, end: Nanos) -> Result<(Vec<[Nanos; 2]>, u64)> {
    let [client, server] = udp_pair(net)?;
    let (count, last) = (end.0 / PING_INTERVAL.0, end + Nanos::from_secs(3));
    let mut times = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| acknowledge(&server, clock, last, &AtomicU64::new(0)));
        scope.spawn(|| {
            for number in 0..count {
                clock.sleep_until(Nanos(number * PING_INTERVAL.0));
                send_words(&client, [number, clock.now().0, 0], 24);
            }
        });
        while clock.now() < last {
            let sent = receive_words(&client).map(|[_, time, _]| Nanos(time));
            times.extend(sent.map(|sent| [sent, clock.now() - sent]));
        }
    });
    Ok((times, count))
}
