//! Passes connections and datagrams from one address to another, on threads of its own.
//!
//! Those have the namespace and the rights of the thread that starts the relay.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

/// Of all relays together. Each has a thread or two.
const MOST_CLIENTS: usize = 1024;
/// A client that has had no datagram for so long is forgotten, as by a NAT.
const MEMORY: Duration = Duration::from_secs(120);
const LARGEST_DATAGRAM: usize = 65_535;

static CLIENTS: AtomicUsize = AtomicUsize::new(0);
static UPLOADS: AtomicUsize = AtomicUsize::new(0);

/// Counts itself while it lives.
struct Ticket(&'static AtomicUsize);

impl Ticket {
    fn take(count: &'static AtomicUsize) -> Option<Self> {
        let ticket = Self(count);
        (count.fetch_add(1, SeqCst) < MOST_CLIENTS).then_some(ticket)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

/// Whether any relay may still have something of a client's to pass on.
pub fn is_busy() -> bool {
    UPLOADS.load(SeqCst) > 0
}

/// The sockets that a relay listens on, all on one port.
pub struct Relay {
    pub port: u16,
    sockets: Vec<(TcpListener, UdpSocket)>,
}

impl Relay {
    /// With port 0 it finds one that is free for all.
    pub fn bind(addresses: &[IpAddr], port: u16) -> io::Result<Self> {
        let attempt = || {
            let mut relay = Self {
                port,
                sockets: Vec::new(),
            };
            for &address in addresses {
                let listener = TcpListener::bind((address, relay.port))?;
                relay.port = listener.local_addr()?.port();
                relay
                    .sockets
                    .push((listener, UdpSocket::bind((address, relay.port))?));
            }
            Ok(relay)
        };
        let is_settled = |it: &io::Result<Self>| !matches!(it, Err(error) if port == 0 && error.kind() == ErrorKind::AddrInUse);
        (0..16)
            .map(|_| attempt())
            .find(is_settled)
            .unwrap_or_else(attempt)
    }

    /// Serves the `clients`, or with none anybody. Each gets the one of `servers` that has its IP
    /// version. A connection tries the others too, since its client cannot: it has been accepted.
    pub fn start(self, clients: &[IpAddr], servers: &[SocketAddr]) -> io::Result<()> {
        for (listener, socket) in self.sockets {
            let (is_ipv4, mut servers) = (listener.local_addr()?.is_ipv4(), servers.to_vec());
            servers.sort_by_key(|server| server.is_ipv4() != is_ipv4);
            let (clients, first) = (clients.to_vec(), servers[0]);
            let admits =
                move |client: SocketAddr| clients.is_empty() || clients.contains(&client.ip());
            let also_admits = admits.clone();
            thread::Builder::new().spawn(move || pass_streams(&listener, admits, &servers))?;
            thread::Builder::new().spawn(move || pass_datagrams(socket, also_admits, first))?;
        }
        Ok(())
    }
}

fn pass_streams(
    listener: &TcpListener,
    admits: impl Fn(SocketAddr) -> bool,
    servers: &[SocketAddr],
) {
    loop {
        let Ok((client, address)) = listener.accept() else {
            // Descriptors have run out, and trying again at once would spin.
            thread::sleep(Duration::from_millis(50));
            continue;
        };
        if let Some(ticket) = Ticket::take(&CLIENTS).filter(|_| admits(address)) {
            let (servers, upload) = (servers.to_vec(), Ticket::take(&UPLOADS));
            let _ = thread::Builder::new().spawn(move || {
                let _ticket = ticket;
                match TcpStream::connect(&*servers) {
                    Ok(server) => join(&client, &server, upload),
                    Err(_) => reset(&client),
                }
            });
        }
    }
}

/// Wakes whoever reads it, and has its close tell the peer of a failure.
fn reset(stream: &TcpStream) {
    let _ = SockRef::from(stream).set_linger(Some(Duration::ZERO));
    let _ = stream.shutdown(Shutdown::Read);
}

fn join(client: &TcpStream, server: &TcpStream, upload: Option<Ticket>) {
    let pour = |mut from: &TcpStream, mut to: &TcpStream| {
        // Whoever wrote the bytes has chosen how to bunch them.
        let _ = to.set_nodelay(true);
        match io::copy(&mut from, &mut to) {
            Ok(_) => drop(to.shutdown(Shutdown::Write)),
            Err(_) => reset(to),
        }
    };
    thread::scope(|scope| {
        let back = thread::Builder::new().spawn_scoped(scope, || pour(server, client));
        if back.is_ok() {
            pour(client, server);
        }
        drop(upload);
    });
}

fn pass_datagrams(socket: UdpSocket, admits: impl Fn(SocketAddr) -> bool, server: SocketAddr) {
    let (socket, mut datagram) = (Arc::new(socket), vec![0; LARGEST_DATAGRAM]);
    let mut known = HashMap::<SocketAddr, Weak<UdpSocket>>::new();
    while let Ok((length, client)) = socket.recv_from(&mut datagram) {
        let stand_in = known.get(&client).and_then(Weak::upgrade).or_else(|| {
            let stand_in = admits(client).then(|| stand_in(&socket, client, server))??;
            known.retain(|_, it| it.strong_count() > 0);
            known.insert(client, Arc::downgrade(&stand_in));
            Some(stand_in)
        });
        // One that cannot be sent is as good as lost.
        let _ = stand_in.map(|it| it.send_to(&datagram[..length], server));
    }
}

/// A socket that speaks for one client, and passes the server's answers back.
fn stand_in(
    front: &Arc<UdpSocket>,
    client: SocketAddr,
    server: SocketAddr,
) -> Option<Arc<UdpSocket>> {
    let ticket = Ticket::take(&CLIENTS)?;
    let own: IpAddr = match server {
        _ if server.ip().is_loopback() => server.ip(),
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = Arc::new(UdpSocket::bind((own, 0)).ok()?);
    socket.set_read_timeout(Some(MEMORY)).ok()?;
    let (back, front) = (Arc::clone(&socket), Arc::clone(front));
    let answer = move || {
        let (_ticket, mut datagram) = (ticket, vec![0; LARGEST_DATAGRAM]);
        // A server that listens on all its addresses may answer from any.
        while let Ok((length, from)) = back.recv_from(&mut datagram) {
            if from.port() == server.port() {
                let _ = front.send_to(&datagram[..length], client);
            }
        }
    };
    thread::Builder::new().spawn(answer).ok().map(|_| socket)
}
