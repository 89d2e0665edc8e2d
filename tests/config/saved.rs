//! Files as editors and spreadsheets save them read the same as clean ones.

use std::{fs, io};

use super::{accepted, assert_refused, check, check_with, run};
use crate::support::{self, ports};

const PAPER: &str = include_str!("../../configs/paper.toml");

/// The text as Windows and older editors save it.
fn encodings(text: &str) -> [Vec<u8>; 4] {
    assert!(!text.is_ascii());
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let latin_1 = text.chars().map(|letter| u8::try_from(letter).unwrap());
    [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into_bytes(),
        latin_1.collect(),
    ]
}

#[test]
fn the_encoding_makes_no_difference() {
    let clean = accepted(check(PAPER));
    for saved in encodings(PAPER) {
        assert_eq!(accepted(check(saved)), clean);
    }
}

#[test]
fn a_scenario_is_read_as_a_config_is() {
    const SMOKE: &str = include_str!("../../configs/scenarios/smoke.toml");

    let folder = tempfile::tempdir().unwrap();
    let plan = |scenario: &[u8]| {
        fs::write(folder.path().join("mine.toml"), scenario).unwrap();
        run(
            support::weir().current_dir(&folder),
            "lab run mine.toml --dry-run",
        )
    };
    let clean = accepted(plan(SMOKE.as_bytes()));
    let typed = SMOKE
        .replace("20mbit", "20 Mbit/s")
        .replace("6s", "6000 MS");
    for saved in encodings(&format!("# café\n{typed}")) {
        assert_eq!(accepted(plan(&saved)), clean);
    }
    let with = |right, wrong| plan(SMOKE.replace(right, wrong).as_bytes());
    assert_refused(with("warmup", "warmpu"), &["did you mean `warmup`"]);
    assert_refused(with("20mbit", "1,500mbit"), &["comma"]);
}

#[test]
fn the_spelling_makes_no_difference() {
    let clean = accepted(check(PAPER));
    for (usual, other) in [
        ("50mbit", "50 Mbit/s"),
        ("50mbit", "50Mbps"),
        ("50mbit", "50M"),
        ("50mbit", "0.05gbit"),
        ("\"12ms\"", "'12000 µs'"),
        ("\"40ms\"", "'0.04 S'"),
        ("\"dbetared\"", "'DBetaRED'"),
        ("\"router\"", "'Router'"),
        ("limit = 1000", "limit = '1000 packets'"),
        ("limit = 1000", "limit = 1_000"),
        ("theta = 0.1", "theta = '1e-1'"),
    ] {
        assert!(PAPER.contains(usual));
        assert_eq!(
            accepted(check(PAPER.replace(usual, other))),
            clean,
            "{other}"
        );
    }
}

#[test]
fn a_wrong_rate_trace_is_refused_with_both_lines() {
    let config = ports("", "rate_trace = 'link.csv'");
    let with = |trace: &[u8]| check_with(&config, &[("link.csv", trace)]);
    assert!(
        accepted(with(
            b"\xef\xbb\xbftime;rate (Mbit/s)\r\n0;1,5\r\n0,5;2\r\n"
        ))
        .contains("/link.csv")
    );
    assert_refused(with(b""), &["line 6", "rate_trace = link.csv", "empty"]);
    assert_refused(with(b"0,1M\n2,1M\n1,1M\n"), &["line 6", "line 3", "rising"]);
    assert_refused(with(b"0,1M\n1,-1M\n"), &["line 6", "line 2", "negative"]);
    assert_refused(with(&vec![b'1'; 33 << 20]), &["line 6", "limit of 32MiB"]);
    assert_refused(check(&config), &["line 6", "link.csv", "No such file"]);
    assert_refused(
        check(ports("", "rate_trace = '/dev/null'")),
        &["line 6", "regular file"],
    );
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let flags = ["check", "--port", "a", "--port", "b"];
    let output = support::weir().args(flags).stdout(writer).output().unwrap();
    assert!(!String::from_utf8_lossy(&output.stderr).contains("error"));
    accepted(output);
}
