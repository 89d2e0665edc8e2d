//! `weir lab`, as a user runs it.

mod known_answers;
mod l4s;
mod qdisc;
mod research;
mod standing;
mod sweeps;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;
use weir_router::lab::scenario::builtin;
use weir_router::lab::topology::{Process, output};

use crate::support;

/// A scenario file in a folder of its own.
struct Experiment(TempDir);

impl Experiment {
    fn new(scenario: &str) -> Self {
        let experiment = Self(tempfile::tempdir().unwrap());
        fs::write(experiment.path("test.toml"), scenario).unwrap();
        experiment
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `weir lab ARGUMENTS`, in the folder.
    fn lab(&self, arguments: &str) -> Command {
        let mut command = support::weir();
        command
            .current_dir(self.0.path())
            .arg("lab")
            .args(arguments.split_whitespace());
        command
    }

    /// Starts the scenario, into the folder `out`.
    fn start(&self) -> Process {
        Process::spawn(&mut self.lab("run test.toml --out out"), self.path("log")).unwrap()
    }

    /// Runs the scenario to its end, and gives its runs.
    fn run(&self) -> Vec<Value> {
        output(&mut self.lab("run test.toml --out out")).unwrap();
        self.runs("out")
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn runs(&self, folder: &str) -> Vec<Value> {
        let summary: Value =
            serde_json::from_str(&self.read(&format!("{folder}/summary.json"))).unwrap();
        assert_eq!(summary["format"], 1);
        summary["runs"].as_array().unwrap().clone()
    }
}

/// What a command that must fail says.
fn refusal(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

/// The namespaces that this process made and has not removed.
fn namespaces_of(process: u32) -> Vec<String> {
    let names = fs::read_dir("/run/netns").into_iter().flatten().flatten();
    let names = names.map(|entry| entry.file_name().to_string_lossy().into_owned());
    names
        .filter(|name| name.starts_with(&format!("weir-{process}-")))
        .collect()
}

#[track_caller]
fn assert_within(object: &Value, key: &str, range: std::ops::RangeInclusive<f64>) {
    let value = object[key].as_f64();
    assert!(
        value.is_some_and(|value| range.contains(&value)),
        "{key} is {value:?}, outside {range:?}; {}",
        object["warnings"]
    );
}

fn smoke(generator: &str) {
    let Some(_turn) = support::root() else { return };
    let experiment = Experiment::new(&format!(
        "generator = '{generator}'\n{}",
        builtin::text("smoke").unwrap()
    ));
    let mut lab = experiment.start();
    assert!(
        lab.wait(3 * support::PATIENCE).unwrap().success(),
        "{}",
        lab.log()
    );
    assert_eq!(namespaces_of(lab.id()), [""; 0]);

    // 20 Mbit/s is 2466 packets a second, each with 948 bytes of payload: 18.7 Mbit/s.
    let runs = experiment.runs("out");
    assert_eq!(runs.len(), 3);
    for (run, (aqm, queue)) in runs.iter().zip([
        ("dbetared", 20.0..=80.0),
        ("codel", 2.0..=80.0),
        ("droptail", 150.0..=250.0),
    ]) {
        assert_eq!(run["aqm"], aqm);
        assert_eq!(run["settings"]["generator"], generator);
        assert_eq!(run["settings"]["bottleneck"]["rate"], "20mbit");
        assert_eq!(run["machine"]["version"], env!("CARGO_PKG_VERSION"));
        assert_within(run, "mean_queue_packets", queue);
        assert_within(run, "drop_rate", 1e-4..=0.3);
        assert_within(run, "throughput_mbit", 11.0..=19.5);
        assert_within(run, "jitter_ms", 0.01..=20.0);
        assert_within(run, "fairness", 0.3..=1.0);
        // Little's law ties the router's count of its queue to the hosts' timing of their packets.
        let expected_ms = 10.0 + run["mean_queue_packets"].as_f64().unwrap() / 2.466;
        assert_within(
            run,
            "delay_ms",
            0.8 * expected_ms..=1.3 * expected_ms + 10.0,
        );
    }
    assert!(experiment.read("out/runs/00002.csv").lines().count() > 30);
    assert_eq!(experiment.read("out/summary.csv").lines().count(), 4);
    assert!(experiment.read("out/report.html").contains("<svg"));
}

#[test]
fn smoke_with_the_builtin_generator() {
    smoke("builtin");
}

#[test]
fn smoke_with_iperf3() {
    smoke("iperf3");
}

#[test]
fn the_demo_shows_the_delay_fall() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let shown = output(support::weir().args(["lab", "demo", "--time-scale", "0.5"])).unwrap();
    let delay_ms = |aqm: &str| -> f64 {
        let line = shown
            .lines()
            .find_map(|line| line.strip_prefix(aqm))
            .expect(&shown);
        line.split_whitespace().next().unwrap().parse().unwrap()
    };
    assert!(
        delay_ms("droptail:") > 1.5 * delay_ms("dbetared:"),
        "{shown}"
    );
    assert!((10.0..60.0).contains(&delay_ms("dbetared:")), "{shown}");
}

#[test]
fn a_listed_scenario_prints_as_a_file_that_runs() {
    let list = output(support::weir().args(["lab", "list"])).unwrap();
    assert!(
        builtin::names().all(|name| list.lines().any(|line| line.starts_with(name))),
        "{list}"
    );
    let experiment =
        Experiment::new(&output(support::weir().args(["lab", "list", "betared-fig9"])).unwrap());
    let plan = output(&mut experiment.lab("run test.toml --dry-run --time-scale 0.5")).unwrap();
    assert!(plan.starts_with("test: 5 runs, about 00:10:"), "{plan}");
    assert!(refusal(&mut experiment.lab("run smok --dry-run")).contains("did you mean `smoke`"));
}

#[test]
fn what_the_machine_lacks_is_refused_before_anything_starts() {
    let smoke = builtin::text("smoke").unwrap();
    let experiment = Experiment::new(&format!("generator = 'iperf3'\n{smoke}"));
    let said = refusal(
        experiment
            .lab("run test.toml --out out")
            .env("PATH", experiment.path("empty")),
    );
    assert!(
        said.contains("test.toml:1:") && said.contains("iperf3 is not on the PATH"),
        "{said}"
    );
    assert!(!experiment.path("out").exists());

    let experiment = Experiment::new(&smoke.replace("\"cubic\"", "'nonesuch'"));
    let said = refusal(&mut experiment.lab("run test.toml --out out"));
    assert!(
        said.contains("no congestion control \"nonesuch\"") && said.contains("reno"),
        "{said}"
    );
    assert!(!experiment.path("out").exists());
}

#[test]
fn the_manual_s_scenario_loads() {
    let example = include_str!("../docs/lab.md")
        .split("```toml\n")
        .nth(1)
        .unwrap();
    let experiment = Experiment::new(example.split("```").next().unwrap());
    let plan = output(&mut experiment.lab("run test.toml --dry-run")).unwrap();
    assert!(plan.contains(": 36 runs"), "{plan}");
}
