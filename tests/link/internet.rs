//! `--internet`. The world is one more namespace, which has no route to any link.
//!
//! ```text
//!  command ── link ── caller 10.9.0.1 ── 10.9.0.2 world
//!                       └─── 10.8.0.1 ── 10.8.0.2 neighbour
//! ```

use std::net::UdpSocket;
use std::os::unix::net::UnixListener;
use std::{fs, thread};

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, output};

use super::{WAIT, link, ping, run, serve_http, start};
use crate::support::{self, WEIR};

const FETCH: &str = "curl -sS --noproxy '*' --max-time 20 http://10.9.0.2:8000/";

fn attach(caller: &Namespace, role: &str, subnet: u8) -> Namespace {
    let other = Namespace::new(role).unwrap();
    caller.veth(role, &other, "eth0", "").unwrap();
    for (namespace, interface, host) in [(caller, role, 1), (&other, "eth0", 2)] {
        let line = format!("address add 10.{subnet}.0.{host}/24 dev {interface}");
        namespace.ip(&line).unwrap();
    }
    other
}

fn caller_and_world() -> (Namespace, Namespace) {
    let caller = Namespace::new("caller").unwrap();
    // A new namespace may inherit the machine's.
    caller.sysctl("net.ipv4.ip_forward", 0).unwrap();
    caller
        .sysctl("net.ipv4.conf.default.forwarding", 0)
        .unwrap();
    let world = attach(&caller, "world", 9);
    serve_http(&world);
    (caller, world)
}

/// The firewall, and every forwarding switch that is on.
fn settings(caller: &Namespace) -> String {
    let switches = caller.run("sysctl --all --pattern forward").unwrap();
    let on = switches
        .lines()
        .filter(|line| line.ends_with("forwarding = 1"));
    caller.run("nft list ruleset").unwrap() + &on.collect::<String>()
}

#[test]
fn nat_lasts_as_long_as_the_last_link_that_asked_for_it() {
    let Some(_turn) = support::root() else { return };
    let (caller, world) = caller_and_world();
    let neighbour = attach(&caller, "neighbour", 8);
    neighbour.ip("route add 10.9.0.0/24 via 10.8.0.1").unwrap();
    world.ip("route add 10.8.0.0/24 via 10.9.0.1").unwrap();
    let before = settings(&caller);
    let _plain = start(&caller, "", WAIT);
    assert_eq!(settings(&caller), before);

    let mut first = start(&caller, "--internet", WAIT);
    assert_eq!(run(&caller, "--internet", FETCH), "10.9.0.1\n");
    let nested = format!("--internet -- {WEIR} link");
    assert_eq!(run(&caller, &nested, FETCH), "10.9.0.1\n");
    assert_ne!(settings(&caller), before);
    // The caller has not become a router for anyone else.
    let probe = "ping -c 1 -W 0.3 10.9.0.2";
    assert!(neighbour.run(probe).is_err());
    assert!(output(&mut link(&caller, "", probe)).is_err());
    first.stop(Signal::SIGTERM).unwrap();
    assert_eq!(settings(&caller), before);

    let mut killed = start(&caller, "--internet", WAIT);
    killed.stop(Signal::SIGKILL).unwrap();
    run(&caller, "", "true");
    assert_eq!(settings(&caller), before);
}

#[test]
fn forwarding_that_is_switched_on_meanwhile_works_and_stays() {
    let Some(_turn) = support::root() else { return };
    let (caller, world) = caller_and_world();
    let neighbour = attach(&caller, "neighbour", 8);
    neighbour.ip("route add 10.9.0.0/24 via 10.8.0.1").unwrap();
    world.ip("route add 10.8.0.0/24 via 10.9.0.1").unwrap();
    let switch = |key: &str, value| caller.sysctl(&format!("net.ipv4.{key}"), value).unwrap();
    switch("ip_forward", 1);
    let of_a_router = settings(&caller);

    switch("ip_forward", 0);
    let mut running = start(&caller, "--internet", WAIT);
    switch("ip_forward", 1);
    let is_forwarded = || neighbour.run("ping -c 1 -W 0.3 10.9.0.2").is_ok();
    support::wait_until("the caller is a router", is_forwarded);
    running.stop(Signal::SIGTERM).unwrap();
    assert_eq!(settings(&caller), of_a_router);

    switch("ip_forward", 0);
    let mut killed = start(&caller, "--internet", WAIT);
    killed.stop(Signal::SIGKILL).unwrap();
    switch("ip_forward", 1);
    support::wait_until("the interface is gone", || {
        !caller.ip("link").unwrap().contains("weir-link")
    });
    run(&caller, "", "true");
    assert_eq!(settings(&caller), of_a_router);

    // A router's exception is put back.
    switch("conf.world.forwarding", 0);
    let before = settings(&caller);
    assert_eq!(run(&caller, "--internet", FETCH), "10.9.0.1\n");
    assert_eq!(settings(&caller), before);
}

#[test]
fn a_vpns_routing_rules_leave_the_link_alive() {
    let Some(_turn) = support::root() else { return };
    let (caller, _world) = caller_and_world();
    let _tunnel = attach(&caller, "tunnel", 7);
    caller.sysctl("net.ipv4.conf.all.rp_filter", 1).unwrap();
    let has_ipv6 = fs::exists("/proc/sys/net/ipv6").unwrap();
    for family in ["-4", "-6"].into_iter().take(1 + usize::from(has_ipv6)) {
        for line in [
            "route add default dev tunnel table 52",
            "rule add priority 1 lookup 52",
        ] {
            caller.ip(&format!("{family} {line}")).unwrap();
        }
    }
    caller
        .ip("route add 10.9.0.0/24 dev world table 52")
        .unwrap();
    let routing = || caller.ip("rule").unwrap() + &caller.ip("-4 route show table all").unwrap();
    let before = routing();
    let [ipv4, ipv6] = ["$WEIR_BASE", "${WEIR_BASE6:-$WEIR_BASE}"].map(ping);
    let printed = run(
        &caller,
        "--internet",
        &format!("{ipv4} && {ipv6} && {FETCH}"),
    );
    assert!(printed.ends_with("\n10.9.0.1\n"), "{printed}");
    assert_eq!(routing(), before);
}

#[test]
fn systemd_resolveds_socket_is_hidden_behind_the_link_alone() {
    let Some(_turn) = support::root() else { return };
    let (caller, _world) = caller_and_world();
    let folder = tempfile::tempdir_in("/tmp").unwrap();
    let _resolved = UnixListener::bind(folder.path().join("io.systemd.Resolve")).unwrap();
    // Under a /run of its own, whose mounts spread as they do under systemd.
    let script = r#"mount -t tmpfs tmpfs /run && mkdir -p /run/systemd/resolve &&
        mount --bind "$1" /run/systemd/resolve && mount --make-rshared /run || exit
        look='test -S /run/systemd/resolve/io.systemd.Resolve && echo seen || echo hidden'
        "$0" link --internet sh -c "$look"; sh -c "$look""#;
    let mut command = caller.command("unshare");
    command.args(["--mount", "sh", "-c", script, WEIR]);
    command.arg(folder.path()).env_remove("SUDO_UID");
    assert_eq!(output(&mut command).unwrap(), "hidden\nseen\n");
}

#[test]
fn a_name_server_on_the_callers_loopback_answers_behind_the_link() {
    let Some(_turn) = support::root() else { return };
    let (caller, _world) = caller_and_world();
    let server = caller.enter(|| UdpSocket::bind("127.0.0.53:53"));
    let server = server.unwrap().unwrap();
    thread::spawn(move || {
        let mut query = [0; 512];
        while let Ok((length, client)) = server.recv_from(&mut query) {
            // RFC 1035, section 4.1: the question again, and one A record that points at its name.
            let mut answer = query[..length].to_vec();
            answer[2..8].copy_from_slice(&[0x81, 0x80, 0, 1, 0, 1]);
            answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 10, 9, 0, 2]);
            server.send_to(&answer, client).unwrap();
        }
    });
    let conf = caller.folder().join("resolv.conf");
    fs::write(&conf, "nameserver 127.0.0.53\n").unwrap();
    let fetch = FETCH.replace("http://10.9.0.2", "--ipv4 http://world.test");
    let script = r#"mount --bind "$1" /etc/resolv.conf && "$2" link --internet sh -c "$3" &&
        "$2" link --internet "$2" link sh -c "$3""#;
    let mut command = caller.command("unshare");
    command.args(["--mount", "sh", "-c", script, "sh"]);
    command
        .arg(conf)
        .args([WEIR, &fetch])
        .env_remove("SUDO_UID");
    assert_eq!(output(&mut command).unwrap(), "10.9.0.1\n".repeat(2));
}
