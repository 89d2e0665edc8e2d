//! The client commands, against a running router.

use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};
use std::thread;

use nix::sys::signal::Signal;
use weir_router::protocol::current::Stats;

use super::{accepted, assert_refused, check, run, wan0};
use crate::support::{self, Ping, Rig, ports};

const SHAPED: &str = "rate = '12mbit'\n[port.aqm]\nkind = 'dbetared'\ntarget = '40ms'\ntheta = 0.2";

fn client(rig: &Rig, verb: &str, arguments: &str) -> Output {
    run(&mut rig.weir.command(verb), arguments)
}

fn show(rig: &Rig) -> String {
    accepted(client(rig, "show", ""))
}

#[test]
fn a_refused_set_or_reload_changes_nothing() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", SHAPED));
    let before = show(&rig);

    for (changes, words) in [
        ("aqm.theta=1.5", ["aqm.theta = 1.5", "expected"]),
        ("aqm.weight=NaN", ["aqm.weight = NaN", "finite"]),
        ("aqm.targt=5ms", ["aqm.targt", "`aqm.target`"]),
        ("aqm.kind=codel aqm.theta=0.1", ["aqm.theta = 0.1", "codel"]),
        ("limit=10", ["aqm.target = 40ms", "limit"]),
        ("limit=500000", ["frames", "dataplane.memory"]),
        ("ingress.rate=1M", ["ingress.rate = 1M", "host mode"]),
        ("ingress=default", ["ingress = default", "host mode"]),
        ("interface=eth9", ["interface = eth9", "restart"]),
    ] {
        assert_refused(
            client(&rig, "set", &format!("wan0 rate=20mbit {changes}")),
            &words,
        );
    }
    assert_refused(
        client(&rig, "set", "wan0 rate=0mbit"),
        &["rate = 0", "expected"],
    );
    assert_refused(
        client(&rig, "set", "wan1 rate=1M"),
        &["no port `wan1`", "`wan0`"],
    );
    assert_eq!(client(&rig, "set", "wan0 rate").status.code(), Some(2));

    // The first port's change is good, so this shows that nothing applies by halves.
    let config = |wan0| ports("delay = '1ms'", wan0);
    for (config, words) in [
        (config("rate = '50'"), ["line ", "no unit"]),
        (
            config("rate = '1M'\nlimit = 500000"),
            ["frames", "dataplane.memory"],
        ),
        (config("[[port]]\ninterface = 'eth9'"), ["ports", "restart"]),
        (
            format!("mode = 'bridge'\n{}", config("")),
            ["mode = bridge", "restart"],
        ),
    ] {
        rig.weir.rewrite_config(&config).unwrap();
        assert_refused(client(&rig, "reload", ""), &words);
    }

    fs::remove_file(rig.weir.config()).unwrap();
    assert_refused(client(&rig, "reload", ""), &["No such file"]);
    nix::unistd::mkfifo(rig.weir.config(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    assert_refused(client(&rig, "reload", ""), &["not a regular file"]);

    assert_eq!(show(&rig), before);
    assert_eq!(rig.port("wan0").rate_bps, Some(12_000_000));
    assert_eq!(
        Ping::run(&rig.sender, rig.receiver.ipv4, "-c 2 -i 0.01")
            .replies
            .len(),
        2
    );
}

#[test]
fn show_follows_set_and_loads_again() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", SHAPED));
    let target = || rig.port("wan0").aqm.unwrap().target_packets.unwrap();

    // 40 ms of 1500-byte packets is 40 of them at 12 Mbit/s, less 1% for their overhead.
    assert!((target() - 40.0).abs() < 0.5);
    let tuned = show(&rig);
    rig.set("wan0", "rate=24mbit");
    assert!((target() - 80.0).abs() < 1.0);
    let direct = accepted(check(ports("", &SHAPED.replace("12mbit", "24mbit"))));
    assert_eq!(wan0(&show(&rig)), wan0(&direct));

    rig.set("wan0", "aqm.kind=CoDel");
    let aqm = wan0(&show(&rig))["aqm"].clone();
    assert_eq!(
        (aqm["target"].as_str(), aqm.get("theta")),
        (Some("40ms"), None)
    );
    rig.set("wan0", "aqm.target=default");
    assert_eq!(wan0(&show(&rig))["aqm"]["target"].as_str(), Some("5ms"));
    rig.set("wan0", "rate=default");
    assert_eq!(rig.port("wan0").rate_bps, None);

    fs::write(rig.weir.config(), &tuned).unwrap();
    accepted(client(&rig, "reload", ""));
    assert_eq!(show(&rig), tuned);
    assert!((target() - 40.0).abs() < 0.5);
}

#[test]
fn a_new_kind_keeps_the_scheduler_that_was_running() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("rate = '12mbit'", SHAPED));
    let queue = |port| {
        let aqm = rig.port(port).aqm.unwrap();
        format!("{} {}", aqm.scheduler, aqm.kind)
    };
    assert_eq!(queue("lan0"), "fq dbetared-fast");
    assert_eq!(queue("wan0"), "fifo dbetared");
    for port in ["lan0", "wan0"] {
        rig.set(port, "aqm.kind=codel");
    }
    assert_eq!([queue("lan0"), queue("wan0")], ["fq codel", "fifo codel"]);
    rig.set("lan0", "scheduler=default");
    assert_eq!(queue("lan0"), "fifo codel");
}

#[test]
fn stats_and_trace_tell_of_the_packets() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", SHAPED));
    let _ping = Ping::start(&rig.sender, rig.receiver.ipv4, "-i 0.01 -s 972 -w 60");

    let trace = accepted(client(
        &rig,
        "trace",
        "--port wan0 --count 5 --duration 30s",
    ));
    let mut rows = trace
        .lines()
        .map(|line| line.split(',').collect::<Vec<_>>());
    assert_eq!(
        rows.next().unwrap().join(" "),
        "time_s port flow size_bytes backlog_packets delay_ms verdict"
    );
    assert_eq!(rows.clone().count(), 5);
    for row in rows {
        assert_eq!((row[1], row[3], row[6]), ("wan0", "1000", "sent"));
        assert!(row[2].contains(&rig.receiver.ipv4.to_string()), "{row:?}");
    }

    let stats: Stats = serde_json::from_str(&accepted(client(&rig, "stats", "--json"))).unwrap();
    assert!(stats.port("wan0").unwrap().sent_packets >= 5);
    let table = accepted(client(&rig, "stats", ""));
    for word in [
        "wan0",
        "12mbit",
        "unshaped",
        "native",
        "dbetared",
        "virtual target",
        "99th",
    ] {
        assert!(table.contains(word), "no {word} in {table}");
    }
    assert_eq!(
        accepted(client(&rig, "stats", "--watch 20ms --count 3"))
            .lines()
            .count(),
        2 + 3
    );
    let lines = accepted(client(&rig, "stats", "--watch 20ms --count 3 --json"));
    let times: Vec<f64> = lines
        .lines()
        .map(|line| serde_json::from_str::<Stats>(line).unwrap().uptime_s)
        .collect();
    assert!(times.len() == 3 && times.is_sorted());
    assert_refused(client(&rig, "trace", "--port wan1"), &["no port `wan1`"]);

    for arguments in [["stats", "--watch=10ms"], ["trace", "--port=wan0"]] {
        let mut command = rig.weir.command(arguments[0]);
        command
            .arg(arguments[1])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        let mut endless = command.spawn().unwrap();
        drop(endless.stdout.take());
        let output = endless.wait_with_output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}

#[test]
fn a_request_or_a_client_past_the_limit() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", ""));
    let long = format!("wan0 rate={}", "9".repeat(64 << 10));
    assert_refused(client(&rig, "set", &long), &["limit of 65536 bytes"]);

    // One more than these takes the place of the first.
    let connect = |_| UnixStream::connect(rig.weir.socket()).unwrap();
    let mut silent: Vec<_> = (0..64).map(connect).collect();
    rig.stats();
    silent[0].set_read_timeout(Some(support::PATIENCE)).unwrap();
    assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
}

#[test]
fn bad_clients_hold_up_nobody() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", SHAPED));
    let habits: [&[u8]; 4] = [
        b"",
        b"{\"comm",
        b"\xff\0rubbish\n",
        &b"{\"command\":\"stats\"}\n".repeat(500),
    ];
    let connect = |habit: &&[u8]| {
        let mut stream = UnixStream::connect(rig.weir.socket()).unwrap();
        stream.write_all(habit).unwrap();
        stream
    };
    let _never_reading: Vec<_> = habits.iter().cycle().take(100).map(connect).collect();

    rig.set("wan0", "aqm.idle_hold=false");
    wait_for_a_step(&rig);
}

/// On an idle link with no hold, each update raises the virtual target.
#[track_caller]
fn wait_for_a_step(rig: &Rig) {
    let virtual_target = || rig.port("wan0").aqm.unwrap().virtual_target_packets;
    let before = virtual_target();
    support::wait_until("the adapter takes a step", || virtual_target() > before);
}

#[test]
fn a_trace_that_is_slow_to_read_holds_up_only_later_changes() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", SHAPED));
    let trace = rig.router.folder().join("link.csv");
    fs::write(&trace, "0,7mbit").unwrap();
    let (trace, id) = (trace.display(), rig.weir.id());
    // strace holds whichever thread reads the file.
    let hold = format!("strace -f -P {trace} -e inject=read:delay_enter=600s -p {id}");
    let mut tracer = rig.router.spawn(&hold).unwrap();
    support::wait_until("strace is attached", || tracer.log().contains("attached"));

    rig.set("wan0", "aqm.idle_hold=false");
    thread::scope(|scope| {
        let first = scope.spawn(|| rig.set("lan0", &format!("rate_trace={trace}")));
        support::wait_until("the file is read", || tracer.log().contains("read("));
        scope.spawn(|| rig.set("lan0", "delay=3ms"));
        wait_for_a_step(&rig);
        assert!(!first.is_finished());
        tracer.stop(Signal::SIGKILL).unwrap();
    });
    // Neither change has undone the other.
    assert_eq!(rig.port("lan0").rate_bps, Some(7_000_000));
    assert!(show(&rig).contains("delay = \"3ms\""));
}

#[test]
fn only_the_owner_and_the_group_may_use_the_socket() {
    const STRANGER: u32 = 54321;
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&format!("socket_group = {STRANGER}\n{}", ports("", "")));
    assert_eq!(
        fs::metadata(rig.weir.socket())
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o660
    );

    // Another user may not be able to reach the build folder, so the binary runs by descriptor.
    let folder = rig.weir.socket().parent().unwrap();
    fs::set_permissions(folder, Permissions::from_mode(0o755)).unwrap();
    let stats_as = |group| {
        let mut command = Command::new("/proc/self/fd/0");
        command
            .stdin(fs::File::open(support::WEIR).unwrap())
            .uid(STRANGER)
            .gid(group);
        command
            .args(["stats", "--socket"])
            .arg(rig.weir.socket())
            .output()
            .unwrap()
    };
    accepted(stats_as(STRANGER));
    assert_refused(stats_as(STRANGER + 1), &["no permission", "socket_group"]);
}

#[test]
fn a_slow_trace_reader_costs_records_and_no_packets() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&ports("", ""));
    let ping = |options| Ping::run(&rig.sender, rig.receiver.ipv4, options);
    let notes = tempfile::NamedTempFile::new().unwrap();
    let mut command = rig.weir.command("trace");
    let mut trace = command
        .stdout(Stdio::piped())
        .stderr(notes.reopen().unwrap())
        .spawn()
        .unwrap();
    let mut records = trace.stdout.take().unwrap();
    // The header shows that the trace has begun. Then nothing more is read.
    records.read_exact(&mut [0]).unwrap();

    support::wait_until("records are lost", || {
        let output = ping("-f -q -l 32 -c 4000").output;
        assert!(output.contains(" 0% packet loss"), "{output}");
        rig.stats().trace_lost > 0
    });
    let reader = thread::spawn(move || io::copy(&mut records, &mut io::sink()));
    support::wait_until("the loss is reported", || {
        ping("-c 1");
        fs::read_to_string(&notes)
            .unwrap()
            .contains("trace records lost")
    });
    drop(rig);
    assert!(trace.wait().unwrap().success());
    assert!(reader.join().unwrap().unwrap() > 0);
}
