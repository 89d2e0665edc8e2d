//! However a link ends, its status is the command's and nothing stays.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, Process};

use super::{WAIT, link, run, start, stderr, with_usual_signals};
use crate::support::{self, PATIENCE, WEIR};

fn has_files(name: &str) -> bool {
    let exists = |end| Path::new(&format!("/run/weir-link/{name}.{end}")).exists();
    exists("json") || exists("sock")
}

fn has_interface(caller: &Namespace) -> bool {
    caller.ip("link").unwrap().contains("weir")
}

#[track_caller]
fn assert_nothing_is_left(caller: &Namespace) {
    assert!(!has_interface(caller) && !has_files(caller.name()));
}

/// Waits for the end of the processes whose numbers the script printed after `ready`.
#[track_caller]
fn wait_for_processes(link: &Process) {
    let log = link.log();
    let ids = log.lines().find_map(|line| line.strip_prefix("ready "));
    for id in ids.unwrap().split(' ') {
        // A process that has ended has no namespace, even if nobody has waited for it.
        let has_ended = || fs::metadata(format!("/proc/{id}/ns/net")).is_err();
        support::wait_until("the process has ended", has_ended);
    }
}

#[test]
fn a_command_that_cannot_run_leaves_nothing() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    for (program, status) in [("no-such-program", 127), ("/etc/passwd", 126)] {
        let options = format!("--name {} -- {program}", caller.name());
        let done = link(&caller, &options, "").output().unwrap();
        assert_eq!(done.status.code(), Some(status), "{done:?}");
        assert!(done.stdout.is_empty() && stderr(&done).contains(program));
        assert_nothing_is_left(&caller);
    }
}

#[test]
fn the_command_gets_none_of_the_links_descriptors() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let inherited = caller.run("ls /proc/self/fd").unwrap();
    for options in ["", "--down 2gbit", "--internet"] {
        let found = run(&caller, options, "exec ls /proc/self/fd");
        assert_eq!(found, inherited, "{options}");
    }
}

#[test]
fn a_signal_is_passed_on() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let options = format!("--name {}", caller.name());
    let traps = "trap 'exit 7' INT; sleep 60 & echo ready $!; wait";
    for (script, signal, status) in [(traps, Signal::SIGINT, 7), (WAIT, Signal::SIGTERM, 143)] {
        let mut link = start(&caller, &options, script);
        assert_eq!(link.stop(signal).unwrap().code(), Some(status));
        assert_nothing_is_left(&caller);
        wait_for_processes(&link);
    }
}

#[test]
fn ctrl_c_reaches_the_command_once_and_the_link_carries_on() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let [script, screen] = ["script", "screen"].map(|name| caller.folder().join(name));
    let lines = "trap 'echo caught' INT; test -t 0 && sh -c 'echo ready; exec sleep 60'
                 ping -q -c 2 -i 0.2 -w 20 $WEIR_BASE && exit 9";
    fs::write(&script, lines).unwrap();
    let line = format!(
        "exec {WEIR} link --name {} sh {}",
        caller.name(),
        script.display()
    );
    let mut terminal = with_usual_signals(&caller, "script");
    terminal.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
    terminal.env_remove("SUDO_UID").stdin(Stdio::piped());
    terminal.stdout(fs::File::create(&screen).unwrap());
    let mut terminal = terminal.spawn().unwrap();
    let shown = || fs::read_to_string(&screen).unwrap();
    support::wait_until("the command runs", || shown().contains("ready"));
    let mut keyboard = terminal.stdin.take().unwrap();
    keyboard.write_all(b"\x03").unwrap();
    assert_eq!(terminal.wait().unwrap().code(), Some(9), "{}", shown());
    assert_eq!(shown().matches("caught").count(), 1, "{}", shown());
    assert_nothing_is_left(&caller);
}

#[test]
fn whatever_the_command_leaves_running_ends_with_the_link() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let mut bystander = caller.spawn("sleep 999").unwrap();
    let script = "env -i sleep 999 & bare=$!; setsid sleep 999 & apart=$!
                  trap '' TERM; sleep 999 & sleep 0.2; echo ready $bare $apart $!";
    let mut link = (caller.spawn_command(&mut link(&caller, "", script))).unwrap();
    assert!(link.wait(PATIENCE).unwrap().success());
    wait_for_processes(&link);
    assert!(bystander.status().is_none());
}

#[test]
fn what_a_killed_link_leaves_is_removed_by_the_next() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let name = caller.name();
    let options = format!("--name {name} -- {WEIR} link --name {name}-inner");
    let mut link = start(
        &caller,
        &options,
        "env -i sleep 60 & echo ready $$ $PPID $!; wait",
    );
    link.signal(Signal::SIGKILL).unwrap();
    link.wait(PATIENCE).unwrap();
    support::wait_until("the interface is gone", || !has_interface(&caller));
    support::wait_until("a link removes the inner one", || {
        run(&caller, &format!("--name {name}"), "true");
        !has_files(&format!("{name}-inner"))
    });
    assert_nothing_is_left(&caller);
    wait_for_processes(&link);
}
