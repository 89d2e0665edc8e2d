//! What the guest starts from: busybox, the drivers that reach this machine's files, and the job.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::Result;
use xshell::{Shell, cmd};

use super::kernel::Kernel;
use super::nics::Nic;
use crate::root;

const MODULES: [&str; 6] = [
    "virtio_pci",
    "virtio_rng",
    "virtio_console",
    "9pnet_virtio",
    "9p",
    "overlay",
];

/// Writes the file `initramfs` in `scratch`.
pub fn write(
    sh: &Shell,
    kernel: &Kernel,
    nics: &[Nic],
    command: &[OsString],
    results: &Path,
    scratch: &Path,
) -> Result<()> {
    let job = job(sh, kernel, nics, command, results);
    let _in_tree = sh.push_dir(sh.create_dir(scratch.join("tree"))?);
    sh.write_file("job", job)?;
    sh.write_file("init", include_str!("init.sh"))?;
    sh.copy_file(kernel.busybox(), "busybox")?;
    let drivers = nics.iter().map(|nic| nic.model.driver());
    let modules = Vec::from_iter(MODULES.into_iter().chain(drivers));
    kernel.copy_modules(sh, &modules)?;
    pack(sh, scratch)
}

/// Packs the current folder as the file `initramfs` in `scratch`.
pub fn pack(sh: &Shell, scratch: &Path) -> Result<()> {
    cmd!(sh, "chmod +x init").quiet().run()?;
    let files = cmd!(sh, "find .").read()?;
    let archive = cmd!(sh, "cpio --quiet --create --format newc --owner 0:0").stdin(files);
    Ok(sh.write_file(scratch.join("initramfs"), archive.output()?.stdout)?)
}

/// The variables that `init.sh` reads, and the command as its arguments.
fn job(sh: &Shell, kernel: &Kernel, nics: &[Nic], command: &[OsString], results: &Path) -> Vec<u8> {
    let named = |nic: &Nic| format!("{} {} ", nic.name, nic.address());
    let nics: String = nics.iter().map(named).collect();
    let variables = [
        ("nics=", OsString::from(nics)),
        ("modules=", kernel.modules().into()),
        ("results=", results.into()),
        ("folder=", sh.current_dir().into()),
    ];
    let mut job = Vec::new();
    for (name, value) in variables {
        job.extend([name.as_bytes(), &quoted(&value), b"\n"].concat());
    }
    job.extend(b"set --");
    for word in root::settings(sh).iter().chain(command) {
        job.extend([b" ".as_slice(), &quoted(word)].concat());
    }
    job
}

/// One word of a shell script.
fn quoted(word: &OsStr) -> Vec<u8> {
    let pieces: Vec<_> = word.as_bytes().split(|&byte| byte == b'\'').collect();
    [b"'", pieces.join(br"'\''".as_slice()).as_slice(), b"'"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_a_quoted_word_back_unchanged() -> Result<()> {
        let sh = Shell::new()?;
        for word in ["", "two words", "it's", "$HOME `id` \\ \"*\"", "a\nb", "'"] {
            let script = format!("printf %s {}", String::from_utf8(quoted(word.as_ref()))?);
            assert_eq!(cmd!(sh, "sh -c {script}").read()?, word);
        }
        Ok(())
    }
}
