//! Makes what users install, and tries each way of installing it.

mod cross;
mod deb;
mod notices;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::cargo::{self, Place};
use crate::folders::{target, workspace};
use crate::guest::arm;
use crate::packages::{self, BUILD, CROSS, GUEST, PACKAGE, SERVICE, TRAFFIC};
use deb::VERSION;

/// The last is the one that is installed, and the others are its libraries.
const CRATES: [&str; 4] = ["weir-core", "weir-daemon", "weir-lab", "weir-router"];

/// Writes the `.deb` and the crates to `target/dist`.
pub fn run(sh: &Shell, profile: &str, verify: bool) -> Result<()> {
    match verify {
        true => packages::require(sh, &[BUILD, PACKAGE, TRAFFIC, GUEST, SERVICE])?,
        false => packages::require(sh, &[BUILD, PACKAGE])?,
    }
    sh.remove_path(target().join("dist"))?;
    let dist = sh.create_dir(target().join("dist"))?;
    let scratch = tempfile::Builder::new().prefix("weir-dist-").tempdir()?;
    let scratch = scratch.path();

    let binary = install(sh, profile, &scratch.join("checkout"), |cargo| {
        cargo.args(["--path", "router"])
    })?;
    let deb = deb::build(sh, &binary, None, &dist)?;
    let crates = package(sh, &dist)?;
    if verify {
        for binary in [
            install_from_git(sh, profile, scratch)?,
            install_from_crates(sh, profile, &crates, scratch)?,
        ] {
            try_out(sh, Place::Test, "a_binary_", &binary)?;
        }
        // A real `dpkg --install` and a real systemd, which leave no trace there.
        try_out(sh, Place::Guest, "the_package_", &deb)?;
    }
    for file in crates.iter().chain([&deb]) {
        println!("{}", file.display());
    }
    Ok(())
}

/// Writes the `.deb` for arm64 to `target/dist`.
pub fn for_arm(sh: &Shell, profile: &str, verify: bool) -> Result<()> {
    packages::require(sh, &[BUILD, PACKAGE, CROSS, GUEST])?;
    let scratch = tempfile::tempdir()?;
    let native = install(sh, "dev", scratch.path(), |cargo| {
        cargo.args(["--path", "router"])
    })?;
    let dist = sh.create_dir(target().join("dist"))?;
    let deb = deb::build(sh, &native, Some(&cross::build(sh, profile)?), &dist)?;
    if verify {
        arm::try_out(sh, &deb)?;
    }
    println!("{}", deb.display());
    Ok(())
}

/// `cargo install` under `root`. Every route shares the checkout's compiled dependencies.
fn install<'a>(
    sh: &'a Shell,
    profile: &str,
    root: &Path,
    source: impl FnOnce(Cmd<'a>) -> Cmd<'a>,
) -> Result<PathBuf> {
    let target = target();
    let cargo = cmd!(sh, "cargo install --locked --profile {profile}");
    let cargo = cargo
        .arg("--root")
        .arg(root)
        .arg("--target-dir")
        .arg(target);
    source(cargo).run()?;
    Ok(root.join("bin/weir"))
}

fn our_packages() -> impl Iterator<Item = &'static str> {
    CRATES.into_iter().flat_map(|name| ["--package", name])
}

fn package(sh: &Shell, dist: &Path) -> Result<Vec<PathBuf>> {
    let names = our_packages();
    cmd!(
        sh,
        "cargo package --locked --allow-dirty --no-verify {names...}"
    )
    .run()?;
    let copy = |name| {
        let file = format!("{name}-{VERSION}.crate");
        sh.copy_file(target().join("package").join(&file), dist)?;
        Ok(dist.join(file))
    };
    CRATES.into_iter().map(copy).collect()
}

/// From a repository that holds the checkout as it is now, committed or not.
fn install_from_git(sh: &Shell, profile: &str, scratch: &Path) -> Result<PathBuf> {
    let repository = scratch.join("weir.git");
    cmd!(sh, "git init --quiet --bare {repository}").run()?;
    let checkout = workspace();
    let git = || {
        cmd!(sh, "git --git-dir {repository} --work-tree {checkout}").args([
            "-c",
            "user.name=xtask",
            "-c",
            "user.email=xtask@localhost",
        ])
    };
    git().args(["add", "--all"]).run()?;
    let commit = ["commit", "--quiet", "--no-verify", "--no-gpg-sign"];
    git().args(commit).arg("--message=Snapshot").run()?;
    // Cargo would take the checkout's artefacts for this source's, and compile nothing.
    let ours = our_packages();
    cmd!(sh, "cargo clean --quiet --profile {profile} {ours...}").run()?;
    let url = format!("file://{}", repository.display());
    install(sh, profile, &scratch.join("git"), |cargo| {
        cargo.args(["--git", &url, "weir-router"])
    })
}

fn install_from_crates(
    sh: &Shell,
    profile: &str,
    crates: &[PathBuf],
    scratch: &Path,
) -> Result<PathBuf> {
    let unpacked = tempfile::tempdir_in(scratch)?;
    let _beside_them = sh.push_dir(unpacked.path());
    for file in crates {
        cmd!(sh, "tar --extract --touch --file {file}").run()?;
    }
    let [libraries @ .., binary] = CRATES;
    let router = format!("{binary}-{VERSION}");
    let patch = |name| format!("--config=patch.crates-io.{name}.path='{name}-{VERSION}'");
    let patches = libraries.map(patch);
    // The packaged lock file expects our libraries from the registry.
    cmd!(sh, "cargo update --manifest-path {router}/Cargo.toml")
        .args(&patches)
        .args(libraries)
        .run()?;
    install(sh, profile, &scratch.join("crates"), |cargo| {
        // A crate does not carry the workspace's profiles, and under others nothing is shared.
        let cargo = cargo.arg("--config").arg(workspace().join("Cargo.toml"));
        cargo.args(["--path", &router]).args(&patches)
    })
}

/// Runs the test of `tests/install.rs` whose name starts with `test` on what was installed.
fn try_out(sh: &Shell, place: Place, test: &str, installed: &Path) -> Result<()> {
    let system = ["test", "--workspace", "--test", "system"];
    let tests = cargo::launching(sh, &system, place)?
        .args(["--ignored", &format!("install::{test}")])
        .env("WEIR_INSTALLED", installed);
    let passed = Command::from(tests).status()?.success();
    ensure!(passed, "{} does not work", installed.display());
    Ok(())
}
