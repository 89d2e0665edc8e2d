//! Forwarding and NAT in the caller's namespace, for `--internet` and for a link inside another.
//!
//! All such links of a namespace share one nftables table. The table itself lists the interfaces
//! whose forwarding was switched on for them, so whichever link ends last, or starts after a kill,
//! can put everything back. Whoever switches `ip_forward` on meanwhile takes those interfaces over.

use std::fs;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::{self, Receiver, RecvTimeoutError, Sender};
use serde_json::Value;

use super::network::{INTERFACE_PREFIX, feed, has_ipv6, sysctl};
use super::registry::{Record, Registry};

const TABLE: &str = "inet weir_link";
const INTERFACES: &str = "/proc/sys/net/ipv4/conf";
/// The table's sets: the interfaces that were switched on while `ip_forward` was off, and those
/// that had been switched off although it was on.
const OPENED: &str = "opened";
const EXCEPTED: &str = "excepted";
/// How often `ip_forward` is looked at.
const WATCH_PERIOD: Duration = Duration::from_millis(250);

/// Dropping it removes the table, unless another link needs it.
pub struct Gateway {
    link: Record,
    /// The thread ends when the sender is dropped.
    watcher: Option<(Sender<()>, JoinHandle<()>)>,
}

impl Gateway {
    /// Sets forwarding up if `link` needs it. Any link removes what a killed one has left.
    pub fn open(link: &Record) -> Result<Option<Self>> {
        let mut gateway = link.forwards.then(|| Self {
            link: link.clone(),
            watcher: None,
        });
        let registry = Registry::lock()?;
        close_if_unused(&registry, link)?;
        if let Some(gateway) = &mut gateway {
            let is_router = is_router();
            forward(link, is_router).context("cannot set up NAT for the link")?;
            let (stop, stopped) = channel::bounded(0);
            let watcher = thread::Builder::new().spawn(move || watch(is_router, &stopped))?;
            gateway.watcher = Some((stop, watcher));
        }
        Ok(gateway)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if let Some((stop, watcher)) = self.watcher.take() {
            drop(stop);
            let _ = watcher.join();
        }
        let close = |registry| {
            close_if_unused(&registry, &self.link)?;
            // In the same turn, or two links that end together would each leave it to the other.
            registry.withdraw(&self.link);
            Ok(())
        };
        if let Err(error) = Registry::lock().and_then(close) {
            log::warn!("cannot remove the link's NAT: {error:#}");
        }
    }
}

fn nft(script: &str) -> Result<String> {
    feed("nft --file -", "nftables", script)
}

fn is_off(interface: &str) -> bool {
    let switch = fs::read_to_string(format!("{INTERFACES}/{interface}/forwarding"));
    switch.is_ok_and(|switch| switch.trim() == "0")
}

/// Whether `ip_forward` is on. Switching it sets every interface.
fn is_router() -> bool {
    !is_off("all")
}

/// Stops guarding the interfaces once they forward for another's sake.
fn watch(mut was_router: bool, stopped: &Receiver<()>) {
    let mut goes_on = true;
    while goes_on {
        goes_on = stopped.recv_timeout(WATCH_PERIOD) == Err(RecvTimeoutError::Timeout);
        let is_router = is_router();
        let forget = |_| {
            nft(&format!(
                "flush set {TABLE} {OPENED}\nflush set {TABLE} {EXCEPTED}"
            ))
        };
        if is_router
            && !was_router
            && let Err(error) = Registry::lock().and_then(forget)
        {
            log::warn!("only the link's own packets are forwarded until it ends: {error:#}");
        }
        was_router = is_router;
    }
}

fn forward(link: &Record, is_router: bool) -> Result<()> {
    let own = link.number.interface();
    // Replies may come in through any interface but another link's, which needs no more than it has.
    let mut closed = Vec::new();
    for entry in fs::read_dir(INTERFACES)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let is_skipped = ["all", "default", "lo"].contains(&name.as_str())
            || name.starts_with(INTERFACE_PREFIX)
            || name.contains(['"', '*', '\\']);
        if !is_skipped && is_off(&name) {
            closed.push(name);
        }
    }
    let links = format!("\"{INTERFACE_PREFIX}*\"");
    // An interface that forwards only for weir's sake lets nothing else through.
    let mut script = format!(
        "add table {TABLE}
         add set {TABLE} {OPENED} {{ type ifname; }}
         add set {TABLE} {EXCEPTED} {{ type ifname; }}
         add chain {TABLE} guard {{ type filter hook forward priority 0; }}
         add chain {TABLE} source {{ type nat hook postrouting priority 100; }}
         flush table {TABLE}
         add rule {TABLE} guard oifname {links} ct state established,related accept
         add rule {TABLE} guard meta nfproto ipv4 iifname @{OPENED} drop
         add rule {TABLE} guard meta nfproto ipv4 iifname @{EXCEPTED} drop
         add rule {TABLE} source iifname {links} masquerade\n"
    );
    let set = if is_router { EXCEPTED } else { OPENED };
    for name in &closed {
        script += &format!("add element {TABLE} {set} {{ \"{name}\" }}\n");
    }
    nft(&script)?;
    for name in closed.iter().chain([&own]) {
        sysctl(&format!("ipv4/conf/{name}/forwarding"), "1")?;
    }
    // IPv6 has one switch for all interfaces, so it is only touched in a namespace of weir's own.
    if link.outermost != link.number && has_ipv6() {
        sysctl("ipv6/conf/all/forwarding", "1")?;
    }
    Ok(())
}

/// Puts the namespace back as it was, unless a link other than `link` needs it as it is.
fn close_if_unused(registry: &Registry, link: &Record) -> Result<()> {
    let mut others = (registry.running.iter()).filter(|other| other.number != link.number);
    if others.any(|other| other.forwards && other.caller == link.caller) {
        return Ok(());
    }
    // With no table, or no nft to have made one, there is nothing to undo.
    let Ok(listing) = feed(&format!("nft --json list table {TABLE}"), "nftables", "") else {
        return Ok(());
    };
    let listing: Value = serde_json::from_str(&listing)?;
    let objects = listing["nftables"].as_array().into_iter().flatten();
    // `ip_forward` may have been switched on after a kill, when nothing watched.
    let is_router = is_router();
    let sets = objects.map(|object| &object["set"]);
    let ours = sets.filter(|set| !(is_router && set["name"] == OPENED));
    let names = ours.filter_map(|set| set["elem"].as_array());
    for name in names.flatten().filter_map(Value::as_str) {
        // The interface may be gone.
        let _ = sysctl(&format!("ipv4/conf/{name}/forwarding"), "0");
    }
    nft(&format!("delete table {TABLE}")).map(drop)
}
