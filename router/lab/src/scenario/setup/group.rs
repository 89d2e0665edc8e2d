//! One group of traffic in one run.

use serde::Serialize;
use weir_core::units::{Bytes, Nanos, Rate};

use crate::scenario::fault::Fault;
use crate::scenario::file::{Arrivals, Direction, File, Generator, Traffic, TrafficKind};

/// The meter forgets a packet after ten seconds, and the queue needs some of those.
const LONGEST_RTT: Nanos = Nanos::from_secs(4);
/// One thread paces all of a group's Prague flows, and looks at each whenever it wakes.
const MOST_PRAGUE_FLOWS: u32 = 200;
const SLOWEST: Rate = Rate(1000);
const FASTEST: Rate = Rate::from_mbit(1_000_000);

#[derive(Debug, Serialize)]
pub struct Group {
    pub name: String,
    #[serde(flatten)]
    pub load: Load,
    /// For short transfers, how many begin at each arrival.
    pub flows: u32,
    pub start: Nanos,
    pub stop: Nanos,
    /// Long flows begin at random within this time after `start`.
    pub spread: Nanos,
    pub direction: Direction,
    #[serde(flatten)]
    pub access: Access,
}

/// What belongs to a sender and its link. Groups that agree in all of it share one.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Access {
    pub rtt: Nanos,
    pub access_rate: Option<Rate>,
    pub ecn: bool,
}

#[derive(Debug, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Load {
    Tcp {
        congestion: String,
    },
    Short {
        congestion: String,
        #[serde(flatten)]
        transfers: Transfers,
    },
    /// The rate is that of all the flows together, in IP bits.
    Udp {
        rate: Rate,
    },
    /// Long flows with the scalable congestion control of L4S.
    Prague,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Transfers {
    pub size: Bytes,
    /// The mean time between arrivals.
    pub every: Nanos,
    pub arrivals: Arrivals,
}

/// Whether this kind of traffic has a use for `key`.
pub fn takes(kind: TrafficKind, key: &str) -> bool {
    match key {
        "congestion" => !matches!(kind, TrafficKind::Udp | TrafficKind::Prague),
        "server" | "client" => kind == TrafficKind::Command,
        "spread" => matches!(kind, TrafficKind::Tcp | TrafficKind::Prague),
        "size" | "every" | "arrivals" => kind == TrafficKind::Short,
        "rate" => kind == TrafficKind::Udp,
        _ => true,
    }
}

/// A key of the group, and what is wrong with it.
type Objection = (&'static str, String);

fn require(
    holds: bool,
    key: &'static str,
    value: impl std::fmt::Display,
    expected: &str,
) -> Result<(), Objection> {
    holds.then_some(()).ok_or_else(|| {
        (
            key,
            format!("{key} = {value} is refused; expected {expected}"),
        )
    })
}

fn require_rate(key: &'static str, rate: Rate) -> Result<(), Objection> {
    let expected = format!("{SLOWEST} to {FASTEST}");
    require((SLOWEST..=FASTEST).contains(&rate), key, rate, &expected)
}

impl Load {
    fn new(traffic: &Traffic, generator: Generator) -> Result<Self, Objection> {
        let kind = traffic.kind;
        let given = [
            ("congestion", traffic.congestion.is_some()),
            ("spread", traffic.spread.is_some()),
            ("size", traffic.size.is_some()),
            ("every", traffic.every.is_some()),
            ("arrivals", traffic.arrivals.is_some()),
            ("rate", traffic.rate.is_some()),
            ("server", traffic.server.is_some()),
            ("client", traffic.client.is_some()),
        ];
        if let Some((key, _)) = given
            .into_iter()
            .find(|&(key, given)| given && !takes(kind, key))
        {
            return Err((
                key,
                format!("traffic of kind \"{kind}\" has no `{key}`; remove it, or change `kind`"),
            ));
        }
        let missing = |key, example| {
            (
                key,
                format!("traffic of kind \"{kind}\" needs `{key}`, such as \"{example}\""),
            )
        };
        // Never the machine's default, which differs from one to the next.
        let congestion = traffic.congestion.clone().unwrap_or_else(|| "cubic".into());
        // The kernel would cut a name short at a NUL or at 15 bytes, and might find another.
        let is_name = (1..16).contains(&congestion.len())
            && congestion.bytes().all(|byte| byte.is_ascii_graphic());
        require(
            is_name,
            "congestion",
            format!("{congestion:?}"),
            "a name such as \"cubic\" or \"reno\"",
        )?;
        require(
            generator == Generator::Builtin
                || !matches!(kind, TrafficKind::Short | TrafficKind::Prague),
            "kind",
            kind,
            "tcp or udp, since the generator is iperf3",
        )?;
        Ok(match kind {
            TrafficKind::Prague => {
                let flows = traffic.flows.unwrap_or(1);
                let expected = format!("at most {MOST_PRAGUE_FLOWS} in one group of this kind");
                require(flows <= MOST_PRAGUE_FLOWS, "flows", flows, &expected)?;
                Self::Prague
            }
            TrafficKind::Tcp => Self::Tcp { congestion },
            // Its programs are in its route.
            TrafficKind::Command => {
                let flows = traffic.flows.unwrap_or(1);
                require(
                    flows <= 1,
                    "flows",
                    flows,
                    "1, or 0 for none, since the client opens its own",
                )?;
                Self::Tcp { congestion }
            }
            TrafficKind::Udp => {
                let rate = traffic.rate.ok_or_else(|| missing("rate", "10mbit"))?;
                require_rate("rate", rate)?;
                Self::Udp { rate }
            }
            TrafficKind::Short => {
                let size = traffic.size.ok_or_else(|| missing("size", "100kB"))?;
                let every = traffic.every.ok_or_else(|| missing("every", "500ms"))?;
                require(size.0 > 0, "size", size, "at least one byte")?;
                require(
                    every >= Nanos::from_micros(100),
                    "every",
                    every,
                    "at least 100us",
                )?;
                let arrivals = traffic.arrivals.unwrap_or(Arrivals::Poisson);
                Self::Short {
                    congestion,
                    transfers: Transfers {
                        size,
                        every,
                        arrivals,
                    },
                }
            }
        })
    }

    pub fn congestion(&self) -> Option<&str> {
        match self {
            Self::Tcp { congestion } | Self::Short { congestion, .. } => Some(congestion),
            Self::Udp { .. } | Self::Prague => None,
        }
    }
}

impl Group {
    /// `duration` is the run's, before scaling.
    pub(super) fn new(
        file: &File,
        index: usize,
        duration: Nanos,
        scale: impl Fn(Nanos) -> Nanos,
    ) -> Result<Self, Fault> {
        let traffic = &file.traffic[index];
        let access = Access {
            rtt: traffic.rtt.unwrap_or(file.rtt),
            access_rate: traffic.access_rate.or(file.access_rate),
            ecn: traffic.ecn,
        };
        let (start, stop) = (traffic.start, traffic.stop.unwrap_or(duration));
        let half = Nanos((stop - start).0 / 2);
        let spread = match (traffic.kind, file.generator) {
            (TrafficKind::Tcp | TrafficKind::Prague, Generator::Builtin) => {
                traffic.spread.unwrap_or(Nanos::from_secs(1).min(half))
            }
            _ => Nanos::ZERO,
        };
        let check = || {
            require(
                stop <= duration,
                "stop",
                stop,
                &format!("at most the duration, {duration}"),
            )?;
            require(
                start < stop,
                "start",
                start,
                &format!("a time before the group stops, at {stop}"),
            )?;
            require(
                spread < stop - start,
                "spread",
                spread,
                "less than the time from `start` to `stop`",
            )?;
            require(
                access.rtt <= LONGEST_RTT,
                "rtt",
                access.rtt,
                &format!("at most {LONGEST_RTT}"),
            )?;
            if let Some(rate) = access.access_rate {
                require_rate("access_rate", rate)?;
            }
            Load::new(traffic, file.generator)
        };
        let load = check().map_err(|(key, message)| match key {
            "rtt" if traffic.rtt.is_none() => Fault::new(key, message),
            "access_rate" if traffic.access_rate.is_none() => Fault::new(key, message),
            _ => Fault::new(format!("traffic.{index}.{key}"), message),
        })?;
        Ok(Self {
            name: traffic
                .name
                .clone()
                .unwrap_or_else(|| traffic.kind.default_name(index)),
            load,
            flows: traffic.flows.unwrap_or(1),
            start: scale(start),
            stop: scale(stop),
            spread: scale(spread),
            direction: traffic.direction,
            access,
        })
    }

    /// How many flows it keeps up from its start to its stop.
    pub fn long_lived_flows(&self) -> u32 {
        if matches!(self.load, Load::Short { .. }) {
            0
        } else {
            self.flows
        }
    }
}
