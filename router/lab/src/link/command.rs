//! The command behind the link: who it runs as, what it is told, and how it ends.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{self, Command};

use anyhow::{Result, bail};
use nix::poll::PollTimeout;
use nix::sys::signal::Signal::{SIGCHLD, SIGINT};
use nix::sys::signal::{SigSet, kill, raise};
use nix::unistd::Pid;
use weir_daemon::caller::Caller;
use weir_daemon::sys::child;

use super::network::{End, has_ipv6};
use super::options::Options;
use super::registry::Record;
use super::signals::Signals;

/// How the command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// With this status. As in a shell, a signal gives 128 and its number, a command that was not
    /// found 127, and one that could not be run 126.
    Status(i32),
    /// By Ctrl-C at the terminal.
    Interrupted,
}

impl Ending {
    /// Ends this process in the same way.
    pub fn pass_on(self) -> ! {
        process::exit(match self {
            Self::Status(status) => status,
            Self::Interrupted => {
                // A shell goes on with its loop unless its child has died of the signal.
                let _ = SigSet::from(SIGINT).thread_unblock().and(raise(SIGINT));
                128 + SIGINT as i32
            }
        })
    }

    /// The ending that a signal asks for, if one has come while there is no command to take it.
    pub(super) fn by_signal(signals: &Signals) -> Result<Option<Self>> {
        while let Some((signal, is_typed)) = signals.take()? {
            match signal {
                SIGCHLD => {}
                SIGINT if is_typed => return Ok(Some(Self::Interrupted)),
                _ => return Ok(Some(Self::Status(128 + signal as i32))),
            }
        }
        Ok(None)
    }
}

pub struct Outcome {
    pub ending: Ending,
    /// Whether the link should deliver what the command has sent.
    pub lingers: bool,
}

fn shell(caller: &Caller) -> OsString {
    let own = caller.account().map(|user| user.shell.clone().into());
    let mut shells = own.into_iter().chain(env::var_os("SHELL"));
    let shell = shells.find(|shell: &OsString| !shell.is_empty());
    shell.unwrap_or("/bin/sh".into())
}

/// `words`, or with none the caller's shell, ready to be spawned.
pub fn prepare(
    options: &Options,
    environment: Option<Vec<(OsString, OsString)>>,
    caller: &Caller,
    link: &Record,
) -> Result<Command> {
    let words = &options.command;
    let program = words.first().cloned().unwrap_or_else(|| shell(caller));
    // A link inside this one needs root too, and hands its own command to the caller.
    // Under the sudo rule it asks for that itself, so that it is confined too.
    let is_nested = !options.confined
        && words.get(1).is_some_and(|verb| verb == "link")
        && caller.act(|| Ok(is_this_program(&program)))?;
    let mut command = match is_nested {
        // Not by the caller's path, which may lead to another program by the time that it is run.
        true => Command::new(env::current_exe()?),
        false => Command::new(&program),
    };
    command.arg0(program).args(words.iter().skip(1));
    // Only what runs as the caller may have the caller's environment.
    if let Some(environment) = environment.filter(|_| !is_nested) {
        command.env_clear().envs(environment);
    }
    let base = link.outermost.ipv4(End::Caller).to_string();
    command
        .env("WEIR_LINK", &link.name)
        .env("WEIR_BASE", &base)
        .env("MAHIMAHI_BASE", &base)
        .env("WEIR_GATEWAY", link.number.ipv4(End::Caller).to_string())
        .env("WEIR_ADDRESS", link.number.ipv4(End::Command).to_string());
    if has_ipv6() {
        command.env("WEIR_BASE6", link.outermost.ipv6(End::Caller).to_string());
    }
    if is_nested {
        child::tie(&mut command, None);
        return Ok(command);
    }
    if let Some(account) = caller.account().filter(|_| options.environment.is_none()) {
        command
            .env("HOME", &account.dir)
            .env("SHELL", shell(caller));
        command.env("USER", &account.name);
        command.env("LOGNAME", &account.name);
    }
    child::tie(&mut command, caller.credentials());
    Ok(command)
}

fn is_this_program(program: &OsStr) -> bool {
    let found = match program.as_encoded_bytes().contains(&b'/') {
        true => Some(PathBuf::from(program)),
        false => env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .map(|folder| folder.join(program))
            .find(|path| path.is_file()),
    };
    // The caller may be barred from the folder that this program is in.
    let found = found.map(|path| path.canonicalize().unwrap_or(path));
    let own = env::current_exe().ok();
    found.is_some() && found == own
}

/// Runs the command to its end, in the calling thread's namespace, and passes signals on to it.
pub fn supervise(
    mut command: Command,
    signals: &Signals,
    link_has_ended: impl Fn() -> bool,
) -> Result<Outcome> {
    let unborn = |ending| Outcome {
        ending,
        lingers: false,
    };
    if let Some(ending) = Ending::by_signal(signals)? {
        return Ok(unborn(ending));
    }
    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => {
            log::error!("cannot run {}: {error}", command.get_program().display());
            let is_missing = error.kind() == ErrorKind::NotFound;
            return Ok(unborn(Ending::Status(if is_missing { 127 } else { 126 })));
        }
    };
    let mut interrupts = 0_u64;
    loop {
        if link_has_ended() {
            child.kill().and(child.wait())?;
            bail!("the link ended before the command");
        }
        signals.wait(PollTimeout::NONE)?;
        while let Some((signal, is_typed)) = signals.take()? {
            interrupts += u64::from(is_typed && signal == SIGINT);
            // The terminal signals the whole process group, so the command has had those.
            if signal != SIGCHLD && !is_typed {
                kill(Pid::from_raw(child.id().cast_signed()), signal)?;
            }
        }
        if let Some(status) = child.try_wait()? {
            let ending = match status.signal() {
                Some(libc::SIGINT) if interrupts > 0 => Ending::Interrupted,
                Some(signal) => Ending::Status(128 + signal),
                None => Ending::Status(status.code().unwrap_or(1)),
            };
            // It has taken a second Ctrl-C to end the command, as it does if that is a link.
            let lingers = ending != Ending::Interrupted || interrupts < 2;
            return Ok(Outcome { ending, lingers });
        }
    }
}
