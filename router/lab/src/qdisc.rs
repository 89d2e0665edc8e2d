//! One of the kernel's qdiscs as a contender, in place of weir's queue.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde_json::Value;
use weir_core::egress::DropReason;
use weir_core::units::Rate;
use weir_daemon::protocol::current::PortStats;

use crate::topology::{Namespace, output};

/// The handle of the qdisc under test.
const HANDLE: &str = "2:";
/// A qdisc counts these bytes of Ethernet's header by itself.
const ETHERNET: i64 = 14;

#[derive(Clone, Debug)]
pub struct Qdisc {
    /// As `tc` takes them, such as `fq_codel target 10ms`. There is at least one.
    words: Vec<String>,
    /// The bytes that are charged on top of an IP packet.
    overhead: u32,
}

/// What a qdisc has counted, and holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    packets: u64,
    drops: u64,
    marks: u64,
}

impl Qdisc {
    /// `None` if there is no word in `text`.
    pub fn new(text: &str, overhead: u32) -> Option<Self> {
        let words = Vec::from_iter(text.split_whitespace().map(String::from));
        (!words.is_empty()).then_some(Self { words, overhead })
    }

    pub fn kind(&self) -> &str {
        &self.words[0]
    }

    /// CAKE has a shaper of its own, and any other goes under `htb`.
    fn shapes(&self) -> bool {
        self.kind() == "cake"
    }

    pub fn install(&self, router: &Namespace, port: &str, rate: Rate) -> Result<()> {
        let overhead = self.overhead;
        let (kind, options) = (self.kind(), &self.words[1..]);
        let add = if self.shapes() {
            format!(
                "root handle {HANDLE} cake overhead {overhead} bandwidth {}",
                rate.0
            )
        } else {
            // tc refuses a size table that changes nothing.
            let table = match i64::from(overhead) - ETHERNET {
                0 => String::new(),
                more => format!("stab overhead {more}"),
            };
            let htb = format!("root handle 1: {table} htb default 1");
            router.run(&format!("tc qdisc add dev {port} {htb}"))?;
            self.set_rate(router, port, rate)?;
            format!("parent 1:1 handle {HANDLE} {kind}")
        };
        let mut tc = router.command("tc");
        tc.args(["qdisc", "add", "dev", port]).args(add.split(' '));
        let added = output(tc.args(options));
        added.with_context(|| format!("the kernel refused qdisc = {:?}", self.words.join(" ")))?;
        Ok(())
    }

    pub fn set_rate(&self, router: &Namespace, port: &str, Rate(bits): Rate) -> Result<()> {
        let change = match self.shapes() {
            true => format!("qdisc change dev {port} root cake bandwidth {bits}"),
            false => format!("class replace dev {port} classid 1:1 htb rate {bits} quantum 1514"),
        };
        router.run(&format!("tc {change}")).map(drop)
    }
}

impl Counts {
    pub fn read(router: &Namespace, port: &str) -> Result<Self> {
        Self::parse(&router.run(&format!("tc -statistics -json qdisc show dev {port}"))?)
    }

    fn parse(json: &str) -> Result<Self> {
        let all: Vec<Value> = serde_json::from_str(json)?;
        let qdisc = all.iter().find(|qdisc| qdisc["handle"] == HANDLE);
        let qdisc = qdisc.context("the qdisc is gone")?;
        let count = |of: &Value, name| of[name].as_u64().unwrap_or(0);
        // CAKE counts its marks by class.
        let parts = qdisc["tins"].as_array().into_iter().flatten();
        let marks = |part| count(part, "ecn_mark") + count(part, "marked");
        Ok(Self {
            packets: count(qdisc, "qlen"),
            drops: count(qdisc, "drops"),
            marks: parts.chain([qdisc]).map(marks).sum(),
        })
    }

    /// Puts these in place of the figures of weir's own queue, which is idle. The qdisc is taken to
    /// have been this long for all the `seconds` since the reading `before`.
    pub fn stand_in(self, port: &mut PortStats, before: &PortStats, seconds: f64) {
        let packets = self.packets as f64;
        port.backlog_integral = before.backlog_integral + packets * seconds;
        port.backlog_squared_integral = before.backlog_squared_integral + packets.powi(2) * seconds;
        port.drops = BTreeMap::from([(<&str>::from(DropReason::Aqm).into(), self.drops)]);
        port.marks = self.marks;
        port.queue_delay = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_counts_are_those_of_the_qdisc_under_test_with_all_its_classes() {
        let json = r#"[{"kind":"htb","handle":"1:","drops":70,"qlen":50},
            {"handle":"2:","drops":7,"qlen":5,"tins":[{"ecn_mark":1},{"ecn_mark":2}]}]"#;
        let Counts {
            packets,
            drops,
            marks,
        } = Counts::parse(json).unwrap();
        assert_eq!([packets, drops, marks], [5, 7, 3]);
    }
}
