//! Changing a link from inside and by a timeline, and seeing what happened.

use std::fs;
use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use serde_json::Value;
use weir_router::lab::topology::{Namespace, output};

use super::{WAIT, assert_round_trips, behind, link, ping, run, start, stderr};
use crate::sudo::{Home, by_nobody};
use crate::support::{self, WEIR};

/// The sequence number and round trip of each reply.
fn replies(printed: &str) -> Vec<(u32, f64)> {
    let reply = |line: &str| {
        let after = |word| line.split_once(word)?.1.split(' ').next();
        Some((
            after("icmp_seq=")?.parse().ok()?,
            after("time=")?.parse().ok()?,
        ))
    };
    printed.lines().filter_map(reply).collect()
}

#[test]
fn the_command_changes_its_own_link_whole_or_not_at_all() {
    let Some(_turn) = support::root() else { return };
    let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
    let (weir, other) = (home.path("weir"), caller.name());
    fs::copy(WEIR, &weir).unwrap();
    fs::write(home.path("trace"), "0,3mbit\n9,3mbit\n").unwrap();
    home.set_mode("trace", 0o644);
    let _other = start(&caller, &format!("--name {other}"), WAIT);
    let (weir, ping) = (weir.display(), ping("$WEIR_BASE"));
    let script = format!(
        "set -e; {weir} set both delay=30ms up.delay=50ms rate_trace=trace; {ping}
         {weir} set both delay=1ms up.loss=200% && exit 1; {ping}
         {weir} set both rate_trace=secret && exit 1
         {weir} stats --link {other} && exit 1
         {weir} capture --duration 0.1 --out own.pcapng; {weir} stats --json"
    );
    let printed = output(by_nobody(
        link(&caller, "", &script).current_dir(home.path("")),
    ))
    .unwrap();
    assert_round_trips(&printed, &[80.0; 2]);
    let stats: Value = serde_json::from_str(&printed[printed.find('{').unwrap()..]).unwrap();
    assert!(
        [0, 1]
            .iter()
            .all(|&it| stats["ports"][it]["rate_bps"] == 3_000_000)
    );

    let done = link(&caller, "--rtt 40ms --set delay=40ms", "true")
        .output()
        .unwrap();
    assert!(stderr(&done).contains("replaces the half of --rtt 40ms"));
    let script = format!("{WEIR} set both delay=40ms; {ping}");
    assert_round_trips(
        &run(&caller, "--only 198.18.0.0/15 --rtt 2ms", &script),
        &[80.0],
    );
    assert_round_trips(&run(&caller, "--only tcp/80 --rtt 2ms", &script), &[0.0]);
}

#[test]
fn an_outage_drops_or_holds_and_ends_by_itself() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    for options in ["", "--up 5mbit --down 5mbit --rtt 10ms"] {
        let under = |key| {
            let script = format!("{WEIR} set both {key}=2s; ping -c 15 -i 0.2 -W 5 $WEIR_BASE");
            let done = link(&caller, options, &script).output().unwrap();
            assert_eq!(stderr(&done), "");
            replies(&String::from_utf8_lossy(&done.stdout))
        };
        let dropped = under("outage");
        assert!(
            dropped[0].0 > 2 && dropped.last().unwrap().0 == 15,
            "{dropped:?}"
        );
        let held = under("hold");
        assert!(
            held.len() == 15 && (400.0..2500.0).contains(&held[0].1),
            "{held:?}"
        );
        assert!(held[14].1 < 400.0, "{held:?}");
    }
}

#[test]
fn a_timeline_plays_from_the_start_and_repeats() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let path = caller.folder().join("timeline.toml");
    let options = format!("--timeline {}", path.display());
    let change = |at, set| format!("[[change]]\nat = '{at}'\nset = {{ {set} }}\n");
    let (slow, fast) = (
        change("0s", "up.delay = '150ms'"),
        change("1s", "delay = '0s'"),
    );
    fs::write(&path, format!("repeat = '2s'\n{slow}{fast}")).unwrap();
    let replies = replies(&run(&caller, &options, "ping -c 20 -i 0.2 $WEIR_BASE"));
    let mut phases = Vec::from_iter(replies.iter().map(|it| it.1 >= 150.0));
    phases.dedup();
    assert!(
        phases.starts_with(&[true, false, true, false]),
        "{replies:?}"
    );

    for (text, cause) in [
        (format!("{fast}{slow}"), "out of order"),
        (format!("repeat = '1s'\n{fast}"), "would never come"),
        (change("1s", "outage = 'long'"), "expected a time"),
        (change("1s", "dleay = '1s'"), "delay"),
    ] {
        fs::write(&path, text).unwrap();
        let done = link(&caller, &options, "echo ran").output().unwrap();
        assert!(
            done.stdout.is_empty() && stderr(&done).contains(cause),
            "{done:?}"
        );
    }
}

#[test]
fn a_command_that_floods_its_socket_leaves_its_link_running() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let mut weir = start(&caller, "", WAIT);
    behind(&weir, || {
        let address = SocketAddr::from_abstract_name("weir-link").unwrap();
        let clients = Vec::from_iter((0..200).map(|_| UnixStream::connect_addr(&address).unwrap()));
        for mut client in &clients {
            let _ = client.write_all(&b"{\"command\":\"stats\"}\n\xff\n".repeat(50));
        }
        output(support::weir().args(["set", "both", "delay=1ms"])).unwrap();
    });
    assert!(weir.status().is_none(), "{}", weir.log());
}

#[test]
fn the_list_the_summary_and_the_plot_tell_what_happened() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let [plot, log] = ["plot.csv", "log"].map(|it| caller.folder().join(it).display().to_string());
    let name = caller.name();
    let options = format!(
        "--name {name} --up 1mbit --set down.loss=100% --summary --plot {plot} --down-log {log} --comment-drops"
    );
    let script = format!("{WEIR} link --list; ping -q -c 10 -i 0.05 -s 972 -W 0.2 $WEIR_BASE");
    let done = link(&caller, &options, &script).output().unwrap();
    let (listed, said) = (String::from_utf8_lossy(&done.stdout), stderr(&done));
    assert!(
        listed
            .lines()
            .any(|it| it.starts_with(name) && it.contains("sh -c")),
        "{listed}"
    );
    assert!(
        said.contains("up: 10 packets, 0.01 MB") && said.contains("10 dropped, 10 loss"),
        "{said}"
    );
    let plot = fs::read_to_string(plot).unwrap();
    assert!(
        ["Capacity", "Throughput", "Queue delay"]
            .iter()
            .all(|it| plot.contains(it)),
        "{plot}"
    );
    let log = fs::read_to_string(log).unwrap();
    let drops = Vec::from_iter(log.lines().filter(|it| it.ends_with(" d 1 1000")));
    assert!(
        drops.len() == 10 && drops.iter().all(|it| it.starts_with("# ")),
        "{log}"
    );
}
