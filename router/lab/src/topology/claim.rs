//! Which namespaces are ours, and whether their owner still lives.
//!
//! Each has a folder of its own name under [`ROOT`], which its owner keeps locked. The kernel
//! releases the lock however the owner ends, and a reused process id cannot be mistaken for it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use super::identity::Identity;
use super::process::output;

const ROOT: &str = "/run/weir-lab";
const IDENTITY: &str = "identity.json";

/// Where iproute2 keeps the namespace of this name.
pub(super) fn mount_point(name: &str) -> PathBuf {
    Path::new("/run/netns").join(name)
}

pub(super) fn folder(name: &str) -> PathBuf {
    Path::new(ROOT).join(name)
}

/// Makes the folder for `name`. The claim lasts while the returned file is open.
pub(super) fn claim(name: &str) -> Result<File> {
    let locked = || {
        fs::create_dir_all(ROOT)?;
        // Keeps `remove_unclaimed` from seeing the folder before it is locked.
        let root = File::open(ROOT)?;
        root.lock_shared()?;
        fs::create_dir(folder(name))?;
        let claim = File::open(folder(name))?;
        claim.lock()?;
        std::io::Result::Ok(claim)
    };
    locked().with_context(|| format!("cannot make {}", folder(name).display()))
}

/// Notes which namespace has this name. The name is a mount, which only the maker's mount namespace
/// may show, and `ip netns exec` gives its command one of its own.
pub(super) fn note_identity(name: &str) -> Result<()> {
    let identity = serde_json::to_vec(&Identity::at(&mount_point(name))?)?;
    Ok(fs::write(folder(name).join(IDENTITY), identity)?)
}

/// How the names of one process's namespaces begin.
pub(super) fn prefix(maker: u32) -> String {
    format!("weir-{maker}-")
}

/// Removes our namespaces that no living process claims, and returns their names. With a `maker`,
/// only those that the process of that id made.
pub fn remove_unclaimed(maker: Option<u32>) -> Result<Vec<String>> {
    let root = match File::open(ROOT) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        root => root?,
    };
    root.lock()?;
    let mut names = Vec::new();
    for entry in fs::read_dir(ROOT)? {
        let entry = entry?;
        // An owner removes its folder before it lets go of the lock.
        let unclaimed = File::open(entry.path()).is_ok_and(|claim| claim.try_lock().is_ok());
        if unclaimed && entry.path().is_dir() {
            names.push(entry.file_name().to_string_lossy().into_owned());
        }
    }
    names.retain(|name| maker.is_none_or(|maker| name.starts_with(&prefix(maker))));
    names.sort();
    // No router may lose its interfaces while it runs.
    names.iter().for_each(|name| end_processes(name));
    names.iter().try_for_each(|name| remove(name))?;
    Ok(names)
}

/// Ends what runs in a namespace, and removes it and its folder.
pub(super) fn remove(name: &str) -> Result<()> {
    end_processes(name);
    if mount_point(name).exists() {
        // In a group of its own, so that a second Ctrl-C does not cut the clean-up short.
        output(
            Command::new("ip")
                .args(["netns", "delete", name])
                .process_group(0),
        )?;
    }
    Ok(fs::remove_dir_all(folder(name))?)
}

fn end_processes(name: &str) {
    let noted = fs::read(folder(name).join(IDENTITY)).unwrap_or_default();
    // An older weir noted none.
    let identity = serde_json::from_slice(&noted).or_else(|_| Identity::at(&mount_point(name)));
    identity.iter().for_each(Identity::end_processes);
}
