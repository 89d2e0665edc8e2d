//! The instructions that the real worker spends on a frame, from ring to ring, under callgrind.

use std::fs;
use std::path::{Path, PathBuf};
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

#[derive(clap::Args)]
pub struct Args {
    /// The binary to measure, by its absolute path
    #[arg(long, default_value = WEIR, hide_default_value = true)]
    weir: PathBuf,
    /// A line for its `[dataplane]`, such as "offload = 'off'"
    #[arg(long, value_name = "LINE", default_value = "")]
    dataplane: String,
}

pub fn run(args: &Args) -> Result<()> {
    let folder = harness::folder("instructions")?;
    let profile = |name: &str| folder.join(format!("{name}.callgrind"));
    let mut rows = vec![count(args, "", &profile("unshaped"))?.row("Unshaped", "")];
    for (scheduler, classes) in [(Some("fifo"), 0), (Some("fq"), 0), (None, 0), (None, 10)] {
        let name = match (scheduler, classes) {
            (Some(scheduler), _) => format!("`dbetared`, `{scheduler}`"),
            (None, 0) => "The default queue".into(),
            (None, _) => format!("The same in {classes} classes"),
        };
        let at = |rate, load| {
            let port = match scheduler {
                Some(scheduler) => path::shaped_port(rate, scheduler),
                None => format!("rate = '{rate}'\nlimit = 1000\naqm.target = 250"),
            };
            let port = port + &String::from_iter((0..classes).map(class));
            let queue = scheduler.unwrap_or("default");
            count(args, &port, &profile(&format!("{queue}-{classes}-{load}")))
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

/// It has seven of the generator's flows, a tenth of the queue, and a cap that they do not reach.
fn class(number: u16) -> String {
    let (first, last, cap) = (1024 + 7 * number, 1030 + 7 * number, path::UNREACHABLE);
    format!(
        "\n[[class]]\nname = '{number}'\nport = 'wan0'\nports = ['udp/{first}-{last}']\n\
         from = {{ rate = '{cap}', limit = 100, aqm.target = 25 }}"
    )
}

fn count(args: &Args, port: &str, profile: &Path) -> Result<Count> {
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
        .arg(&args.weir);
    let mut weir = Weir::spawn(
        &args.weir,
        valgrind,
        &dumbbell.router,
        &path::config(&args.dataplane, port),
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
    let ports = weir.client()?.read_stats()?.ports;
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
