//! A wrong config is refused with its key, its value, its line and what would be accepted.

use std::fs;

use super::{accepted, assert_refused, check, run};
use crate::support::{self, ports};

/// `lines` start on line 6.
fn port(lines: &str) -> String {
    ports("", lines)
}

/// `lines` start on line 8.
fn aqm(lines: &str) -> String {
    port(&format!("rate = '50mbit'\n[port.aqm]\n{lines}"))
}

#[test]
fn an_automatic_rate_that_cannot_work() {
    let auto = |more: &str| port(&format!("rate = 'auto'\n{more}"));
    let third = "downstream = true\n[[port]]\ninterface = 'dmz0'";
    for (config, words) in [
        (
            format!("mode = 'bridge'\n{}", auto("")),
            ["line 7", "rate = auto", "bridge"],
        ),
        (
            format!("mode = 'host'\n{}", auto("downstream = true")),
            ["line 7", "rate = auto", "ingress.rate"],
        ),
        (auto(third), ["line 6", "rate = auto", "only if it has two"]),
        (
            auto("rate_min = '9mbit'\nrate_max = '8mbit'"),
            ["line 7", "rate_min = 9mbit", "at most rate_max"],
        ),
        (
            auto("probe = ['example.org']"),
            ["line 7", "probe = example.org", "IP addresses"],
        ),
        (
            auto("probe = ['192.0.2.1', '224.0.0.1']"),
            ["line 7", "224.0.0.1", "IP addresses"],
        ),
        (
            port("rate = '5mbit'\nrate_max = '8mbit'"),
            ["line 7", "rate_max = 8mbit", "auto"],
        ),
    ] {
        assert_refused(check(config), &words);
    }
}

#[test]
fn a_wrong_value() {
    for (config, words) in [
        (
            port("rate = 50"),
            ["line 6", "rate = 50", "no unit", "50mbit"],
        ),
        (
            port("rate = '50MB/s'"),
            ["line 6", "rate = 50MB/s", "bytes or bits", "50mbit"],
        ),
        (
            port("rate = '1,500mbit'"),
            ["line 6", "rate = 1,500mbit", "comma", "1.5gbit"],
        ),
        (
            port("rate = '0mbit'"),
            ["line 6", "rate = 0", "expected", "bit"],
        ),
        (
            port("delay = '-1ms'"),
            ["line 6", "delay = -1ms", "negative", "12ms"],
        ),
        (
            port("rate = '1M'\nlimit = 0"),
            ["line 7", "limit = 0", "expected", "packet"],
        ),
        (
            port("rate = '1M'\nscheduler = 'wfq'"),
            ["line 7", "scheduler = wfq", "fifo", "fq"],
        ),
        (
            aqm("theta = nan"),
            ["line 8", "aqm.theta = nan", "finite", "0.1"],
        ),
        (
            aqm("weight = inf"),
            ["line 8", "aqm.weight = inf", "finite", "0.1"],
        ),
        (
            aqm("kind = 'betared'\ntheta = 1"),
            ["line 9", "aqm.theta = 1", "expected", "0"],
        ),
        (
            aqm("kind = 'betared'\ntheta = 0"),
            ["line 9", "aqm.theta = 0", "expected", "1"],
        ),
        (
            aqm("ecn = 'maybe'"),
            ["line 8", "aqm.ecn = maybe", "true", "false"],
        ),
        (
            aqm("kind = 'dbetard'"),
            ["line 8", "dbetard", "did you mean `dbetared`", "codel"],
        ),
        (
            aqm("seed = -1"),
            ["line 8", "aqm.seed = -1", "whole number", "from 0"],
        ),
        (
            format!("mode = 'switch'\n{}", port("")),
            ["line 1", "mode = switch", "router", "bridge"],
        ),
        (
            format!("metrics = 70000\n{}", port("")),
            ["line 1", "metrics = 70000", "port", "65535"],
        ),
        (
            port("[dataplane]\ncpus = [1, 1]"),
            ["line 7", "dataplane.cpus", "[1, 1]", "different"],
        ),
    ] {
        assert_refused(check(config), &words);
    }
}

#[test]
fn values_that_do_not_suit_each_other() {
    for (config, words) in [
        (
            port("rate = '50mbit'\nlimit = 100\naqm.target = 200\naqm.kind = 'dbetared'"),
            ["line 8", "aqm.target = 200", "limit"],
        ),
        (
            aqm("kind = 'codel'\ntheta = 0.1"),
            ["line 9", "aqm.theta = 0.1", "codel"],
        ),
        (
            aqm("kind = 'red'\nq_min = 60\nq_max = 20"),
            ["line ", "q_min", "q_max"],
        ),
        (
            aqm("kind = 'ired'\nq_min = 20\nq_max = 40"),
            ["line ", "q_min", "q_max"],
        ),
        (
            aqm("kind = 'curve'\npoints = [[0.8, 0.1], [0.2, 0.5]]"),
            ["line 9", "aqm.points", "expected"],
        ),
        (
            aqm("kind = 'curve'\npoints = [[0, 0], [1, 1.5]]"),
            ["line 9", "aqm.points", "1.5"],
        ),
        (
            port("[port.aqm]\nkind = 'pie'"),
            ["line ", "rate", "expected"],
        ),
    ] {
        assert_refused(check(config), &words);
    }
}

#[test]
fn a_misspelt_or_misplaced_key() {
    for (config, words) in [
        (
            port("rtae = '1mbit'"),
            ["line 6", "rtae", "did you mean `rate`"],
        ),
        (
            port("Rate = '1mbit'"),
            ["line 6", "Rate", "did you mean `rate`"],
        ),
        (
            port("target = '5ms'"),
            ["line 6", "target", "did you mean `aqm.target`"],
        ),
        (port("aqm = 'codel'"), ["line 6", "aqm = codel", "aqm.kind"]),
        (port("colour = 'red'"), ["line 6", "colour", "rate, "]),
        (
            port("mode = 'bridge'"),
            ["line 6", "mode", "top of the file"],
        ),
        (
            port("[aqm]\nkind = 'pie'"),
            ["line 7", "aqm.kind", "[port.aqm]"],
        ),
        (port("[nonsense]"), ["line 6", "nonsense", "unknown key"]),
        (
            aqm("qmax = 100"),
            ["line 8", "qmax", "did you mean `aqm.q_max`"],
        ),
        (
            port("[datplane]\ncpus = [1]"),
            ["line 7", "datplane", "did you mean `dataplane.cpus`"],
        ),
        (
            "[[ports]]\ninterface = 'a'".into(),
            ["line 1", "ports", "did you mean `[[port]]`"],
        ),
        (
            "[[port]]\ninterfce = 'a'".into(),
            ["line 2", "interfce", "did you mean `interface`"],
        ),
        (
            "[port]\ninterface = 'a'".into(),
            ["line 1", "[[port]]", "two brackets"],
        ),
    ] {
        assert_refused(check(config), &words);
    }
}

#[test]
fn wrong_ports() {
    for (config, words) in [
        (
            port("[[port]]\ninterface = 'lan0'"),
            ["line 7", "interface = lan0", "twice"],
        ),
        (
            port("[[port]]\nrate = '1mbit'"),
            ["line 6", "interface", "missing"],
        ),
        (
            port(&format!("[[port]]\ninterface = '{}'", "n".repeat(128))),
            ["line 7", "interface = nnnn", "127"],
        ),
        (
            port("[[port]]\ninterface = 'lo'"),
            ["line 7", "interface = lo", "loopback"],
        ),
        (
            port("[[port]]\ninterface = \"a \\u001b[2J\""),
            ["line 7", "a \\u{1b}[2J", "space"],
        ),
        (
            format!("mode = 'bridge'\n{}", port("[[port]]\ninterface = 'c'")),
            ["line 1", "two ports", "3"],
        ),
        (String::new(), ["weir.toml", "port", "from 1 to 64"]),
    ] {
        assert_refused(check(config), &words);
    }
}

#[test]
fn what_is_not_toml() {
    for (line, cause) in [
        ("rate = 50mbit", "in quotes"),
        ("rate = “50mbit”", "straight quotes"),
        ("limit = 1,000", "comma"),
        ("limit\u{a0}= 1000", "non-breaking"),
        ("interface = 'again'", "duplicate key"),
    ] {
        assert_refused(check(port(line)), &["line 6", cause]);
    }
    assert_refused(check(b"\x7fELF\x02\x01\x01\0"), &["weir.toml", "not text"]);
    assert_refused(
        run(&mut support::weir(), "check /no/such.toml"),
        &["/no/such.toml", "No such file"],
    );
}

#[test]
fn past_a_stated_limit() {
    let many = |count| {
        (0..count)
            .map(|n| format!("[[port]]\ninterface = 'p{n}'\n"))
            .collect::<String>()
    };
    accepted(check(many(64)));
    assert_refused(check(many(65)), &["not 65", "1 to 64 ports"]);
    let host = |count| check(format!("mode = 'host'\n{}", many(count)));
    accepted(host(32));
    for count in [33, 65] {
        assert_refused(host(count), &["host mode", "1 to 32 ports"]);
    }
    assert_refused(check(port(&"#".repeat(1 << 20))), &["limit of 1MiB"]);
    assert_refused(
        run(&mut support::weir(), "check /dev/zero"),
        &["limit of 1MiB"],
    );
    assert_refused(
        check(port(&format!("rate = {}", "[".repeat(100_000)))),
        &["line 6", "80"],
    );
    assert_refused(
        check(port(&format!("{}b = 1", "a.".repeat(100_000)))),
        &["80"],
    );
    assert_refused(
        check(port(&format!("rate = '{}'", "9".repeat(100_000)))),
        &["line 6", "too large"],
    );
    assert_refused(
        check(format!("socket = '/{}'\n{}", "s".repeat(107), port(""))),
        &["line 1", "107"],
    );
}

#[test]
fn more_frames_than_memory() {
    let small = port("rate = '50mbit'\nlimit = 100000\n[dataplane]\nmemory = '32MiB'");
    assert_refused(check(small), &["line 9", "dataplane.memory = 32MiB"]);
    assert_refused(
        check(port("rate = '1gbit'\nlimit = 10000000")),
        &["frames", "at most"],
    );
    let notes = check(port("[dataplane]\nmemory = '100MiB'")).stderr;
    assert!(String::from_utf8(notes).unwrap().contains("takes 100MiB"));
}

#[test]
fn wrong_flags() {
    let flags = |flags| run(support::weir().args(["check", "--port", "a"]), flags);
    assert_refused(flags("--port b --rate 50"), &["rate = 50", "no unit"]);
    assert_refused(
        flags("--port b --rate -5mbit"),
        &["rate = -5mbit", "negative"],
    );
    assert_refused(
        flags("--port b --rate 1M --aqm coddle"),
        &["coddle", "`codel`"],
    );
    assert_refused(flags("--port b --mode brige"), &["brige", "`bridge`"]);
    assert_refused(flags("--port a --rate 1M"), &["twice"]);
    assert_refused(flags("--rate 1M --mode bridge"), &["two ports", "not 1"]);
    assert_eq!(flags("--port b weir.toml").status.code(), Some(2));
}

#[test]
fn a_doubtful_setting_is_a_warning() {
    let output = check(aqm("kind = 'betared'\ntarget = 5\nq_max = 1000"));
    let notes = String::from_utf8(output.stderr.clone()).unwrap();
    assert!(
        notes.contains("warning: wan0: ") && notes.contains("theta"),
        "{notes}"
    );
    assert!(notes.contains("MTU of 1500"), "{notes}");
    accepted(output);
}

#[test]
fn a_client_with_no_router_says_where_it_looked() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("weir.sock");
    for verb in ["stats", "show", "reload", "trace", "set wan0 rate=1M"] {
        let output = run(
            support::weir().current_dir(&folder),
            &format!("{verb} --socket weir.sock"),
        );
        assert_refused(output, &["no router", "weir.sock", "weir run"]);
    }
    assert!(!fs::exists(socket).unwrap());
}
