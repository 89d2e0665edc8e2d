//! The qdiscs of a port. They are read untyped, as each kind has options of its own.

use anyhow::{Context, Result};
use weir_core::units::Bytes;

use super::netlink::{Netlink, Untyped, Value};

/// The size of `struct tcmsg`.
const HEADER: usize = 20;
const QUEUE_STATISTICS: u16 = 3;

pub struct Qdisc {
    pub kind: String,
    /// With what its children hold.
    pub backlog: Bytes,
}

pub fn qdiscs(interface: u32) -> Result<Vec<Qdisc>> {
    let request = Untyped::new(libc::RTM_GETQDISC, vec![0; HEADER]);
    let all = Netlink::route()?.dump(request);
    let all = all.context("cannot list the qdiscs")?;
    let read = |qdisc| {
        let attributes = Value::after(HEADER, qdisc);
        let queue = attributes.get(libc::TCA_STATS2).get(QUEUE_STATISTICS);
        let backlog = queue.0.get(4..8).and_then(|bytes| Value(bytes).number());
        Qdisc {
            kind: attributes.get(libc::TCA_KIND).text(),
            backlog: Bytes(backlog.unwrap_or(0).into()),
        }
    };
    let is_own = |qdisc: &&[u8]| qdisc.get(4..8) == Some(&interface.to_ne_bytes());
    Ok((all.iter().map(Untyped::payload).filter(is_own).map(read)).collect())
}
