//! The machine's running links: a record and a control socket for each, in one folder.
//!
//! A link keeps its record locked. One that is not locked was left by a link that was killed.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{Uid, User};
use serde::{Deserialize, Serialize};
use weir_daemon::{host, text};

use super::network::{End, Namespace, Network, Number};
use super::options::Options;
use crate::topology::Identity;

/// Not under `/run/weir`, which systemd removes when the router's service stops.
const FOLDER: &str = "/run/weir-link";
const LONGEST_NAME: usize = 64;
const MOST_CONFINED: usize = 32;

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
    #[serde(flatten)]
    pub about: About,
}

/// What `--list` tells of a link. An older weir noted none of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct About {
    /// weir's own.
    pub process: u32,
    /// Who called sudo.
    pub user: u32,
    /// The command, or the process that it is in front of.
    pub subject: String,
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
    pub fn claim(options: &Options, network: &Network, about: About) -> Result<Self> {
        let (name, internet) = (options.name.as_deref(), options.internet);
        let registry = Registry::lock()?;
        let running = &registry.running;
        let own = running.iter().filter(|link| link.about.user == about.user);
        ensure!(
            !options.confined || own.count() < MOST_CONFINED,
            "you have {MOST_CONFINED} links; more need full sudo"
        );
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
            about,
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

/// A table of the running links, or of one user's.
pub fn list(user: Option<u32>) -> Result<String> {
    let mut links = Registry::lock()?.running;
    links.retain(|link| user.is_none_or(|user| user == link.about.user));
    links.sort_by_key(|link| link.number.0);
    let width = links.iter().map(|link| link.name.len()).fold(4, usize::max);
    let row = |[name, process, user, address, subject]: [&str; 5]| {
        format!("{name:width$}  {process:8}{user:10}{address:16}{subject}\n")
    };
    let rows = links.iter().map(
        |Record {
             name,
             number,
             about,
             ..
         }| {
            let account = User::from_uid(about.user.into()).ok().flatten();
            let user = account.map_or(about.user.to_string(), |it| it.name);
            let (process, address) = (
                about.process.to_string(),
                number.ipv4(End::Command).to_string(),
            );
            row([
                name,
                &process,
                &user,
                &address,
                &text::excerpt(&about.subject),
            ])
        },
    );
    Ok(row(["NAME", "PID", "USER", "ADDRESS", "COMMAND"]) + &String::from_iter(rows))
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
