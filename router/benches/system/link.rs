//! What `weir link` costs: the time to start and end, and the memory and CPU of idle links.

use std::time::{Duration, SystemTime};
use std::{fs, thread};

use anyhow::{Context, Result};
use serde_json::Value;
use weir_router::lab::topology::{Namespace, Process, output, poll_until};

use crate::harness;

const WEIR: &str = env!("CARGO_BIN_EXE_weir");
const LINKS: [&str; 3] = [
    "",
    "--down 20mbit --up 5mbit --rtt 40ms --loss 0.5%",
    "--profile satellite",
];
const STARTS: usize = 11;
const IDLE_LINKS: usize = 20;
const IDLE: Duration = Duration::from_secs(5);

pub fn run() -> Result<()> {
    let caller = Namespace::new("caller")?;
    let mut rows = Vec::new();
    for options in LINKS {
        let [start, whole] = start_up(&caller, options)?.map(|time| time.as_millis());
        let (mebibytes, percent) = idle(&caller, options)?;
        rows.push([
            format!("`weir link {options}`"),
            start.to_string(),
            whole.to_string(),
            mebibytes.to_string(),
            format!("{percent:.2}%"),
        ]);
    }
    let columns = [
        "Link",
        "Until the command runs, ms",
        "Until weir has ended, ms",
        "Idle, MiB",
        "Idle, of a core",
    ];
    let title = format!(
        "{STARTS} runs of `date`, of which the median counts, and {IDLE_LINKS} idle links together"
    );
    harness::table(&title, columns, rows)
}

fn start_up(caller: &Namespace, options: &str) -> Result<[Duration; 2]> {
    let mut times = Vec::new();
    for _ in 0..STARTS {
        let mut command = std::process::Command::new(WEIR);
        command
            .arg("link")
            .args(options.split_whitespace())
            .args(["date", "+%s%N"]);
        let start = SystemTime::UNIX_EPOCH.elapsed()?;
        let ran = Duration::from_nanos(caller.enter(|| output(&mut command))??.trim().parse()?);
        times.push([ran, SystemTime::UNIX_EPOCH.elapsed()?].map(|it| it.saturating_sub(start)));
    }
    Ok([0, 1].map(|it| {
        times
            .select_nth_unstable_by_key(STARTS / 2, |time| time[it])
            .1[it]
    }))
}

/// The memory counts shared pages once, and includes the kernel's records of the pools.
fn idle(caller: &Namespace, options: &str) -> Result<(u64, f64)> {
    let name = |number| format!("{}-{number}", caller.name());
    let start = |number| {
        caller.spawn(&format!(
            "{WEIR} link --name {} {options} sleep 600",
            name(number)
        ))
    };
    let links: Vec<Process> = (0..IDLE_LINKS).map(start).collect::<Result<_>>()?;
    let mut bytes = 0;
    for (number, link) in links.iter().enumerate() {
        let ask = || {
            caller
                .run(&format!("{WEIR} stats --json --link {}", name(number)))
                .ok()
        };
        let stats = poll_until(Duration::from_secs(60), ask).with_context(|| link.log())?;
        let stats: Value = serde_json::from_str(&stats)?;
        bytes += stats["pool"]["kernel_bytes"].as_u64().context("no pool")?;
    }
    let busy = || {
        links
            .iter()
            .map(harness::cpu_time)
            .sum::<Result<Duration>>()
    };
    let before = busy()?;
    thread::sleep(IDLE);
    let share = busy()?.saturating_sub(before).div_duration_f64(IDLE);
    for link in &links {
        let memory = fs::read_to_string(format!("/proc/{}/smaps_rollup", link.id()))?;
        let mut words = memory.split_whitespace().skip_while(|&word| word != "Pss:");
        bytes += words.nth(1).context("no Pss")?.parse::<u64>()? << 10;
    }
    Ok((bytes >> 20, 100.0 * share))
}
