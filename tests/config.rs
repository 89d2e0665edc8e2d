//! Configs as people write them, and every way to get one wrong.

mod classes;
mod examples;
mod host;
mod live;
mod manual;
mod refusals;
mod saved;
mod subscribers;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use crate::support;

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Runs `weir check` in a new folder that holds `weir.toml` and these other files.
fn check_with(config: impl AsRef<[u8]>, files: &[(&str, &[u8])]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("weir.toml"), config).unwrap();
    for (name, contents) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    support::weir()
        .args(["check", "weir.toml"])
        .current_dir(&folder)
        .output()
        .unwrap()
}

fn check(config: impl AsRef<[u8]>) -> Output {
    check_with(config, &[])
}

/// The standard output of a command that must have succeeded.
#[track_caller]
fn accepted(output: Output) -> String {
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// Asserts that a command was refused, with each of these words and no result.
#[track_caller]
fn assert_refused(output: Output, words: &[&str]) {
    let message = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        output.status.code(),
        Some(1),
        "expected {words:?}: {message}"
    );
    assert!(output.stdout.is_empty());
    // The quoted line of the file would make any word in it match.
    let prose: String = message
        .lines()
        .filter(|line| !line.contains(" | "))
        .collect();
    for word in words {
        assert!(prose.contains(word), "no {word:?} in: {message}");
    }
    assert!(
        message.len() < 2000 && !message.contains('\x1b'),
        "{message}"
    );
}

fn run(command: &mut Command, arguments: &str) -> Output {
    command.args(arguments.split_whitespace()).output().unwrap()
}

/// The second port of a printed config.
#[track_caller]
fn wan0(config: &str) -> toml::Value {
    config.parse::<toml::Table>().unwrap()["port"][1].clone()
}
