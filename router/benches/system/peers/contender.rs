//! What is compared, and how each is told to shape.

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use strum::Display;
use weir_router::lab::testbed::Network;
use weir_router::lab::topology::Dumbbell;

use super::cases::{Case, Subject};
use crate::shaper::{MASQUERADE, Shaper, run_script};

/// Each has its defaults, and charges 14 bytes on top of an IP packet.
#[derive(Clone, Copy, PartialEq, Display, ValueEnum, Serialize, Deserialize)]
#[strum(serialize_all = "kebab-case")]
#[serde(rename_all = "kebab-case")]
pub enum Contender {
    /// Linux's
    Cake,
    /// The default queue, in host mode
    Weir,
    /// The same with `bunch = 0`
    WeirPrecise,
    /// Linux's, under htb
    FqCodel,
}

impl Contender {
    /// Runs `work` with this on the router's `wan0`, and with `both_ways` on `lan0` too.
    ///
    /// The whole round trip is netem's at the receiver, so on the way there, the only delay is the
    /// contender's.
    pub fn between<T>(
        self,
        network: &Network,
        (case, both_ways): (&Case, bool),
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Dumbbell {
            router, receiver, ..
        } = &network.dumbbell;
        let rtt = network.senders().next().context("no sender")?.1.rtt;
        receiver.run(&format!(
            "tc qdisc add dev eth0 root netem delay {rtt} limit 100000"
        ))?;
        if case.nat {
            run_script(router, MASQUERADE)?;
        }
        let ports = &["wan0", "lan0"][..1 + usize::from(both_ways)];
        self.shaper(case, ports).around(router, work)
    }

    fn shaper(self, case: &Case, ports: &[&str]) -> Shaper {
        let bits = case.rate.0;
        let at_target = |words: &dyn Fn(u64) -> String| match case.subject {
            Subject::Trade(target) => words(target.0 / 1000),
            _ => String::new(),
        };
        match self {
            Self::Cake => {
                // Its target is a twentieth of its `rtt`.
                let rtt = at_target(&|micros| format!("rtt {}us", 20 * micros));
                // Its default looks at no NAT, and counts the one receiver against every flow.
                let nat = if case.nat { "nat dual-srchost" } else { "" };
                let add =
                    format!("tc qdisc add dev PORT root cake bandwidth {bits}bit {rtt} {nat}");
                Shaper::qdisc(ports, &add)
            }
            Self::FqCodel => {
                let target = at_target(&|micros| format!("target {micros}us"));
                Shaper::htb(ports, case.rate, &format!("fq_codel {target}"))
            }
            Self::Weir | Self::WeirPrecise => {
                let mut keys = at_target(&|micros| format!("aqm.target = '{micros}us'\n"));
                if self == Self::WeirPrecise {
                    keys += "bunch = '0s'\n";
                }
                Shaper::weir("host", ports, &format!("{keys}rate = '{}'", case.rate))
            }
        }
    }
}
