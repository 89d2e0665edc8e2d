//! Classes that cannot work are refused with their line and the cause.

use super::{accepted, assert_refused, check};
use crate::support::ports;

/// `lines` start on line 9, in the class `a`.
fn class(lines: &str) -> String {
    ports("", "rate = '10mbit'") + "[[class]]\nname = 'a'\n" + lines
}

#[test]
fn a_wrong_class() {
    for (lines, words) in [
        ("parent = 'b'", ["line 9", "no such class"]),
        (
            "parent = 'b'\n[[class]]\nname = 'b'\nparent = 'a'",
            ["line 9", "circle"],
        ),
        ("[[class]]\nname = 'a'", ["line 10", "each name once"]),
        (
            "ports = ['tcp/22']\n[[class]]\nname = 'b'\nports = ['udp/53', 'TCP/22']",
            ["line 12", "the class a has the same match"],
        ),
        (
            "to.rate = '1mbit'\nto.floor = '2mbit'",
            ["line 10", "at most the class's rate"],
        ),
        (
            "addresses = ['10.0.0.7/24']",
            ["line 9", "10.0.0.0/24 for the network"],
        ),
        ("mark = 16", ["line 9", "only in host mode"]),
        ("ports = [22]", ["line 9", "tcp/5432"]),
        ("rate = '1mbit'", ["line 9", "to.rate"]),
        ("port = 'wan1'", ["line 9", "no such port"]),
        (
            "ports = ['tcp']\nto.loss = '150%'",
            ["line 10", "to.loss = 150%"],
        ),
    ] {
        assert_refused(check(class(lines)), &words);
    }
}

#[test]
fn floors_that_do_not_fit_are_taken_with_a_warning() {
    let output = check(class(
        "ports = ['tcp']\nto.floor = '15mbit'\n[[class]]\nname = 'b'\nports = ['udp']\nto.floor = '5mbit'",
    ));
    let warning = String::from_utf8_lossy(&output.stderr).into_owned();
    accepted(output);
    assert!(warning.contains("a has 7.5mbit of its 15mbit"), "{warning}");
}
