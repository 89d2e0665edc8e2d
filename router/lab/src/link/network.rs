//! A link's two namespaces, its interfaces and its addresses.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, panic, thread};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{Pid, Uid, gettid};
use weir_daemon::sys::netns;

use crate::topology::Identity;

const THIS_NAMESPACE: &str = "/proc/thread-self/ns/net";
/// What the name of a link's interface starts with, on the caller's side.
pub const INTERFACE_PREFIX: &str = "weir-link";
/// Both ends have this address and use no ARP, so each sends to its own address and reaches the
/// other. The link then carries the command's packets alone, and the first is no slower than the rest.
pub const MAC: [u8; 6] = *b"\x02weir\0";
pub const INNER_INTERFACE: &str = "eth0";
pub const ONE_QUEUE: &str = "numrxqueues 1 numtxqueues 1";
/// Where tools are looked for. The last is NixOS's.
const SYSTEM_PATH: &str =
    "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin:/run/current-system/sw/bin";
const IPV6_PREFIX: Ipv6Addr = Ipv6Addr::new(0xfd77, 0x6569, 0x7200, 0, 0, 0, 0, 0);

/// Which of the machine's links this is. It decides the addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Number(pub u16);

/// An end of a link, as the last part of its addresses.
#[derive(Clone, Copy)]
pub enum End {
    Caller = 1,
    Command = 2,
    /// The command's loopback, as a client of the caller's and as a server.
    Client = 5,
    Server = 6,
}

impl Number {
    /// Each has a /24 of 198.18.0.0/15, which is set aside for benchmarks and never routed.
    pub fn all() -> impl Iterator<Item = Self> {
        (1..512).map(Self)
    }

    pub fn ipv4(self, end: End) -> Ipv4Addr {
        let [high, low] = self.0.to_be_bytes();
        Ipv4Addr::new(198, 18 + high, low, end as u8)
    }

    pub fn ipv6(self, end: End) -> Ipv6Addr {
        Ipv6Addr::from_bits(IPV6_PREFIX.to_bits() | u128::from(self.0) << 64 | end as u128)
    }

    /// One for each IP version that the machine has.
    pub fn addresses(self, end: End) -> Vec<IpAddr> {
        versions(self.ipv4(end), self.ipv6(end))
    }

    pub fn interface(self) -> String {
        format!("{INTERFACE_PREFIX}{}", self.0)
    }

    /// The lines for `ip` that bring one end up.
    fn raise(self, end: End, interface: &str) -> String {
        let mut lines = String::new();
        if has_ipv6() {
            let address = self.ipv6(end);
            let _ = writeln!(lines, "address add {address}/64 dev {interface} nodad");
        }
        let address = self.ipv4(end);
        lines + &format!("address add {address}/30 dev {interface}\n") + &raise_silent(interface)
    }

    /// The lines for `ip` that lead the caller's packets to the command, whatever rules it has.
    /// The table `local` comes before them all, and unlike a rule a route goes with its interface.
    pub fn route_to(self, end: End) -> String {
        let interface = self.interface();
        let route = |to| format!("route add {to} dev {interface} table local\n");
        self.addresses(end).into_iter().map(route).collect()
    }
}

/// A network namespace with no name. It lasts while this is held or anything runs in it.
pub struct Namespace(File);

impl Namespace {
    fn new() -> Result<Self> {
        on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
            Self::current()
        })
    }

    /// The calling thread's.
    pub fn current() -> Result<Self> {
        Self::at(Path::new(THIS_NAMESPACE)).context(THIS_NAMESPACE)
    }

    pub fn at(path: &Path) -> Result<Self> {
        Ok(Self(File::open(path)?))
    }

    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self(self.0.try_clone()?))
    }

    /// Root, unless a user has made it in a user namespace.
    pub fn owner(&self) -> Result<Uid> {
        Ok(netns::owner(&self.0)?.into())
    }

    /// Tells it from every other that exists now.
    pub fn inode(&self) -> Result<u64> {
        Ok(self.0.metadata()?.ino())
    }

    /// Calls `work` on a thread inside. Sockets, threads and processes that it makes stay inside.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_a_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter the namespace")?;
            work()
        })
    }

    pub fn identity(&self) -> Result<Identity> {
        Identity::of(&self.0).context("cannot identify the namespace")
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|payload| panic::resume_unwind(payload))
}

/// Dropping it takes the link's interface off the caller's side.
pub struct Network {
    /// The bridge's.
    pub middle: Namespace,
    /// The command's.
    pub inner: Namespace,
    /// The ports whose peers are in a namespace that lives on.
    pub made: &'static [&'static str],
}

impl Network {
    pub fn new() -> Result<Self> {
        Ok(Self {
            middle: Namespace::new()?,
            inner: Namespace::new()?,
            made: &[],
        })
    }

    /// Makes the interfaces. Nothing crosses until the bridge runs.
    pub fn wire(&mut self, number: Number) -> Result<()> {
        let caller = Namespace::current()?;
        self.made = &["up"];
        // `ip` is given the namespace by a thread there. To a path in `/proc` it may have no right.
        let join = || self.join_ends(number, &caller, gettid());
        self.middle.enter(join)
    }

    /// Runs on the thread `middle`, in the bridge's namespace.
    fn join_ends(&self, number: Number, caller: &Namespace, middle: Pid) -> Result<()> {
        let outer = number.interface();
        let mac = MAC.map(|byte| format!("{byte:02x}")).join(":");
        let pair = |end: &str, port: &str| {
            format!(
                "link add name {end} address {mac} arp off {ONE_QUEUE} type veth \
                 peer name {port} {ONE_QUEUE} netns {middle}\n"
            )
        };
        let lines = pair(&outer, "up") + &number.raise(End::Caller, &outer);
        caller.enter(|| ip(&(lines + &number.route_to(End::Command))))?;
        self.inner.enter(|| {
            // Many a `ping` has no privilege of its own. A user namespace may lack so many groups.
            let _ = sysctl("ipv4/ping_group_range", "0 2147483647");
            let mut lines =
                pair(INNER_INTERFACE, "down") + &number.raise(End::Command, INNER_INTERFACE);
            let (ipv4, ipv6) = (number.ipv4(End::Caller), number.ipv6(End::Caller));
            let _ = writeln!(lines, "link set lo up\nroute add default via {ipv4}");
            if has_ipv6() {
                let _ = writeln!(lines, "route add {IPV6_PREFIX}/48 via {ipv6}");
            }
            ip(&lines)
        })?;
        raise_ports()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        // The kernel would do this too, but only a moment after the process has ended.
        let lines = String::from_iter(self.made.iter().map(|it| format!("link delete dev {it}\n")));
        if !lines.is_empty()
            && let Err(error) = self.middle.enter(|| ip(&lines))
        {
            log::debug!("{error:#}");
        }
    }
}

/// In the command's namespace: takes away every route across the link.
pub fn silence() -> Result<()> {
    ip("route flush dev eth0 table all\n")
}

/// In the bridge's namespace.
pub fn raise_ports() -> Result<()> {
    if has_ipv6() {
        sysctl("ipv6/conf/all/disable_ipv6", "1")?;
    }
    ip("link set dev up up\nlink set dev down up\n")
}

/// The lines for `ip` that bring an interface up with no address of its own making.
pub fn raise_silent(interface: &str) -> String {
    let quiet = has_ipv6().then(|| format!("link set {interface} addrgenmode none\n"));
    quiet.unwrap_or_default() + &format!("link set {interface} up\n")
}

pub fn loopbacks() -> Vec<IpAddr> {
    versions(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST)
}

fn versions(ipv4: Ipv4Addr, ipv6: Ipv6Addr) -> Vec<IpAddr> {
    let ipv6 = has_ipv6().then_some(ipv6.into());
    [ipv4.into()].into_iter().chain(ipv6).collect()
}

pub fn has_ipv6() -> bool {
    Path::new("/proc/sys/net/ipv6").exists()
}

/// Writes a file under `/proc/sys/net`, for the calling thread's namespace.
pub fn sysctl(key: &str, value: &str) -> Result<()> {
    let path = format!("/proc/sys/net/{key}");
    fs::write(&path, value).with_context(|| format!("cannot write {path}"))
}

pub fn ip(lines: &str) -> Result<()> {
    feed("ip -batch -", "iproute2", lines).map(drop)
}

/// Runs a tool of `package` on `input`, and returns what it printed.
pub fn feed(line: &str, package: &str, input: &str) -> Result<String> {
    let mut words = line.split(' ');
    let program = words.next().unwrap_or_default();
    // The tool runs as root, so sudo's caller does not get to choose it.
    let own = env::var("PATH").ok();
    let own = own.filter(|_| env::var_os("SUDO_UID").is_none());
    let path = format!("{}:{SYSTEM_PATH}", own.unwrap_or_default());
    let mut child = Command::new(program)
        .args(words)
        .env("PATH", path.trim_start_matches(':'))
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .with_context(|| format!("cannot run {program}; install {package}"))?;
    // If it stops reading, its status says why.
    let _ = (child.stdin.take()).map(|mut stdin| stdin.write_all(input.as_bytes()));
    let done = child.wait_with_output()?;
    let said = String::from_utf8_lossy(&done.stderr);
    ensure!(done.status.success(), "{program} failed: {}", said.trim());
    Ok(String::from_utf8_lossy(&done.stdout).into_owned())
}
