//! Which files weir reads for a client of its socket, so that none borrows weir's own rights.
//!
//! weir has given up the capability to act as another user, so it judges by owners and modes.

#[cfg(test)]
mod tests;
mod walk;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Seek;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::statfs::{PROC_SUPER_MAGIC, fstatfs};
use nix::unistd::Uid;

use self::walk::Found;
use crate::text;

/// Who chose a path.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Chooser {
    /// weir's own user, or root. Any file will do.
    #[default]
    Owner,
    /// Anybody else. All must be allowed to read the file.
    Client,
    /// The owner, and this user has it read again. It may have been swapped since, so the file must
    /// be one that only the owner can have put there, or else one that the user may read.
    OwnerFor(Uid),
    /// Perhaps this user, who has it read again. The file must be public, or the user's own.
    AnyoneFor(Uid),
}

/// What one request may read. By default, all that this process may.
#[derive(Debug, Default)]
pub(crate) struct Rights {
    /// Who asks, unless that is weir's own user or root.
    client: Option<Uid>,
    /// Of the paths that the request leads to.
    pub chooser: Chooser,
    /// The files that the client has opened itself, by the key that names each.
    pub passed: BTreeMap<String, File>,
}

pub(crate) struct Opened {
    pub file: File,
    /// Whether anybody may read it.
    pub is_public: bool,
    /// Whether only weir's own user or root can have chosen what it holds.
    is_owners: bool,
}

impl Rights {
    /// For the paths that `user` names.
    pub fn of(user: Uid) -> Self {
        match walk::is_owner(user.as_raw()) {
            true => Self::default(),
            false => Self {
                client: Some(user),
                chooser: Chooser::Client,
                passed: BTreeMap::new(),
            },
        }
    }

    /// The same rights, but for the files that were passed.
    pub fn without_files(&self) -> Self {
        Self {
            passed: BTreeMap::new(),
            ..*self
        }
    }

    /// Opens the config that weir was started with, and gives the rights for the paths in it.
    pub fn reopen_config(&self, path: &Path) -> Result<(File, Self)> {
        let opened = self.open(path, self.again(Chooser::Owner), None)?;
        let rights = Self {
            client: self.client,
            chooser: match self.client {
                None => Chooser::Owner,
                Some(user) if opened.is_owners => Chooser::OwnerFor(user),
                Some(user) => Chooser::AnyoneFor(user),
            },
            passed: BTreeMap::new(),
        };
        Ok((opened.file, rights))
    }

    /// Whose a path counts as when this request has it read again. A client's never becomes root's.
    pub fn again(&self, first: Chooser) -> Chooser {
        match (first, self.client) {
            (Chooser::Owner, Some(user)) => Chooser::OwnerFor(user),
            _ => first,
        }
    }

    /// Opens a regular file, or takes the one that was passed for `key`.
    pub fn open(&self, path: &Path, chooser: Chooser, key: Option<&str>) -> Result<Opened> {
        let cannot_read = || format!("cannot read {}", text::excerpt(&path.to_string_lossy()));
        let found = Found::at(path).ok();
        let file = match key.and_then(|key| self.passed.get(key)) {
            Some(mut passed) => {
                // Both directions of a link may read it. What cannot seek is refused below.
                let _ = passed.rewind();
                passed.try_clone()?
            }
            None if chooser == Chooser::Owner => {
                // Opening a pipe could keep every later change waiting for ever.
                let is_file = fs::metadata(path).with_context(cannot_read)?.is_file();
                ensure!(is_file, "expected a regular file");
                File::open(path).with_context(cannot_read)?
            }
            // One refusal for every cause, since even a file's existence may be private.
            None => (found.as_ref())
                .filter(|found| chooser.allows(found))
                .and_then(|found| found.open().ok())
                .context("without root, expected a regular file that every user may read, or one that `weir set` can open")
                .with_context(cannot_read)?,
        };
        let metadata = file.metadata()?;
        // What /proc shows depends on who reads it, whatever the mode says.
        let is_plain = chooser == Chooser::Owner
            || fstatfs(&file).is_ok_and(|system| system.filesystem_type() != PROC_SUPER_MAGIC);
        ensure!(metadata.is_file() && is_plain, "expected a regular file");
        let found = found.filter(|found| found.is(&metadata));
        Ok(Opened {
            file,
            is_public: found.as_ref().is_some_and(|found| found.is_public),
            is_owners: found.is_some_and(|it| it.is_fixed && walk::only_owner_writes(&metadata)),
        })
    }
}

impl Chooser {
    fn allows(self, found: &Found) -> bool {
        let is_own = |user: Uid| found.metadata.uid() == user.as_raw();
        match self {
            Self::Owner => true,
            Self::Client => found.is_public,
            Self::OwnerFor(user) => found.is_public || is_own(user) || found.is_fixed,
            Self::AnyoneFor(user) => found.is_public || is_own(user),
        }
    }
}
