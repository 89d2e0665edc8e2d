//! The machine's running links: a record and a control socket for each, in one folder.
//!
//! A link keeps its record locked. One that is not locked was left by a link that was killed.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::Uid;
use serde::{Deserialize, Serialize};
use weir_daemon::{host, text};

use super::network::{End, Namespace, Network, Number};
use crate::topology::Identity;

/// Not under `/run/weir`, which systemd removes when the router's service stops.
const FOLDER: &str = "/run/weir-link";
const LONGEST_NAME: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub name: String,
    pub number: Number,
    /// The number of the outermost link, which is this one's own unless it is nested.
    pub outermost: Number,
    /// Whether the caller's namespace forwards for it.
    pub forwards: bool,
    /// Whether it, or a link around it, has `--internet`.
    #[serde(default)]
    pub internet: bool,
    /// The inodes of the caller's namespace and of the command's.
    pub caller: u64,
    inner: u64,
    /// Of the command's namespace. An older weir noted none.
    identity: Option<Identity>,
}

impl Record {
    /// Ends all that still runs behind the link.
    pub fn end_processes(&self) {
        self.identity.iter().for_each(Identity::end_processes);
    }
}

/// Keeps other links from starting or ending until it is dropped.
pub struct Registry {
    _lock: File,
    /// The links that run.
    pub running: Vec<Record>,
}

impl Registry {
    /// Waits for its turn, and removes what killed links have left in the folder.
    pub fn lock() -> Result<Self> {
        let open = || {
            // Whoever could open the folder could lock it for ever.
            let mut folder = DirBuilder::new();
            folder.recursive(true).mode(0o700).create(FOLDER)?;
            let lock = File::open(FOLDER)?;
            lock.lock().map(|()| lock)
        };
        let _lock = open().with_context(|| format!("cannot use {FOLDER}"))?;
        let mut running = Vec::new();
        for name in names() {
            let file = File::open(path(&name, "json"))?;
            let record = serde_json::from_reader::<_, Record>(&file).ok();
            match file.try_lock() {
                Ok(()) => remove(&name, record.as_ref()),
                Err(_) => running.extend(record),
            }
        }
        Ok(Self { _lock, running })
    }

    /// Gives up a link's place, if it still has it.
    pub fn withdraw(&self, link: &Record) {
        if self.running.iter().any(|other| other.inner == link.inner) {
            remove(&link.name, Some(link));
        }
    }
}

/// This link's place. Dropping it gives the place up, and ends what the command left running.
pub struct Entry {
    pub record: Record,
    _held: File,
}

impl Entry {
    pub fn claim(name: Option<&str>, network: &Network, internet: bool) -> Result<Self> {
        let registry = Registry::lock()?;
        let running = &registry.running;
        let is_named = |name: &str| running.iter().any(|link| link.name == name);
        let addresses = host::local_addresses()?;
        let is_free = |&number: &Number| {
            let ends = [End::Caller, End::Command].map(|end| number.ipv4(end).into());
            !running.iter().any(|link| link.number == number)
                && !is_named(&number.0.to_string())
                && !ends.iter().any(|end| addresses.contains(end))
                && matches!(host::interface(&number.interface()), Ok(None))
        };
        let number = Number::all().find(is_free);
        let number = number.context("every address for a link is taken; end one of them")?;
        let name = name.map_or(number.0.to_string(), str::to_owned);
        check(&name)?;
        ensure!(
            !is_named(&name),
            "--name {name}: a link of that name is running; expected another name"
        );
        let caller = Namespace::current()?.inode()?;
        let outer = running.iter().find(|link| link.inner == caller);
        let record = Record {
            number,
            outermost: outer.map_or(number, |outer| outer.outermost),
            forwards: internet || outer.is_some(),
            internet: internet || outer.is_some_and(|outer| outer.internet),
            caller,
            inner: network.inner.inode()?,
            identity: Some(network.inner.identity()?),
            name,
        };
        let mut file = File::create(path(&record.name, "json"))?;
        file.lock()?;
        file.write_all(&serde_json::to_vec(&record)?)?;
        Ok(Self {
            record,
            _held: file,
        })
    }

    pub fn socket(&self) -> PathBuf {
        path(&self.record.name, "sock")
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Ok(registry) = Registry::lock() {
            registry.withdraw(&self.record);
        }
    }
}

/// The control socket of the running link that has this name.
pub fn socket_of(name: &str) -> Result<PathBuf> {
    check(name)?;
    ensure!(
        Uid::effective().is_root(),
        "only root can reach a link: run this with sudo"
    );
    let running = Registry::lock()?.running;
    let names: Vec<_> = running.into_iter().map(|link| link.name).collect();
    match &names[..] {
        [] => bail!("there is no link `{name}`; start one with `weir link --name {name}`"),
        _ if names.iter().any(|known| known == name) => Ok(path(name, "sock")),
        _ => bail!(
            "there is no link `{name}`; {}",
            text::expected_one_of(name, &names)
        ),
    }
}

fn check(name: &str) -> Result<()> {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "-_.".contains(letter);
    ensure!(
        (1..=LONGEST_NAME).contains(&name.len()) && name.chars().all(is_plain),
        "`{}` cannot name a link; expected up to {LONGEST_NAME} letters, digits, `-`, `_` or `.`",
        text::excerpt(name)
    );
    Ok(())
}

fn path(name: &str, extension: &str) -> PathBuf {
    Path::new(FOLDER).join(format!("{name}.{extension}"))
}

fn names() -> impl Iterator<Item = String> {
    let entries = fs::read_dir(FOLDER).into_iter().flatten().flatten();
    let files = entries.filter_map(|entry| entry.file_name().into_string().ok());
    files.filter_map(|file| file.strip_suffix(".json").map(str::to_owned))
}

fn remove(name: &str, record: Option<&Record>) {
    record.into_iter().for_each(Record::end_processes);
    for extension in ["sock", "json"] {
        // What cannot be removed now, the next link tries again.
        let _ = fs::remove_file(path(name, extension));
    }
}
