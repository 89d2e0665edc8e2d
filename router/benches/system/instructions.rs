//! The instructions that the real worker spends on a frame, from ring to ring, under callgrind.

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use weir_core::units::Rate;
use weir_router::lab::topology::Weir;

use crate::harness::{self, WEIR};
use crate::speed::generator::{Generator, Load};
use crate::speed::path;

const FRAME: usize = 60;
const LOAD_SECONDS: u64 = 5;
/// A queue that drops this share of its arrivals is taken to be standing.
const CONGESTED: f64 = 0.05;

struct Count {
    instructions: f64,
    received: u64,
    sent: u64,
}

impl Count {
    fn dropped(&self) -> f64 {
        1.0 - self.sent as f64 / self.received as f64
    }

    fn row(&self, port: &str, rate: &str) -> [String; 4] {
        [
            port.to_owned(),
            rate.to_owned(),
            format!("{:.0}%", 100.0 * self.dropped()),
            format!("{:.0}", self.instructions / self.received as f64),
        ]
    }
}

pub fn run() -> Result<()> {
    let folder = harness::folder("instructions")?;
    let profile = |name: &str| folder.join(format!("{name}.callgrind"));
    let mut rows = vec![count("", &profile("unshaped"))?.row("Unshaped", "")];
    for scheduler in ["fifo", "fq"] {
        let name = format!("`dbetared`, `{scheduler}`");
        let at = |rate, load| {
            let profile = profile(&format!("{scheduler}-{load}"));
            count(&path::shaped_port(rate, scheduler), &profile)
        };
        let mut counted = at(path::UNREACHABLE, "light")?;
        rows.push(counted.row(&name, "above the load"));
        // The rate comes down from what the worker managed until the link is the slower.
        while counted.dropped() < CONGESTED {
            let managed = counted.sent * 8 * FRAME as u64 / LOAD_SECONDS;
            counted = at(Rate(managed * 4 / 5), "congested")?;
        }
        rows.push(counted.row(&name, "below the load"));
    }
    harness::table(
        "The worker's whole path, for 64-byte frames",
        ["Port", "Rate", "Dropped", "Instructions a frame"],
        rows,
    )
}

fn count(port: &str, profile: &Path) -> Result<Count> {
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
        sizes: &[FRAME],
        flows: 64,
        pace: None,
    };
    Generator::new(&dumbbell)?.during(load, |_| {
        sleep(Duration::from_secs(LOAD_SECONDS));
        Ok(())
    })?;
    sleep(Duration::from_secs(1));
    let ports = weir.client()?.stats()?.ports;
    weir.stop(Signal::SIGTERM)?;
    let profile = fs::read_to_string(profile)?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "));
    Ok(Count {
        instructions: total.context("the profile has no total")?.trim().parse()?,
        received: ports[0].received_packets,
        sent: ports[1].sent_packets,
    })
}
