//! Where a guest's time goes, by perf's timer. In a guest that counts instructions, a share of the
//! time is a share of the instructions.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use weir_router::lab::topology::{Namespace, output, poll_until};

use crate::guest::{Guest, quoted};
use crate::harness;

const PREPARE: &str = "rm -f /run/perf.data; echo 1 >/proc/sys/net/core/bpf_jit_kallsyms";
/// The period is prime, so that it keeps in step with no loop. perf is slow to begin, and runs its
/// command only once it has.
const RECORD: &str = "perf record --all-cpus --event cpu-clock --count 50021 --mmap-pages 4096 \
    --no-buildid --no-buildid-cache --no-bpf-event --output /run/perf.data \
    -- sh -c 'touch /run/sampling; exec sleep 3600'";
const SAMPLING: &str = "/run/sampling";

fn files(name: &str) -> Result<[PathBuf; 3]> {
    let stem = harness::kept_folder("profiles")?.join(name);
    Ok(["data", "kallsyms", "txt"].map(|end| stem.with_extension(end)))
}

fn copy_out(name: &str) -> Result<String> {
    let [data, symbols, _] = files(name)?.map(|file| quoted(file.display()));
    Ok(format!(
        "cat /run/perf.data >{data}; cat /proc/kallsyms >{symbols}"
    ))
}

/// Samples a guest under this load, and writes its [`report`].
pub fn take<T>(
    guest: &mut Guest,
    name: &str,
    load: impl FnOnce(&mut Guest) -> Result<T>,
) -> Result<()> {
    guest.run(PREPARE)?;
    let perf = guest.start(RECORD)?;
    guest.wait_for(&perf, &format!("rm {SAMPLING} 2>/dev/null"))?;
    load(guest)?;
    guest.stop(perf)?;
    guest.run(&copy_out(name)?)?;
    report(name)
}

/// Inside a guest: samples it while `work` runs.
pub fn around<T>(name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let home = Namespace::new("perf")?;
    let script = format!("{PREPARE}; exec {RECORD}");
    let mut perf = home.spawn_command(home.command("sh").args(["-c", &script]))?;
    let has_begun = || fs::remove_file(Path::new(SAMPLING)).ok();
    poll_until(Duration::from_secs(60), has_begun).with_context(|| perf.log())?;
    let result = work();
    perf.stop(Signal::SIGTERM)?;
    output(Command::new("sh").args(["-c", &copy_out(name)?])).and(result)
}

/// Writes `NAME.txt` beside perf's own files.
pub fn report(name: &str) -> Result<()> {
    let [data, symbols, report] = files(name)?;
    let mut perf = Command::new("perf");
    perf.args(["report", "--stdio", "--force", "--sort", "dso,symbol"]);
    perf.arg("--input").arg(data).arg("--kallsyms").arg(symbols);
    fs::write(&report, output(&mut perf)?)?;
    eprintln!("The profile is in {}", report.display());
    Ok(())
}
