//! Follows a path one name at a time, to learn who may read its file and who may swap it.
//!
//! Each step starts from the open folder of the last, so a rename meanwhile cannot mislead it.

use std::ffi::OsString;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path};

use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, readlinkat};
use nix::sys::stat::Mode;
use nix::unistd::Uid;

/// As in the kernel.
const MOST_LINKS: usize = 40;

/// A regular file, not yet opened for reading.
pub struct Found {
    folder: File,
    name: OsString,
    pub metadata: Metadata,
    /// Whether anybody may read it, and enter every folder on the way.
    pub is_public: bool,
    /// Whether only weir's own user or root can make the path lead elsewhere.
    pub is_fixed: bool,
}

impl Found {
    pub fn at(path: &Path) -> io::Result<Self> {
        let reversed = |path: &Path| Vec::from_iter(path.iter().rev().map(OsString::from));
        // The first name is `/`, which `openat` takes from anywhere.
        let mut names = reversed(&path::absolute(path)?);
        let mut folder = File::from(nix::fcntl::open("/", LOOK, Mode::empty())?);
        let (mut is_public, mut is_fixed, mut links) = (true, true, 0);
        while let Some(name) = names.pop() {
            let entry = File::from(openat(&folder, &*name, LOOK, Mode::empty())?);
            let (around, metadata) = (folder.metadata()?, entry.metadata()?);
            is_public &= all_may(&around, Mode::S_IXGRP | Mode::S_IXOTH);
            // In a folder such as /tmp, an entry is for its owner to replace.
            let is_sticky = all_may(&around, Mode::S_ISVTX) && is_owner(around.uid());
            is_fixed &= only_owner_writes(&around) || is_sticky && is_owner(metadata.uid());
            if metadata.is_symlink() {
                links += 1;
                if links > MOST_LINKS {
                    return Err(Errno::ELOOP.into());
                }
                names.extend(reversed(readlinkat(&entry, "")?.as_ref()));
            } else if metadata.is_file() && names.is_empty() {
                is_public &= all_may(&metadata, Mode::S_IRGRP | Mode::S_IROTH);
                return Ok(Self {
                    folder,
                    name,
                    metadata,
                    is_public,
                    is_fixed,
                });
            } else {
                folder = entry;
            }
        }
        Err(Errno::EINVAL.into())
    }

    pub fn is(&self, file: &Metadata) -> bool {
        (file.dev(), file.ino()) == (self.metadata.dev(), self.metadata.ino())
    }

    pub fn open(&self) -> io::Result<File> {
        let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_NOCTTY | OFlag::O_CLOEXEC;
        let file = File::from(openat(&self.folder, &*self.name, flags, Mode::empty())?);
        match self.is(&file.metadata()?) {
            true => Ok(file),
            false => Err(Errno::ESTALE.into()),
        }
    }
}

/// Opens without reading, and a link as itself.
const LOOK: OFlag = OFlag::O_PATH
    .union(OFlag::O_NOFOLLOW)
    .union(OFlag::O_CLOEXEC);

/// Whether this is weir's own user or root.
pub fn is_owner(user: u32) -> bool {
    user == 0 || user == Uid::effective().as_raw()
}

pub fn only_owner_writes(file: &Metadata) -> bool {
    is_owner(file.uid()) && file.mode() & (Mode::S_IWGRP | Mode::S_IWOTH).bits() == 0
}

fn all_may(file: &Metadata, bits: Mode) -> bool {
    Mode::from_bits_truncate(file.mode()).contains(bits)
}
