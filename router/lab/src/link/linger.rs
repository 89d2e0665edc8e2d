//! Keeps the link up after its command, until what that sent has arrived.
//!
//! A program that closes a socket and ends leaves the rest to the kernel, which needs the link.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use weir_daemon::socket::Client;

use super::command::Ending;
use super::network;
use super::options::DIRECTIONS;
use super::relay;
use super::signals::Signals;

const LONGEST: Duration = Duration::from_secs(20);
/// After this long the user is told what weir waits for.
const UNEXPLAINED: Duration = Duration::from_secs(3);
/// Between two looks, in milliseconds.
const PAUSE: u8 = 5;

/// The states of TCP, as `/proc/net/tcp` numbers them, in which a socket has no more to send.
const FIN_WAIT_2: u8 = 5;
const TIME_WAIT: u8 = 6;
const CLOSE: u8 = 7;
const LISTEN: u8 = 10;

/// Call it in the command's namespace, once no process is left there. Gives the ending that a
/// signal asks for, if one cuts it short.
pub fn linger(socket: &Path, signals: &Signals) -> Result<Option<Ending>> {
    let mut link = Link {
        router: Client::connect(socket)?,
        arrived: None,
        awaited: None,
        is_silenced: false,
    };
    let (since, mut is_explained) = (Instant::now(), false);
    while !link.is_done()? {
        if since.elapsed() >= LONGEST {
            log::warn!("the link ends with data undelivered, {LONGEST:?} after its command");
            break;
        }
        if since.elapsed() >= UNEXPLAINED && !is_explained {
            log::warn!("still delivering what the command sent; Ctrl-C gives that up");
            is_explained = true;
        }
        signals.wait(PAUSE.into())?;
        if let Some(ending) = Ending::by_signal(signals)? {
            return Ok(Some(ending));
        }
    }
    Ok(None)
}

struct Link {
    router: Client,
    /// The packets that had entered `up` at the last look.
    arrived: Option<u64>,
    /// The packets that had entered `down` when the sockets had sent all. A peer's FIN may be one.
    awaited: Option<u64>,
    /// Whether the command's namespace can send no more.
    is_silenced: bool,
}

impl Link {
    fn is_done(&mut self) -> Result<bool> {
        // First, so that a socket's last packet is on its way when the ports are read.
        let states = tcp_states();
        let stats = self.router.read_stats()?;
        let [down, up] = DIRECTIONS.map(|name| stats.port(name).context("the link lacks a port"));
        let (down, up) = (down?, up?);
        let [held_down, held_up] =
            [down, up].map(|port| port.backlog_packets + port.delayed_packets);
        // The worker may not have taken a packet from its ring yet. By a second look it has.
        let is_steady = self.arrived.replace(up.arrived_packets) == Some(up.arrived_packets);

        if !self.is_silenced {
            let is_sent = |state| [FIN_WAIT_2, TIME_WAIT, CLOSE, LISTEN].contains(state);
            // The peer may never close, but if its FIN is on the way, that gets an answer.
            let mut may_get_fin = || {
                let awaited = *self.awaited.get_or_insert(down.arrived_packets);
                states.contains(&FIN_WAIT_2) && down.arrived_packets < awaited + held_down
            };
            if !states.iter().all(is_sent) || may_get_fin() {
                self.arrived = None;
                return Ok(false);
            }
            // Or else the kernel's answers to whoever goes on sending would keep `up` busy.
            if held_up > 0 {
                network::silence()?;
                self.is_silenced = true;
            }
        }
        // A relay may hold some of it yet, for a server that reads slowly.
        let is_relayed = self.is_silenced || !relay::is_busy();
        Ok(held_up == 0 && is_steady && is_relayed)
    }
}

/// Of every TCP socket in this thread's namespace.
fn tcp_states() -> Vec<u8> {
    // A kernel may lack IPv6.
    let read = |name| fs::read_to_string(format!("/proc/thread-self/net/{name}"));
    // Listing them walks the whole machine's table, which takes longer than starting a link does.
    let counts = ["sockstat", "sockstat6"]
        .map(|name| read(name).unwrap_or_default())
        .concat();
    if (counts.lines().filter(|it| it.starts_with("TCP")))
        .all(|it| it.split(' ').nth(2) == Some("0"))
    {
        return Vec::new();
    }
    let tables = ["tcp", "tcp6"].map(|name| read(name).unwrap_or_default());
    let rows = tables.iter().flat_map(|table| table.lines().skip(1));
    let state = |row: &str| u8::from_str_radix(row.split_whitespace().nth(3)?, 16).ok();
    rows.filter_map(state).collect()
}
