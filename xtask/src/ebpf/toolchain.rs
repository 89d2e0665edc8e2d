//! The compiler and linker for the BPF target.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Cmd, Shell, cmd};

use crate::folders::workspace;
use crate::{packages, root};

pub const TARGET: &str = "bpfel-unknown-none";

const NO_TOOLCHAIN: &str = "the XDP program needs Debian's rustc-web, or a nightly Rust: \
    rustup toolchain install nightly --component rust-src,clippy";

pub enum Toolchain {
    /// rustup's nightly, which compiles `core` from the source under its sysroot.
    Nightly { sysroot: PathBuf },
    /// Debian's `rustc-web`, which ships `core` compiled.
    Debian,
}

impl Toolchain {
    /// Prefers nightly, since Debian's packages conflict with its own `rustc` and `rustup`.
    pub fn find_or_install(sh: &Shell) -> Result<Self> {
        let sysroot = cmd!(sh, "rustup run nightly rustc --print sysroot").ignore_stderr();
        let toolchain = match sysroot.read().map(PathBuf::from) {
            Ok(sysroot) if sysroot.join("lib/rustlib/src/rust").exists() => {
                Self::Nightly { sysroot }
            }
            _ => {
                packages::require(sh, &[packages::DEBIAN_RUST]).context(NO_TOOLCHAIN)?;
                Self::Debian
            }
        };
        if root::find(sh, "bpf-linker").is_none() {
            install_linker(sh).context("cannot install bpf-linker")?;
        }
        Ok(toolchain)
    }

    /// `cargo build` or `cargo clippy` for the XDP program.
    pub fn cargo<'a>(&self, sh: &'a Shell, task: &str) -> Result<Cmd<'a>> {
        let cargo = match self {
            Self::Nightly { .. } => cmd!(sh, "rustup run nightly cargo {task} -Z build-std=core"),
            Self::Debian => {
                // Cargo would find rustup's clippy before Debian's.
                let program = match task {
                    "clippy" => "/usr/bin/cargo-clippy",
                    _ => "/usr/bin/cargo",
                };
                cmd!(sh, "{program} {task}")
                    .env("CARGO", "/usr/bin/cargo")
                    .env("RUSTC", "/usr/bin/rustc")
                    .env("RUSTC_BOOTSTRAP", "1")
                    .env_remove("RUSTUP_TOOLCHAIN")
            }
        };
        let remaps = self.local_folders(sh)?.into_iter();
        // From Linux 5.1, BPF has 32-bit instructions, which spare the program many shifts.
        let flags: Vec<_> = remaps
            .map(|(folder, name)| format!("--remap-path-prefix={}={name}", folder.display()))
            .chain(["-Ctarget-cpu=v3".into()])
            .collect();
        Ok(cargo
            .args(["--manifest-path", "ebpf/Cargo.toml"])
            .args(["--release", "--target", TARGET])
            .env("CARGO_TARGET_DIR", target_folder())
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f")))
    }

    /// The folders whose paths would end up in the object, and what to call each there.
    pub fn local_folders(&self, sh: &Shell) -> Result<Vec<(PathBuf, &'static str)>> {
        let mut folders = vec![(workspace().to_owned(), ".")];
        let cargo_home = match sh.var_os("CARGO_HOME") {
            Some(home) => PathBuf::from(home),
            None => env::home_dir().context("no home folder")?.join(".cargo"),
        };
        let registries = sh.read_dir(cargo_home.join("registry/src"));
        folders.extend(registries.into_iter().flatten().map(|at| (at, "crates")));
        if let Self::Nightly { sysroot } = self {
            folders.push((sysroot.clone(), "rust"));
        }
        Ok(folders)
    }
}

pub fn target_folder() -> PathBuf {
    crate::folders::target().join("ebpf")
}

fn install_linker(sh: &Shell) -> Result<()> {
    packages::require(sh, &[packages::LLVM])?;
    let path = root::search_path()?;
    let llvm = Path::new("/usr/lib/llvm-22/bin").to_owned();
    let path = env::join_paths([llvm].into_iter().chain(env::split_paths(&path)))?;
    // The work is LLVM's, so an unoptimised linker is as quick, and far quicker to compile.
    cmd!(sh, "cargo install bpf-linker --version 0.13.0 --debug")
        .args(["--locked", "--no-default-features", "--features", "llvm-22"])
        .env("PATH", path)
        .run()?;
    Ok(())
}
