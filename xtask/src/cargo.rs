//! Builds as the user and runs elsewhere: cargo is given xtask itself as its runner.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::ValueEnum;
use xshell::{Cmd, Shell, cmd};

use crate::{guest, root};

/// Several times what the tests in the guest take. One that hangs then fails, with the console.
const TEST_MINUTES: u32 = 30;

/// Where and how a built binary runs.
#[derive(Clone, Copy, ValueEnum)]
pub enum Place {
    /// As root.
    Root,
    /// As root in the guest.
    Guest,
    /// The system tests as root, all others as the user.
    Test,
    /// Only the tests of the module `guest`, in the guest.
    GuestTest,
    /// The other system tests, in the guest.
    NamespaceTest,
}

/// A call of cargo that starts in `place` whatever it builds. Further arguments go to the binary.
pub fn launching<'a>(sh: &'a Shell, task: &[&str], place: Place) -> Result<Cmd<'a>> {
    let xtask = env::current_exe()?;
    let place = place.to_possible_value().context("a place has a name")?;
    let place = place.get_name();
    let runner = format!("target.'cfg(all())'.runner = [{xtask:?}, 'launch', '{place}', '--']");
    Ok(cmd!(sh, "cargo {task...} --locked --config {runner} --"))
}

/// The runner's side of [`launching`].
pub fn launch(
    sh: &Shell,
    place: Place,
    binary: PathBuf,
    mut args: Vec<OsString>,
) -> Result<ExitCode> {
    let binary = std::path::absolute(binary)?;
    match place {
        // Cargo adds a flag that is meant for its own benchmark harness.
        Place::Root | Place::Guest => args.retain(|arg| arg != "--bench"),
        Place::Test | Place::GuestTest | Place::NamespaceTest => {
            sh.change_dir(env::current_dir()?);
            if !is_system_test(&binary) {
                return Err(root::become_command(sh.cmd(binary).args(args)));
            }
            sh.set_var("WEIR_REQUIRE_ROOT", "1");
        }
    }
    let mut minutes = is_system_test(&binary).then_some(TEST_MINUTES);
    match place {
        Place::GuestTest => args = guest_tests(sh, &binary, args)?,
        Place::NamespaceTest => minutes = None,
        _ => {}
    }
    args.insert(0, binary.into());
    match place {
        Place::Root | Place::Test => Err(root::become_command(root::product(sh, &args)?)),
        Place::Guest | Place::GuestTest | Place::NamespaceTest => {
            let mut job = guest::Args::running(args);
            job.minutes = minutes.unwrap_or(job.minutes);
            guest::run(sh, &job)
        }
    }
}

fn is_system_test(binary: &Path) -> bool {
    binary
        .file_name()
        .is_some_and(|name| name.to_string_lossy().starts_with("system-"))
}

/// The harness's arguments for the ignored tests that pass the user's filter and are in `guest`.
/// Filters given together widen the choice, so every other test is named and skipped.
fn guest_tests(sh: &Shell, binary: &Path, mut args: Vec<OsString>) -> Result<Vec<OsString>> {
    let ignored = cmd!(sh, "{binary} --ignored --list --format terse").read()?;
    let others = ignored
        .lines()
        .filter_map(|line| line.strip_suffix(": test"))
        .filter(|name| !name.starts_with("guest::"));
    args.extend(others.flat_map(|name| ["--skip".into(), name.into()]));
    // There is one set of NICs, and emulated cores have no time to spare.
    args.extend(["--ignored".into(), "--test-threads=1".into()]);
    Ok(args)
}
