//! Under sudo a link lends its caller none of root's rights, and no log overwrites another file of its.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use weir_router::lab::topology::{Namespace, output};

use super::{link, run, stderr};
use crate::sudo::{Home, SECRET, by_nobody};
use crate::support::{self, WEIR};

#[test]
fn logs_are_written_with_the_callers_rights() {
    let Some(_turn) = support::root() else { return };
    let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
    let logging = |flag: &str, path: &str| link(&caller, &format!("{flag} {path}"), "true");
    for flag in ["--down-log", "--up-log"] {
        for name in Home::FORBIDDEN {
            home.assert_refuses(&mut logging(flag, home.path(name).to_str().unwrap()));
        }
    }
    // This goes by the effective user, and not by the one for files. It is the test's namespace's.
    let mut setting = logging("--up-log", "/proc/sys/net/ipv4/ip_default_ttl");
    home.assert_refuses(&mut setting);
    home.assert_writes_as_nobody(|path| logging("--down-log", path.to_str().unwrap()));
}

#[test]
fn traces_are_read_with_the_callers_rights() {
    let Some(_turn) = support::root() else { return };
    let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
    fs::write(home.path("closed/trace"), SECRET).unwrap();
    fs::write(home.path("open"), SECRET).unwrap();
    home.set_mode("open", 0o644);
    for way in [
        "--down-trace ",
        "--up-trace ",
        "--set rate_trace=",
        "--set up.rate_trace=",
        &format!("-- {WEIR} link --down-trace "),
    ] {
        let reading = |name| link(&caller, &format!("{way}{}", home.path(name).display()), "");
        for name in ["secret", "link", "closed/trace"] {
            home.assert_refuses(&mut reading(name));
        }
        output(by_nobody(&mut reading("open"))).unwrap();
    }
}

#[test]
fn the_caller_does_not_choose_what_root_runs() {
    let Some(_turn) = support::root() else { return };
    let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
    for tool in ["ip", "nft"] {
        fs::write(home.path(tool), "#!/bin/sh\nexit 1\n").unwrap();
        home.set_mode(tool, 0o755);
    }
    let mut command = caller.command("env");
    command.arg(format!("PATH={}", home.path("").display()));
    command.args([WEIR, "link", "--internet", "/bin/true"]);
    output(by_nobody(&mut command)).unwrap();

    // A nested link stays root, so it must not be started by a path that its caller can change.
    // The C library's loader prints the path that each program was started by.
    let copy = home.path("weir");
    fs::copy(WEIR, &copy).unwrap();
    symlink(&copy, home.path("alias")).unwrap();
    let mut command = caller.command("env");
    command.arg("LD_SHOW_AUXV=1").arg(&copy).arg("link");
    command.arg(home.path("alias")).args(["link", "true"]);
    let printed = output(by_nobody(&mut command)).unwrap();
    let started = |path: &str| printed.lines().filter(|it| it.ends_with(path)).count();
    assert_eq!([started("/weir"), started("/alias")], [2, 0], "{printed}");
}

#[test]
fn a_log_that_is_another_of_the_links_files_is_refused() {
    let Some(_turn) = support::root() else { return };
    let (caller, home) = (Namespace::new("caller").unwrap(), Home::new());
    fs::hard_link(home.path("secret"), home.path("twin")).unwrap();
    for (options, role) in [
        ("--up-trace secret --up-log secret", "a rate trace"),
        ("--down-trace link --up-log twin", "a rate trace"),
        ("--set up.rate_trace=twin --down-log link", "a rate trace"),
        ("--down-log twin --up-log ./link", "the other log"),
        ("--down-log new --up-log closed/../new", "the other log"),
        ("--down-log secret -- ./twin", "the command"),
        ("--down-log link", "standard input"),
    ] {
        let mut command = link(&caller, options, "true");
        if role == "standard input" {
            command.stdin(File::open(home.path("secret")).unwrap());
        }
        let done = command.current_dir(home.path("")).output().unwrap();
        assert_eq!(done.status.code(), Some(1), "{options}: {done:?}");
        assert!(stderr(&done).contains(role), "{done:?}");
        assert_eq!(fs::read_to_string(home.path("secret")).unwrap(), SECRET);
    }
    run(&caller, "--down-log /dev/null --up-log /dev/null", "true");
    // An old log is replaced whole.
    fs::write(home.path("old"), "old\n".repeat(1000)).unwrap();
    run(
        &caller,
        &format!("--up-log {}", home.path("old").display()),
        "",
    );
    let log = fs::read_to_string(home.path("old")).unwrap();
    assert!(!log.contains("old"), "{log}");
}
