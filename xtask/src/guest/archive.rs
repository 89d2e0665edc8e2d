//! Debian packages that are downloaded and unpacked, and never installed.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use xshell::{Cmd, Shell, cmd};

use super::architecture::Architecture;
use crate::packages::{self, By};

const KEYRING: &str = "/usr/share/keyrings/debian-archive-keyring.gpg";

/// Where apt looks for packages.
pub struct Archive<'a> {
    sh: &'a Shell,
    options: Vec<String>,
    _state: Option<TempDir>,
}

impl<'a> Archive<'a> {
    /// With no `suite`, the machine's own sources. With one, such as `trixie-backports`, that suite
    /// over the machine's release, from the same mirror. Its sources and lists are in a temporary
    /// folder, so the machine's own stay as they are. For ARM it needs a `suite`, and takes
    /// nothing to be installed.
    pub fn open(sh: &'a Shell, suite: Option<&str>, architecture: Architecture) -> Result<Self> {
        ensure!(
            packages::has_apt(sh),
            "the guest's kernel and QEMU come from apt, so it needs Debian or Ubuntu"
        );
        let Some(suite) = suite else {
            packages::update(sh)?;
            let (options, _state) = (Vec::new(), None);
            return Ok(Self {
                sh,
                options,
                _state,
            });
        };
        let release = debian_release(sh).with_context(|| format!("{suite} needs Debian"))?;
        let mirror = mirror(sh, &release)?;
        let state = tempfile::tempdir()?;
        let folder = state.path().display();
        let source = |suite| format!("deb [signed-by={KEYRING}] {mirror} {suite} main\n");
        let mut suites = vec![suite, &release];
        suites.dedup();
        let sources: String = suites.into_iter().map(source).collect();
        sh.write_file(state.path().join("sources.list"), sources)?;
        sh.create_dir(state.path().join("lists/partial"))?;
        let mut options = vec![
            format!("Dir::Etc::sourcelist={folder}/sources.list"),
            "Dir::Etc::sourceparts=-".into(),
            format!("Dir::State::lists={folder}/lists"),
            format!("Dir::Cache={folder}"),
            format!("Dir::Cache::pkgcache={folder}/packages.bin"),
            format!("APT::Default-Release={suite}"),
        ];
        if architecture == Architecture::Arm64 {
            let arm = [
                "APT::Architecture=arm64",
                "APT::Architectures=arm64",
                "Dir::State::status=/dev/null",
            ];
            options.extend(arm.map(String::from));
        }
        let archive = Self {
            sh,
            options: options
                .iter()
                .map(|option| format!("-o={option}"))
                .collect(),
            _state: Some(state),
        };
        archive.fetch("update", &[])?;
        Ok(archive)
    }

    /// `apt-get` or `apt-cache`, looking here.
    pub fn apt(&self, program: &str) -> Cmd<'a> {
        let apt = self.sh.cmd(program).args(&self.options);
        apt.env("LC_ALL", "C").quiet()
    }

    /// These packages, and all that installing them would add.
    pub fn with_dependencies(&self, names: &[&str]) -> Result<Vec<String>> {
        let install = ["install", "--simulate", "--no-install-recommends"];
        let plan = self.apt("apt-get").args(install).args(names).read()?;
        let name = |step: &str| Some(step.strip_prefix("Inst ")?.split(' ').next()?.into());
        Ok(plan.lines().filter_map(name).collect())
    }

    /// Runs a command of `apt-get` that downloads from here.
    fn fetch(&self, command: &str, names: &[&str]) -> Result<()> {
        // Its own user cannot write in our folders.
        let mut words = vec![command, "-qq", "-o=APT::Sandbox::User=root"];
        words.extend(self.options.iter().map(String::as_str));
        words.extend(names);
        let has_succeeded = packages::fetch(self.sh, By::User, &words)?;
        ensure!(has_succeeded, "`apt-get {}` failed", words.join(" "));
        Ok(())
    }

    /// Puts the files of these packages under `root`. That folder appears only after `finish` has
    /// had them, so an interrupted download is simply done again.
    pub fn unpack(
        &self,
        names: &[impl AsRef<str>],
        root: &Path,
        finish: impl FnOnce(&Path) -> Result<()>,
    ) -> Result<()> {
        let sh = self.sh;
        eprintln!("Downloading into {}", root.display());
        let scratch = tempfile::tempdir_in(root.with_file_name(""))?;
        let _in_scratch = sh.push_dir(scratch.path());
        let unpacked = scratch.path().join("root");
        self.fetch("download", &Vec::from_iter(names.iter().map(AsRef::as_ref)))?;
        for package in sh.read_dir(".")? {
            let unpack = cmd!(sh, "dpkg-deb --extract {package} {unpacked}");
            unpack.quiet().run()?;
        }
        finish(&unpacked)?;
        match std::fs::rename(unpacked, root) {
            // Another task has fetched the same meanwhile.
            Err(_) if root.exists() => Ok(()),
            renamed => Ok(renamed?),
        }
    }
}

/// The machine's release, such as `bookworm`, if it is Debian's.
pub fn debian_release(sh: &Shell) -> Option<String> {
    let fields = sh.read_file("/etc/os-release").ok()?;
    let field = |name| fields.lines().find_map(|line| line.strip_prefix(name));
    let release = field("VERSION_CODENAME=").filter(|_| field("ID=") == Some("debian"));
    release.map(str::to_owned)
}

/// The address from which the machine gets its own release.
fn mirror(sh: &Shell, release: &str) -> Result<String> {
    let (format, codename) = ("$(REPO_URI)", format!("Codename: {release}"));
    let known = || -> Result<_> {
        let list = cmd!(sh, "apt-get indextargets --format {format} {codename}");
        let addresses = list.arg("Origin: Debian").read()?;
        Ok(addresses.lines().next().map(str::to_owned))
    };
    // Only sources whose lists have been fetched are shown.
    if known()?.is_none() {
        packages::update(sh)?;
    }
    known()?.with_context(|| format!("none of apt's sources is a mirror of Debian {release}"))
}
