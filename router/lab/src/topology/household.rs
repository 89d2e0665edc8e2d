//! A gateway behind a modem, with the line as a hop of its own.
//!
//! ```text
//!  client ── lan0 [gateway] wan0 ── [modem] line0 ═══ [provider] ── server
//!  10.1.0.2                        10.2.0.2         10.3.0.2      10.4.0.2
//! ```
//!
//! The IPv6 addresses are fd00:1::2 to fd00:4::2.

use std::ops::Deref;

use anyhow::Result;

use super::dumbbell::Dumbbell;
use super::namespace::{Namespace, has_ipv6};

/// The dumbbell's sender is the client, its router the gateway, and its receiver the modem.
#[derive(Debug)]
pub struct Household {
    dumbbell: Dumbbell,
    /// The first router beyond the line.
    pub provider: Namespace,
    pub server: Namespace,
}

impl Household {
    /// The modem's interface to the line.
    pub const LINE: &str = "line0";
    pub const PROVIDER: [&str; 2] = ["10.3.0.2", "fd00:3::2"];
    pub const SERVER: [&str; 2] = ["10.4.0.2", "fd00:4::2"];

    /// Nothing is shaped or translated yet, and the hosts send no super-packets.
    pub fn new() -> Result<Self> {
        let dumbbell = Dumbbell::routed("")?;
        let (provider, server) = (Namespace::new("provider")?, Namespace::new("server")?);
        let (gateway, modem) = (&dumbbell.router, &*dumbbell.receiver);
        modem.veth(Self::LINE, &provider, "eth0", "")?;
        provider.veth("core0", &server, "eth0", "gso_max_segs 1")?;
        dumbbell.sender.ip("link set eth0 gso_max_segs 1")?;

        let versions = [
            ("10.N.0.", "24", "net.ipv4.ip_forward"),
            ("fd00:N::", "64", "net.ipv6.conf.all.forwarding"),
        ];
        for (pattern, length, forwarding) in versions.into_iter().take(1 + usize::from(has_ipv6()))
        {
            let at =
                |net: u8, host: u8| format!("{}{host}", pattern.replace('N', &net.to_string()));
            for (namespace, interface, address) in [
                (modem, Self::LINE, at(3, 1)),
                (&provider, "eth0", at(3, 2)),
                (&provider, "core0", at(4, 1)),
                (&server, "eth0", at(4, 2)),
            ] {
                namespace.ip(&format!("address add {address}/{length} dev {interface}"))?;
            }
            for (namespace, next) in [
                (gateway, at(2, 2)),
                (modem, at(3, 2)),
                (&provider, at(3, 1)),
                (&server, at(4, 1)),
            ] {
                namespace.ip(&format!("route replace default via {next}"))?;
            }
            modem.ip(&format!("route add {}/{length} via {}", at(1, 0), at(2, 1)))?;
            modem.sysctl(forwarding, 1)?;
            provider.sysctl(forwarding, 1)?;
        }
        Ok(Self {
            dumbbell,
            provider,
            server,
        })
    }

    pub fn modem(&self) -> &Namespace {
        &self.dumbbell.receiver
    }

    /// The config of a weir in the modem that plays the line: a round trip of 30 ms, and a plain queue
    /// of 700 packets each way. `rates` are the keys of the upload and the download.
    pub fn line_config([up, down]: [&str; 2]) -> String {
        let both = "delay = '15ms'\nlimit = 700\naqm.kind = 'droptail'\ndownstream = false";
        let port = Self::LINE;
        format!(
            "mode = 'host'\n[[port]]\ninterface = '{port}'\n{both}\n{up}\n[port.ingress]\n{both}\n{down}\n"
        )
    }
}

impl Deref for Household {
    type Target = Dumbbell;

    fn deref(&self) -> &Dumbbell {
        &self.dumbbell
    }
}
