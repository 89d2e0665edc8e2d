//! What the user asks of a link, and the bridge's config that follows from it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use weir_core::settings::PortSettings;
use weir_core::units::{Nanos, Rate};
use weir_daemon::config::{
    self, ASSUMED_MTU, Config, Emulated, Mode, Offload, PortConfig, Refusal, ZeroCopy,
};

use super::profile::Profile;

/// The bridge's ports. Each is named for the way that the traffic leaving by it goes.
pub(super) const DIRECTIONS: [&str; 2] = ["down", "up"];

/// Super-packets take ten more hooks, and the kernel pauses to attach and to detach each. That
/// makes a link slow to start, so only one this fast carries them.
const WORTH_OFFLOADING: Rate = Rate::from_mbit(1000);

/// Up to this rate, small rings still hold 20 ms. Without a rate, they would lose TCP's bursts.
const SLOW: Rate = Rate::from_mbit(200);

/// The arguments of `weir link`.
#[derive(Clone, Debug, clap::Args)]
#[group(skip)]
pub struct Options {
    /// The rate towards the command, such as 20mbit [default: unshaped]
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    down: Option<String>,

    /// The rate away from the command [default: unshaped]
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    up: Option<String>,

    /// A rate trace in place of --down; it starts with the command
    #[arg(long, value_name = "FILE", conflicts_with = "down")]
    down_trace: Option<String>,

    /// A rate trace in place of --up
    #[arg(long, value_name = "FILE", conflicts_with = "up")]
    up_trace: Option<String>,

    /// The round trip, such as 40ms; each direction gets half
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    rtt: Option<Nanos>,

    /// The share of packets lost in each direction, such as 0.5%
    #[arg(long, value_name = "SHARE", allow_hyphen_values = true)]
    loss: Option<String>,

    /// The kind of AQM in each shaped direction, such as codel or droptail
    #[arg(long, value_name = "KIND")]
    aqm: Option<String>,

    /// Any key of a port, such as jitter=2ms; down.KEY and up.KEY are for one direction
    #[arg(long, value_name = "KEY=VALUE", value_parser = config::parse_change)]
    set: Vec<(String, String)>,

    /// Touch only the traffic with this address, prefix or port, such as tcp/5432; it may be repeated
    #[arg(long, value_name = "MATCH")]
    only: Vec<String>,

    /// Start from a typical link
    #[arg(long)]
    profile: Option<Profile>,

    /// The name by which `weir set --link`, `stats` and `top` reach it [default: its number, from 1]
    #[arg(long)]
    pub(super) name: Option<String>,

    /// Let the command reach other machines, through NAT, for as long as it runs
    #[arg(long)]
    pub(super) internet: bool,

    /// Log the packets towards the command, in Mahimahi's format
    #[arg(long, value_name = "FILE")]
    down_log: Option<PathBuf>,

    /// Log the packets away from the command
    #[arg(long, value_name = "FILE")]
    up_log: Option<PathBuf>,

    /// Write the logs' drops as comments, which mm-throughput-graph needs
    #[arg(long)]
    pub(super) comment_drops: bool,

    /// Lead this port of the command's localhost across the link to yours; it may be repeated
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) forward: Vec<u16>,

    /// Lead this port of your localhost across the link to the command's
    #[arg(long, value_name = "PORT", value_delimiter = ',', value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) expose: Vec<u16>,

    /// Make the timed changes in this file, from the command's start
    #[arg(long, value_name = "FILE")]
    pub(super) timeline: Option<PathBuf>,

    /// In place of a command: a running process, such as a container's, until a signal or its end
    #[arg(long, conflicts_with_all = ["command", "internet", "forward", "expose"])]
    pub(super) pid: Option<u32>,

    /// Say at the end what the link has carried
    #[arg(long)]
    pub(super) summary: bool,

    /// Draw capacity, throughput and delay over time, as .pdf, .svg, .png or .csv
    #[arg(long, value_name = "FILE", value_parser = crate::plot::parse_path)]
    pub(super) plot: Option<PathBuf>,

    /// List the running links, and start none
    #[arg(long, conflicts_with_all = ["command", "pid"])]
    pub(super) list: bool,

    /// Keep to what the group `weir` may do; weir adds this when it calls sudo itself
    #[arg(long)]
    pub(super) confined: bool,

    /// A file with the command's environment, which is then removed
    #[arg(long, hide = true, requires = "confined")]
    pub(super) environment: Option<PathBuf>,

    /// The command and its arguments, which no shell sees [default: your shell]
    #[arg(value_name = "COMMAND", trailing_var_arg = true)]
    pub(super) command: Vec<OsString>,
}

type Keys = Vec<(String, String)>;

impl Options {
    /// The files to log to, in the order of [`DIRECTIONS`].
    pub(super) fn logs(&self) -> [Option<&Path>; 2] {
        [self.down_log.as_deref(), self.up_log.as_deref()]
    }

    /// Every file that is named as a trace, even if another key overrides it.
    pub(super) fn traces(&self) -> impl Iterator<Item = &Path> {
        let names_a_file = |key: &str| config::names_a_file(split(key).map_or(key, |(_, it)| it));
        let set = self.set.iter().filter(move |(key, _)| names_a_file(key));
        let flags = self.down_trace.iter().chain(&self.up_trace);
        (flags.chain(set.map(|(_, path)| path))).map(|path| Path::new(path.trim()))
    }

    /// The bridge's config, checked, but with no socket or CPU chosen.
    pub(super) fn config(&self) -> Result<Config> {
        let mut config = Config {
            mode: Mode::Bridge,
            ..Config::default()
        };
        config.dataplane.zero_copy = ZeroCopy::Off;
        config.dataplane.offload = Offload::Off;
        let mut keys = [self.keys(0), self.keys(1)];
        for (key, memory) in keys.iter_mut().flat_map(take_memory) {
            let refuse = |error| anyhow!("{key} = {memory}: {error}");
            config.dataplane.memory = Some(memory.parse().map_err(refuse)?);
        }
        let is_shaped = |keys: &Keys| keys.iter().any(|(key, _)| is_rate(key));
        let shaped = keys.each_ref().map(is_shaped);
        let has_trace = |keys: &Keys| keys.iter().any(|(key, _)| key == "rate_trace");
        let traced = keys.each_ref().map(has_trace);
        let mut is_slow = true;
        for (side, mut keys) in keys.into_iter().enumerate() {
            let name = DIRECTIONS[side];
            // A queue's key that names no direction is meant for the one that has a queue.
            if !shaped[side] && shaped[1 - side] {
                keys.retain(|(key, _)| !needs_rate(key) || self.is_own(name, key));
            }
            if !traced[side] && traced[1 - side] {
                keys.retain(|(key, _)| !key.starts_with("trace_") || self.is_own(name, key));
            }
            let refuse = |refusal: Refusal| anyhow!("{name}.{refusal}");
            let port = PortConfig::new(name).with_changes(&keys).map_err(refuse)?;
            let rate = port.resolve(ASSUMED_MTU).map_err(refuse)?.peak_rate;
            is_slow &= rate.is_some_and(|it| it <= SLOW);
            if rate >= Some(WORTH_OFFLOADING) && self.pid.is_none() {
                config.dataplane.offload = Offload::Auto;
            }
            config.ports.push(port);
        }
        config.confine_to(&self.only)?;
        config.emulate(Emulated {
            is_selective: !self.only.is_empty(),
            is_confined: self.confined,
            is_slow: is_slow && self.only.is_empty(),
        });
        let delay = self
            .set
            .iter()
            .find(|(key, _)| split(key).map_or(&**key, |it| it.1) == "delay");
        if let Some((rtt, (key, value))) = self.rtt.zip(delay) {
            log::warn!(
                "--set {key}={value} is a one-way time, and replaces the half of --rtt {rtt}"
            );
        }
        Ok(config)
    }

    fn is_own(&self, direction: &str, key: &str) -> bool {
        let path = format!("{direction}.{key}");
        self.set.iter().any(|(given, _)| *given == path)
    }

    /// One direction's keys. The profile yields to the flags, those to `--set`, and a key for both
    /// directions to one for this.
    fn keys(&self, side: usize) -> Keys {
        let mut keys = Keys::new();
        let mut put = |key: &str, value: Option<String>| {
            if let Some(value) = value {
                keys.retain(|(held, _)| held != key && !(is_rate(held) && is_rate(key)));
                keys.push((key.into(), value));
            }
        };
        for (key, value) in self.profile.into_iter().flat_map(Profile::keys) {
            let (meant, key) = split(key).unwrap_or((side, key));
            put(key, (meant == side).then(|| value.into()));
        }
        put("rate", [&self.down, &self.up][side].clone());
        put(
            "rate_trace",
            [&self.down_trace, &self.up_trace][side].clone(),
        );
        put("delay", self.rtt.map(|rtt| Nanos(rtt.0 / 2).to_string()));
        put("bunch", Some("0s".into()));
        put("loss", self.loss.clone());
        put("aqm.kind", self.aqm.clone());
        for (key, value) in self.set.iter().filter(|(key, _)| split(key).is_none()) {
            // With one seed, the nth packet would be lost both ways.
            let seed = value.parse::<u64>().ok().filter(|_| key.ends_with("seed"));
            let seed = seed.map(|seed| (seed ^ side as u64).to_string());
            put(key, seed.or(Some(value.clone())));
        }
        for (key, value) in &self.set {
            if let Some((_, key)) = split(key).filter(|&(meant, _)| meant == side) {
                put(key, Some(value.clone()));
            }
        }
        keys
    }
}

/// For a key of one direction, that direction's place and the port's key.
fn split(key: &str) -> Option<(usize, &str)> {
    let (first, rest) = key.split_once('.')?;
    Some((DIRECTIONS.iter().position(|&name| name == first)?, rest))
}

/// Takes out the one key of the whole router that a link may need.
fn take_memory(keys: &mut Keys) -> Option<(String, String)> {
    let place = keys.iter().position(|(key, _)| key == "dataplane.memory")?;
    Some(keys.remove(place))
}

fn is_rate(key: &str) -> bool {
    ["rate", "rate_trace"].contains(&key)
}

fn needs_rate(key: &str) -> bool {
    let mut declared = PortSettings::keys().iter();
    declared.any(|declared| declared.name == key && !declared.acts_unshaped)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        options: Options,
    }

    fn config(line: &str) -> Result<Config> {
        Line::parse_from(format!("link {line}").split(' '))
            .options
            .config()
    }

    fn values(line: &str, key: &str) -> [String; 2] {
        let ports = config(line).unwrap().ports;
        [0, 1].map(|side| ports[side].get(key).unwrap_or_default())
    }

    #[test]
    fn the_more_particular_setting_wins_whatever_the_order() {
        let line = "--set up.delay=1ms --set delay=7ms --up 2mbit --profile cable";
        assert_eq!(values(line, "rate"), ["5mbit", "2mbit"]);
        assert_eq!(values(line, "delay"), ["7ms", "1ms"]);
        assert_eq!(values("--profile lte --rtt 5ms", "delay"), ["2.5ms"; 2]);
        assert_eq!(values("--loss 1% --set seed=6", "seed"), ["6", "7"]);
    }

    #[test]
    fn no_profile_has_anything_to_warn_of() {
        for profile in <Profile as clap::ValueEnum>::value_variants() {
            let name = clap::ValueEnum::to_possible_value(profile).unwrap();
            let config = config(&format!("--profile {}", name.get_name())).unwrap();
            assert_eq!(config.warnings(|_| ASSUMED_MTU), [""; 0], "{profile:?}");
        }
    }

    #[test]
    fn a_queues_key_goes_where_there_is_a_queue_or_is_refused() {
        assert_eq!(values("--up 1mbit --aqm pie", "aqm.kind"), ["", "pie"]);
        for (line, start) in [
            ("--aqm pie", "down.aqm"),
            ("--up 1mbit --set down.burst=9kB", "down.burst"),
            ("--loss 1", "down.loss = 1"),
            ("--up 5", "up.rate = 5"),
            ("--set jitter=1ms", "down.jitter = 1ms"),
        ] {
            let refusal = config(line).unwrap_err().to_string();
            assert!(refusal.starts_with(start), "{refusal}");
        }
    }
}
