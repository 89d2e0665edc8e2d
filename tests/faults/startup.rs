//! What `weir run` refuses, what it needs, and what it puts back.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};

use caps::Capability;
use nix::sys::signal::Signal;
use weir_router::lab::topology::{Dumbbell, Namespace, Weir};
use weir_router::socket::Client;

use super::{has_program, shaped, wait_for_forwarding};
use crate::doctor::{Report, healthy, shell};
use crate::forwarding::carries_tcp_intact;
use crate::support::{self, Iperf3, PATIENCE, Rig, WEIR, spawn_under};

const DROP_ALL: &str = "nft add table inet t
    nft 'add chain inet t c { type filter hook forward priority 0; policy drop; }'";

/// Expects a start to fail with status 1, and returns what it said.
#[track_caller]
fn refusal(wrapper: &str, router: &Namespace, config: &str) -> String {
    let mut weir = spawn_under(wrapper, WEIR, router, config);
    let status = weir.wait(PATIENCE).unwrap();
    assert_eq!(status.code(), Some(1), "{}", weir.log());
    assert!(!weir.socket().exists());
    weir.log()
}

#[test]
fn each_refusal_is_one_sentence_with_its_remedy() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let refuses = |wrapper, config: String, words: [&str; 2]| {
        let said = refusal(wrapper, router, &config);
        assert_eq!(said.lines().count(), 1, "{said}");
        assert!(words.iter().all(|words| said.contains(words)), "{said}");
        assert!(!has_program(router));
    };
    let with = |setting| format!("{setting}\n{}", shaped());

    let missing = shaped().replace("wan0", "wan9");
    refuses("", missing, ["wan9 does not exist", "`ip link`"]);
    let unprivileged = "setpriv --bounding-set -all,+dac_override,+ipc_lock";
    refuses(unprivileged, shaped(), ["CAP_NET_ADMIN", "sudo"]);
    let confined = "prlimit --memlock=65536 setpriv --bounding-set -ipc_lock";
    refuses(confined, shaped(), ["RLIMIT_MEMLOCK", "CAP_IPC_LOCK"]);
    refuses("", with("dataplane.cpus = [1000]"), ["CPU 1000", "choose"]);

    router.sysctl("net.ipv4.ip_forward", 0).unwrap();
    refuses("", shaped(), ["forwarding is off", "net.ipv4.ip_forward=1"]);
    router.sysctl("net.ipv4.ip_forward", 1).unwrap();
    shell(router, DROP_ALL);
    refuses("", shaped(), ["skips netfilter", "bypass_firewall = true"]);
}

#[test]
fn a_firewall_is_bypassed_only_on_request() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = healthy();
    dumbbell.resolve_neighbours().unwrap();
    shell(&dumbbell.router, DROP_ALL);
    let rig = Rig::on(dumbbell, &format!("bypass_firewall = true\n{}", shaped()));
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
}

#[test]
fn rp_filter_is_named_at_the_start_and_later_rules_when_they_appear() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = healthy();
    shell(&dumbbell.router, "sysctl net.ipv4.conf.lan0.rp_filter=1");
    let rig = Rig::on(dumbbell, &shaped());
    assert!(rig.weir.log().contains("rp_filter is set on lan0"));
    assert!(!rig.weir.log().contains("firewall"));

    shell(&rig.router, DROP_ALL);
    shell(
        &rig.router,
        "iptables-legacy -w -t nat -A POSTROUTING -j MASQUERADE",
    );
    support::wait_until("weir warns of both", || {
        let log = rig.weir.log();
        log.contains("nftables table inet t") && log.contains("iptables table nat")
    });
    assert_eq!(rig.weir.log().matches("rp_filter is set").count(), 1);
}

#[test]
fn an_attached_program_is_never_replaced() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&shaped());
    let programs = || shell(&rig.router, "ip link show | grep prog/xdp");
    let before = programs();
    assert!(refusal("", &rig.router, &shaped()).contains("already attached to lan0"));
    Report::of(&rig.router, "").expect("FAIL", "already attached to wan0");
    assert_eq!(programs(), before);
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
}

#[test]
fn the_socket_is_private_and_only_a_dead_routers_is_replaced() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let folder = router.folder().join("new");
    let socket = folder.join("weir.sock");
    let start = |umask| {
        let socket = socket.display();
        let run =
            format!("umask {umask}; exec \"$0\" run --port lan0 --port wan0 --socket {socket}");
        let started = router.spawn_command(router.command("sh").args(["-c", &run, WEIR]));
        started.unwrap()
    };
    let answers = || Client::connect(&socket).is_ok_and(|mut client| client.read_stats().is_ok());
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;

    let mut first = start("077");
    support::wait_until("the first router answers", answers);
    assert_eq!(mode(&folder), 0o755);
    let mut second = start("077");
    assert_eq!(second.wait(PATIENCE).unwrap().code(), Some(1));
    assert!(second.log().contains("already in use"), "{}", second.log());
    assert!(answers());

    first.stop(Signal::SIGKILL).unwrap();
    assert!(socket.exists());
    let mut third = start("000");
    support::wait_until("the stale socket is replaced", answers);
    assert_eq!(mode(&socket), 0o600);
    assert!(third.stop(Signal::SIGTERM).unwrap().success());
    assert!(!socket.exists());
}

/// The capabilities that any thread of the router may still use.
fn permitted(weir: &Weir) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", weir.id())).unwrap();
    let of_thread = |thread: std::io::Result<fs::DirEntry>| {
        // A client's thread may have ended meanwhile.
        let status = fs::read_to_string(thread.ok()?.path().join("status")).ok()?;
        let mask = status.lines().find_map(|line| line.strip_prefix("CapPrm:"));
        Some(u64::from_str_radix(mask.unwrap().trim(), 16).unwrap())
    };
    threads
        .filter_map(of_thread)
        .fold(0, |all, mask| all | mask)
}

#[test]
fn it_needs_no_root_and_every_thread_drops_what_it_does_not_need() {
    use Capability::{CAP_BPF, CAP_DAC_OVERRIDE, CAP_IPC_LOCK, CAP_NET_ADMIN, CAP_NET_RAW};
    const NOBODY: u32 = 65534;

    let Some(_turn) = support::root() else { return };
    let kept = [CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF, CAP_IPC_LOCK];
    let kept: u64 = kept.iter().map(Capability::bitmask).sum();
    let config = format!("metrics = '127.0.0.1:9464'\n{}", shaped());
    let rig = Rig::router(&config);
    assert_eq!(permitted(&rig.weir), kept | CAP_DAC_OVERRIDE.bitmask());
    drop(rig);

    let dumbbell = healthy();
    let folder = dumbbell.router.folder();
    chown(folder, Some(NOBODY), None).unwrap();
    // The checkout may be closed to other users, and the lab's folders to execution.
    let copy = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    fs::copy(WEIR, &copy).unwrap();
    let granted = "+net_admin,+net_raw,+bpf,+perfmon,+ipc_lock";
    let wrapper = format!(
        "setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \
         --inh-caps {granted} --ambient-caps {granted}"
    );
    let mut weir = spawn_under(&wrapper, &copy, &dumbbell.router, &config);
    weir.wait_until_ready().unwrap();
    let rig = Rig { weir, dumbbell };
    wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    assert_eq!(permitted(&rig.weir), kept);
}

#[test]
fn it_restarts_at_once_over_and_over() {
    let Some(_turn) = support::root() else { return };
    let mut rig = Rig::router(&shaped());
    for signal in [Signal::SIGTERM, Signal::SIGKILL].repeat(5) {
        rig.weir.stop(signal).unwrap();
        rig.weir = support::start_weir(&rig.router, &shaped());
        wait_for_forwarding(&rig, rig.receiver.ipv4, "");
    }
}

#[test]
fn a_bridge_is_promiscuous_and_puts_back_what_it_changed() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = Dumbbell::bridged("").unwrap();
    // This one must stay off.
    shell(&dumbbell.router, "ethtool -K wan0 rxvlan off");
    let state = |dumbbell: &Dumbbell| {
        let ports = "for port in lan0 wan0; do
            ip -d link show $port | grep -o 'promiscuity [0-9]*'; ethtool -k $port; done";
        shell(&dumbbell.router, ports) + &shell(&dumbbell.sender, "ethtool -k eth0")
    };
    let before = state(&dumbbell);
    let config = format!("mode = 'bridge'\n{}", shaped());
    let mut rig = Rig::on(dumbbell, &config);
    assert_eq!(state(&rig).matches("promiscuity 1").count(), 2);
    assert_eq!(state(&rig).matches("rx-vlan-offload: off").count(), 2);
    assert!(rig.weir.stop(Signal::SIGTERM).unwrap().success());
    assert_eq!(state(&rig), before);

    rig.weir = support::start_weir(&rig.router, &config);
    rig.weir.stop(Signal::SIGKILL).unwrap();
    assert_eq!(state(&rig).matches("promiscuity 0").count(), 2);
}

#[test]
fn generic_xdp_is_refused_with_a_remedy_after_which_all_of_tcp_is_queued() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = healthy();
    let ports = support::ports("", "rate = '30mbit'");
    let config = format!("dataplane.xdp = 'generic'\n{ports}");
    let remedy = "ip link set eth0 gso_max_segs 1";
    assert!(refusal("", &dumbbell.router, &config).contains(remedy));
    for host in dumbbell.hosts() {
        host.run(remedy).unwrap();
    }
    let rig = Rig::on(dumbbell, &config);
    assert_eq!(rig.port("wan0").xdp_mode, "generic");
    let merged = || rig.port("lan0").passed["merged"];
    carries_tcp_intact(&rig, rig.receiver.ipv4.into());
    assert!(rig.port("wan0").sent_bytes > 3_000_000);
    assert_eq!(merged(), 0);

    // That counter is what TCP crawls by, and without the remedy it moves.
    rig.sender.ip("link set eth0 gso_max_segs 65535").unwrap();
    let _load = Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, "-t 30");
    support::wait_until("packets are too large again", || merged() > 0);
    // The kernel would forward them past the queue, so they are rationed.
    support::wait_until("some are over the allowance", || {
        rig.port("lan0").drops["over_allowance"] > 0
    });
}

#[test]
fn a_fall_back_to_copying_is_shown_or_refused() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = healthy();
    let strict = format!("dataplane.zero_copy = 'require'\n{}", shaped());
    assert!(refusal("", &dumbbell.router, &strict).contains("has no zero-copy"));
    assert_eq!(Rig::on(dumbbell, &shaped()).port("wan0").copy_mode, "copy");
}
