//! Gets root by the sudo rule that the package has for the group `weir`, and keeps the environment.
//!
//! sudo resets that, and a command line would show it to everybody. So it travels in a private file.

use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Error, Result, anyhow};

/// More than the kernel lets a program be given.
const LONGEST: u64 = 8 << 20;

/// Becomes the same command under sudo, if that needs no password.
pub fn start_again() -> Error {
    let attempt = || {
        let (program, words) = (env::current_exe()?, Vec::from_iter(env::args_os().skip(1)));
        let verb = words
            .iter()
            .position(|it| it == "link")
            .context("no verb")?;
        let sudo = |flags: &[&str]| {
            let mut sudo = Command::new("sudo");
            sudo.args(flags)
                .arg(&program)
                .args(["link", "--confined"])
                .args(&words[..verb]);
            sudo
        };
        let mut trial = sudo(&["-n"]);
        let trial = trial.arg("--help").stdin(Stdio::null()).output()?;
        anyhow::ensure!(
            trial.status.success(),
            "{}",
            String::from_utf8_lossy(&trial.stderr)
        );
        let mut file = tempfile::NamedTempFile::new()?;
        for (name, value) in env::vars_os() {
            file.write_all(&[name.as_bytes(), b"=", value.as_bytes(), b"\0"].concat())?;
        }
        Err::<(), _>(
            sudo(&["-n"])
                .arg("--environment")
                .arg(file.path())
                .args(&words[verb + 1..])
                .exec()
                .into(),
        )
    };
    if let Err(error) = attempt() {
        log::info!("sudo would not start it: {error}");
    }
    anyhow!("a link's network namespaces need root: run this with sudo, or join the group `weir`")
}

/// Reads and removes that file. Call it with the caller's rights.
pub fn take_environment(path: &Path) -> Result<Vec<(OsString, OsString)>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LONGEST).read_to_end(&mut bytes));
    read.and_then(|_| fs::remove_file(path))
        .context("--environment")?;
    let pair = |entry: &[u8]| {
        let (name, value) = entry.split_at(entry.iter().position(|&it| it == b'=')?);
        Some((
            OsStr::from_bytes(name).into(),
            OsStr::from_bytes(&value[1..]).into(),
        ))
    };
    Ok(bytes.split(|&it| it == 0).filter_map(pair).collect())
}
