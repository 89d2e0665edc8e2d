//! The tasks that come down to a few calls of cargo.

use anyhow::Result;
use xshell::{Shell, cmd};

use crate::cargo::{self, Place};
use crate::packages::{self, BENCH, BUILD, GUEST, TEST, TRAFFIC};
use crate::{api, root};

pub fn demo(sh: &Shell, profile: &str, args: &[String]) -> Result<()> {
    packages::require(sh, &[BUILD, TRAFFIC])?;
    let run = ["run", "--bin", "weir", "--profile", profile];
    let demo = cargo::launching(sh, &run, Place::Root)?.args(["lab", "demo"]);
    Err(root::become_command(demo.args(args)))
}

pub fn test(sh: &Shell, filter: &[String]) -> Result<()> {
    packages::require(sh, &[BUILD, TRAFFIC, TEST])?;
    let test = ["test", "--workspace", "--no-fail-fast"];
    let test = cargo::launching(sh, &test, Place::Test)?;
    Err(root::become_command(test.args(filter)))
}

pub fn test_in_guest(sh: &Shell, place: Place, filter: &[String]) -> Result<()> {
    packages::require(sh, &[BUILD, TRAFFIC, TEST, GUEST])?;
    let test = ["test", "--workspace", "--test", "system"];
    let test = cargo::launching(sh, &test, place)?;
    Err(root::become_command(test.args(filter)))
}

pub fn bench(sh: &Shell, profile: &str, args: &[String]) -> Result<()> {
    let (place, needs) = match args.first().map(String::as_str) {
        // Not every kernel has DCTCP, which its hosts need.
        Some("dctcp") => (Place::Guest, &[GUEST, BENCH][..]),
        // Veths with several queues are kept away from the machine's own kernel.
        Some("soak") if args.iter().any(|it| it.ends_with("isp")) => {
            (Place::Guest, &[GUEST, BENCH][..])
        }
        Some("nic" | "isp" | "gateway" | "peers" | "netem") => (Place::Root, &[GUEST, BENCH][..]),
        _ => (Place::Root, &[BENCH][..]),
    };
    packages::require(sh, &[&[BUILD, TRAFFIC][..], needs].concat())?;
    // A benchmark that needs a guest for a router calls this program to boot one.
    sh.set_var("WEIR_XTASK", std::env::current_exe()?);
    let bench = ["bench", "--bench", "system", "--profile", profile];
    let bench = cargo::launching(sh, &bench, place)?;
    Err(root::become_command(bench.args(args)))
}

pub fn lint(sh: &Shell) -> Result<()> {
    packages::require(sh, &[BUILD])?;
    cmd!(sh, "cargo fmt --all --check").run()?;
    let everything = ["--locked", "--workspace", "--all-targets"];
    cmd!(sh, "cargo clippy {everything...} -- -D warnings").run()?;
    api::check(sh)?;
    cmd!(sh, "cargo doc --locked --workspace --no-deps")
        .env("RUSTDOCFLAGS", "-D warnings")
        .run()?;
    Ok(())
}
