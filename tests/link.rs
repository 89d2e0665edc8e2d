//! `weir link`, always called from a namespace of the test's own.

mod changes;
mod container;
mod ending;
mod forwarding;
mod group;
mod internet;
mod lingering;
mod rights;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::process::{Command, Output};
use std::thread;

use serde_json::Value;
use weir_router::lab::topology::{Namespace, Process, output};

use crate::sudo::{Home, NOBODY};
use crate::support::{self, WEIR};

/// A script that says when it runs, and then waits.
const WAIT: &str = "echo ready $$; exec sleep 60";

/// Tests that run in the background inherit SIGINT as ignored, and a shell then cannot trap it.
fn with_usual_signals(caller: &Namespace, program: &str) -> Command {
    let mut command = caller.command("env");
    command.args(["--default-signal", program]);
    command
}

/// `weir link OPTIONS -- sh -c SCRIPT`, as root would run it with no sudo.
fn link(caller: &Namespace, options: &str, script: &str) -> Command {
    let mut command = with_usual_signals(caller, WEIR);
    command.arg("link").args(options.split_whitespace());
    command.args(["--", "sh", "-c", script]);
    command.env_remove("SUDO_UID").env_remove("SUDO_GID");
    command
}

#[track_caller]
fn run(caller: &Namespace, options: &str, script: &str) -> String {
    output(&mut link(caller, options, script)).unwrap()
}

/// Starts a link whose script prints `ready`, and waits for that.
#[track_caller]
fn start(caller: &Namespace, options: &str, script: &str) -> Process {
    let mut link = (caller.spawn_command(&mut link(caller, options, script))).unwrap();
    support::wait_until("the command runs", || {
        assert!(link.status().is_none(), "{}", link.log());
        link.log().contains("ready")
    });
    link
}

/// Calls `work` in the network of a link whose script is [`WAIT`].
fn behind<T: Send>(link: &Process, work: impl FnOnce() -> T + Send) -> T {
    let process = link.log().trim().rsplit(' ').next().unwrap().to_owned();
    let namespace = fs::File::open(format!("/proc/{process}/ns/net")).unwrap();
    let inside = || {
        nix::sched::setns(&namespace, nix::sched::CloneFlags::CLONE_NEWNET).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(inside).join().unwrap())
}

fn ping(address: &str) -> String {
    format!("ping -q -c 5 -i 0.02 -w 20 {address}")
}

/// The least round trip of each ping, in milliseconds. A busy machine can only add to it.
fn round_trips(printed: &str) -> Vec<f64> {
    let least = |line: &str| {
        let figures = line.strip_prefix("rtt min/avg/max/mdev = ")?;
        figures.split('/').next()?.parse().ok()
    };
    printed.lines().filter_map(least).collect()
}

#[track_caller]
fn assert_round_trips(printed: &str, expected: &[f64]) {
    let found = round_trips(printed);
    let fits = |(found, &least): (&f64, &f64)| (least..least + 35.0).contains(found);
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(fits),
        "{printed}"
    );
}

/// Answers each request on port 8000 with the client's address.
fn serve_http(namespace: &Namespace) {
    let listener = namespace.enter(|| TcpListener::bind("0.0.0.0:8000"));
    let listener = listener.unwrap().unwrap();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let lines = BufReader::new(&client).lines().map_while(Result::ok);
            lines.take_while(|line| !line.is_empty()).for_each(drop);
            let address = client.peer_addr().unwrap().ip();
            write!(client, "HTTP/1.0 200 OK\r\n\r\n{address}\n").unwrap();
        }
    });
}

fn stderr(done: &Output) -> String {
    String::from_utf8_lossy(&done.stderr).into_owned()
}

#[test]
fn curl_ping_and_iperf3_meet_the_link_that_was_asked_for() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    serve_http(&caller);
    let script = "curl -sS --noproxy '*' http://$MAHIMAHI_BASE:8000/; echo $WEIR_ADDRESS";
    let printed = run(&caller, "--rtt 40ms --loss 0.5%", script);
    let lines: Vec<_> = printed.lines().collect();
    assert!(lines.len() == 2 && lines[0] == lines[1], "{printed}");

    let script = [ping("$WEIR_BASE"), ping("${WEIR_BASE6:-$WEIR_BASE}")].join("; ");
    assert_round_trips(&run(&caller, "--rtt 80ms", &script), &[80.0; 2]);

    for (port, direction, mbit) in [(5201, "--reverse", 20.0), (5202, "", 5.0)] {
        let _server = caller.iperf3_server(port).unwrap();
        let script = format!("iperf3 -c $WEIR_BASE -p {port} -t 2 -J -C cubic {direction}");
        let report = run(&caller, "--down 20mbit --up 5mbit --rtt 10ms", &script);
        let report: Value = serde_json::from_str(&report).unwrap();
        let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
        let share = rate.unwrap() / 1e6 / mbit;
        assert!((0.5..1.05).contains(&share), "{share} of {mbit}");
    }
}

#[test]
fn nested_links_add_up() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let targets = ["$WEIR_BASE", "${WEIR_BASE6:-$WEIR_BASE}", "$WEIR_GATEWAY"];
    let script = targets.map(ping).join("; ") + "; id -u";
    let options = format!("--rtt 40ms -- {WEIR} link --rtt 50ms -- {WEIR} link --rtt 60ms");
    let mut nested = link(&caller, &options, &script);
    let printed = output(nested.env("SUDO_UID", NOBODY.to_string())).unwrap();
    assert_round_trips(&printed, &[150.0, 150.0, 60.0]);
    assert!(printed.ends_with("\n65534\n"), "{printed}");
    assert_eq!(caller.run("nft list ruleset").unwrap(), "");
}

#[test]
fn links_side_by_side_are_reached_by_name() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let names = ["a", "b"].map(|end| format!("{}-{end}", caller.name()));
    let options = |name: &str| format!("--name {name} --down 8mbit");
    let _links = (names.each_ref()).map(|name| start(&caller, &options(name), WAIT));
    let ask = |verb: &str, name: &str, rest: &str| {
        let words = [verb, "--link", name].into_iter().chain(rest.split(' '));
        output(support::weir().args(words))
    };
    ask("set", &names[1], "down rate=3mbit").unwrap();
    let rates = names.each_ref().map(|name| {
        let stats: Value = serde_json::from_str(&ask("stats", name, "--json").unwrap()).unwrap();
        stats["ports"][0]["rate_bps"].as_u64()
    });
    assert_eq!(rates, [Some(8_000_000), Some(3_000_000)]);

    let unknown = ask("stats", &format!("{}x", names[0]), "--json").unwrap_err();
    assert!(
        unknown.to_string().contains("there is no link"),
        "{unknown}"
    );
    for (name, fault) in [(&*names[0], "is running"), ("../x", "cannot name")] {
        let refused = link(&caller, &options(name), "").output().unwrap();
        assert!(stderr(&refused).contains(fault), "{refused:?}");
    }
}

#[test]
fn the_command_is_the_callers_and_gets_its_arguments_as_they_are() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let script = r#"id -u; id -G; grep CapEff /proc/self/status; printf '[%s]' "$@"; exit 42"#;
    let mut command = link(&caller, "-v", script);
    command.args(["sh", "a b", "$HOME;", "", "--rtt"]);
    command.env("SUDO_UID", "65534").env("SUDO_GID", "65534");
    let done = command.output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&done.stdout),
        "65534\n65534\nCapEff:\t0000000000000000\n[a b][$HOME;][][--rtt]"
    );
    assert_eq!(done.status.code(), Some(42));
}

#[test]
fn a_trace_starts_with_the_command_and_the_log_is_mahimahis() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let home = Home::new();
    let [trace, log] = ["trace", "log"].map(|name| home.path(name));
    // A chance to send in every fourth millisecond.
    fs::write(&trace, "4\n8\n").unwrap();
    home.set_mode("trace", 0o644);
    let (trace_path, log_path) = (trace.display(), log.display());
    let options = format!("--up-trace {trace_path} --up-log {log_path} --aqm droptail");
    let script = "ping -q -c 3 -l 3 -s 1472 -w 20 $WEIR_BASE";
    output(link(&caller, &options, script).env("SUDO_UID", "65534")).unwrap();

    assert_eq!(fs::metadata(&log).unwrap().uid(), NOBODY);
    let log = fs::read_to_string(log).unwrap();
    assert!(log.contains("\n# base timestamp: 0\n"), "{log}");
    let events = |sign: &str| -> Vec<Vec<u64>> {
        let lines = log
            .lines()
            .filter(|line| line.split(' ').nth(1) == Some(sign));
        let numbers = |line: &str| line.split(' ').flat_map(str::parse).collect();
        lines.map(numbers).collect()
    };
    let (arrivals, departures, chances) = (events("+"), events("-"), events("#"));
    assert!(
        arrivals.len() >= 3 && arrivals.len() == departures.len(),
        "{log}"
    );
    for (arrival, departure) in arrivals.iter().zip(&departures) {
        assert_eq!(*arrival, [departure[0] - departure[2], 1500]);
    }
    assert!(departures[2][0] - departures[0][0] >= 4, "{log}");
    let last = chances.last().unwrap()[0];
    assert!((chances.len() as u64).abs_diff(last / 4) <= 1, "{log}");
}

#[test]
fn only_what_matches_is_behind_the_link() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    for (only, expected) in [("icmp", 80.0), ("tcp/5432", 0.0)] {
        let options = format!("--only {only} --rtt 80ms --down 10mbit");
        assert_round_trips(&run(&caller, &options, &ping("$WEIR_BASE")), &[expected]);
    }
}
