//! `--forward` and `--expose`.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, output};

use super::{WAIT, behind, link, start};
use crate::support::{self, PATIENCE};

const LOOPBACKS: [&str; 2] = ["127.0.0.1", "::1"];

/// Sends back whatever comes by TCP or UDP.
fn echo(address: &str, port: u16) {
    let at = (address.parse::<IpAddr>().unwrap(), port);
    let (listener, socket) = (TcpListener::bind(at).unwrap(), UdpSocket::bind(at).unwrap());
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let _ = std::io::copy(&mut &client, &mut &client);
        }
    });
    thread::spawn(move || {
        let mut bytes = [0; 9000];
        while let Ok((length, from)) = socket.recv_from(&mut bytes) {
            socket.send_to(&bytes[..length], from).unwrap();
        }
    });
}

/// Each exchange takes a round trip of 50 ms. The longer ones do not fit in a packet.
fn assert_echoes(address: &str, port: u16) {
    let at = (address.parse::<IpAddr>().unwrap(), port);
    let (mut stream, socket) = (
        TcpStream::connect(at).unwrap(),
        UdpSocket::bind((at.0, 0)).unwrap(),
    );
    socket.connect(at).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    for length in [10, 4000] {
        let (sent, mut back) = (
            Vec::from_iter((0..length).map(|it| it as u8)),
            vec![0; length],
        );
        let start = Instant::now();
        stream.write_all(&sent).unwrap();
        stream.read_exact(&mut back).unwrap();
        assert_eq!(back, sent);
        socket.send(&sent).unwrap();
        assert_eq!(socket.recv(&mut back).unwrap(), length, "{address}");
        assert!(back == sent && start.elapsed() >= Duration::from_millis(100));
    }
}

#[test]
fn a_forwarded_port_leads_across_the_link_and_no_other_does() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let serve = || {
        for address in LOOPBACKS {
            echo(address, 8000);
            echo(address, 8001);
        }
        echo("127.0.0.1", 8002);
    };
    caller.enter(serve).unwrap();
    let mut weir = start(&caller, "--forward 8000,8002 --rtt 50ms", WAIT);
    behind(&weir, || {
        for address in LOOPBACKS {
            assert_echoes(address, 8000);
            // The handshake is the command's own, so no proxy has answered it.
            let start = Instant::now();
            let stream = TcpStream::connect((address, 8000)).unwrap();
            assert!(start.elapsed() >= Duration::from_millis(50));
            assert!(socket2::SockRef::from(&stream).tcp_mss().unwrap() <= 1460);
            assert!(TcpStream::connect((address, 8001)).is_err());
        }
        // `localhost` is tried as ::1 first.
        let mut stream = TcpStream::connect("[::1]:8002").unwrap();
        stream.write_all(b"x").unwrap();
        stream.read_exact(&mut [0]).unwrap();
    });
    weir.stop(Signal::SIGKILL).unwrap();
    support::wait_until("nothing is left", || {
        !caller
            .ip("route show table all")
            .unwrap()
            .contains("weir-link")
    });
}

#[test]
fn an_exposed_port_leads_to_the_commands_loopback() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let weir = start(&caller, "--expose 8000 --rtt 50ms", WAIT);
    behind(&weir, || LOOPBACKS.map(|it| echo(it, 8000)));
    caller
        .enter(|| LOOPBACKS.map(|it| assert_echoes(it, 8000)))
        .unwrap();

    let links = caller.ip("link").unwrap();
    for (options, cause) in [
        ("--expose 8000", "cannot listen"),
        ("--expose 81 --forward 81", "named twice"),
    ] {
        let refusal = output(&mut link(&caller, options, "true"))
            .unwrap_err()
            .to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert_eq!(caller.ip("link").unwrap(), links);
}
