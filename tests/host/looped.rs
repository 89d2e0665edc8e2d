//! The machine's own copy of a multicast or a broadcast never crossed the line.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::SockRef;

use super::{gateway, shaped};
use crate::support::{self, PATIENCE, Rig};

const MDNS: (Ipv4Addr, Ipv6Addr) = (
    Ipv4Addr::new(224, 0, 0, 251),
    Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xfb),
);

/// Sends twenty datagrams from a socket, which must hear them all itself.
fn hears_itself(socket: &UdpSocket, to: impl Into<std::net::IpAddr>) {
    let to = SocketAddr::new(to.into(), socket.local_addr().unwrap().port());
    SockRef::from(socket).bind_device(Some(b"wan0")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    for number in 0..20 {
        let mut heard = [0];
        socket.send_to(&[number], to).unwrap();
        assert!(socket.recv(&mut heard).is_ok(), "{number} to {to} was lost");
        assert_eq!(heard, [number]);
    }
}

#[test]
fn a_local_listener_hears_what_the_machine_sends_to_all() {
    let Some(_turn) = support::root() else { return };
    for config in [
        shaped("wan0"),
        format!("bypass_firewall = true\n{}", support::ports("", "")),
    ] {
        let rig = Rig::on(gateway(), &config);
        let listen = || {
            let wan0 = nix::net::if_::if_nametoindex("wan0").unwrap();
            let socket = UdpSocket::bind("0.0.0.0:0").unwrap();
            let own = rig.receiver.gateways()[0].to_string().parse().unwrap();
            socket.join_multicast_v4(&MDNS.0, &own).unwrap();
            hears_itself(&socket, MDNS.0);
            socket.set_broadcast(true).unwrap();
            hears_itself(&socket, Ipv4Addr::BROADCAST);

            let socket = UdpSocket::bind("[::]:0").unwrap();
            socket.join_multicast_v6(&MDNS.1, wan0).unwrap();
            hears_itself(&socket, MDNS.1);
        };
        rig.router.enter(listen).unwrap();
    }
}
