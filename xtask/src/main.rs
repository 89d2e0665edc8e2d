//! `cargo xtask`: installs what a task needs, builds as the user, and runs as root.

mod api;
mod cargo;
mod dist;
mod ebpf;
mod folders;
mod guest;
mod packages;
mod root;
mod stalls;
mod tasks;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use xshell::Shell;

use cargo::Place;
use folders::workspace;

/// Sets up, builds and runs weir's demo, tests, benchmarks and packaging
#[derive(Parser)]
#[command(
    bin_name = "cargo xtask",
    after_help = "Example:\n  cargo xtask demo\n  cargo xtask --profile dev bench paper"
)]
struct Cli {
    /// Cargo's profile for demo, bench and dist
    #[arg(long, default_value = "release")]
    profile: String,
    /// The guest's kernel, as PACKAGE or PACKAGE/SUITE; linux-image-amd64 is the machine's
    /// release's own [default: linux-image-amd64/trixie-backports]
    #[arg(long, global = true, value_name = "PACKAGE")]
    kernel: Option<String>,
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Watch the queue delay fall when a loaded link switches from droptail to dbetared
    #[command(after_help = "Example:\n  cargo xtask demo")]
    Demo {
        /// Passed to `weir lab demo`
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Run every test, those in network namespaces as root
    #[command(after_help = "Example:\n  cargo xtask test\n  cargo xtask test --vm virtio")]
    Test {
        /// Run the tests that need Debian's kernel instead, in a QEMU guest
        #[arg(long)]
        vm: bool,
        /// In that guest, run the system tests that otherwise run on this machine's kernel
        #[arg(long, requires = "vm")]
        namespaces: bool,
        /// Parts of the names of the tests to run, and options of the test harness
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        filter: Vec<String>,
    },
    /// Run a benchmark as root; `bench help` lists them
    #[command(after_help = "Example:\n  cargo xtask bench\n  cargo xtask bench peers --repeats 1")]
    Bench {
        /// The benchmark's name, then its options
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<String>,
    },
    /// Rebuild the committed XDP object from ebpf/
    #[command(after_help = "Example:\n  cargo xtask ebpf")]
    Ebpf {
        /// Change nothing: check format and lints, build, and compare the sources' hashes
        #[arg(long)]
        check: bool,
    },
    /// Make the .deb and the crates, in target/dist
    #[command(after_help = "Example:\n  cargo xtask dist --verify")]
    Dist {
        /// Install from git, from the crates and from the .deb, and pass TCP through each
        #[arg(long)]
        verify: bool,
        /// Make only the .deb for arm64. With --verify, pass TCP through it in an emulated machine
        #[arg(long)]
        arm: bool,
    },
    /// Run a command as root in a QEMU guest that has Debian's kernel and this machine's files
    #[command(after_help = "Example:\n  cargo xtask guest -- ip -brief link")]
    Guest(guest::Args),
    /// Compare the crates' public items with those of every release
    #[command(after_help = "Example:\n  cargo xtask api")]
    Api(api::Args),
    /// Check format, lints, public items and documentation
    #[command(after_help = "Example:\n  cargo xtask lint")]
    Lint,
    /// Cargo calls this to start a binary that it has built.
    #[command(hide = true)]
    Launch {
        place: Place,
        binary: PathBuf,
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
}

fn run(
    Cli {
        profile,
        kernel,
        task,
    }: Cli,
) -> Result<ExitCode> {
    let sh = &Shell::new()?;
    sh.change_dir(workspace());
    sh.set_var("PATH", root::search_path()?);
    if let Some(package) = kernel {
        sh.set_var(guest::KERNEL_VARIABLE, package);
    }
    match task {
        Task::Demo { args } => tasks::demo(sh, &profile, &args)?,
        Task::Test {
            vm,
            namespaces,
            filter,
        } => match (vm, namespaces) {
            (false, _) => tasks::test(sh, &filter)?,
            (true, false) => tasks::test_in_guest(sh, Place::GuestTest, &filter)?,
            (true, true) => tasks::test_in_guest(sh, Place::NamespaceTest, &filter)?,
        },
        Task::Bench { args } => tasks::bench(sh, &profile, &args)?,
        Task::Ebpf { check: false } => ebpf::rebuild(sh)?,
        Task::Ebpf { check: true } => ebpf::check(sh)?,
        Task::Dist { verify, arm: false } => dist::run(sh, &profile, verify)?,
        Task::Dist { verify, arm: true } => dist::for_arm(sh, &profile, verify)?,
        Task::Api(args) => api::run(sh, &args)?,
        Task::Lint => tasks::lint(sh)?,
        Task::Guest(args) => return guest::run(sh, &args),
        Task::Launch {
            place,
            binary,
            args,
        } => return cargo::launch(sh, place, binary, args),
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
