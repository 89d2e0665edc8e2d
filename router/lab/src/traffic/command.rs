//! A server and a client of the user's own, run by `sh` with the user's rights.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use weir_core::units::Nanos;
use weir_daemon::caller::Caller;
use weir_daemon::sys::child;

use super::clock::Clock;
use super::job::{Assignment, Job, Outcome};
use crate::scenario::Programs;
use crate::topology::{Host, Process};

const LOG: &str = "program.log";
/// Of a program's output, so many bytes at its end are kept.
const KEPT: u64 = 1 << 20;
const PAUSE: Nanos = Nanos::from_millis(5);
/// For a program to write its results once it is told to end.
const GRACE: Duration = Duration::from_secs(2);

/// Dropping it ends all that the line has started.
struct Running(Process);

impl Running {
    /// In the calling thread's namespace. It is killed if that thread ends.
    fn start(
        line: &str,
        host: &Host,
        (programs, assignment): (&Programs, Assignment),
    ) -> Result<Self> {
        let (caller, mut command) = (Caller::find()?, Command::new("/bin/sh"));
        command
            .args(["-c", line])
            .current_dir(&programs.folder)
            .process_group(0);
        command.env("WEIR_SERVER", assignment.receiver.ipv4.to_string());
        command.env("WEIR_SEED", assignment.setup.seed.to_string());
        if let Some(account) = caller.account() {
            command.env("HOME", &account.dir).env("USER", &account.name);
        }
        child::tie(&mut command, caller.credentials());
        Process::spawn(&mut command, host.folder().join(LOG)).map(Self)
    }

    /// What is to be said of it, if it has failed.
    fn failure(&mut self, role: &str, host: &Host) -> Option<String> {
        let status = self.0.status().filter(|status| !status.success())?;
        let said = output_of(host);
        Some(format!(
            "the {role} failed ({status}): {}",
            weir_daemon::text::excerpt(said.trim().lines().last().unwrap_or_default())
        ))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.0.id().cast_signed());
        if killpg(group, Signal::SIGTERM).is_ok() {
            let has_ended =
                || (self.0.status().is_some() && killpg(group, None).is_err()).then_some(());
            if crate::topology::poll_until(GRACE, has_ended).is_none() {
                let _ = killpg(group, Signal::SIGKILL);
            }
        }
    }
}

/// The end of what the program on this host has printed.
pub fn output_of(host: &Host) -> String {
    let mut bytes = Vec::new();
    let _ = File::open(host.folder().join(LOG)).and_then(|mut file| {
        file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(KEPT)))?;
        file.take(KEPT).read_to_end(&mut bytes)
    });
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Whether this thread's namespace has a socket that listens for TCP, or is bound for UDP.
fn is_listening() -> bool {
    [("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")]
        .iter()
        .any(|(table, state)| {
            let rows =
                fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
            rows.lines()
                .any(|row| row.split_whitespace().nth(3) == Some(state))
        })
}

pub fn prepare<'a>(assignment: Assignment<'a>, programs: &'a Programs) -> Job<'a> {
    Box::new(move |clock| {
        let served = assignment
            .receiver
            .enter(|| serve(assignment, programs, clock))?;
        served.with_context(|| assignment.group.name.clone())
    })
}

fn serve(assignment: Assignment, programs: &Programs, clock: &Clock) -> Result<Outcome> {
    let Assignment {
        group,
        sender,
        receiver,
        ..
    } = assignment;
    let mut server = Running::start(&programs.server, receiver, (programs, assignment))?;
    while !is_listening() {
        if let Some(failure) = server.failure("server", receiver) {
            bail!(failure);
        }
        if !clock.sleep_until(clock.now() + PAUSE) || clock.now() >= group.stop {
            bail!("the server never listened");
        }
    }
    let failure = sender.enter(|| {
        if !clock.sleep_until(group.start) {
            return Ok(None);
        }
        let mut client = Running::start(&programs.client, sender, (programs, assignment))?;
        clock.sleep_until(group.stop);
        // Before the client is ended, which its server may take amiss.
        anyhow::Ok(
            client
                .failure("client", sender)
                .or(server.failure("server", receiver)),
        )
    })??;
    Ok(Outcome {
        shortfall: failure,
        ..Outcome::default()
    })
}
