//! Finds and ends the processes of a network namespace that may have no name, or be gone.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};
use weir_daemon::sys::netns;

use super::process::poll_until;

/// How long a process has to end by itself after SIGTERM.
const GRACE: Duration = Duration::from_secs(3);

/// Tells a namespace from every other, past or future, so it can be stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Quick to compare, but the kernel gives a dead namespace's to a new one.
    inode: u64,
    cookie: u64,
    boot: String,
}

impl Identity {
    /// Of the namespace that this file stands for.
    pub fn of(namespace: &File) -> io::Result<Self> {
        let inside = || {
            setns(namespace, CloneFlags::CLONE_NEWNET)?;
            netns::cookie()
        };
        let cookie = thread::scope(|scope| scope.spawn(inside).join());
        Ok(Self {
            inode: namespace.metadata()?.ino(),
            cookie: cookie.unwrap_or_else(|payload| panic::resume_unwind(payload))?,
            boot: fs::read_to_string("/proc/sys/kernel/random/boot_id")?,
        })
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        Self::of(&File::open(path)?)
    }

    /// Sends SIGTERM to all that runs there, and then SIGKILL to what stays.
    pub fn end_processes(&self) {
        let is_empty_after = |signal: Option<Signal>| {
            let processes = self.processes();
            for &process in &processes {
                // It may have ended by itself since it was listed.
                let _ = kill(process, signal);
            }
            processes.is_empty().then_some(())
        };
        is_empty_after(Some(Signal::SIGTERM))
            .or_else(|| poll_until(GRACE, || is_empty_after(None)))
            // Again and again, since one may have forked meanwhile.
            .or_else(|| poll_until(GRACE, || is_empty_after(Some(Signal::SIGKILL))));
    }

    fn processes(&self) -> Vec<Pid> {
        let is_this = |path: &Path| {
            fs::metadata(path).is_ok_and(|namespace| namespace.ino() == self.inode)
                && Self::at(path).is_ok_and(|identity| identity == *self)
        };
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        entries
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Pid::from_raw))
            .filter(|&process| process != Pid::this())
            .filter(|process| is_this(format!("/proc/{process}/ns/net").as_ref()))
            .collect()
    }
}
