//! The signals that a link's process takes in turn.

use std::os::fd::AsFd;

use anyhow::Result;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::SigSet;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The signals that are passed on, and SIGCHLD. They wait here while the link is set up.
pub struct Signals(SignalFd);

impl Signals {
    pub fn block() -> Result<Self> {
        let all = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
        // If it were inherited as ignored, the kernel would discard the command's status.
        signal_hook::flag::register(SIGCHLD as i32, Default::default())?;
        let all = SigSet::from_iter(all);
        all.thread_block()?;
        let flags = SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK;
        Ok(Self(SignalFd::with_flags(&all, flags)?))
    }

    /// A signal that has come, and whether the terminal sent it.
    pub fn take(&self) -> Result<Option<(Signal, bool)>> {
        let Some(info) = self.0.read_signal()? else {
            return Ok(None);
        };
        let signal = Signal::try_from(info.ssi_signo.cast_signed())?;
        let is_typed = info.ssi_code == libc::SI_KERNEL && signal != SIGHUP;
        Ok(Some((signal, is_typed)))
    }

    pub fn wait(&self, patience: PollTimeout) -> Result<()> {
        let mut watched = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        match poll(&mut watched, patience) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
