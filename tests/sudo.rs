//! Under sudo, `weir capture` has only the caller's rights to files. `link::rights` shares the files.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use weir_router::lab::topology::output;

use crate::support::{self, Rig, ports};

pub const NOBODY: u32 = 65534;
/// What root's file holds. It is a rate trace too.
pub const SECRET: &str = "0,7654321bit\n1,7654321bit\n";

/// Tells `command` what sudo would, had `nobody` called it.
pub fn by_nobody(command: &mut Command) -> &mut Command {
    command.envs(["SUDO_UID", "SUDO_GID"].map(|name| (name, NOBODY.to_string())))
}

/// A folder of `nobody`'s. In it are root's file `secret`, which root's group may use too, a link
/// to that, root's folder `closed`, and a link to a file there that does not exist.
pub struct Home(TempDir);

impl Home {
    /// The names in it that only root can write to.
    pub const FORBIDDEN: [&str; 4] = ["secret", "link", "closed/new", "dangling"];

    pub fn new() -> Self {
        let home = Self(tempfile::tempdir_in("/tmp").unwrap());
        fs::write(home.path("secret"), SECRET).unwrap();
        fs::create_dir(home.path("closed")).unwrap();
        for (name, mode) in [("secret", 0o660), ("closed", 0o770), ("", 0o755)] {
            home.set_mode(name, mode);
        }
        symlink("secret", home.path("link")).unwrap();
        symlink("closed/new", home.path("dangling")).unwrap();
        chown(home.path(""), Some(NOBODY), Some(NOBODY)).unwrap();
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn set_mode(&self, name: &str, mode: u32) {
        fs::set_permissions(self.path(name), Permissions::from_mode(mode)).unwrap();
    }

    #[track_caller]
    pub fn assert_refuses(&self, command: &mut Command) {
        let refusal = output(by_nobody(command)).unwrap_err().to_string();
        assert!(refusal.contains("; under sudo, expected"), "{refusal}");
        assert_eq!(fs::read_to_string(self.path("secret")).unwrap(), SECRET);
        assert!(!self.path("closed/new").exists());
    }

    /// Has `write` make a new file, and fill one of root's that all may write to and that is set-user-ID.
    #[track_caller]
    pub fn assert_writes_as_nobody(&self, write: impl Fn(PathBuf) -> Command) {
        fs::write(self.path("shared"), "").unwrap();
        self.set_mode("shared", 0o4777);
        let [new, shared] = ["new", "shared"].map(|name| {
            output(by_nobody(&mut write(self.path(name)))).unwrap();
            fs::metadata(self.path(name)).unwrap()
        });
        assert!(new.len() > 0 && shared.len() > 0);
        assert_eq!((new.uid(), new.gid()), (NOBODY, NOBODY));
        assert_eq!((shared.uid(), shared.mode() & 0o7777), (0, 0o777));
    }
}

#[test]
fn a_capture_is_written_with_the_callers_rights() {
    let Some(_turn) = support::root() else { return };
    let (rig, home) = (Rig::router(&ports("", "")), Home::new());
    let capture = |path| {
        let mut command = rig.weir.command("capture");
        command.args(["--duration", "10ms", "--out"]).arg(path);
        command
    };
    for name in Home::FORBIDDEN {
        home.assert_refuses(&mut capture(home.path(name)));
    }
    home.assert_writes_as_nobody(capture);
}
