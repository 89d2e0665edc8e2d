//! Name servers on the caller's loopback, such as systemd-resolved, made to work behind the link.
//!
//! The command reads the same `resolv.conf`, but has a loopback of its own. So one relay listens
//! there and asks a second across the link, which asks the real server. A look-up thus meets the
//! link's delay and loss. Any other name server is reached through NAT.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, Shutdown, SocketAddr};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use super::network::{End, Network, Number};

const PORT: u16 = 53;
/// Longer than a resolver waits for an answer.
const PATIENCE: Duration = Duration::from_secs(10);
const LARGEST_DATAGRAM: usize = 65_535;
const RESOLVED_SOCKET: &str = "/run/systemd/resolve/io.systemd.Resolve";

/// Starts the relays, which last as long as the process.
pub fn serve(network: &Network, number: Number) -> Result<()> {
    let conf = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let (base, command) = (number.ipv4(End::Caller), number.ipv4(End::Command));
    for server in local_servers(&conf) {
        let server = SocketAddr::new(server, PORT);
        let relay = || {
            let is_command = move |client: IpAddr| client == command;
            let datagrams = relay_datagrams((base, 0).into(), server, is_command)?;
            let streams = relay_streams((base, 0).into(), server, is_command)?;
            network.inner.enter(|| {
                relay_datagrams(server, datagrams, |_| true)?;
                Ok(relay_streams(server, streams, |_| true)?)
            })
        };
        relay().with_context(|| format!("cannot relay DNS to {server}"))?;
    }
    Ok(())
}

/// Hides systemd-resolved's socket from what this thread starts. `nss-resolve` would ask there,
/// past the link. Without it, the C library goes on to the servers in `resolv.conf`.
pub fn close_short_cut() {
    if !Path::new(RESOLVED_SOCKET).exists() {
        return;
    }
    let mount =
        |source: Option<&str>, at, flags| mount(source, at, None::<&str>, flags, None::<&str>);
    let hidden = unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(None, "/", MsFlags::MS_REC | MsFlags::MS_SLAVE))
        .and_then(|()| mount(Some("/dev/null"), RESOLVED_SOCKET, MsFlags::MS_BIND));
    if let Err(error) = hidden {
        log::warn!("names may be looked up past the link: cannot hide {RESOLVED_SOCKET}: {error}");
    }
}

fn local_servers(conf: &str) -> Vec<IpAddr> {
    let address = |line: &str| {
        let mut words = line.strip_prefix("nameserver")?.split_whitespace();
        words.next()?.parse().ok()
    };
    let mut servers: Vec<IpAddr> = conf.lines().filter_map(address).collect();
    // That is where a resolver asks if none is named.
    if servers.is_empty() {
        servers.push(Ipv4Addr::LOCALHOST.into());
    }
    servers.retain(IpAddr::is_loopback);
    servers.sort_unstable();
    servers.dedup();
    servers
}

/// Listens at `at` for the clients that `admits` accepts, and returns the address that it got.
fn relay_datagrams(
    at: SocketAddr,
    server: SocketAddr,
    admits: impl Fn(IpAddr) -> bool + Send + 'static,
) -> io::Result<SocketAddr> {
    let socket = Arc::new(UdpSocket::bind(at)?);
    let address = socket.local_addr();
    thread::Builder::new().spawn(move || {
        let mut query = vec![0; LARGEST_DATAGRAM];
        while let Ok((length, client)) = socket.recv_from(&mut query) {
            if admits(client.ip()) {
                let (socket, query) = (Arc::clone(&socket), query[..length].to_vec());
                // A query that fails is as good as lost, and the resolver asks again.
                let answer = move || socket.send_to(&ask(server, &query)?, client);
                let _ = thread::Builder::new().spawn(answer);
            }
        }
    })?;
    address
}

fn ask(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let socket = match server {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)),
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)),
    }?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.connect(server)?;
    socket.send(query)?;
    let mut answer = vec![0; LARGEST_DATAGRAM];
    let length = socket.recv(&mut answer)?;
    answer.truncate(length);
    Ok(answer)
}

/// The same for TCP, which a resolver turns to for a long answer.
fn relay_streams(
    at: SocketAddr,
    server: SocketAddr,
    admits: impl Fn(IpAddr) -> bool + Send + 'static,
) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind(at)?;
    let address = listener.local_addr();
    thread::Builder::new().spawn(move || {
        for client in listener.incoming().flatten() {
            if client.peer_addr().is_ok_and(|peer| admits(peer.ip())) {
                let _ = thread::Builder::new().spawn(move || join(&client, server));
            }
        }
    })?;
    address
}

fn join(client: &TcpStream, server: SocketAddr) -> io::Result<()> {
    let server = TcpStream::connect_timeout(&server, PATIENCE)?;
    let pour = |mut from: &TcpStream, mut to: &TcpStream| {
        let _ = io::copy(&mut from, &mut to);
        to.shutdown(Shutdown::Write)
    };
    thread::scope(|scope| {
        scope.spawn(|| pour(client, &server));
        pour(&server, client)
    })
}
