//! `weir top`, driven in a tmux server of the test's own.

use std::fs;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::TempDir;
use weir_router::lab::topology::{output, poll_until};
use weir_router::protocol::current::QueueStats;

use crate::support::{self, Iperf3, PATIENCE, Rig, WEIR, wait_until};

/// Runs `weir top`, and then says how it ended and whether the terminal is as it was.
const SCRIPT: &str = r#"
before=$(stty -g)
sh -c 'echo $$ > pid; exec "$@"' top "$@"
echo "status $?"
[ "$before" = "$(stty -g)" ] && echo "terminal restored"
exec sleep 600
"#;

pub struct Tmux(TempDir);

impl Tmux {
    pub fn top(socket: &Path, no_color: &str) -> Self {
        let tmux = Self(TempDir::new().unwrap());
        fs::write(tmux.0.path().join("script"), SCRIPT).unwrap();
        let mut command = tmux.command("new-session -d -x 80 -y 24 env");
        command.arg(format!("NO_COLOR={no_color}")).args([
            "sh",
            "script",
            WEIR,
            "top",
            "--interval=200ms",
            "--socket",
        ]);
        output(command.arg(socket)).unwrap();
        tmux.expect("q quit");
        tmux
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new("tmux");
        command
            .current_dir(&self.0)
            .args(["-u", "-f", "/dev/null", "-S"])
            .arg(self.0.path().join("tmux"));
        command.env_remove("TMUX").args(words.split(' '));
        command
    }

    fn run(&self, words: &str) -> String {
        output(&mut self.command(words)).unwrap()
    }

    pub fn press(&self, keys: &str) {
        self.run(&format!("send-keys {keys}"));
    }

    #[track_caller]
    fn expect_that(&self, what: &str, holds: impl Fn(&str) -> bool) -> String {
        let look = || self.run("capture-pane -p");
        let screen = poll_until(PATIENCE, || Some(look()).filter(|screen| holds(screen)));
        screen.unwrap_or_else(|| panic!("expected {what} on this screen:\n{}", look()))
    }

    #[track_caller]
    pub fn expect(&self, text: &str) -> String {
        self.expect_that(text, |screen| screen.contains(text))
    }

    #[track_caller]
    fn expect_restored(&self, status: i32) {
        let screen = self.expect("terminal restored");
        assert!(
            screen.contains(&format!("status {status}\n")) && !screen.contains("q quit"),
            "{screen}"
        );
        assert_eq!(
            self.run("display-message -p #{alternate_on}#{cursor_flag}"),
            "01\n"
        );
    }

    fn has_colour(&self) -> bool {
        self.run("capture-pane -p -e").contains("[38;5;")
    }

    fn top_id(&self) -> Pid {
        Pid::from_raw(
            fs::read_to_string(self.0.path().join("pid"))
                .unwrap()
                .trim()
                .parse()
                .unwrap(),
        )
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        // A test may have ended it already.
        let _ = output(&mut self.command("kill-server"));
    }
}

fn rig() -> Rig {
    Rig::router(&support::ports(
        "",
        "rate = '10mbit'\naqm = { kind = 'dbetared', target = '20ms' }",
    ))
}

#[test]
fn top_and_stats_show_each_queue_of_the_dual_queue() {
    let Some(_turn) = support::root() else { return };
    let rig = Rig::router(&support::ports("", "rate = '10mbit'"));
    rig.set("wan0", "aqm.kind=dualpi2");
    // Seven pings with ECT(1).
    support::Ping::run(&rig.sender, rig.receiver.ipv4, "-c 7 -i 0.01 -Q 1");
    let queues = rig.port("wan0").queues;
    let sent = |queue: &QueueStats| (queue.sent_packets, queue.queue_delay.total.count);
    assert_eq!((&*queues[0].name, sent(&queues[0])), ("l4s", (7, 7)));

    let screen = Tmux::top(rig.weir.socket(), "").expect("classic p50");
    assert!(screen.contains("l4s     p50"), "{screen}");
    let table = output(
        support::weir()
            .args(["stats", "--socket"])
            .arg(rig.weir.socket()),
    )
    .unwrap();
    let words = table.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(words.contains("L4S queue - sent - 7 marked - 0"), "{table}");

    rig.set("wan0", "aqm.kind=codel");
    assert_eq!(rig.port("wan0").queues, []);
}

#[test]
fn shows_the_queue_and_follows_the_size_of_the_window() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    let _load = Iperf3::start(&rig.sender, &rig.receiver, rig.receiver.ipv4, "-t 40 -P 4");
    let tmux = Tmux::top(rig.weir.socket(), "");
    let parts = [
        "[wan0]",
        "rate 10mbit",
        "dbetared",
        "target 20.0 ms",
        "p99",
        "Queue delay (ms)",
        "Drop curve",
        "● now",
        "drops/s",
    ];
    tmux.expect_that("every part, and most of the rate in use", |screen| {
        let mbit = screen
            .lines()
            .find_map(|line| line.split_once(" Mbit/s")?.0.parse::<f64>().ok());
        parts.iter().all(|part| screen.contains(part))
            && mbit.is_some_and(|mbit| (7.0..11.0).contains(&mbit))
    });
    assert!(tmux.has_colour());

    tmux.run("resize-window -x 140 -y 40");
    tmux.expect_that("a wider plot and the keys at the foot", |screen| {
        screen.lines().any(|line| line.chars().count() == 140)
            && screen
                .lines()
                .nth(39)
                .is_some_and(|line| line.contains("q quit"))
    });
    tmux.run("resize-window -x 10 -y 3");
    tmux.run("resize-window -x 80 -y 24");
    tmux.press("Tab");
    tmux.expect("unshaped");
    tmux.press("q");
    tmux.expect_restored(0);
}

#[test]
fn keys_change_the_router_and_a_refusal_changes_nothing() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    let tmux = Tmux::top(rig.weir.socket(), "1");
    for (keys, shown) in [
        ("r 5mbitx BSpace Enter", "rate 5mbit"),
        ("t 30ms Enter", "target 30.0 ms"),
        ("s scheduler=fq Enter", "(fq)"),
        ("k Down", "aqm.kind = droptail"),
        ("Escape", "q quit"),
        ("k codel Enter", "codel (fq)"),
    ] {
        tmux.press(keys);
        tmux.expect(shown);
    }
    tmux.press("r quick Enter");
    tmux.expect_that("the refusal", |screen| {
        screen.contains("quick") && screen.contains("q quit")
    });
    assert!(!tmux.has_colour());
    let port = rig.port("wan0");
    assert_eq!(
        (port.rate_bps, port.aqm.unwrap().kind.as_str()),
        (Some(5_000_000), "codel")
    );
    tmux.press("C-c");
    tmux.expect_restored(0);
}

#[test]
fn a_rate_trace_is_found_where_the_user_is() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    let tmux = Tmux::top(rig.weir.socket(), "");
    fs::write(tmux.0.path().join("link.csv"), "time_s,rate_mbit\n0,3\n").unwrap();
    tmux.press("s rate_trace=link.csv Enter");
    tmux.expect("rate 3mbit");
}

#[test]
fn outlasts_a_router_that_hangs_or_is_restarted() {
    let Some(_turn) = support::root() else { return };
    let mut rig = rig();
    let tmux = Tmux::top(rig.weir.socket(), "");
    let is_live = |screen: &str| screen.contains("Mbit/s   queue") && !screen.contains("Waiting");

    rig.weir.signal(Signal::SIGSTOP).unwrap();
    tmux.expect("it does not answer");
    tmux.press("Tab");
    tmux.expect("[lan0]");
    rig.weir.signal(Signal::SIGCONT).unwrap();
    tmux.expect_that("a live view", is_live);

    rig.weir.stop(Signal::SIGTERM).unwrap();
    tmux.expect("Waiting for the router");
    let _again = rig
        .router
        .spawn_command(rig.router.command(WEIR).arg("run").arg(rig.weir.config()))
        .unwrap();
    tmux.expect_that("a live view", is_live);
}

#[test]
fn a_signal_restores_the_terminal_and_a_hang_up_ends_it() {
    let Some(_turn) = support::root() else { return };
    let rig = rig();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP] {
        let tmux = Tmux::top(rig.weir.socket(), "");
        kill(tmux.top_id(), signal).unwrap();
        tmux.expect_restored(128 + signal as i32);
    }
    let tmux = Tmux::top(rig.weir.socket(), "");
    let program = format!("/proc/{}/exe", tmux.top_id());
    assert!(Path::new(&program).exists());
    tmux.run("kill-server");
    wait_until("weir top has ended", || !Path::new(&program).exists());
}

#[test]
fn refuses_a_pipe_a_wrong_port_and_a_missing_router() {
    let Some(_turn) = support::root() else { return };
    let mut rig = rig();
    let refusal = |rig: &Rig, port| {
        output(rig.weir.command("top").args(["--port", port]))
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(&rig, "wan0").contains("weir stats --watch"));
    assert!(refusal(&rig, "wan1").contains("there is no port `wan1`"));
    rig.weir.stop(Signal::SIGTERM).unwrap();
    assert!(refusal(&rig, "wan0").contains("weir run"));
}
