//! Runs a command as root under Debian's kernel in QEMU, which has the qdiscs and the NIC drivers
//! that the machine's own kernel may lack.
//!
//! The guest sees this machine's files, but its writes go to memory, except under `target/bench`.
//! Its NICs are cabled to each other in pairs, and to nothing else.

mod emulator;
mod initramfs;
mod kernel;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, bail, ensure};
use xshell::{Shell, cmd};

use crate::packages;
use emulator::Emulator;
use kernel::Kernel;

/// Names the kernel's package. It is in the environment so that it reaches cargo's runner.
pub const KERNEL_VARIABLE: &str = "WEIR_GUEST_KERNEL";

const DEFAULT_MINUTES: u32 = 120;

/// Each cable's name and the model of the NICs at its ends, which are `NAMEa` and `NAMEb`.
const CABLES: [(&str, &str); 4] = [
    ("virtio0", "virtio-net-pci"),
    ("virtio1", "virtio-net-pci"),
    ("intel0", "e1000"),
    ("intel1", "e1000"),
];

#[derive(clap::Args)]
pub struct Args {
    /// Stop the guest after this long
    #[arg(long, default_value_t = DEFAULT_MINUTES)]
    minutes: u32,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Args {
    pub fn running(command: Vec<OsString>) -> Self {
        let minutes = DEFAULT_MINUTES;
        Self { minutes, command }
    }
}

/// Boots, runs the command with its output on ours, and gives its exit status.
pub fn run(sh: &Shell, args: &Args) -> Result<ExitCode> {
    ensure!(
        cfg!(target_arch = "x86_64"),
        "the guest runs this machine's programs, so the machine must be x86-64"
    );
    packages::require(sh, &[packages::TRAFFIC, packages::GUEST])?;
    let kernel = Kernel::find_or_fetch(sh, sh.var(KERNEL_VARIABLE).ok().as_deref())?;
    let emulator = Emulator::find_or_fetch(sh)?;
    // A socket's path is limited to about a hundred bytes, so this is not under target/.
    let scratch = tempfile::Builder::new().prefix("weir-guest-").tempdir()?;
    let scratch = scratch.path();
    let results = sh.create_dir(crate::target().join("bench"))?;
    initramfs::write(sh, &kernel, &args.command, &results, scratch)?;

    let outputs = [
        relay(&scratch.join("stdout"), io::stdout())?,
        relay(&scratch.join("stderr"), io::stderr())?,
    ];
    let log = File::create(scratch.join("console"))?;
    let limit = format!("{}m", args.minutes);
    let qemu = emulator.run_by(cmd!(sh, "timeout --foreground --kill-after 10 {limit}"))?;
    let stopped = Command::from(qemu)
        .args(machine(sh, &kernel, &results).get_args())
        .current_dir(scratch)
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .status()?;

    let status = fs::read_to_string(scratch.join("status")).unwrap_or_default();
    let Ok(status) = status.trim().parse::<u8>() else {
        let console = fs::read(scratch.join("console"))?;
        io::stderr().write_all(&console)?;
        match stopped.code() {
            Some(124) => bail!("the guest was stopped after {} minutes", args.minutes),
            _ => bail!("the guest stopped before the command ended; its console is above"),
        }
    };
    for output in outputs {
        output.join().ok().context("the guest's output was lost")?;
    }
    Ok(status.into())
}

/// Copies to `output` whatever QEMU writes to a socket.
fn relay(socket: &Path, mut output: impl Write + Send + 'static) -> Result<JoinHandle<()>> {
    let listener = UnixListener::bind(socket)?;
    Ok(thread::spawn(move || {
        if let Ok((mut guest, _)) = listener.accept() {
            // With nobody reading, the guest must still be able to finish.
            let _ = io::copy(&mut guest, &mut output);
            let _ = io::copy(&mut guest, &mut io::sink());
        }
    }))
}

/// The MAC address by which the guest knows one end of a cable.
fn address(cable: usize, end: char) -> String {
    format!("52:54:00:00:{cable:02x}:0{end}")
}

/// One field of the first processor in `/proc/cpuinfo`, or nothing.
fn processor(field: &str) -> String {
    let fields = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let line = fields.lines().find(|line| line.starts_with(field));
    let (_, value) = line
        .and_then(|line| line.split_once(':'))
        .unwrap_or_default();
    value.trim().to_owned()
}

/// Some virtual machines offer `/dev/kvm` with no hardware behind it, and a guest there never boots.
fn has_kvm() -> bool {
    let is_hardware = |flag| ["vmx", "svm"].contains(&flag);
    Path::new("/dev/kvm").exists() && processor("flags").split(' ').any(is_hardware)
}

fn kernel_options() -> String {
    let mut options = "console=ttyS0 quiet panic=-1 oops=panic mitigations=off".to_owned();
    // The guest reads this machine's cycle counter. Left to measure its rate, on a busy machine,
    // it can be wrong by a factor of two. On x86, BogoMIPS is twice that rate in MHz.
    if let Ok(bogomips) = processor("bogomips").parse::<f64>() {
        options += &format!(" tsc=reliable tsc_early_khz={:.0}", bogomips * 500.0);
    }
    options + " no_timer_check"
}

/// QEMU's command line, for a start in the scratch folder.
fn machine(sh: &Shell, kernel: &Kernel, results: &Path) -> Command {
    let (image, options) = (kernel.image(), kernel_options());
    let kvm = has_kvm().then_some(["-accel", "kvm"]).into_iter().flatten();
    // A comma ends an option of QEMU's unless it is doubled.
    let results = results.display().to_string().replace(',', ",,");
    let mut qemu = cmd!(
        sh,
        "qemu-system-x86_64 -nodefaults -no-user-config -no-reboot -display none -serial stdio
            {kvm...} -accel tcg -cpu max -smp 2 -m 2G
            -kernel {image} -initrd initramfs -append {options}
            -virtfs local,path=/,mount_tag=host,security_model=none,multidevs=remap,readonly=on
            -virtfs local,path={results},mount_tag=results,security_model=none
            -device virtio-rng-pci -device virtio-serial-pci
            -chardev socket,id=stdout,path=stdout -device virtserialport,chardev=stdout,nr=1
            -chardev socket,id=stderr,path=stderr -device virtserialport,chardev=stderr,nr=2
            -chardev file,id=status,path=status -device virtserialport,chardev=status,nr=3"
    );
    for (cable, (name, model)) in CABLES.into_iter().enumerate() {
        for end in ['a', 'b'] {
            let mac = address(cable, end);
            qemu = qemu.args([
                "-netdev",
                &format!("hubport,id={name}{end},hubid={cable}"),
                "-device",
                &format!("{model},netdev={name}{end},mac={mac},romfile="),
            ]);
        }
    }
    qemu.into()
}
