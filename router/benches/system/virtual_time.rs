//! Runs a benchmark inside a guest whose nanosecond is an instruction, and whose idle time is skipped.
//!
//! Hosts and router share its one processor, so every contender has the same terms, and nothing
//! else on this machine can move a figure.

use std::env;
use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::guest::Monitor;

/// Set inside the guest, to what it is to do.
const TASK: &str = "WEIR_BENCH_TASK";

/// What [`run`] has given this process to do, if it is in the guest.
pub fn task() -> Option<String> {
    env::var(TASK).ok()
}

/// Runs this program again, with the same arguments, in a new guest. `hear` gets each line that it
/// prints, and can ask how many instructions the guest has run.
pub fn run(task: &str, mut hear: impl FnMut(&str, &mut Monitor) -> Result<()>) -> Result<()> {
    let xtask = env::var_os("WEIR_XTASK").context("run this through `cargo xtask bench`")?;
    let folder = tempfile::tempdir()?;
    let socket = folder.path().join("qmp");
    let arguments = env::args_os().skip(1);
    let mut guest = Command::new(xtask)
        .args([
            "guest",
            "--virtual-time",
            "--nics=virtio",
            "--minutes=600",
            "--qmp",
        ])
        .arg(&socket)
        .args(["--", "env", &format!("{TASK}={task}")])
        .args(
            [OsString::from(env::current_exe()?)]
                .into_iter()
                .chain(arguments),
        )
        .stdout(Stdio::piped())
        .spawn()?;
    let mut monitor = Monitor::at(socket);
    for line in BufReader::new(guest.stdout.take().context("no pipe")?).lines() {
        hear(&line?, &mut monitor)?;
    }
    ensure!(guest.wait()?.success(), "the guest failed");
    Ok(())
}
