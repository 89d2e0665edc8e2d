//! `weir lab up` and `weir lab down`.

use std::path::Path;
use std::process::Command;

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
    let lookalike = Lookalike(format!("weir-0-{}-router", std::process::id()));
    output(Command::new("ip").args(["netns", "add", &lookalike.0])).unwrap();

    let experiment = Experiment::new("");
    let mut up = Process::spawn(
        &mut experiment.lab("up smoke --aqm droptail"),
        experiment.path("log"),
    )
    .unwrap();
    assert!(up.wait(PATIENCE).unwrap().success(), "{}", up.log());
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
