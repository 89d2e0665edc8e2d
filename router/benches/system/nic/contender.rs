//! What is compared, and how each is put in the guest's path.

use std::path::Path;
use std::{env, fmt, fs, thread};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use strum::Display;
use weir_core::units::Rate;
use weir_router::config::ZeroCopy;

use super::Args;
use crate::guest::{Guest, quoted};
use crate::harness::{self, WEIR};
use crate::isp::files::{self, Isp};
use crate::speed::bare::Bare;

const BARE_IS_READY: &str = "/run/bare-is-ready";

#[derive(Clone, Copy, PartialEq, Display, ValueEnum)]
#[strum(serialize_all = "kebab-case")]
pub enum Contender {
    Tbf,
    /// With fq_codel under it
    Htb,
    Cake,
    /// weir's XDP program and zero-copy sockets, with no queue
    Bare,
    /// With the default queue, in zero-copy
    Weir,
    /// The same in copy mode
    WeirCopy,
}

/// A contender, and for weir the binary.
#[derive(Clone, Copy)]
pub struct Entrant<'a> {
    pub contender: Contender,
    binary: &'a Path,
    dataplane: &'a [String],
    subscribers: u32,
}

impl<'a> Entrant<'a> {
    pub fn all(args: &'a Args, usual: &[Contender]) -> Vec<Self> {
        let mut entrants = Vec::new();
        for &contender in super::chosen_or(&args.contenders, usual) {
            let binaries = match contender {
                Contender::Weir | Contender::WeirCopy => &args.weir[..],
                _ => &args.weir[..1],
            };
            entrants.extend(binaries.iter().map(|binary| Self {
                contender,
                binary,
                dataplane: &args.dataplane,
                subscribers: args.subscribers.unwrap_or(0),
            }));
        }
        entrants
    }

    /// Shapes `wan0` while `work` runs. Each shaper charges a frame's length, without its CRC.
    pub fn shaping<T>(
        self,
        guest: &mut Guest,
        rate: Rate,
        work: impl FnOnce(&mut Guest) -> Result<T>,
    ) -> Result<T> {
        // A millisecond's worth, so that a late timer does not cost the kernel's shapers any rate.
        let (bits, burst) = (rate.0, (rate.0 / 8000).max(3028));
        let root = "qdisc add dev wan0 root";
        let steps = match self.contender {
            Contender::Tbf => format!("{root} tbf rate {bits}bit burst {burst} latency 5ms"),
            Contender::Htb if self.subscribers > 0 => tree(self.subscribers, rate),
            Contender::Htb => format!(
                "{root} handle 1: htb default 1
                 class add dev wan0 parent 1: classid 1:1 htb rate {bits}bit \
                     burst {burst} cburst {burst} quantum 60000
                 qdisc add dev wan0 parent 1:1 fq_codel"
            ),
            Contender::Cake => format!("{root} cake bandwidth {bits}bit"),
            Contender::Bare => return bare(guest, work),
            Contender::Weir => return self.weir(guest, rate, "require", work),
            Contender::WeirCopy => return self.weir(guest, rate, "off", work),
        };
        guest.run(&format!("echo '{steps}' | tc -batch -"))?;
        guest.wait_until_forwarding()?;
        let result = work(guest)?;
        guest.run("tc qdisc delete dev wan0 root")?;
        Ok(result)
    }

    fn weir<T>(
        self,
        guest: &mut Guest,
        rate: Rate,
        zero_copy: &str,
        work: impl FnOnce(&mut Guest) -> Result<T>,
    ) -> Result<T> {
        let keys = match self.subscribers {
            // The default limit is a time, which at such a rate would ask for gigabytes.
            0 if rate > Rate::from_mbit(10_000) => {
                format!("rate = '{rate}'\nlimit = 10000\naqm.target = 1000")
            }
            0 => format!("rate = '{rate}'"),
            // The guest sees this machine's files.
            count => Isp::new(count, 1, rate.as_mbit() / f64::from(count))
                .write(&harness::folder("nic")?)?,
        };
        let mode = if guest.is_bridge { "bridge" } else { "router" };
        let config = format!(
            "mode = '{mode}'\n[dataplane]\nzero_copy = '{zero_copy}'\n{}\n[[port]]\ninterface = 'lan0'\n\
             [[port]]\ninterface = 'wan0'\n{keys}",
            self.dataplane.join("\n"),
        );
        let job = guest.start_weir(self.binary, &config)?;
        guest.wait_until_forwarding()?;
        let result = work(guest);
        let stats = guest.weir_stats(self.binary)?;
        let log = guest.stop(job)?;
        let result = result.with_context(|| format!("{stats:?}\n{log}"))?;
        let passed: u64 = stats.ports[0].passed.values().sum();
        ensure!(
            passed < stats.ports[1].arrived_packets / 100,
            "weir left the load to the kernel: {stats:?}\n{log}"
        );
        ensure!(
            (stats.ports[0].copy_mode == "copy") == (zero_copy == "off"),
            "weir changed its copy mode: {log}"
        );
        Ok(result)
    }
}

impl fmt::Display for Entrant<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_weir = matches!(self.contender, Contender::Weir | Contender::WeirCopy);
        match is_weir && self.binary != WEIR {
            true => write!(f, "{} ({})", self.contender, self.binary.display()),
            false => self.contender.fmt(f),
        }
    }
}

/// One site, and under it a class with a cake for each subscriber. Their filters are hashed by the
/// address's last byte.
fn tree(subscribers: u32, rate: Rate) -> String {
    let (dev, plan) = ("add dev wan0", rate.0 / u64::from(subscribers));
    let floor = (plan / 10).clamp(1000, 1_000_000);
    let filter = format!("filter {dev} parent 1: prio 1 protocol ip");
    let mut steps = format!(
        "qdisc {dev} root handle 1: htb
         class {dev} parent 1: classid 1:1 htb rate 100gbit burst 12500000 cburst 12500000 quantum 60000
         {filter} handle 2: u32 divisor 256
         {filter} u32 match ip dst 100.64.0.0/10 hashkey mask 0xff at 16 link 2:"
    );
    for circuit in 0..subscribers {
        let (class, address, bucket) = (circuit + 2, files::address(circuit), circuit % 256);
        steps += &format!(
            "\nclass {dev} parent 1:1 classid 1:{class:x} htb rate {floor}bit ceil {plan}bit quantum 1514
             qdisc {dev} parent 1:{class:x} cake
             {filter} u32 ht 2:{bucket:x}: match ip dst {address} flowid 1:{class:x}"
        );
    }
    steps
}

fn bare<T>(guest: &mut Guest, work: impl FnOnce(&mut Guest) -> Result<T>) -> Result<T> {
    let benchmark = quoted(env::current_exe()?.display());
    let job = guest.start(&format!("{benchmark} nic --bare"))?;
    guest.wait_for(&job, &format!("rm {BARE_IS_READY} 2>/dev/null"))?;
    guest.wait_until_forwarding()?;
    let result = work(guest)?;
    guest.stop(job)?;
    Ok(result)
}

/// The guest's side of [`bare`]. It forwards until a signal ends it.
pub fn be_bare() -> Result<()> {
    let _bare = Bare::start_here(0, ZeroCopy::Require)?;
    fs::write(BARE_IS_READY, "")?;
    loop {
        thread::park();
    }
}
