//! Host mode on the kinds of interface, and with the protocols, that not every kernel has.

use std::fs;

use aya::util::KernelVersion;
use nix::sys::signal::Signal;
use weir_router::lab::topology::{Dumbbell, Process};

use crate::doctor::shell;
use crate::host::control_frames::{CHOKED, under_full_load};
use crate::host::interfaces::{FAR, connect, shapes_all_tcp};
use crate::host::kernel_view::the_users_qdisc_classifies_by;
use crate::host::refusals::refuses;
use crate::host::{config, directions, gateway, shaped, shapes_tcp};
use crate::support::{self, Iperf3, Ping, Rig};

/// Whether the kernel can run host mode. If not, weir must say what it needs.
pub fn has_host_mode() -> bool {
    let is_recent = KernelVersion::current().unwrap() >= KernelVersion::new(6, 6, 0);
    if !is_recent {
        refuses(&gateway().router, &shaped("wan0"), &["Linux 6.6"]);
    }
    is_recent
}

fn turn() -> Option<support::Turn> {
    support::root_alone().filter(|_| has_host_mode())
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_vlan_is_shaped_and_so_is_the_port_under_it() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    connect(
        &net,
        "tagged",
        "ip link add tagged link $wire type vlan id 7",
    );
    let mut rig = Rig::on(net, &shaped("tagged"));
    shapes_all_tcp(&rig, "tagged", &FAR);
    rig.weir.stop(Signal::SIGTERM).unwrap();
    rig.weir = support::start_weir(&rig.router, &shaped("wan0"));
    shapes_all_tcp(&rig, "wan0", &FAR);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_bond_is_shaped() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    let make = "ip link add both type bond mode active-backup
        ip link set $wire down; ip link set $wire master both";
    connect(&net, "both", make);
    shapes_all_tcp(&Rig::on(net, &shaped("both")), "both", &FAR);
}

fn connect_by_wireguard(net: &Dumbbell) {
    let keys = net.router.folder().display();
    let make = format!(
        "cd {keys}; umask 077
         for end in 1 2; do test -e key$end || wg genkey >key$end; done
         ip link add wg0 type wireguard
         wg set wg0 listen-port 51820 private-key key$me peer $(wg pubkey <key$peer) \
             endpoint 10.2.0.$peer:51820 allowed-ips 10.9.0.$peer,fd00:9::$peer"
    );
    connect(net, "wg0", &make);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_ping_loses_nothing_beside_a_flood_in_the_machines_own_wireguard_tunnel() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    connect_by_wireguard(&net);
    // Without an AQM, one queue for the tunnel would lose half of all that is in it.
    let keys = "rate = '500kbit'\nlimit = 20\nscheduler = 'fq'\naqm.kind = 'droptail'";
    let rig = Rig::on(net, &config("wan0", keys, ""));
    let _flood = Iperf3::start(
        &rig.router,
        &rig.receiver,
        FAR[0],
        "--udp --bitrate 1M --time 60",
    );
    support::wait_until("the queue overflows", || {
        directions(&rig.weir, "wan0")[0].drops["queue_full"] > 0
    });
    let ping = Ping::run(&rig.router, FAR[0], "-c 20 -i 0.1 -w 30");
    let answered = Vec::from_iter(ping.replies.iter().map(|&(number, _)| number));
    assert_eq!(answered, Vec::from_iter(1..=20), "{}", ping.output);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_wireguard_tunnel_is_shaped() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    connect_by_wireguard(&net);
    shapes_all_tcp(&Rig::on(net, &shaped("wg0")), "wg0", &FAR);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn an_ipsec_tunnel_through_the_port_is_queued_once() {
    let Some(_turn) = turn() else { return };
    let net = gateway();
    // The policies require protection, so a packet that lost its proof of it would be dropped.
    let key = format!("aead rfc4106(gcm(aes)) 0x{} 128", "5a".repeat(20));
    let (out, back) = (
        "src 10.2.0.$me dst 10.2.0.$peer",
        "src 10.2.0.$peer dst 10.2.0.$me",
    );
    let make = format!(
        "ip -batch - <<END
             xfrm state add {out} proto esp spi 100$me mode tunnel {key}
             xfrm state add {back} proto esp spi 100$peer mode tunnel {key}
             xfrm policy add dst 10.9.0.$peer dir out tmpl {out} proto esp mode tunnel
             xfrm policy add src 10.9.0.$peer dir in tmpl {back} proto esp mode tunnel
             xfrm policy add src 10.9.0.$peer dir fwd tmpl {back} proto esp mode tunnel\nEND"
    );
    connect(&net, "$wire", &make);
    let rig = Rig::on(net, &shaped("wan0"));
    shapes_all_tcp(&rig, "wan0", &FAR[..1]);
    let [_, ingress] = directions(&rig.weir, "wan0");
    // 250,000 bytes came down, in packets of at most 1500.
    assert!(ingress.passed["decrypted"] > 250_000 / 1500, "{ingress:?}");
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn the_users_qdisc_still_classifies_by_firewall_mark() {
    let Some(_turn) = turn() else { return };
    let filter = "filter add dev wan0 parent 1: handle 7 fw classid 1:7";
    the_users_qdisc_classifies_by("meta mark set 7", filter);
}

/// The options of both ends of a PPP session. The machine's own scripts are not run.
const PPP: &str = "noauth noccp novj noipv6 mtu 1492 mru 1492 lcp-restart 1 \
                   ip-up-script /bin/true ip-down-script /bin/true";

fn pppoe_server(rig: &Rig) -> Process {
    shell(&rig.receiver, "modprobe --all pppoe ppp_async");
    let options = rig.receiver.folder().join("options");
    fs::write(&options, PPP).unwrap();
    let line = "pppoe-server -F -I eth0 -L 10.9.0.2 -R 10.9.0.100 -O";
    (rig.receiver.spawn(&format!("{line} {}", options.display()))).unwrap()
}

/// Makes `ppp0` on the router, which lasts as long as the process.
#[track_caller]
fn dial(rig: &Rig) -> Process {
    let line = format!("pppd plugin pppoe.so nic-wan0 nodetach noipdefault debug {PPP}");
    let pppd = rig.router.spawn(&line).unwrap();
    let is_up = || pppd.log().contains("remote IP address").then_some(());
    let up = weir_router::lab::topology::poll_until(support::PATIENCE, is_up);
    assert!(up.is_some(), "{}", pppd.log());
    pppd
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_pppoe_session_is_shaped_each_time_it_is_dialled() {
    let Some(_turn) = turn() else { return };
    let rig = Rig::on(gateway(), &shaped("ppp0"));
    let _server = pppoe_server(&rig);
    for _ in 0..2 {
        let mut pppd = dial(&rig);
        shapes_all_tcp(&rig, "ppp0", &FAR[..1]);
        assert!(rig.port("ppp0").up);
        pppd.stop(Signal::SIGTERM).unwrap();
        support::wait_until("ppp0 is shown down", || !rig.port("ppp0").up);
    }
    assert_eq!(rig.stats().rebuilds, 0);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn pppoe_is_dialled_through_a_full_queue_and_then_shaped_by_it() {
    let Some(_turn) = turn() else { return };
    let rig = Rig::on(gateway(), &config("wan0", CHOKED, CHOKED));
    let (_server, mut _pppd) = (pppoe_server(&rig), None);
    under_full_load(&rig, || _pppd = Some(dial(&rig)));
    rig.weir.rewrite_config(&shaped("wan0")).unwrap();
    rig.weir.client().unwrap().reload().unwrap();
    shapes_tcp(&rig.weir, "wan0", [&rig.sender, &rig.receiver], FAR[0]);
}

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn shaping_survives_a_flap_jumbo_frames_and_the_loss_of_an_internal_device() {
    let Some(_turn) = turn() else { return };
    let rig = Rig::on(gateway(), &shaped("wan0"));
    let is_shaped = || {
        let ends = [&*rig.sender, &rig.receiver];
        shapes_tcp(&rig.weir, "wan0", ends, rig.receiver.ipv4.into());
    };
    for upset in [
        "ip link set wan0 down; ip link set wan0 up",
        "ip link set weir0-xdp down",
        "ip link del weir1-tc",
    ] {
        shell(&rig.router, upset);
        is_shaped();
    }
    for host in rig.hosts() {
        shell(host, "ip link set eth0 mtu 9000");
        shell(&rig.router, &format!("ip link set {} mtu 9000", host.port));
    }
    support::wait_until("a jumbo frame crosses both queues", || {
        let sent = || directions(&rig.weir, "wan0").map(|it| it.sent_bytes);
        let before = sent();
        crate::faults::answers(&rig.sender, rig.receiver.ipv4, "-M do -s 8972")
            && (sent().iter().zip(before)).all(|(now, then)| *now >= then + 9000)
    });
    is_shaped();
}
