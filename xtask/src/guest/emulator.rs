//! QEMU: the machine's own, or else the distribution's, unpacked under `target/`.
//!
//! It is not installed, since apt may ask to remove a newer `qemu-utils` for it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::{packages, root};

const PROGRAM: &str = "qemu-system-x86_64";
const PACKAGE: &str = "qemu-system-x86";

pub enum Emulator {
    Installed,
    /// In a folder that holds the packages' files as `/` would.
    Unpacked(PathBuf),
}

impl Emulator {
    pub fn find_or_fetch(sh: &Shell) -> Result<Self> {
        if root::find(sh, PROGRAM).is_some() {
            return Ok(Self::Installed);
        }
        let root = sh.create_dir(crate::target().join("guest"))?.join("qemu");
        if !root.exists() {
            fetch(sh, &root)?;
        }
        Ok(Self::Unpacked(root))
    }

    /// Adds the program to a command that runs its arguments, such as `timeout`.
    pub fn run_by<'a>(&self, runner: Cmd<'a>) -> Result<Cmd<'a>> {
        let Self::Unpacked(root) = self else {
            return Ok(runner.arg(PROGRAM));
        };
        let libraries = ["usr/lib", "lib"].map(|lib| root.join(lib).join("x86_64-linux-gnu"));
        Ok(runner
            .env("LD_LIBRARY_PATH", std::env::join_paths(&libraries)?)
            .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
            .arg(root.join("usr/bin").join(PROGRAM))
            .arg("-L")
            .arg(root.join("usr/share/qemu"))
            .arg("-L")
            .arg(root.join("usr/share/seabios")))
    }
}

/// Unpacks all that installing it would add to this machine.
fn fetch(sh: &Shell, root: &Path) -> Result<()> {
    ensure!(
        packages::has_apt(sh),
        "install {PROGRAM} with your package manager, then try again"
    );
    packages::update(sh)?;
    let plan = cmd!(
        sh,
        "apt-get install --simulate --no-install-recommends {PACKAGE}"
    );
    let plan = plan.env("LC_ALL", "C").read()?;
    let names = plan
        .lines()
        .filter_map(|step| step.strip_prefix("Inst ")?.split(' ').next());
    packages::unpack(sh, &Vec::from_iter(names), root, |_| Ok(()))
}
