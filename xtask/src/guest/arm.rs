//! Debian's arm64 libraries and tools, to build against, and a guest that is made of them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use super::architecture::Architecture::Arm64;
use super::archive::{Archive, debian_release};
use super::emulator::Emulator;
use super::initramfs;
use super::kernel::Kernel;

const PACKAGES: [&str; 6] = [
    "libc6-dev",
    "libelf-dev",
    "zlib1g-dev",
    "iproute2",
    "iperf3",
    "libgcc-s1",
];
/// With pages of 4 and of 16 KiB.
const KERNELS: [&str; 2] = ["linux-image-arm64/trixie", "linux-image-arm64-16k/trixie"];
const PASSED: &str = "both modes have passed";

/// A folder that holds those packages, of this machine's release, as `/` would.
pub fn system(sh: &Shell) -> Result<PathBuf> {
    let root = sh
        .create_dir(crate::folders::target().join("guest"))?
        .join("arm64");
    if !root.exists() {
        let release = debian_release(sh).context("building for ARM needs Debian")?;
        let archive = Archive::open(sh, Some(&release), Arm64)?;
        archive.unpack(&archive.with_dependencies(&PACKAGES)?, &root, |_| Ok(()))?;
    }
    Ok(root)
}

/// Unpacks the package in an emulated machine, and passes TCP through router and host mode.
pub fn try_out(sh: &Shell, deb: &Path) -> Result<()> {
    let (system, emulator) = (system(sh)?, Emulator::find_or_fetch(sh, Arm64)?);
    for package in KERNELS {
        let kernel = Kernel::find_or_fetch(sh, Arm64, Some(package))?;
        let scratch = tempfile::tempdir()?;
        let scratch = scratch.path();
        cmd!(sh, "cp --archive {system} {scratch}/tree")
            .quiet()
            .run()?;
        let _in_tree = sh.push_dir(scratch.join("tree"));
        cmd!(sh, "dpkg-deb --extract {deb} .").quiet().run()?;
        sh.copy_file(kernel.busybox(), "busybox")?;
        sh.write_file("init", include_str!("arm.sh").replace("PASSED", PASSED))?;
        kernel.copy_modules(sh, &["veth"])?;
        initramfs::pack(sh, scratch)?;
        let machine = "-nodefaults -no-user-config -no-reboot -display none -serial stdio \
                       -M virt -cpu cortex-a76 -smp 2 -m 2G";
        let console = (emulator.run_by(cmd!(sh, "timeout --foreground 10m"))?)
            .args(machine.split_whitespace())
            .args(["-append", "console=ttyAMA0 quiet panic=-1", "-kernel"])
            .arg(kernel.image())
            .arg("-initrd")
            .arg(scratch.join("initramfs"))
            .stdin("")
            .ignore_status()
            .read()?;
        eprintln!("{console}");
        ensure!(
            console.contains(PASSED),
            "{} does not work on {package}",
            deb.display()
        );
    }
    Ok(())
}
