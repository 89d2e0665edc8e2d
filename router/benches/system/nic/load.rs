//! UDP from the guest's LAN to its WAN, and what the taps count of it.

use std::fs;
use std::net::UdpSocket;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use strum::Display;
use weir_core::units::Rate;
use weir_router::lab::topology::{Host, Namespace};

use crate::guest::Guest;
use crate::isp::files;

const FLOWS: usize = 64;
const HEADERS: usize = 42;
/// Nobody has this address, so the WAN's host counts the frames and then discards them.
const SINK: &str = "10.2.0.99";
const SINK_MAC: &str = "02:00:00:00:00:99";
/// What a flood keeps waiting in the tap, so that the guest's ring is refilled at once even if
/// this thread stalls.
const BACKLOG: u64 = 4096;
const TICK: Duration = Duration::from_millis(1);

/// A rate that no guest reaches.
pub const UNREACHABLE: Rate = Rate::from_mbit(100_000);

#[derive(Clone, Copy, Display, ValueEnum)]
pub enum Frames {
    /// The shortest frame
    #[value(name = "64")]
    #[strum(to_string = "64-byte")]
    Small,
    /// The longest packet
    #[value(name = "1500")]
    #[strum(to_string = "1500-byte")]
    Full,
}

impl Frames {
    /// Without the CRC, which a tap does not carry.
    pub fn length(self) -> usize {
        match self {
            Self::Small => 60,
            Self::Full => 1514,
        }
    }
}

#[derive(Clone, Copy)]
pub enum Pace {
    /// Frames always wait for the NIC.
    Flood,
    PerSecond(f64),
}

/// Counts of frames over some wall time.
#[derive(Clone, Copy)]
pub struct Reading {
    pub seconds: f64,
    /// Taken by the guest's NIC.
    pub received: f64,
    pub forwarded: f64,
}

impl Reading {
    /// Frames forwarded in a second.
    pub fn rate(self) -> f64 {
        self.forwarded / self.seconds
    }
}

/// Where a reading starts.
pub struct Mark {
    at: Instant,
    lan: Tap,
    wan: Tap,
}

impl Mark {
    pub fn now(guest: &Guest) -> Result<Self> {
        Ok(Self {
            lan: Tap::read(&guest.lan)?,
            wan: Tap::read(&guest.wan)?,
            at: Instant::now(),
        })
    }

    pub fn since(&self, guest: &Guest) -> Result<Reading> {
        let now = Self::now(guest)?;
        Ok(Reading {
            seconds: (now.at - self.at).as_secs_f64(),
            received: (now.lan.sent - self.lan.sent) as f64,
            forwarded: (now.wan.received - self.wan.received) as f64,
        })
    }
}

pub struct Load {
    flows: Vec<UdpSocket>,
    payload: Vec<u8>,
    /// If there are any, each flow goes to one of them.
    pub subscribers: u32,
    /// What the LAN's tap will have counted, as sent or dropped, once it is empty.
    given: u64,
}

impl Load {
    pub fn new(guest: &mut Guest, frames: Frames) -> Result<Self> {
        let (tap, route) = (
            Host::INTERFACE,
            format!("route replace 100.64.0.0/10 via {SINK}"),
        );
        let neighbour = format!("neighbour replace {SINK} lladdr {SINK_MAC} dev");
        if guest.is_bridge {
            guest.run(&format!(
                "bridge fdb replace {SINK_MAC} dev wan0 master static"
            ))?;
            guest.lan.ip(&format!("{neighbour} {tap}"))?;
            guest.lan.ip(&route)?;
        } else {
            // A link that was reset has lost its neighbours.
            guest.run(&format!("ip {neighbour} wan0; ip {route}"))?;
            // A flooded guest may not answer ARP.
            (guest.lan).ip(&format!(
                "neighbour change 10.1.0.1 dev {tap} nud permanent"
            ))?;
        }
        let lan = &guest.lan;
        lan.ip(&format!("link set {tap} txqueuelen {}", 2 * BACKLOG))?;
        lan.run(&format!("tc qdisc replace dev {tap} root noqueue"))?;
        // Fixed ports, so that every run hashes the same flows.
        let open = |flow| UdpSocket::bind(("0.0.0.0", 1024 + flow as u16));
        let flows: std::io::Result<_> = lan.enter(|| (0..FLOWS).map(open).collect())?;
        Ok(Self {
            flows: flows?,
            payload: vec![0; frames.length() - HEADERS],
            subscribers: 0,
            given: Tap::read(lan)?.gone(),
        })
    }

    /// Sends for so long. What still waits in the tap at the end is there for the next call.
    pub fn offer(&mut self, guest: &Guest, pace: Pace, time: Duration) -> Result<Reading> {
        let start = Mark::now(guest)?;
        guest.lan.enter(|| self.send(pace, start.at, time))??;
        start.since(guest)
    }

    fn send(&mut self, pace: Pace, start: Instant, time: Duration) -> Result<()> {
        let (first, sink) = (self.given, SINK.parse()?);
        while start.elapsed() < time {
            let due = match pace {
                Pace::Flood => Tap::read_here()?.gone() + BACKLOG,
                Pace::PerSecond(rate) => first + (start.elapsed().as_secs_f64() * rate) as u64,
            };
            while self.given < due && start.elapsed() < time {
                let circuit = self.given.checked_rem(self.subscribers.into());
                let to = circuit.map_or(sink, |it| files::address(it as u32));
                self.flows[circuit.unwrap_or(self.given) as usize % FLOWS]
                    .send_to(&self.payload, (to, 9))?;
                self.given += 1;
            }
            sleep(TICK);
        }
        Ok(())
    }
}

/// A host's counts of frames. A tap counts one as sent when QEMU takes it.
struct Tap {
    received: u64,
    sent: u64,
    dropped: u64,
}

impl Tap {
    fn read(host: &Namespace) -> Result<Self> {
        host.enter(Self::read_here)?
    }

    fn read_here() -> Result<Self> {
        let table = fs::read_to_string("/proc/thread-self/net/dev")?;
        let name = format!("{}:", Host::INTERFACE);
        let (_, row) = table.split_once(&name).context("the tap is gone")?;
        let column = |number| {
            let field = row.split_whitespace().nth(number);
            Ok::<_, anyhow::Error>(field.context("a short row")?.parse()?)
        };
        Ok(Self {
            received: column(1)?,
            sent: column(9)?,
            dropped: column(11)?,
        })
    }

    fn gone(&self) -> u64 {
        self.sent + self.dropped
    }
}
