//! What is compared, and how each is told to shape.

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde::{Deserialize, Serialize};
use strum::Display;
use weir_core::units::Rate;
use weir_router::lab::testbed::Network;
use weir_router::lab::topology::Dumbbell;

use super::cases::{Case, Line, Subject};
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
    /// A class with that cap, on a port of ten times the rate
    WeirClass,
    /// Linux's cake with no rate of its own, under htb
    HtbCake,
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
        let (mut ports, rate) = (Vec::new(), case.rate);
        match case.line {
            Line::Plain => ports.push(("wan0", rate)),
            Line::Nat => {
                run_script(router, MASQUERADE)?;
                ports.push(("wan0", rate));
            }
            Line::Modem => {
                run_script(router, &modem(rate))?;
                // As the manual advises.
                ports.push(("wan0", Rate(rate.0 / 100 * 90)));
            }
            Line::Lopsided(back) => ports.extend([("wan0", rate), ("lan0", back)]),
        }
        ports.extend(both_ways.then_some(("lan0", rate)));
        let shapers = ports.into_iter().map(|port| self.shaper(case, port));
        let shaper = shapers.reduce(Shaper::and).context("no port")?;
        shaper.around(router, work)
    }

    fn shaper(self, case: &Case, (port, rate): (&str, Rate)) -> Shaper {
        let (ports, bits) = (&[port], rate.0);
        let at_target = |words: &dyn Fn(u64) -> String| match case.subject {
            Subject::Trade(target) => words(target.0 / 1000),
            _ => String::new(),
        };
        match self {
            Self::Cake => {
                // Its target is a twentieth of its `rtt`.
                let rtt = at_target(&|micros| format!("rtt {}us", 20 * micros));
                let words = match case.line {
                    Line::Plain => "",
                    // Its default looks at no NAT, and counts the one receiver against every flow.
                    Line::Nat => "nat dual-srchost",
                    Line::Modem => "ingress",
                    Line::Lopsided(_) => "ack-filter",
                };
                let add =
                    format!("tc qdisc add dev PORT root cake bandwidth {bits}bit {rtt} {words}");
                Shaper::qdisc(ports, &add)
            }
            Self::FqCodel => {
                let target = at_target(&|micros| format!("target {micros}us"));
                Shaper::htb(ports, rate, &format!("fq_codel {target}"))
            }
            Self::HtbCake => Shaper::htb(ports, rate, "cake unlimited"),
            Self::WeirClass => {
                let class = format!(
                    "rate = '{bits}0bit'
                     [[class]]
                     name = '{port}'
                     port = '{port} egress'
                     addresses = ['0.0.0.0/0', '::/0']
                     to.rate = '{rate}'"
                );
                Shaper::weir("host", ports, &class)
            }
            Self::Weir | Self::WeirPrecise => {
                let mut keys = at_target(&|micros| format!("aqm.target = '{micros}us'\n"));
                keys += match case.line {
                    Line::Plain | Line::Nat => "",
                    Line::Modem => "downstream = true\n",
                    Line::Lopsided(_) => "ack_filter = true\n",
                };
                if self == Self::WeirPrecise {
                    keys += "bunch = '0s'\n";
                }
                Shaper::weir("host", ports, &format!("{keys}rate = '{rate}'"))
            }
        }
    }
}

/// A single queue of 300 ms in front of the router. At the sender it would hold TCP back.
fn modem(Rate(bits): Rate) -> String {
    format!(
        "ip link add modem up type ifb
         tc qdisc add dev modem root tbf rate {bits}bit burst 3028 latency 300ms
         tc qdisc add dev lan0 clsact
         tc filter add dev lan0 ingress matchall action mirred egress redirect dev modem"
    )
}
