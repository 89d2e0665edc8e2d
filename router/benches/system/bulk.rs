//! One TCP flow with no shaping: weir, which completes checksums, beside the bare forwarder.

use std::time::Duration;

use anyhow::Result;
use weir_router::dataplane::prepare_thread;
use weir_router::lab::topology::{Dumbbell, Host};

use crate::harness::{self, Scale, Spread};
use crate::speed::bare::Bare;
use crate::speed::path;

const ROUNDS: usize = 5;

pub fn run(scale: Scale) -> Result<()> {
    // iperf3 inherits this, so both of its ends stay off the forwarder's core.
    prepare_thread(path::GENERATOR_CPU)?;
    let time = Duration::from_secs(3).mul_f64(scale.time_scale);
    let round = |_| Ok([gbit(false, time)?, gbit(true, time)?]);
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let spread =
        |figure: fn(&[f64; 2]) -> f64| format!("{:.2}", Spread::of(rounds.iter().map(figure)));
    harness::table(
        "One iperf3 Cubic flow, unshaped, in Gbit/s",
        [
            "weir, default offloads",
            "Bare forwarder, offloads off",
            "Ratio",
        ],
        [[
            spread(|round| round[0]),
            spread(|round| round[1]),
            spread(|round| round[0] / round[1]),
        ]],
    )
}

fn gbit(bare: bool, time: Duration) -> Result<f64> {
    let dumbbell = Dumbbell::routed("")?;
    dumbbell.resolve_neighbours()?;
    let (_bare, _weir);
    if bare {
        for host in dumbbell.hosts() {
            host.run(&format!("ethtool --features {} tx off", Host::INTERFACE))?;
        }
        _bare = Bare::start(&dumbbell.router)?;
    } else {
        _weir = path::start_weir(&dumbbell, "", "")?;
    }
    Ok(harness::iperf3(&dumbbell, 1, time)?.as_mbit() / 1e3)
}
