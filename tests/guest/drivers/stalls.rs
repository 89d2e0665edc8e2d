//! Traffic goes past a stopped router on a real driver, however much came first.

use nix::sys::signal::Signal;

use super::defaults::assert_modes;
use super::line::Line;
use super::traffic::wait_for_forwarding;
use crate::faults::stalls::{Way, goes_past, nothing_stale_follows, stop};
use crate::support::{self, Ping};

#[test]
#[ignore = "needs the guest: cargo xtask test --vm"]
fn a_zero_copy_ring_does_not_run_dry_under_a_stopped_router() {
    let Some(_turn) = support::root() else { return };
    for model in ["igb", "virtiozc"] {
        let line = Line::new(model, "router");
        let mut weir = line.start("");
        wait_for_forwarding(&line, &weir);
        assert_modes(&weir, ["native"; 2], "zero-copy");
        let way = || Way::new(&line.sender, &line.receiver, line.ipv4()[1]);
        let (flood, ways) = (way(), [way()]);
        stop(&mut weir);
        // More than a receive ring has buffers.
        (0..5000).for_each(|_| flood.send("flood"));
        // The first tries may find the sender's own queue still full of the flood.
        let ping = || Ping::run(&line.sender, line.ipv4()[1], "-c 1 -W 1");
        support::wait_until("a ping goes past", || !ping().replies.is_empty());

        weir.signal(Signal::SIGCONT).unwrap();
        wait_for_forwarding(&line, &weir);
        goes_past(&mut weir, &ways);
        weir.signal(Signal::SIGCONT).unwrap();
        wait_for_forwarding(&line, &weir);
        nothing_stale_follows(&ways);
        assert_modes(&weir, ["native"; 2], "zero-copy");
    }
}
