//! The instructions that the real worker spends on a frame, from ring to ring, under callgrind.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use weir_router::lab::topology::Weir;

use crate::harness::{self, WEIR};
use crate::speed::generator::{Generator, Load};
use crate::speed::path;

pub fn run() -> Result<()> {
    let folder = harness::folder("instructions")?;
    let row = |(name, port): (&str, String)| {
        let profile = folder.join(format!("{name}.callgrind"));
        Ok([name.to_owned(), format!("{:.0}", count(&port, &profile)?)])
    };
    let cases = [
        ("unshaped", String::new()),
        ("dbetared", path::fast_port("fifo")),
        ("dbetared-fq", path::fast_port("fq")),
    ];
    let rows = cases.into_iter().map(row).collect::<Result<Vec<_>>>()?;
    harness::table(
        "The worker's whole path, for 64-byte frames",
        ["Port", "Instructions a frame"],
        rows,
    )
}

fn count(port: &str, profile: &Path) -> Result<f64> {
    let dumbbell = path::counting_dumbbell()?;
    let mut valgrind = dumbbell.router.command("valgrind");
    valgrind
        .args([
            "--quiet",
            "--tool=callgrind",
            "--fair-sched=yes",
            "--toggle-collect=*Worker::run",
        ])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(WEIR);
    let mut weir = Weir::spawn(
        Path::new(WEIR),
        valgrind,
        &dumbbell.router,
        &path::config("", port),
    )?;
    weir.wait_until_ready()?;
    // The worker is far slower than the generator here, so its batches are full.
    let load = Load {
        sizes: &[60],
        flows: 64,
        pace: None,
    };
    Generator::new(&dumbbell)?.during(load, |_| {
        sleep(Duration::from_secs(5));
        Ok(())
    })?;
    sleep(Duration::from_secs(1));
    let frames = weir.client()?.stats()?.ports[0].received_packets;
    weir.stop(Signal::SIGTERM)?;
    let profile = fs::read_to_string(profile)?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "));
    Ok(total
        .context("the profile has no total")?
        .trim()
        .parse::<f64>()?
        / frames as f64)
}
