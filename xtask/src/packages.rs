//! The system packages that each task needs: finds the missing ones and installs them.

use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::{root, stalls};

/// Something that a task needs of the machine.
pub struct Need {
    /// A program on the `PATH`, or a file's absolute path.
    probe: &'static str,
    /// The packages that provide it. The first one that apt knows is taken, since Debian, Ubuntu
    /// and their releases differ.
    packages: &'static [&'static str],
    /// A daemon that the package would enable. The tests start their own.
    service: Option<&'static str>,
}

const fn need(probe: &'static str, packages: &'static [&'static str]) -> Need {
    Need {
        probe,
        packages,
        service: None,
    }
}

impl Need {
    const fn with_service(mut self, service: &'static str) -> Self {
        self.service = Some(service);
        self
    }

    fn is_met(&self, sh: &Shell) -> bool {
        match self.probe.starts_with('/') {
            true => Path::new(self.probe).exists(),
            false => root::find(sh, self.probe).is_some(),
        }
    }
}

/// To compile libbpf and libxdp.
pub const BUILD: &[Need] = &[
    need("clang", &["clang"]),
    need("make", &["make"]),
    need("m4", &["m4"]),
    need("pkg-config", &["pkg-config"]),
    need("/usr/include/libelf.h", &["libelf-dev"]),
    need("/usr/include/zlib.h", &["zlib1g-dev"]),
];

/// To build networks of namespaces and load them.
pub const TRAFFIC: &[Need] = &[
    need("ip", &["iproute2"]),
    need("iperf3", &["iperf3"]),
    need("ping", &["iputils-ping"]),
    need("ethtool", &["ethtool"]),
    need("sysctl", &["procps"]),
];

/// The real peers and tools that the system tests drive.
pub const TEST: &[Need] = &[
    need("traceroute", &["traceroute"]),
    need("curl", &["curl"]),
    need("sudo", &["sudo"]),
    need("tshark", &["tshark"]),
    need("nft", &["nftables"]),
    need("iptables", &["iptables"]),
    need("parallel", &["parallel"]).with_service("sysstat"),
    need("chromium", &["chromium", "chromium-browser"]),
    need("setcap", &["libcap2-bin"]),
    need("strace", &["strace"]),
    need("tmux", &["tmux"]),
    need("socat", &["socat"]),
    need("busybox", &["busybox"]),
    need("pppd", &["ppp"]),
    need("pppoe-server", &["pppoe"]),
    need("wg", &["wireguard-tools"]),
    need("bird", &["bird2"]).with_service("bird"),
    need("prometheus", &["prometheus"]).with_service("prometheus"),
    need("promtool", &["promtool", "prometheus"]),
];

/// What the benchmarks use besides.
pub const BENCH: &[Need] = &[
    need("nft", &["nftables"]),
    need("socat", &["socat"]),
    need("valgrind", &["valgrind"]),
    need("wg", &["wireguard-tools"]),
];

/// To unpack a kernel and make its initramfs.
pub const GUEST: &[Need] = &[
    need("depmod", &["kmod"]),
    need("cpio", &["cpio"]),
    need("xz", &["xz-utils"]),
    need("zstd", &["zstd"]),
];

/// To make the `.deb`.
pub const PACKAGE: &[Need] = &[
    need("dpkg-deb", &["dpkg"]),
    need("dpkg-shlibdeps", &["dpkg-dev"]),
    need("strip", &["binutils"]),
];

/// To build for ARM.
pub const CROSS: &[Need] = &[
    need("aarch64-linux-gnu-gcc", &["gcc-aarch64-linux-gnu"]),
    need(
        "/usr/aarch64-linux-gnu/include/stdio.h",
        &["libc6-dev-arm64-cross"],
    ),
];

/// To install from git, and to start the packaged service.
pub const SERVICE: &[Need] = &[need("git", &["git"]), need("systemd-analyze", &["systemd"])];

/// Debian's compiler, which comes with a `core` for the BPF target.
pub const DEBIAN_RUST: &[Need] = &[
    need("/usr/bin/rustc", &["rustc-web"]),
    need("/usr/bin/cargo", &["cargo-web"]),
    need("/usr/bin/cargo-clippy", &["rust-web-clippy"]),
    need(
        "/usr/lib/rustlib/bpfel-unknown-none",
        &["libstd-rust-web-dev-bpf"],
    ),
];

/// To compile bpf-linker.
pub const LLVM: &[Need] = &[need("/usr/lib/llvm-22/include/llvm-c", &["llvm-22-dev"])];

/// Gives its arguments to `apt-get`. Debian's packages start their daemons unless `policy-rc.d`
/// forbids it; a policy that the machine already has is left to decide.
const INSTALL: &str = r#"
set -e
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
    trap 'rm -f $policy' EXIT
    trap 'exit 130' INT TERM HUP
    printf '#!/bin/sh\nexit 101\n' >$policy
    chmod 755 $policy
fi
DEBIAN_FRONTEND=noninteractive apt-get "$@" >&2"#;

const INSTALL_OPTIONS: [&str; 7] = [
    "install",
    "-qq",
    "-y",
    "--no-install-recommends",
    "--no-remove",
    "-o=Dpkg::Use-Pty=0",
    "-o=DPkg::Lock::Timeout=600",
];

/// Makes sure that the machine has everything in `groups`.
pub fn require(sh: &Shell, groups: &[&[Need]]) -> Result<()> {
    let needs = groups.iter().copied().flatten();
    let missing: Vec<_> = needs.filter(|need| !need.is_met(sh)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    let described = missing
        .iter()
        .map(|need| format!("\n  {} (Debian's {})", need.probe, need.packages[0]));
    let described: String = described.collect();
    ensure!(
        has_apt(sh),
        "install these with your package manager, then try again:{described}"
    );
    eprintln!("This task will install, with apt-get:{described}");
    ensure!(agreed()?, "nothing was installed");

    update(sh)?;
    let mut packages = Vec::new();
    for need in &missing {
        packages.push(first_available(sh, need.packages)?);
    }
    let services = missing.iter().filter_map(|need| need.service);
    let unwanted = not_enabled(sh, services);
    let words = [&INSTALL_OPTIONS[..], &packages].concat();
    // Only the download has a time limit, since dpkg must not be interrupted.
    let download = [&words[..], &["--download-only"]].concat();
    let install = root::command(sh, "sh")?.args(["-c", INSTALL, "sh"]);
    ensure!(
        fetch(sh, By::Root, &download)? && Command::from(install.args(words)).status()?.success(),
        "apt-get could not install {}",
        packages.join(" ")
    );
    let has_systemd = root::find(sh, "systemctl").is_some();
    for service in unwanted.into_iter().filter(|_| has_systemd) {
        let disable = root::command(sh, "systemctl")?.args(["--quiet", "disable", service]);
        disable.ignore_status().run()?;
    }
    Ok(())
}

/// Those of `services` that systemd would not start now. The others are the user's own choice.
fn not_enabled<'a>(sh: &Shell, services: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let is_off = |service: &&str| {
        let ask = cmd!(sh, "systemctl --quiet is-enabled {service}");
        let answer = ask.ignore_status().output();
        // Where there is no systemd yet, the packages may bring it.
        !answer.is_ok_and(|answer| answer.status.success())
    };
    services.filter(is_off).collect()
}

pub fn has_apt(sh: &Shell) -> bool {
    Path::new("/etc/debian_version").exists() && root::find(sh, "apt-get").is_some()
}

/// Refreshes apt's lists. One broken source need not matter, so a failure shows only later.
pub fn update(sh: &Shell) -> Result<()> {
    fetch(sh, By::Root, &["update", "-qq"]).map(drop)
}

#[derive(Clone, Copy)]
pub enum By {
    Root,
    User,
}

/// Runs `apt-get` for a download, and says whether it succeeded. apt's own time limit is only for
/// a silent connection, so a mirror that trickles could hold it for ever.
pub fn fetch(sh: &Shell, by: By, words: &[impl AsRef<OsStr>]) -> Result<bool> {
    stalls::outlast("apt's download", |limit| {
        let timeout = match by {
            By::Root => root::command(sh, "timeout")?,
            By::User => sh.cmd("timeout"),
        };
        let limit = limit.as_secs().to_string();
        let apt = timeout
            .args(["--foreground", &limit, "apt-get"])
            .args(words);
        let mut apt = Command::from(apt);
        let status = apt.stdin(Stdio::null()).stdout(io::stderr()).status()?;
        Ok((status.code() != Some(stalls::TIMED_OUT)).then_some(status.success()))
    })
}

/// The first of `names` that apt can install.
pub fn first_available<'a>(sh: &Shell, names: &[&'a str]) -> Result<&'a str> {
    for name in names {
        let policy = cmd!(sh, "apt-cache policy {name}").env("LC_ALL", "C");
        let policy = policy.read()?;
        if policy.starts_with(&format!("{name}:")) && !policy.contains("Candidate: (none)") {
            return Ok(name);
        }
    }
    anyhow::bail!("apt has no package {}", names.join(" or "))
}

/// Asks only where somebody can answer.
fn agreed() -> Result<bool> {
    if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
        return Ok(true);
    }
    eprint!("Go on? [Y/n] ");
    let mut answer = String::new();
    let answered = io::stdin().read_line(&mut answer)? > 0;
    Ok(answered && ["", "y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_that_the_user_has_enabled_is_left_alone() -> Result<()> {
        let (sh, folder) = (Shell::new()?, tempfile::tempdir()?);
        let systemctl = folder.path().join("systemctl");
        // Written by another process, since a child of this one could inherit it open, and busy.
        let script = "#!/bin/sh\n[ $3 = sysstat ]\n";
        cmd!(sh, "install /dev/stdin {systemctl}")
            .stdin(script)
            .run()?;
        sh.set_var("PATH", folder.path());
        assert_eq!(not_enabled(&sh, ["sysstat", "bird"].into_iter()), ["bird"]);
        sh.remove_path(systemctl)?;
        assert_eq!(not_enabled(&sh, ["sysstat"].into_iter()), ["sysstat"]);
        Ok(())
    }
}
