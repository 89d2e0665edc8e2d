//! Builds the binary for aarch64, on x86-64.

use std::path::PathBuf;

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::folders::target;
use crate::guest::arm;

const TARGET: &str = "aarch64-unknown-linux-gnu";
/// What the names of Debian's cross tools start with.
pub const TOOLS: &str = "aarch64-linux-gnu-";

pub fn build(sh: &Shell, profile: &str) -> Result<PathBuf> {
    cmd!(sh, "rustup target add {TARGET}").run()?;
    let system = arm::system(sh)?;
    let sysroot = format!("--sysroot={}", system.display());
    // libxdp compiles BPF programs of its own, and looks for their headers in the machine's `/usr`.
    let (clang, headers) = (
        system.with_file_name("clang-arm64"),
        system.join("usr/include/aarch64-linux-gnu"),
    );
    let script = format!("#!/bin/sh\nexec clang -I'{}' \"$@\"\n", headers.display());
    cmd!(sh, "install /dev/stdin {clang}")
        .stdin(script)
        .quiet()
        .run()?;
    let libraries = ["usr/lib", "lib"].map(|lib| system.join(lib).join("aarch64-linux-gnu"));
    let search = libraries.map(|folder| format!("-Clink-arg=-Wl,-rpath-link={}", folder.display()));
    let flags = format!("-Clink-arg={sysroot} {}", search.join(" "));
    let tool = |name| format!("{TOOLS}{name}");
    let root = target().join("arm64");
    cmd!(sh, "cargo install --locked --force --profile {profile} --target {TARGET} --path router --root {root}")
        .arg("--target-dir")
        .arg(target())
        .env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER", tool("gcc"))
        .env("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUSTFLAGS", flags)
        .env(format!("CFLAGS_{TARGET}"), &sysroot)
        .env(format!("BINDGEN_EXTRA_CLANG_ARGS_{TARGET}"), &sysroot)
        .env("CLANG", clang)
        .envs([("LD", tool("ld")), ("OBJCOPY", tool("objcopy"))])
        .run()?;
    Ok(root.join("bin/weir"))
}
