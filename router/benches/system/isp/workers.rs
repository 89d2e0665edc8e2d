//! The instructions of one worker and of four for the same load, under callgrind. It runs in a guest,
//! which has four processors whatever this machine has.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use weir_router::lab::topology::{Dumbbell, Weir, output, poll_until};

use super::files::Isp;
use crate::harness::{self, WEIR};
use crate::speed::path::Received;

const CIRCUITS: u32 = 1000;
/// The emulated workers are slow, so each burst waits for the one before to come out.
const BURST: u32 = 250;
const BURSTS: u32 = 80;
const PATIENCE: std::time::Duration = std::time::Duration::from_secs(120);

pub fn in_a_guest() -> Result<()> {
    let xtask = env::var_os("WEIR_XTASK").context("run this through `cargo xtask bench`")?;
    let mut guest = Command::new(xtask);
    guest.args(["guest", "--cpus=4", "--nics=virtio", "--"]);
    let status = guest
        .arg(env::current_exe()?)
        .args(["isp", "--in-guest"])
        .status()?;
    ensure!(status.success(), "the guest failed");
    Ok(())
}

pub fn measure() -> Result<()> {
    let (one, four) = (count(1)?, count(4)?);
    let busiest = |all: &[f64]| all.iter().copied().fold(0.0, f64::max);
    let row = |all: &Vec<f64>| {
        [
            all.len().to_string(),
            format!("{all:.0?}"),
            format!("{:.2}", busiest(all) / one[0]),
        ]
    };
    let head = [
        "Workers",
        "Each one's instructions, for each packet of the load",
        "The busiest, to one",
    ];
    harness::table(
        "1000 active subscribers under 10 sites",
        head,
        [&one, &four].map(row),
    )
}

fn count(workers: usize) -> Result<Vec<f64>> {
    let net = Dumbbell::routed("numtxqueues 4 numrxqueues 4")?;
    net.router
        .ip("neighbour replace 10.2.0.2 lladdr 02:00:00:00:00:99 dev wan0")?;
    net.router.ip("route add 100.64.0.0/10 via 10.2.0.2")?;
    let (isp, folder) = (Isp::new(CIRCUITS, 10, 100.0), net.router.folder());
    let config = format!(
        "dataplane.cpus = {:?}\nport = [{{ interface = 'lan0' }}, {{ interface = 'wan0' }}]\n{}",
        Vec::from_iter(0..workers),
        isp.write(folder)?
    );
    let mut valgrind = net.router.command("valgrind");
    let flags =
        "--quiet --tool=callgrind --fair-sched=yes --instr-atstart=no --separate-threads=yes";
    valgrind.args(flags.split(' '));
    valgrind
        .arg(format!("--callgrind-out-file={}/counts", folder.display()))
        .arg(WEIR);
    let mut weir = Weir::spawn(Path::new(WEIR), valgrind, &net.router, &config)?;
    poll_until(PATIENCE, || weir.client().ok()?.read_stats().ok()).context("weir did not start")?;

    let socket = net
        .sender
        .enter(|| std::net::UdpSocket::bind("0.0.0.0:0"))??;
    let addresses = isp.some(CIRCUITS);
    let mut addresses = addresses.iter().cycle();
    let id = weir.id().to_string();
    let mut bursts = |count| {
        for _ in 0..count {
            let before = Received::read(&net)?.frames;
            // So the batches are full, as under load. Otherwise wake-ups would be most of the count.
            weir.signal(Signal::SIGSTOP)?;
            let mut burst = addresses.by_ref().take(BURST as usize);
            let sent = burst.try_for_each(|&to| socket.send_to(&[0; 18], (to, 9)).map(drop));
            weir.signal(Signal::SIGCONT)?;
            sent?;
            let are_out = || {
                Received::read(&net)
                    .ok()
                    .filter(|it| it.frames >= before + u64::from(BURST))
            };
            // Under two emulators a worker may seem stopped, and then drops what it holds.
            poll_until(PATIENCE / 40, are_out);
        }
        anyhow::Ok(weir.client()?.read_stats()?.ports[1].sent_packets)
    };
    let control = |flag: &str| output(Command::new("callgrind_control").args([flag, &id]));
    control("--instr=on")?;
    let before = bursts(8)?;
    control("--zero")?;
    let taken = bursts(BURSTS)? - before;
    control("--instr=off")?;
    ensure!(
        2 * taken >= u64::from(BURST * BURSTS),
        "weir left most of the load to the kernel"
    );
    weir.stop(Signal::SIGTERM)?;
    let mut counts = Vec::new();
    for file in fs::read_dir(folder)? {
        let text = fs::read_to_string(file?.path()).unwrap_or_default();
        let total = text.lines().find_map(|line| line.strip_prefix("totals: "));
        if let Some(total) = total.filter(|_| text.contains("forward_batch")) {
            counts.push(total.trim().parse::<f64>()? / taken as f64);
        }
    }
    ensure!(
        counts.len() == workers,
        "{} of the workers were counted",
        counts.len()
    );
    Ok(counts)
}
