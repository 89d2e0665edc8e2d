//! `weir doctor` finds each planted fault, and the commands that it prints mend them.

mod firewall;

use std::fs;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;

use weir_router::lab::topology::{Dumbbell, Namespace, output};

use crate::support::{self, WEIR};

/// What a run of `weir doctor` said.
pub struct Report {
    passed: bool,
    text: String,
}

impl Report {
    /// Examines the dumbbell's two ports, with `settings` at the top of the config.
    pub fn of(router: &Namespace, settings: &str) -> Self {
        Self::under("", router, &format!("{settings}\n{}", ports()))
    }

    /// Runs it under a wrapper such as `setpriv`, with a whole config but for the socket.
    pub fn under(wrapper: &str, router: &Namespace, config: &str) -> Self {
        let file = router.folder().join("doctor.toml");
        let socket = router.folder().join("doctor.sock");
        fs::write(&file, format!("socket = {socket:?}\n{config}")).unwrap();
        let mut command = router.command("env");
        command.args(wrapper.split_whitespace());
        let done = command.args([WEIR, "doctor"]).arg(file).output().unwrap();
        Self {
            passed: done.status.success(),
            text: String::from_utf8([done.stdout, done.stderr].concat()).unwrap(),
        }
    }

    /// Expects a finding with this label and these words, and returns its remedy.
    #[track_caller]
    pub fn expect(&self, label: &str, words: &str) -> &str {
        let text = &self.text;
        assert_eq!(self.passed, label != "FAIL", "{text}");
        let mut lines = text.lines();
        let found = lines.find(|line| line.starts_with(label) && line.contains(words));
        assert!(found.is_some(), "no {label} with {words:?} in:\n{text}");
        let next = lines.next().unwrap_or_default().trim_start();
        next.strip_prefix("fix: ").unwrap_or_default()
    }

    #[track_caller]
    pub fn expect_health(&self) {
        let warns = self.text.lines().any(|line| line.starts_with("warning"));
        assert!(self.passed && !warns, "{}", self.text);
    }
}

fn ports() -> String {
    support::ports("", "rate = '10mbit'")
}

/// A network with nothing wrong, whatever the machine's own defaults.
pub fn healthy() -> Dumbbell {
    let dumbbell = Dumbbell::routed("").unwrap();
    for device in ["all", "lan0", "wan0"] {
        let key = format!("net.ipv4.conf.{device}.rp_filter");
        dumbbell.router.sysctl(&key, 0).unwrap();
    }
    dumbbell
}

#[track_caller]
pub fn shell(namespace: &Namespace, script: &str) -> String {
    output(namespace.command("sh").args(["-ec", script])).unwrap()
}

/// The first command in a remedy.
#[track_caller]
pub fn command_in(remedy: &str) -> &str {
    remedy.split('`').nth(1).expect(remedy)
}

#[test]
fn a_healthy_machine_passes_and_is_left_as_it_was() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let state =
        "ip -d link; ethtool -k lan0; nft list ruleset; cat /proc/net/ip*_tables_names || :";
    let before = shell(router, state);
    let report = Report::of(router, "");
    report.expect_health();
    report.expect("ok", "wan0 has native XDP");
    report.expect("ok", "wan0 has no zero-copy");
    report.expect("ok", "an MTU of 1500 and 1 receive queue");
    report.expect("ok", "offloads of lan0 off while it runs: rx-vlan-hw-parse");
    assert_eq!(shell(router, state), before);
}

#[test]
fn the_printed_command_mends_each_fault() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    #[rustfmt::skip]
    let faults = [
        ("sysctl net.ipv4.ip_forward=0", "FAIL", "IPv4 forwarding is off on lan0, wan0"),
        ("sysctl net.ipv4.conf.wan0.forwarding=0", "FAIL", "IPv4 forwarding is off on wan0"),
        ("sysctl net.ipv6.conf.all.forwarding=0", "warning", "IPv6 forwarding is off"),
        ("sysctl net.ipv6.conf.lan0.forwarding=0", "FAIL", "IPv6 forwarding on lan0 differs"),
        ("sysctl net.ipv4.conf.lan0.rp_filter=1", "warning", "rp_filter is set on lan0,"),
        ("sysctl net.ipv4.conf.all.rp_filter=2", "warning", "rp_filter is set on lan0, wan0"),
        ("ip rule add fwmark 7 table 9 priority 70", "warning", "rule 70 selects by fwmark"),
        ("ip -6 rule add fwmark 7 table 9 priority 71", "warning", "rule 71 selects by fwmark"),
    ];
    for (fault, label, words) in faults {
        shell(router, fault);
        let report = Report::of(router, "");
        shell(router, command_in(report.expect(label, words)));
        Report::of(router, "").expect_health();
    }
}

#[test]
fn a_router_of_one_family_needs_only_that_one_forwarded() {
    let Some(_turn) = support::root() else { return };
    for (unused, switch) in [
        ("-4", "net.ipv4.ip_forward"),
        ("-6", "net.ipv6.conf.all.forwarding"),
    ] {
        let router = &healthy().router;
        shell(router, &format!("ip {unused} address flush scope global"));
        router.sysctl(switch, 0).unwrap();
        Report::of(router, "").expect_health();

        router.sysctl("net.ipv4.ip_forward", 0).unwrap();
        router.sysctl("net.ipv6.conf.all.forwarding", 0).unwrap();
        Report::of(router, "").expect("FAIL", "forwarding is off");
    }
}

#[test]
fn ports_that_cannot_work_are_named() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let with_wan = |name| Report::under("", router, &ports().replace("wan0", name));
    let report = with_wan("wan9");
    let remedy = report.expect("FAIL", "the interface wan9 does not exist");
    assert!(remedy.contains("wan0"), "{remedy}");
    shell(router, "ip tuntap add tun0 mode tun");
    with_wan("tun0").expect("FAIL", "tun0 is not an Ethernet interface");

    shell(router, "ip link add switch0 type bridge");
    let report = with_wan("switch0");
    let remedy = report.expect("FAIL", "switch0 has no native XDP");
    assert!(remedy.contains("xdp = \"generic\""), "{remedy}");

    shell(router, "ip link property add dev lan0 altname inside");
    with_wan("inside").expect("FAIL", "names of the one interface lan0");
    Report::of(router, "dataplane.zero_copy = 'require'").expect("FAIL", "lan0 has no zero-copy");
}

#[test]
fn a_name_stays_one_word_in_a_printed_command() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let name = "a;b$c.1";
    let add = format!("link add {name} type veth peer name other");
    router.ip(&add).unwrap();
    let config = ports().replace("wan0", name);
    let examine = || Report::under("", router, &config);
    shell(router, command_in(examine().expect("warning", "is down")));
    examine().expect("warning", &format!("{name} has no carrier"));
}

#[test]
fn generic_xdp_on_veth_is_refused_until_the_peers_stop_sending_large_packets() {
    let Some(_turn) = support::root() else { return };
    let dumbbell = healthy();
    let examine = || Report::of(&dumbbell.router, "dataplane.xdp = 'generic'");
    for host in dumbbell.hosts() {
        let report = examine();
        let remedy = report.expect("FAIL", &format!("{} would get TCP", host.port));
        shell(host, remedy.rsplit('`').nth(1).unwrap());
    }
    examine().expect_health();
}

#[test]
fn devices_stacked_on_a_port_are_named() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    shell(
        router,
        "ip link add guest0 link wan0 type macvlan
         ip link add switch0 type bridge
         ip link set lan0 master switch0",
    );
    let report = Report::of(router, "");
    report.expect("warning", "guest0 (macvlan) is stacked on wan0");
    report.expect("warning", "switch0 (bridge) is stacked on lan0");
}

#[test]
fn a_bridge_needs_equal_mtus_and_no_addresses_but_no_forwarding() {
    let Some(_turn) = support::root() else { return };
    let router = &Dumbbell::bridged("").unwrap().router;
    let examine = || Report::of(router, "mode = 'bridge'");
    for (fault, words) in [
        ("link set wan0 mtu 1400", "that of wan0 only 1400"),
        ("address add 10.1.0.9/24 dev lan0", "10.1.0.9 of lan0"),
    ] {
        router.ip(fault).unwrap();
        shell(router, command_in(examine().expect("warning", words)));
        examine().expect_health();
    }
}

#[test]
fn missing_privileges_locked_memory_and_cpus_are_named() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let under =
        |wrapper, settings| Report::under(wrapper, router, &format!("{settings}\n{}", ports()));
    under("setpriv --bounding-set -net_admin", "").expect("FAIL", "privileges CAP_NET_ADMIN");
    under("setpriv --bounding-set -bpf,-sys_admin", "").expect("FAIL", "privileges CAP_BPF");

    let confined = "prlimit --memlock=65536 setpriv --bounding-set -ipc_lock";
    under(confined, "").expect("FAIL", "RLIMIT_MEMLOCK allows 64 KiB");
    under("prlimit --memlock=65536", "").expect_health();
    under("", "dataplane.memory = '1MiB'").expect("FAIL", "dataplane.memory");

    under("", "dataplane.cpus = [1000]").expect("FAIL", "CPU 1000 is offline");
    if std::thread::available_parallelism().unwrap().get() > 1 {
        under("taskset -c 0", "dataplane.cpus = [1]").expect("FAIL", "CPU 1 is outside");
    }
    under("taskset -c 0", "").expect("ok", "CPUs are [0]");
}

#[test]
fn sockets_that_are_taken_are_named() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let bound = router.enter(|| TcpListener::bind("127.0.0.1:9464"));
    let _metrics = bound.unwrap().unwrap();
    Report::of(router, "metrics = '127.0.0.1:9464'").expect("FAIL", "127.0.0.1:9464");
    Report::of(router, "metrics = 80").expect("FAIL", "127.0.0.1:80");

    let live = UnixListener::bind(router.folder().join("doctor.sock")).unwrap();
    Report::of(router, "").expect("FAIL", "already in use");
    drop(live);
    support::wait_until("the socket is stale", || Report::of(router, "").passed);
}

#[test]
fn without_a_config_every_interface_is_looked_at_and_nothing_is_assumed() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    router.sysctl("net.ipv4.ip_forward", 0).unwrap();
    // Bridge mode would run, so this is no failure.
    let report = Report {
        text: output(router.command(WEIR).arg("doctor")).unwrap(),
        passed: true,
    };
    report.expect("warning", "IPv4 forwarding is off");
    report.expect("ok", "lan0 has native XDP");
    report.expect("ok", "wan0 has native XDP");
}
