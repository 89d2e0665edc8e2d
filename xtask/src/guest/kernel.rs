//! The distribution's kernel and a static busybox, unpacked under `target/` and never installed.

use std::path::{Path, PathBuf};
use std::slice;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use crate::packages;

/// Debian's package, and Ubuntu's.
const KERNELS: &[&str] = &["linux-image-amd64", "linux-image-generic"];

/// The packages under those that hold the image and its modules.
const PARTS: [&str; 3] = ["linux-image-", "linux-binary-", "linux-modules-"];

pub struct Kernel {
    /// Holds the packages' files as `/` would.
    root: PathBuf,
    pub version: String,
}

impl Kernel {
    /// With no `package`, the distribution's usual kernel.
    pub fn find_or_fetch(sh: &Shell, package: Option<&str>) -> Result<Self> {
        let kernels = sh.create_dir(crate::target().join("guest"))?;
        let root = kernels.join(package.unwrap_or("default"));
        if !root.exists() {
            fetch(sh, package.as_ref().map_or(KERNELS, slice::from_ref), &root)?;
        }
        let version = version(sh, &root)?;
        Ok(Self { root, version })
    }

    pub fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.version))
    }

    pub fn modules(&self) -> PathBuf {
        self.root.join("lib/modules").join(&self.version)
    }

    pub fn busybox(&self) -> PathBuf {
        self.root.join("bin/busybox")
    }

    /// The files of these modules and of all that they need, in an order in which they load.
    pub fn module_files(&self, sh: &Shell, modules: &[&str]) -> Result<Vec<PathBuf>> {
        let Self { root, version } = self;
        let steps = cmd!(sh, "modprobe -C /dev/null -d {root} -S {version}")
            .args(["--show-depends", "--all"])
            .args(modules)
            .read()?;
        let mut files = Vec::new();
        for step in steps.lines() {
            let file = step.trim().strip_prefix("insmod ").map(PathBuf::from);
            files.extend(file.filter(|file| !files.contains(file)));
        }
        Ok(files)
    }
}

fn version(sh: &Shell, root: &Path) -> Result<String> {
    let folders = sh.read_dir(root.join("lib/modules"))?;
    let name = folders.first().and_then(|folder| folder.file_name());
    Ok(name.context("no modules")?.to_string_lossy().into_owned())
}

fn fetch(sh: &Shell, choices: &[&str], root: &Path) -> Result<()> {
    ensure!(
        packages::has_apt(sh),
        "the guest's kernel comes from apt, so it needs Debian or Ubuntu"
    );
    packages::update(sh)?;
    let mut names = vec![packages::first_available(sh, choices)?.to_owned()];
    let mut next = 0;
    while let Some(name) = names.get(next) {
        let needs = cmd!(sh, "apt-cache depends --important {name}").env("LC_ALL", "C");
        for line in needs.read()?.lines() {
            let needed = line.trim().trim_start_matches("Depends: ").to_owned();
            if PARTS.iter().any(|part| needed.starts_with(part)) && !names.contains(&needed) {
                names.push(needed);
            }
        }
        next += 1;
    }

    names.push("busybox-static".into());
    packages::unpack(sh, &names, root, |unpacked| {
        // Newer packages keep under usr/ what older ones keep at the top.
        for folder in ["lib", "bin"] {
            if !unpacked.join(folder).exists() {
                std::os::unix::fs::symlink(Path::new("usr").join(folder), unpacked.join(folder))?;
            }
        }
        let version = version(sh, unpacked)?;
        Ok(cmd!(sh, "depmod -b {unpacked} {version}").quiet().run()?)
    })
}
