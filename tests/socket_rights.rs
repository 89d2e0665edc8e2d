//! A member of `socket_group` gets only its own rights to files.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{chown, symlink};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use nix::unistd::Group;
use serde_json::json;
use weir_router::lab::topology::{Dumbbell, Process, output};
use weir_router::socket::Client;

use crate::sudo::{Home, NOBODY};
use crate::support::{self, WEIR, ports};

/// The rate in root's file, in that of `nobody`, and in the one that all may read.
const SECRET: u64 = 7_654_321;
const OWN: u64 = 2_000_000;
const PUBLIC: u64 = 3_000_000;

/// A router whose socket `nobody` may use. Its config is in a folder of root's, beside a private trace.
struct Shared {
    _weir: Process,
    _dumbbell: Dumbbell,
    home: Home,
    etc: Home,
}

impl Shared {
    fn start() -> Self {
        let (dumbbell, home, etc) = (Dumbbell::routed("").unwrap(), Home::new(), Home::new());
        chown(etc.path(""), Some(0), Some(0)).unwrap();
        for (name, rate, mode) in [("own", OWN, 0o600), ("public", PUBLIC, 0o644)] {
            fs::write(home.path(name), format!("0,{rate}bit\n1,{rate}bit\n")).unwrap();
            home.set_mode(name, mode);
        }
        chown(home.path("own"), Some(NOBODY), None).unwrap();
        // The build's folder may be closed to `nobody`.
        fs::copy(WEIR, etc.path("weir")).unwrap();
        write_config(&etc, "rate = '1mbit'", 0o600);
        let mut run = dumbbell.router.command(WEIR);
        let weir = (dumbbell.router).spawn_command(run.arg("run").arg(etc.path("weir.toml")));
        support::wait_until("weir answers", || {
            Client::connect(etc.path("socket")).is_ok_and(|mut it| it.read_stats().is_ok())
        });
        Self {
            _weir: weir.unwrap(),
            _dumbbell: dumbbell,
            home,
            etc,
        }
    }

    fn root(&self) -> Client {
        Client::connect(self.etc.path("socket")).unwrap()
    }

    /// Runs a command of weir's as `nobody`, in that user's folder. Gives whether it succeeded.
    fn obeys(&self, line: &str) -> bool {
        let mut command = Command::new(self.etc.path("weir"));
        command.args(line.split(' ')).arg("--socket");
        command.arg(self.etc.path("socket"));
        command.current_dir(self.home.path(""));
        output(command.uid(NOBODY).gid(NOBODY)).is_ok()
    }

    /// Names a file as `nobody`, with no descriptor. Gives whether it was taken.
    fn takes_bare(&self, name: &str) -> bool {
        let changes = json!({"rate_trace": self.home.path(name)});
        let request = json!({"command": "set", "port": "wan0", "changes": changes});
        let address = format!("UNIX-CONNECT:{}", self.etc.path("socket").display());
        let mut socat = Command::new("socat");
        socat.args(["-t30", "-", &address]).uid(NOBODY).gid(NOBODY);
        let socat = socat.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut socat = socat.unwrap();
        writeln!(socat.stdin.take().unwrap(), "{request}").unwrap();
        let answer = String::from_utf8(socat.wait_with_output().unwrap().stdout).unwrap();
        let is_taken = answer.starts_with(r#"{"ok""#);
        assert!(is_taken || answer.contains("every user"), "{answer}");
        is_taken
    }

    #[track_caller]
    fn assert_rate(&self, rate: u64) {
        support::wait_until("the rate is in force", || {
            let stats = self.root().read_stats().unwrap();
            stats.port("wan0").unwrap().rate_bps == Some(rate)
        });
    }
}

fn write_config(etc: &Home, wan0: &str, mode: u32) {
    let group = Group::from_gid(NOBODY.into()).unwrap().unwrap().name;
    let (socket, ports) = (etc.path("socket"), ports("", wan0));
    let config = format!("socket = {socket:?}\nsocket_group = '{group}'\n{ports}");
    fs::write(etc.path("weir.toml"), config).unwrap();
    etc.set_mode("weir.toml", mode);
}

#[test]
fn a_client_sets_only_traces_that_it_may_read() {
    let Some(_turn) = support::root() else { return };
    let shared = Shared::start();
    for name in ["secret", "link"] {
        assert!(!shared.takes_bare(name));
        assert!(!shared.obeys(&format!("set wan0 rate_trace={name}")));
    }
    assert!(!shared.takes_bare("own"));
    shared.assert_rate(1_000_000);
    assert!(shared.obeys("set wan0 rate_trace=own"));
    shared.assert_rate(OWN);
    assert!(shared.takes_bare("public"));
    shared.assert_rate(PUBLIC);

    // The path stays the client's, whoever has it read again.
    fs::remove_file(shared.home.path("public")).unwrap();
    symlink("secret", shared.home.path("public")).unwrap();
    assert!(!shared.obeys("set wan0 trace_repeat=true"));
    let again = shared.root().set("wan0", &[("trace_repeat", "true")]);
    assert!(again.is_err());
    shared.assert_rate(PUBLIC);

    let secret = [(
        "rate_trace",
        shared.home.path("secret").display().to_string(),
    )];
    shared.root().set("wan0", &secret).unwrap();
    shared.assert_rate(SECRET);
}

#[test]
fn a_client_reloads_a_private_trace_only_if_root_chose_it() {
    let Some(_turn) = support::root() else { return };
    let shared = Shared::start();
    let reloads = |folder: &Home, name, mode| {
        let trace = format!("rate_trace = {:?}", folder.path(name));
        write_config(&shared.etc, &trace, mode);
        shared.obeys("reload")
    };
    assert!(!reloads(&shared.etc, "secret", 0o666));
    assert!(!reloads(&shared.home, "link", 0o600));
    shared.assert_rate(1_000_000);
    assert!(reloads(&shared.home, "own", 0o666));
    shared.assert_rate(OWN);
    assert!(reloads(&shared.etc, "secret", 0o600));
    shared.assert_rate(SECRET);
}
