//! QEMU: the machine's own if it is recent, or else the distribution's, unpacked under `target/`.
//!
//! It is not installed, since apt may ask to remove a newer `qemu-utils` for it.

use std::path::{Path, PathBuf};

use anyhow::Result;
use xshell::{Cmd, Shell, cmd};

use super::architecture::Architecture;
use super::archive::{Archive, debian_release};

/// Debian 12's own, which is 7, has no igb.
const VERSION: u32 = 10;

pub struct Emulator {
    program: &'static str,
    /// Unless it is installed, a folder that holds the packages' files as `/` would.
    root: Option<PathBuf>,
}

impl Emulator {
    pub fn find_or_fetch(sh: &Shell, of: Architecture) -> Result<Self> {
        let (program, package) = of.emulator();
        let folder = sh.create_dir(crate::folders::target().join("guest"))?;
        let root = (installed_version(sh, program) < Some(VERSION)).then(|| folder.join(package));
        if let Some(root) = root.as_ref().filter(|root| !root.exists()) {
            fetch(sh, package, root)?;
        }
        Ok(Self { program, root })
    }

    /// Adds the program to a command that runs its arguments, such as `timeout`.
    pub fn run_by<'a>(&self, runner: Cmd<'a>) -> Result<Cmd<'a>> {
        let Some(root) = &self.root else {
            return Ok(runner.arg(self.program));
        };
        let libraries = ["usr/lib", "lib"].map(|lib| root.join(lib).join("x86_64-linux-gnu"));
        Ok(runner
            .env("LD_LIBRARY_PATH", std::env::join_paths(&libraries)?)
            .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
            .arg(root.join("usr/bin").join(self.program))
            .arg("-L")
            .arg(root.join("usr/share/qemu"))
            .arg("-L")
            .arg(root.join("usr/share/seabios")))
    }
}

fn installed_version(sh: &Shell, program: &str) -> Option<u32> {
    let banner = cmd!(sh, "{program} --version").read().ok()?;
    let (_, version) = banner.split_once("version ")?;
    version.split('.').next()?.parse().ok()
}

/// Unpacks all that installing it would add to this machine.
fn fetch(sh: &Shell, package: &str, root: &Path) -> Result<()> {
    let is_old = debian_release(sh).is_some_and(|release| release == "bookworm");
    let suite = is_old.then_some("bookworm-backports");
    let archive = Archive::open(sh, suite, Architecture::Amd64)?;
    archive.unpack(&archive.with_dependencies(&[package])?, root, |_| Ok(()))
}
