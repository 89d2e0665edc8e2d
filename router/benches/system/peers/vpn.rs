//! Tunnels that carry all the traffic between the first sender and the receiver.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result};
use weir_router::lab::topology::{Dumbbell, Host, Process, poll_until};

use crate::shaper::run_script;

#[derive(Clone, Copy, PartialEq)]
pub enum Tunnel {
    /// IP in UDP between two socats on the hosts, which no queue can see into.
    Opaque,
    /// From the router itself, whose kernel sees the packets before it encrypts them.
    WireGuard,
}

impl Tunnel {
    /// It lasts until these are dropped.
    pub fn connect(self, dumbbell: &Dumbbell) -> Result<Vec<Process>> {
        let (sender, receiver) = (&dumbbell.sender, &dumbbell.receiver);
        match self {
            Self::Opaque => Ok(vec![end(sender, receiver)?, end(receiver, sender)?]),
            Self::WireGuard => wireguard(dumbbell).map(|()| Vec::new()),
        }
    }
}

fn wireguard(dumbbell: &Dumbbell) -> Result<()> {
    let (router, receiver) = (&dumbbell.router, &dumbbell.receiver);
    receiver.ip(&format!("address add 10.2.0.3/24 dev {}", Host::INTERFACE))?;
    let keys = router.folder().display();
    let ends = [
        (router, 1, 3, receiver.ipv4),
        (&**receiver, 3, 1, dumbbell.sender.ipv4),
    ];
    for (end, me, peer, inside) in ends {
        let script = format!(
            "cd {keys}; umask 077
             for end in 1 3; do test -e key$end || wg genkey >key$end; done
             ip link add wg0 up type wireguard
             wg set wg0 listen-port 51820 private-key key{me} peer $(wg pubkey <key{peer}) \
                 endpoint 10.2.0.{peer}:51820 allowed-ips {inside}
             ip route add {inside} dev wg0"
        );
        run_script(end, &script)?;
    }
    Ok(())
}

fn end(own: &Host, other: &Host) -> Result<Process> {
    // The tunnel runs between second addresses, so that its packets are not routed into it.
    let [here, there] = [own, other].map(|host| Ipv4Addr::from_bits(host.ipv4.to_bits() + 1));
    own.ip(&format!("address add {here}/24 dev {}", Host::INTERFACE))?;
    let socat = own.spawn(&format!(
        "socat UDP-DATAGRAM:{there}:1194,bind={here}:1194 TUN,tun-name=vpn0,iff-no-pi"
    ))?;
    let raise = || own.ip("link set vpn0 mtu 1420 up").ok();
    poll_until(Duration::from_secs(10), raise).with_context(|| socat.log())?;
    own.ip(&format!(
        "route add {} dev vpn0 src {}",
        other.ipv4, own.ipv4
    ))?;
    Ok(socat)
}
