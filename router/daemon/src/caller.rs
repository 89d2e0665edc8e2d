//! The user who called sudo, and work that is done with no more than that user's rights.

use std::ffi::CString;
use std::{env, panic, thread};

use anyhow::{Context, Result, anyhow};
use nix::errno::Errno;
use nix::unistd::{Gid, Uid, User, getgrouplist};

use crate::sys::credentials;

/// Whom this process works for. Without sudo that is its own user.
#[derive(Clone, Debug)]
pub struct Caller {
    credentials: Option<(Uid, Gid, Vec<Gid>)>,
    account: Option<User>,
}

impl Caller {
    /// Reads `SUDO_UID` and `SUDO_GID`, if this process is root's.
    pub fn find() -> Result<Self> {
        let id = |name| {
            let text = env::var_os(name).filter(|_| Uid::effective().is_root())?;
            let id = text.to_str().and_then(|text| text.parse::<u32>().ok());
            // To the kernel the largest one means no change.
            let id = id.filter(|&id| id != u32::MAX);
            Some(id.with_context(|| format!("{name} = {}: expected a number", text.display())))
        };
        let user = id("SUDO_UID").transpose()?.map(Uid::from_raw);
        let account = user.and_then(|user| User::from_uid(user).ok()?);
        let group = id("SUDO_GID").transpose()?.map(Gid::from_raw);
        let group = group.or(account.as_ref().map(|account| account.gid));
        let credentials = user.map(|user| {
            let group = group.unwrap_or(user.as_raw().into());
            let groups = |it: &User| getgrouplist(&CString::new(&*it.name).ok()?, group).ok();
            let groups = account.as_ref().and_then(groups);
            (user, group, groups.unwrap_or(vec![group]))
        });
        Ok(Self {
            credentials,
            account,
        })
    }

    /// Under sudo, the caller's user, group and further groups.
    pub fn credentials(&self) -> Option<(Uid, Gid, Vec<Gid>)> {
        self.credentials.clone()
    }

    /// Under sudo, the caller's account, if there is one.
    pub fn account(&self) -> Option<&User> {
        self.account.as_ref()
    }

    /// Whether this process has root's rights and the caller has not.
    pub fn is_less_than_root(&self) -> bool {
        (self.credentials.as_ref()).is_some_and(|(user, ..)| !user.is_root())
    }

    /// Calls `work` with the caller's rights, on a thread of its own. What it creates is the caller's.
    ///
    /// Write a file here as well as open it: root's writes pass quotas and keep set-user-ID bits.
    /// `work` must start no program, which would get root's rights back.
    pub fn act<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let (user, group, groups) = match &self.credentials {
            Some(credentials) if self.is_less_than_root() => credentials,
            _ => return work(),
        };
        let as_caller = || {
            credentials::assume(*user, *group, groups)
                .with_context(|| format!("cannot take the rights of user {user}"))?;
            work().map_err(|error| self.explain(*user, error))
        };
        thread::scope(|scope| scope.spawn(as_caller).join())
            .unwrap_or_else(|payload| panic::resume_unwind(payload))
    }

    /// Nobody expects root to be denied a file.
    fn explain(&self, user: Uid, error: anyhow::Error) -> anyhow::Error {
        // A refused key holds its cause as text.
        let text = format!("{error:#}");
        if !text.contains(Errno::EACCES.desc()) {
            return error;
        }
        let name = (self.account()).map_or(format!("user {user}"), |it| it.name.clone());
        anyhow!("{text}; under sudo, expected a file that {name} may use without it")
    }
}
