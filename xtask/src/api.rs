//! `cargo xtask api`: holds the crates' public items to those of every release.
//!
//! `rustdoc` describes the crates, `names` finds each item's paths, and `listing` makes a `line` of
//! each fact that a program can rely on. `verdict` compares those with a release's.

mod line;
mod listing;
mod names;
mod rustdoc;
#[cfg(test)]
mod tests;
mod verdict;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use xshell::Shell;

use self::listing::Listing;
use self::verdict::{ADDITIONS, EXCEPTIONS, Promises};
use crate::folders::{target, workspace};
use crate::packages::{self, BUILD};

#[derive(clap::Args)]
pub struct Args {
    /// Check nothing: print the `api.txt` of the release that is checked out in this folder
    #[arg(long, value_name = "FOLDER")]
    list: Option<PathBuf>,
}

pub fn run(sh: &Shell, args: &Args) -> Result<()> {
    packages::require(sh, &[BUILD])?;
    match &args.list {
        Some(checkout) => {
            let listing = list(sh, &std::path::absolute(checkout)?, &target())?;
            print!("{}", line::write(listing.documented()));
            Ok(())
        }
        None => check(sh),
    }
}

pub fn check(sh: &Shell) -> Result<()> {
    let mut promises = Promises {
        exceptions: verdict::exceptions(&sh.read_file(EXCEPTIONS)?),
        additions: verdict::additions(&sh.read_file(ADDITIONS)?),
        ..Promises::default()
    };
    for folder in sh.read_dir("tests/fixtures")? {
        let release = folder.file_name().unwrap_or_default().to_string_lossy();
        let lines = line::read(&sh.read_file(folder.join("api.txt"))?);
        promises.releases.insert(release.into(), lines);
    }
    let faults = promises.faults(&list(sh, workspace(), &target())?);
    ensure!(
        faults.is_empty(),
        "the public items break the rules in CONTRIBUTING.md\n\n{}",
        faults.join("\n\n")
    );
    Ok(())
}

fn list(sh: &Shell, checkout: &Path, target: &Path) -> Result<Listing> {
    Listing::of(&rustdoc::describe(sh, checkout, target)?)
}
