//! The socket options that no crate wraps.

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};

/// Returns a socket that receives nothing, but keeps an interface promiscuous until it is closed.
pub fn promiscuous(index: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let membership = libc::packet_mreq {
        mr_ifindex: index.cast_signed(),
        mr_type: libc::PACKET_MR_PROMISC as u16,
        mr_alen: 0,
        mr_address: [0; 8],
    };
    set_for_packets(&socket, libc::PACKET_ADD_MEMBERSHIP, &membership)?;
    Ok(socket)
}

/// Returns a socket that gets the IPv4 frames that an interface receives.
pub(crate) fn receive_ipv4(index: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    bind_packets(&socket, index, libc::ETH_P_IP as u16)?;
    Ok(socket)
}

/// Binds a packet socket to an interface. With an `ether_type` of 0 it receives nothing.
pub(super) fn bind_packets(socket: &Socket, index: u32, ether_type: u16) -> io::Result<()> {
    // SAFETY: zeros make a valid address, and the kernel reads no more than its size.
    Errno::result(unsafe {
        let mut address: libc::sockaddr_ll = std::mem::zeroed();
        address.sll_family = libc::AF_PACKET as u16;
        address.sll_protocol = ether_type.to_be();
        address.sll_ifindex = index.cast_signed();
        let size = size_of_val(&address) as libc::socklen_t;
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size)
    })?;
    Ok(())
}

/// Sets an option of a packet socket. It must be one whose value holds no pointer.
pub(super) fn set_for_packets<T>(
    socket: &Socket,
    option: libc::c_int,
    value: &T,
) -> io::Result<()> {
    let (socket, size) = (socket.as_raw_fd(), size_of::<T>() as libc::socklen_t);
    let value = std::ptr::from_ref(value).cast();
    // SAFETY: the pointer and the length are those of `value`, which outlives the call.
    Errno::result(unsafe { libc::setsockopt(socket, libc::SOL_PACKET, option, value, size) })?;
    Ok(())
}

/// What legacy iptables can be asked about a table.
#[derive(Clone, Copy)]
pub enum TableQuery {
    Info = 64,
    Entries = 65,
}

/// Asks legacy iptables or ip6tables. `buffer` holds the question and receives the answer.
pub fn query_iptables(ipv6: bool, query: TableQuery, buffer: &mut [u8]) -> io::Result<()> {
    let (domain, level) = if ipv6 {
        (Domain::IPV6, libc::IPPROTO_IPV6)
    } else {
        (Domain::IPV4, libc::IPPROTO_IP)
    };
    let socket = Socket::new(domain, Type::DGRAM, None)?;
    let mut length = libc::socklen_t::try_from(buffer.len()).map_err(io::Error::other)?;
    // SAFETY: both queries refuse a length other than their answer's, and follow no pointer in the
    // question, so the kernel touches only the `length` bytes of `buffer`.
    Errno::result(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            level,
            query as libc::c_int,
            buffer.as_mut_ptr().cast(),
            &raw mut length,
        )
    })?;
    Ok(())
}
