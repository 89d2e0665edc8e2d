//! A packaged kernel and a static busybox, unpacked under `target/` and never installed.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::architecture::Architecture;
use super::archive::{Archive, debian_release};

/// Recent enough for zero-copy on igb and virtio-net.
const ON_DEBIAN: &str = "linux-image-amd64/trixie-backports";
const ON_UBUNTU: &str = "linux-image-generic";

/// The packages under those that hold the image and its modules.
const PARTS: [&str; 4] = [
    "linux-image-",
    "linux-base-",
    "linux-binary-",
    "linux-modules-",
];

pub struct Kernel {
    /// Holds the packages' files as `/` would.
    root: PathBuf,
    pub version: String,
}

impl Kernel {
    /// `package` is a name in the machine's own sources, or `NAME/SUITE` for another of Debian's.
    pub fn find_or_fetch(
        sh: &Shell,
        architecture: Architecture,
        package: Option<&str>,
    ) -> Result<Self> {
        let package = package.unwrap_or(debian_release(sh).map_or(ON_UBUNTU, |_| ON_DEBIAN));
        let kernels = sh.create_dir(crate::folders::target().join("guest"))?;
        let root = kernels.join(package.replace('/', "_"));
        if !root.exists() {
            fetch(sh, architecture, package, &root)?;
        }
        let version = version(sh, &root)?;
        Ok(Self { root, version })
    }

    pub fn image(&self) -> PathBuf {
        let beside_modules = self.modules().join("vmlinuz");
        match beside_modules.exists() {
            true => beside_modules,
            false => self.root.join(format!("boot/vmlinuz-{}", self.version)),
        }
    }

    pub fn modules(&self) -> PathBuf {
        self.root.join("lib/modules").join(&self.version)
    }

    pub fn busybox(&self) -> PathBuf {
        self.root.join("bin/busybox")
    }

    /// Writes these modules and all that they need to `modules/`, named in the order of loading.
    pub fn copy_modules(&self, sh: &Shell, modules: &[&str]) -> Result<()> {
        for (order, file) in self.module_files(sh, modules)?.iter().enumerate() {
            let reader = match file.extension().and_then(OsStr::to_str) {
                Some("xz") => "xzcat",
                Some("zst") => "zstdcat",
                _ => "cat",
            };
            let module = cmd!(sh, "{reader} {file}").output()?.stdout;
            sh.write_file(format!("modules/{order:03}.ko"), module)?;
        }
        Ok(())
    }

    fn module_files(&self, sh: &Shell, modules: &[&str]) -> Result<Vec<PathBuf>> {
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

fn fetch(sh: &Shell, architecture: Architecture, package: &str, root: &Path) -> Result<()> {
    let (name, suite) = package.split_once('/').unzip();
    let archive = Archive::open(sh, suite, architecture)?;
    let mut names = vec![name.unwrap_or(package).to_owned()];
    let mut next = 0;
    while let Some(name) = names.get(next) {
        let needs = archive
            .apt("apt-cache")
            .args(["depends", "--important", name]);
        for line in needs.read()?.lines() {
            let needed = line.trim().trim_start_matches("Depends: ").to_owned();
            if PARTS.iter().any(|part| needed.starts_with(part)) && !names.contains(&needed) {
                names.push(needed);
            }
        }
        next += 1;
    }

    names.push("busybox-static".into());
    archive.unpack(&names, root, |unpacked| {
        // Newer packages keep under usr/ what older ones keep at the top.
        for folder in ["lib", "bin"] {
            let (top, under_usr) = (unpacked.join(folder), Path::new("usr").join(folder));
            if !top.exists() {
                std::os::unix::fs::symlink(under_usr, top)?;
            }
        }
        let version = version(sh, unpacked)?;
        Ok(cmd!(sh, "depmod -b {unpacked} {version}").quiet().run()?)
    })
}
