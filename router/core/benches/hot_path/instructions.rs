//! Counts instructions under callgrind, which the machine's load does not disturb.

use std::error::Error;
use std::process::Command;

use strum::IntoEnumIterator;
use weir_core::settings::Kind;

use crate::workload::{BATCH, Case, Workload};

const BATCHES: u32 = 2000;

fn cases() -> Vec<Case> {
    let mut cases: Vec<Case> = Kind::iter().map(Case::of).collect();
    cases.extend(crate::VARIATIONS);
    cases
}

/// What callgrind runs.
pub fn run(case: &str, batches: &str) -> Result<(), Box<dyn Error>> {
    let case = *cases().get(case.parse::<usize>()?).ok_or("no such case")?;
    let mut workload = Workload::new(case);
    (0..batches.parse::<u32>()?).for_each(|_| workload.batch());
    Ok(())
}

fn count(case: usize, batches: u32) -> Result<f64, Box<dyn Error>> {
    let profile = format!("{}/callgrind-{case}.out", env!("CARGO_TARGET_TMPDIR"));
    let status = Command::new("valgrind")
        .args(["--quiet", "--tool=callgrind"])
        .arg(format!("--callgrind-out-file={profile}"))
        .arg(std::env::current_exe()?)
        .args(["run", &case.to_string(), &batches.to_string()])
        .status()
        .map_err(|error| format!("cannot run valgrind, so install it: {error}"))?;
    if !status.success() {
        return Err(format!("valgrind ended with {status}").into());
    }
    let profile = std::fs::read_to_string(profile)?;
    let total = profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "));
    Ok(total.ok_or("the profile has no total")?.trim().parse()?)
}

/// Prints a Markdown table. A run of no batches is subtracted from each, which removes the set-up.
pub fn report() -> Result<(), Box<dyn Error>> {
    println!("| Case | Instructions per packet | Over droptail |\n|---|---|---|");
    let mut droptail = None;
    for (index, case) in cases().into_iter().enumerate() {
        let idle = count(index, 0)?;
        let each = (count(index, BATCHES)? - idle) / f64::from(BATCHES * BATCH);
        let over = each - *droptail.get_or_insert(each);
        println!("| {case} | {each:.0} | {over:.0} |");
    }
    Ok(())
}
