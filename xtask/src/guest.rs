//! Runs a command as root under Debian's kernel in QEMU, which has the qdiscs and the NIC drivers
//! that the machine's own kernel may lack.
//!
//! The guest sees this machine's files, but its writes go to memory, except under `target/bench`.
//! Its NICs are cabled to each other in pairs, or to two network namespaces, and to nothing else.

mod architecture;
mod archive;
pub mod arm;
mod emulator;
mod initramfs;
mod kernel;
mod machine;
mod nics;
mod process;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, bail, ensure};
use clap::Parser;
use xshell::{Shell, cmd};

use crate::{packages, stalls};
use architecture::Architecture;
use emulator::Emulator;
use kernel::Kernel;
use machine::Machine;
use process::{End, Process};

/// Names the kernel's package. It is in the environment so that it reaches cargo's runner.
pub const KERNEL_VARIABLE: &str = "WEIR_GUEST_KERNEL";

#[derive(Parser)]
pub struct Args {
    /// Stop the guest after this long
    #[arg(long, default_value_t = 120)]
    pub minutes: u32,
    /// Pass standard input on to the command
    #[arg(long)]
    interactive: bool,
    #[command(flatten)]
    machine: Machine,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Args {
    /// The defaults, with this command.
    pub fn running(command: Vec<OsString>) -> Self {
        Self::parse_from(["guest".into(), "--".into()].into_iter().chain(command))
    }
}

/// Boots, runs the command with its output on ours, and gives its exit status.
pub fn run(sh: &Shell, args: &Args) -> Result<ExitCode> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guest runs this machine's programs, so the machine must be x86-64"
    );
    packages::require(sh, &[packages::TRAFFIC, packages::GUEST])?;
    let kernel = Kernel::find_or_fetch(
        sh,
        Architecture::Amd64,
        sh.var(KERNEL_VARIABLE).ok().as_deref(),
    )?;
    let emulator = Emulator::find_or_fetch(sh, Architecture::Amd64)?;
    // A socket's path is limited to about a hundred bytes, so this is not under target/.
    let scratch = tempfile::Builder::new().prefix("weir-guest-").tempdir()?;
    let scratch = scratch.path();
    let results = sh.create_dir(crate::folders::target().join("bench"))?;
    let nics = args.machine.nics();
    initramfs::write(sh, &kernel, &nics, &args.command, &results, scratch)?;
    let plug = scratch.join("plug");
    cmd!(sh, "install /dev/stdin {plug}")
        .stdin(PLUG)
        .quiet()
        .run()?;

    // Under emulation, now and then, the second processor falls asleep early in the boot for good.
    let process = stalls::outlast("the guest's boot", |limit| {
        let lifetime = format!("{}m", args.minutes);
        let mut runner = cmd!(sh, "timeout --foreground --kill-after 10 {lifetime}");
        if let [lan, wan] = args.machine.between.as_slice() {
            runner = runner
                .args(["unshare", "--net"])
                .envs([("LAN", lan), ("WAN", wan)]);
        }
        let machine = args.machine.command(sh, &kernel, &results);
        let qemu = emulator.run_by(runner)?.args(machine.get_args());
        Process::boot(sh, qemu.into(), scratch, limit)
    })?;
    match process.finish(args.interactive)? {
        End::Command(status) => Ok(status.into()),
        End::Emulator(status) if status.code() == Some(stalls::TIMED_OUT) => {
            bail!("the guest was stopped after {} minutes", args.minutes)
        }
        End::Emulator(_) => {
            bail!("the guest stopped before the command ended; its console is above")
        }
    }
}

/// QEMU runs this on each new tap. It moves the tap out of QEMU's namespace, into its host's.
const PLUG: &str = r#"#!/bin/sh
case $1 in lan0) host=$LAN ;; *) host=$WAN ;; esac
exec ip link set "$1" netns "$host" name eth0
"#;
