//! The two promises: programs written against a release keep working, and what it stored opens.
//! Each folder of fixtures has a README that says what its files are. They are never edited.

#[rustfmt::skip]
#[allow(warnings, clippy::all)]
#[path = "fixtures/0.1.0/embedder.rs"]
mod embedder;
#[rustfmt::skip]
#[allow(warnings, clippy::all)]
#[path = "fixtures/0.1.0/paths.rs"]
mod paths;
mod restored;

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::CommandFactory;
use serde_json::Value;
use weir_router::cli::Cli;
use weir_router::lab::scenario::{Options, Scenario};
use weir_router::lab::topology::{Dumbbell, output};

use crate::support::{self, PATIENCE, Rig, weir};

/// A release, by the name of its folder.
#[derive(Clone, Copy, PartialEq)]
struct Release(&'static str);

const FIRST: Release = Release("0.1.0");
const SECOND: Release = Release("3242fbb");
const RELEASES: [Release; 2] = [FIRST, SECOND];

impl Release {
    fn path(self, name: &str) -> PathBuf {
        let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures");
        Path::new(fixtures).join(self.0).join(name)
    }

    fn text(self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn json(self, name: &str) -> Value {
        json(&self.text(name))
    }

    /// The names of the files in one of its folders.
    fn files(self, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names.collect()
    }

    /// For a failure's message.
    fn place(self, what: &str) -> String {
        format!("{}: {what}", self.0)
    }

    /// `new` must have every field of this file, with the same type.
    #[track_caller]
    fn assert_same_fields(self, name: &str, new: &Value) {
        assert_kept(&self.place(name), &self.json(name), Some(new), same_type);
    }

    fn copy_of(self, folder: &str) -> tempfile::TempDir {
        let copy = tempfile::tempdir().unwrap();
        let mut cp = Command::new("cp");
        output(cp.arg("-rT").arg(self.path(folder)).arg(copy.path())).unwrap();
        copy
    }
}

#[track_caller]
fn json(text: &str) -> Value {
    serde_json::from_str(text).expect(text)
}

fn json_file(path: impl AsRef<Path>) -> Value {
    json(&fs::read_to_string(path).unwrap())
}

/// Compares two values that are neither lists nor objects.
type Alike = fn(&Value, &Value) -> bool;

fn same_value(old: &Value, new: &Value) -> bool {
    match (old.as_f64(), new.as_f64()) {
        (Some(old), Some(new)) => (old - new).abs() <= 1e-9 * old.abs(),
        _ => old == new,
    }
}

/// A `null` says nothing of the type. A reader of whole numbers would choke on a fraction.
fn same_type(old: &Value, new: &Value) -> bool {
    let same_variant = std::mem::discriminant(old) == std::mem::discriminant(new);
    old.is_null() || (same_variant && old.is_f64() == new.is_f64())
}

/// Everything in `old` must be in `new`, which may have more.
#[track_caller]
fn assert_kept(place: &str, old: &Value, new: Option<&Value>, alike: Alike) {
    let new = new.unwrap_or_else(|| panic!("{place} is gone"));
    match old {
        Value::Object(fields) if new.is_object() => {
            for (name, old) in fields {
                assert_kept(&format!("{place}.{name}"), old, new.get(name), alike);
            }
        }
        Value::Array(items) if new.is_array() => {
            for (index, old) in items.iter().enumerate() {
                assert_kept(&format!("{place}[{index}]"), old, new.get(index), alike);
            }
        }
        _ => assert!(alike(old, new), "{place} was {old} and is {new}"),
    }
}

#[test]
fn a_program_that_embeds_the_core_runs() {
    embedder::main().unwrap();
}

#[test]
fn configs_mean_what_they_meant() {
    for release in RELEASES {
        let copy = release.copy_of("");
        let here = copy.path().canonicalize().unwrap();
        for name in release.files("configs") {
            let printed = format!("checked/{name}");
            let meant = release
                .text(&printed)
                .replace("/srv/weir", here.to_str().unwrap());
            fs::write(here.join(&printed), &meant).unwrap();
            let meant: Value = toml::from_str(&meant).unwrap();
            // Users keep what `weir check` printed, too.
            for folder in ["configs", "checked"] {
                let file = format!("{folder}/{name}");
                let checked = output(weir().arg("check").arg(here.join(&file))).unwrap();
                let mut means: Value = toml::from_str(&checked).unwrap();
                // The one default that has changed. It is still `native` wherever 0.1.0 could run.
                if release == FIRST && folder == "configs" && means["dataplane"]["xdp"] == "auto" {
                    means["dataplane"]["xdp"] = "native".into();
                }
                assert_kept(&release.place(&file), &meant, Some(&means), same_value);
            }
        }
    }
}

/// The fingerprint decides whether a folder of results can be resumed or merged.
#[test]
fn scenarios_stand_for_the_same_runs() {
    for release in RELEASES {
        let manifests = release.json("manifests.json");
        for name in release.files("scenarios") {
            let old = &manifests[&name];
            let file = release.path("scenarios").join(&name);
            let scenario = Scenario::find(&file, Options::default());
            let mut new = serde_json::to_value(scenario.unwrap().manifest).unwrap();
            new["format"] = old["format"].clone();
            assert_kept(&release.place(&name), old, Some(&new), same_value);
        }
    }
}

#[test]
fn every_command_and_flag_is_still_there() {
    let mut cli = Cli::command();
    cli.build();
    let commands = RELEASES.map(|release| release.json("commands.json"));
    for (name, old) in commands.iter().flat_map(|all| all.as_object().unwrap()) {
        let command = name.split_whitespace().fold(&cli, |command, word| {
            let found = command.find_subcommand(word);
            found.unwrap_or_else(|| panic!("weir {name} is gone"))
        });
        let arguments = command.get_positionals().count() as u64;
        assert!(Some(arguments) >= old["arguments"].as_u64(), "weir {name}");
        let mut flags = serde_json::Map::new();
        for flag in command.get_arguments() {
            let takes = match flag.get_action().takes_values() {
                true => "value",
                false => "switch",
            };
            let longs = flag.get_all_aliases().into_iter().flatten();
            let longs = longs.chain(flag.get_long()).map(|long| format!("--{long}"));
            let short = flag.get_short().map(|short| format!("-{short}"));
            flags.extend(longs.chain(short).map(|spelling| (spelling, takes.into())));
        }
        assert_kept(name, &old["flags"], Some(&flags.into()), same_value);
    }
}

#[test]
fn the_model_gives_the_same_fields() {
    let line = "model point --flows 250 --rate 75mbit --rtt 100ms --packet-size 500 --buffer 3750 \
                --q-min 250 --q-max 750 --p-max 0.1 --weight 0.15 --json";
    let new = json(&output(weir().args(line.split(' '))).unwrap());
    for release in RELEASES {
        release.assert_same_fields("model-point.json", &new);
    }
}

/// The lines that give a type, and each series by its name and the names of its labels.
fn metric_names(exposition: &str) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for line in exposition.lines() {
        if line.starts_with("# TYPE") {
            names.insert(line.to_owned());
        } else if !line.starts_with('#') {
            let (series, _value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = series.split_once('{').unwrap_or((series, ""));
            for label in labels.trim_end_matches('}').split(',') {
                let label = match label.split_once('=') {
                    // Their values belong to the machine or the build.
                    Some((key @ ("cpu" | "version" | "xdp_mode" | "copy_mode"), _)) => key,
                    _ => label,
                };
                names.insert(format!("{name} {label}"));
            }
        }
    }
    names
}

/// Holds a router that runs the release's `running.toml` to its stats, metrics and socket.
fn assert_same_answers(release: Release, rig: &Rig) {
    let stats = json(&output(rig.weir.command("stats").arg("--json")).unwrap());
    release.assert_same_fields("stats.json", &stats);

    let old = metric_names(&release.text("metrics.txt"));
    let new = metric_names(&crate::metrics::scrape(&rig.dumbbell.router));
    let gone: Vec<_> = old.difference(&new).collect();
    assert!(gone.is_empty(), "{gone:#?}");

    let mut socket = UnixStream::connect(rig.weir.socket()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut answers = BufReader::new(socket.try_clone().unwrap()).lines();
    let mut next = || json(&answers.next().unwrap().unwrap());
    for exchange in release.text("socket.jsonl").lines().map(json) {
        let request = exchange["request"].to_string();
        writeln!(socket, "{request}").unwrap();
        assert_kept(&request, &exchange["answer"], Some(&next()), same_type);
    }
    // The last request began a trace or a capture.
    let ping = format!("ping -c 1 -w 30 {}", rig.receiver.ipv4);
    rig.sender.run(&ping).unwrap();
    release.assert_same_fields("trace-record.json", &next());
}

#[test]
fn a_running_bridge_gives_the_same_fields_and_metrics() {
    let Some(_turn) = support::root() else { return };
    assert_same_answers(FIRST, &Rig::bridge(&FIRST.text("running.toml")));
}

#[test]
fn a_running_host_gives_the_same_fields_and_metrics() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::on(Dumbbell::routed("").unwrap(), &SECOND.text("running.toml"));
    assert_same_answers(SECOND, &rig);

    let ping = format!("ping -q -i 0.05 -w 120 {}", rig.receiver.ipv4);
    let _ping = rig.sender.spawn(&ping).unwrap();
    let mut flows = Value::Null;
    support::wait_until("both directions have a flow", || {
        flows = json(&output(rig.weir.command("flows").arg("--json")).unwrap());
        (0..2).all(|port| flows["ports"][port]["flows"][0].is_object())
    });
    SECOND.assert_same_fields("flows.json", &flows);
    let trace = output(rig.weir.command("trace").args(["--count", "1"])).unwrap();
    assert!(columns(&trace).starts_with(&columns(&SECOND.text("trace.csv"))));
}

fn columns(table: &str) -> Vec<&str> {
    table.lines().next().unwrap().split(',').collect()
}

#[test]
fn a_lab_folder_gives_the_same_summary_and_a_report() {
    for release in RELEASES {
        let folder = release.copy_of("lab");
        let file = |name| folder.path().join(name);
        fs::remove_file(file("summary.json")).unwrap();
        fs::remove_file(file("summary.csv")).unwrap();
        output(weir().args(["lab", "report"]).arg(folder.path())).unwrap();

        let old = release.json("lab/summary.json");
        let new = json_file(file("summary.json"));
        assert_kept(&release.place("summary"), &old, Some(&new), same_value);
        let table = fs::read_to_string(file("summary.csv")).unwrap();
        for column in columns(&release.text("lab/summary.csv")) {
            assert!(columns(&table).contains(&column), "{column} is gone");
        }
        let report = fs::read_to_string(file("report.html")).unwrap();
        assert!(report.contains("half-done") && report.contains("<svg"));
    }
}

#[test]
fn a_lab_folder_resumes() {
    let Some(_turn) = support::root() else { return };
    for release in RELEASES {
        let folder = release.copy_of("lab");
        let file = |name| folder.path().join(name);
        let mut resume = weir();
        resume.args(["lab", "run"]).arg(file("scenario.toml"));
        output(resume.arg("--out").arg(folder.path())).unwrap();

        let first = fs::read_to_string(file("runs/00000.json")).unwrap();
        assert_eq!(first, release.text("lab/runs/00000.json"));
        let second = json_file(file("runs/00001.json"));
        assert_eq!(
            (&second["aqm"], &second["status"]),
            (&"codel".into(), &"ok".into())
        );
    }
}
