//! `--pid`: a link in front of a process that is already running.

use std::process::Command;

use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, Process, output};

use super::{assert_round_trips, ping, round_trips};
use crate::support::{self, WEIR};

const PEERS: [&str; 3] = ["10.1.0.1", "10.2.0.1", "fd00:2::1"];

/// A process with two interfaces, which lead to the caller.
fn container(caller: &Namespace) -> (Namespace, Process) {
    let container = Namespace::new("container").unwrap();
    for net in [1, 2] {
        let name = format!("eth{net}");
        caller.veth(&name, &container, &name, "").unwrap();
        for (end, host) in [(caller, 1), (&container, 2)] {
            end.ip(&format!("address add 10.{net}.0.{host}/24 dev {name}"))
                .unwrap();
            end.ip(&format!(
                "address add fd00:{net}::{host}/64 dev {name} nodad"
            ))
            .unwrap();
        }
    }
    let process = container.spawn("sleep 120").unwrap();
    let name = format!("/proc/{}/comm", process.id());
    support::wait_until("it runs", || {
        std::fs::read_to_string(&name).unwrap() == "sleep\n"
    });
    (container, process)
}

fn in_front(caller: &Namespace, process: u32, options: &str) -> Command {
    let mut command = super::with_usual_signals(caller, WEIR);
    command.args(format!("-v link --pid {process} {options}").split_whitespace());
    command.env_remove("SUDO_UID");
    command
}

fn start(caller: &Namespace, process: &Process, options: &str) -> Process {
    let mut link = caller
        .spawn_command(&mut in_front(caller, process.id(), options))
        .unwrap();
    support::wait_until("the link is up", || {
        assert!(link.status().is_none(), "{}", link.log());
        link.log().contains("the link is up")
    });
    link
}

fn pings(container: &Namespace) -> String {
    String::from_iter(PEERS.map(|it| container.run(&ping(it)).unwrap()))
}

#[test]
fn all_its_interfaces_are_behind_the_link_and_a_kill_leaves_nothing() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let (container, process) = container(&caller);
    let names = || container.ip("-brief link").unwrap().lines().count();
    let before = names();
    let mut link = start(&caller, &process, "--rtt 60ms --down 10mbit");
    assert_round_trips(&pings(&container), &[60.0; 3]);
    assert_round_trips(&container.run(&ping("127.0.0.1")).unwrap(), &[0.0]);
    let mbit = support::Iperf3::start(&caller, &container, [10, 2, 0, 2], "--time 2").mbit();
    assert!((4.0..10.5).contains(&mbit), "{mbit}");
    let second = output(&mut in_front(&caller, process.id(), "")).unwrap_err();
    assert!(second.to_string().contains("already"), "{second}");

    link.stop(Signal::SIGKILL).unwrap();
    let after = pings(&container);
    assert!(
        round_trips(&after).iter().all(|&it| it < 35.0)
            && after.matches(" 0% packet loss").count() == 3,
        "{after}"
    );
    support::wait_until("its interfaces are gone", || names() == before);
}

#[test]
fn it_touches_only_what_it_is_asked_to_and_ends_with_the_process() {
    let Some(_turn) = support::root() else { return };
    let caller = Namespace::new("caller").unwrap();
    let (container, mut process) = container(&caller);
    let mut link = start(&caller, &process, "--rtt 60ms --only 10.2.0.1");
    assert_round_trips(&pings(&container), &[0.0, 60.0, 0.0]);
    let id = process.id();
    process.stop(Signal::SIGKILL).unwrap();
    support::wait_until("the link ends", || link.status().is_some());
    assert!(link.status().unwrap().success() && !container.ip("link").unwrap().contains("weir-up"));

    let neighbour = caller.spawn("sleep 60").unwrap();
    for (id, cause) in [(id, "no such process"), (neighbour.id(), "own network")] {
        let refusal = output(&mut in_front(&caller, id, "")).unwrap_err();
        assert!(refusal.to_string().contains(cause), "{refusal}");
    }
}
