//! Name servers on the caller's loopback, such as systemd-resolved, made to work behind the link.
//!
//! The command reads the same `resolv.conf`, but has a loopback of its own. So one relay listens
//! there and asks a second across the link, which asks the real server. A look-up thus meets the
//! link's delay and loss. Any other name server is reached through NAT.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use super::network::{End, Network, Number};
use super::relay::Relay;

const PORT: u16 = 53;
const RESOLVED_SOCKET: &str = "/run/systemd/resolve/io.systemd.Resolve";

/// Starts the relays, which last as long as the process.
pub fn serve(network: &Network, number: Number) -> Result<()> {
    let conf = fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
    let (base, command) = (number.ipv4(End::Caller), number.ipv4(End::Command));
    for server in local_servers(&conf) {
        let server = SocketAddr::new(server, PORT);
        let relay = || {
            let outer = Relay::bind(&[base.into()], 0)?;
            let across = SocketAddr::from((base, outer.port));
            outer.start(&[command.into()], &[server])?;
            (network.inner).enter(|| Ok(Relay::bind(&[server.ip()], PORT)?.start(&[], &[across])?))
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
