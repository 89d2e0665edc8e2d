//! `weir lab up` and `weir lab down`.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::killpg;
use nix::unistd::Pid;
use weir_router::lab::topology::{Namespace, Process, output};

use super::{Experiment, namespaces_of};
use crate::support::{self, PATIENCE};

/// A namespace that only looks like one of the lab's.
struct Lookalike(String);

impl Drop for Lookalike {
    fn drop(&mut self) {
        output(Command::new("ip").args(["netns", "delete", &self.0])).unwrap();
    }
}

#[test]
fn the_printed_commands_work_and_down_touches_nothing_else() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let in_use = Namespace::new("in-use").unwrap();
    let another = Namespace::new("standing").unwrap();
    let another_name = another.name().to_owned();
    another.keep();
    let lookalike = Lookalike(format!("weir-0-{}-router", std::process::id()));
    output(Command::new("ip").args(["netns", "add", &lookalike.0])).unwrap();

    let experiment = Experiment::new("");
    let mut up = Process::spawn(
        experiment.lab("up smoke --aqm droptail").process_group(0),
        experiment.path("log"),
    )
    .unwrap();
    assert!(up.wait(PATIENCE).unwrap().success(), "{}", up.log());
    // What a terminal would signal.
    let foreground = killpg(Pid::from_raw(up.id().cast_signed()), None);
    let guide = up.log();
    let follow = |part: &str| {
        let line = guide
            .lines()
            .find(|line| line.contains(part))
            .expect(&guide);
        let words: Vec<_> = line.split_whitespace().skip(1).collect();
        let program = if words[0].ends_with("weir") {
            support::WEIR
        } else {
            words[0]
        };
        output(Command::new(program).args(&words[1..]))
    };
    let answers = [" ping ", " stats ", " set ", " stats "].map(follow);
    let standing = namespaces_of(up.id());
    let removed = follow(" lab down").unwrap();
    let [ours, lookalikes] = [std::process::id(), 0]
        .map(|lab| output(&mut experiment.lab(&format!("down {lab}"))).unwrap());

    assert_eq!(foreground, Err(Errno::ESRCH));
    assert_eq!(ours, format!("removed {another_name}\n"));
    assert_eq!(lookalikes, "nothing to remove\n");
    let [ping, before, _, after] = answers.map(Result::unwrap);
    let least_ms: f64 = ping
        .rsplit(" = ")
        .next()
        .unwrap()
        .split('/')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    assert!((20.0..30.0).contains(&least_ms), "{ping}");
    assert!(
        before.contains("droptail") && after.contains("codel"),
        "{before}{after}"
    );
    assert!(
        standing.len() == 3 && standing.iter().all(|name| removed.contains(name)),
        "{removed}"
    );
    assert_eq!(namespaces_of(up.id()), [""; 0]);
    for name in [in_use.name(), &lookalike.0] {
        assert!(
            Path::new("/run/netns").join(name).exists(),
            "{name} is gone"
        );
    }
}

#[test]
fn a_lab_that_was_put_up_under_ip_netns_exec_is_reached_and_removed() {
    let Some(_turn) = support::root() else { return };
    let outer = Namespace::new("outer").unwrap();
    let mut up = outer.spawn(&format!("{} lab up", support::WEIR)).unwrap();
    assert!(up.wait(PATIENCE).unwrap().success(), "{}", up.log());
    let guide = up.log();
    let line = guide.lines().find(|line| line.contains(" ping "));
    let words: Vec<_> = line.expect(&guide).split_whitespace().skip(1).collect();
    let ping = output(Command::new(words[0]).args(&words[1..]));

    // The router's config is in its namespace's folder. A process that has ended has no arguments.
    let folders = format!("/run/weir-lab/weir-{}-", up.id());
    let routers = || {
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let lines = processes.filter_map(|it| fs::read_to_string(it.path().join("cmdline")).ok());
        lines.filter(|line| line.contains(&folders)).count()
    };
    let before = routers();
    output(support::weir().args(["lab", "down", &up.id().to_string()])).unwrap();
    assert_eq!([before, routers()], [1, 0]);
    assert_eq!(namespaces_of(up.id()), [""; 0]);
    ping.unwrap();
}

#[test]
fn down_without_a_number_removes_every_lab() {
    let Some(_turn) = support::root() else { return };
    // Under a /run of its own, it cannot see a developer's labs.
    let script = r#"mount -t tmpfs tmpfs /run || exit
        "$0" lab up; "$0" lab up; "$0" lab down; echo "left: [$(ip netns)]""#;
    let said = output(Command::new("unshare").args(["--mount", "sh", "-c", script, support::WEIR]));
    let said = said.unwrap();
    assert_eq!(said.matches("removed weir-").count(), 6, "{said}");
    assert!(said.ends_with("left: []\n"), "{said}");
}
