//! Frames built byte by byte, and a packet socket to send and see them.

use std::io::Read;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::os::fd::AsRawFd;

use nix::ifaddrs::getifaddrs;
use nix::sys::socket::{LinkAddr, MsgFlags, sendto, setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};
use weir_router::host;
use weir_router::lab::topology::{Host, Namespace};

use super::PATIENCE;

/// The UDP port of the packets built here.
pub const PORT: u16 = 4000;
/// The protocol number of UDP.
pub const UDP: u8 = 17;

/// A packet socket on a host's link.
pub struct Wire {
    socket: Socket,
    link: LinkAddr,
}

impl Wire {
    /// Sees every frame of this host from now on.
    pub fn open(host: &Namespace) -> Self {
        let open = || {
            let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
            let socket = Socket::new(Domain::PACKET, Type::RAW, Some(all)).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            let mut own = getifaddrs().unwrap();
            let link = own.find_map(|entry| {
                let link = *entry.address?.as_link_addr()?;
                (entry.interface_name == Host::INTERFACE).then_some(link)
            });
            Self {
                socket,
                link: link.unwrap(),
            }
        };
        host.enter(open).unwrap()
    }

    /// Sends a frame as it is. A link that is full drops it.
    #[track_caller]
    pub fn send(&self, frame: &[u8]) {
        let socket = self.socket.as_raw_fd();
        match sendto(socket, frame, &self.link, MsgFlags::empty()) {
            Ok(_) | Err(nix::Error::ENOBUFS) => {}
            Err(error) => panic!("cannot send a frame: {error}"),
        }
    }

    /// Waits for the next frame that holds `marker`.
    #[track_caller]
    pub fn receive(&self, marker: &[u8]) -> Vec<u8> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = (&self.socket)
                .read(&mut buffer)
                .expect("no such frame came");
            if holds(&buffer[..length], marker) {
                return buffer[..length].to_vec();
            }
        }
    }
}

/// Whether `marker` is somewhere in `frame`.
pub fn holds(frame: &[u8], marker: &[u8]) -> bool {
    frame.windows(marker.len()).any(|window| window == marker)
}

/// An interface's MAC address.
pub fn mac(namespace: &Namespace, interface: &str) -> [u8; 6] {
    let found = namespace.enter(|| host::interface(interface)).unwrap();
    found.unwrap().expect("no such interface").mac
}

/// An Ethernet frame with an 802.1Q tag for each of `vlans`. The packet's version gives its type.
pub fn frame(destination: [u8; 6], vlans: &[u16], packet: &[u8]) -> Vec<u8> {
    let mut frame = [destination, [2, 0, 0, 0, 0, 1]].concat();
    for vlan in vlans {
        frame.extend([0x8100, *vlan].map(u16::to_be_bytes).concat());
    }
    let ether_type: u16 = if packet[0] >> 4 == 6 { 0x86dd } else { 0x0800 };
    [&frame, &ether_type.to_be_bytes()[..], packet].concat()
}

/// An IPv4 packet that carries UDP and may be fragmented. `options` come in whole words.
pub fn ipv4(source: Ipv4Addr, destination: Ipv4Addr, options: &[u8], payload: &[u8]) -> Vec<u8> {
    let addresses = [source.octets(), destination.octets()].concat();
    let datagram = udp(&addresses, payload);
    let header_length = 20 + options.len();
    let mut header = vec![0x40 | (header_length / 4) as u8, 0];
    header.extend(((header_length + datagram.len()) as u16).to_be_bytes());
    header.extend([0, 1, 0, 0, 64, UDP, 0, 0]);
    header.extend(addresses.iter().chain(options));
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum);
    [header, datagram].concat()
}

/// An IPv6 packet that carries UDP behind `extensions`, the first of which is of the type `next`.
pub fn ipv6(
    source: Ipv6Addr,
    destination: Ipv6Addr,
    (next, extensions): (u8, &[u8]),
    payload: &[u8],
) -> Vec<u8> {
    let addresses = [source.octets(), destination.octets()].concat();
    let datagram = udp(&addresses, payload);
    let [high, low] = ((extensions.len() + datagram.len()) as u16).to_be_bytes();
    let start = [0x60, 0, 0, 0, high, low, next, 64];
    [&start, &addresses[..], extensions, &datagram].concat()
}

fn udp(addresses: &[u8], payload: &[u8]) -> Vec<u8> {
    let length = 8 + payload.len() as u16;
    let header = [PORT, PORT, length, 0].map(u16::to_be_bytes).concat();
    let mut datagram = [&header, payload].concat();
    let pseudo_header = [addresses, &[0, UDP], &length.to_be_bytes()].concat();
    let sum = checksum(&[&pseudo_header[..], &datagram].concat());
    datagram[6..8].copy_from_slice(&sum);
    datagram
}

/// RFC 1071, apart from the router's own code for it.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}
