//! The machine that QEMU emulates.

use std::fs;
use std::path::Path;
use std::process::Command;

use clap::ValueEnum;
use xshell::{Shell, cmd};

use super::kernel::Kernel;
use super::nics::{Model, Nic};

/// With these features Linux copies by `rep movsb`, which QEMU counts once for every byte.
const COUNTED_CPU: &str = "max,-erms,-fsrm,-fzrm,-fsrs,-fsrc";

#[derive(clap::Args)]
pub struct Machine {
    /// The models of its NICs [default: all]
    #[arg(long, value_name = "MODELS", value_delimiter = ',')]
    nics: Vec<Model>,
    /// Make it only a router, with two NICs of the first model, lan0 and wan0. Their far ends
    /// appear as eth0 in these two network namespaces. It needs root
    #[arg(long, num_args = 2, value_names = ["LAN", "WAN"])]
    pub between: Vec<String>,
    /// How many CPUs it has
    #[arg(long, default_value_t = 2, env = "WEIR_GUEST_CPUS")]
    cpus: u32,
    /// Its memory, in GiB
    #[arg(long, default_value_t = 2)]
    memory: u32,
    /// Give it one CPU, whose clock advances by a nanosecond for each instruction
    #[arg(long)]
    icount: bool,
    /// As --icount, and skip the time in which it is idle. Nothing outside can then disturb it
    #[arg(long, conflicts_with_all = ["icount", "between"])]
    virtual_time: bool,
    /// Serve QEMU's machine protocol, QMP, on a Unix socket at this absolute path
    #[arg(long, value_name = "SOCKET")]
    qmp: Option<String>,
}

impl Machine {
    pub fn nics(&self) -> Vec<Nic> {
        let models = match self.nics.as_slice() {
            [] => Model::value_variants(),
            chosen => chosen,
        };
        match self.between.is_empty() {
            true => Nic::cabled(models),
            false => Nic::tapped(models[0]),
        }
    }

    /// QEMU's command line, for a start in the scratch folder.
    pub fn command(&self, sh: &Shell, kernel: &Kernel, results: &Path) -> Command {
        let (image, options) = (kernel.image(), self.kernel_options());
        let sleep = if self.virtual_time { "off" } else { "on" };
        let processor = match (self.is_counted(), has_kvm()) {
            (true, _) => format!("-icount shift=0,sleep={sleep} -accel tcg -cpu {COUNTED_CPU}"),
            (false, true) => format!("-accel kvm -accel tcg -cpu max -smp {}", self.cpus),
            (false, false) => format!("-accel tcg -cpu max -smp {}", self.cpus),
        };
        let (processor, memory) = (processor.split(' '), format!("{}G", self.memory));
        // A comma ends an option of QEMU's unless it is doubled.
        let results = results.display().to_string().replace(',', ",,");
        let qemu = cmd!(
            sh,
            "qemu-system-x86_64 -nodefaults -no-user-config -no-reboot -display none -serial stdio
                -M q35,sata=off,smbus=off {processor...} -m {memory}
                -kernel {image} -initrd initramfs -append {options}
                -virtfs local,path=/,mount_tag=host,security_model=none,multidevs=remap,readonly=on
                -virtfs local,path={results},mount_tag=results,security_model=none
                -device virtio-rng-pci -device virtio-serial-pci
                -chardev socket,id=stdout,path=stdout -device virtserialport,chardev=stdout,nr=1
                -chardev socket,id=stderr,path=stderr -device virtserialport,chardev=stderr,nr=2
                -chardev file,id=status,path=status -device virtserialport,chardev=status,nr=3
                -chardev socket,id=stdin,path=stdin -device virtserialport,chardev=stdin,nr=4"
        );
        let serve = |path: &String| format!("unix:{},server=on,wait=off", path.replace(',', ",,"));
        let qmp = self
            .qmp
            .iter()
            .flat_map(|path| ["-qmp".into(), serve(path)]);
        let nics = self.nics();
        qemu.args(qmp)
            .args(nics.iter().flat_map(Nic::qemu_arguments))
            .into()
    }

    fn is_counted(&self) -> bool {
        self.icount || self.virtual_time
    }

    fn kernel_options(&self) -> String {
        let mut options = "console=ttyS0 quiet panic=-1 oops=panic mitigations=off".to_owned();
        // The guest reads this machine's cycle counter. Left to measure its rate, on a busy machine,
        // it can be wrong by a factor of two. On x86, BogoMIPS is twice that rate in MHz.
        let khz = match self.is_counted() {
            true => Ok(1e6),
            false => processor("bogomips").parse().map(|mips: f64| mips * 500.0),
        };
        if let Ok(khz) = khz {
            options += &format!(" tsc=reliable tsc_early_khz={khz:.0}");
        }
        options + " no_timer_check"
    }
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
