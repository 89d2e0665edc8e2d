//! Contenders that are no queue of the bottleneck's own.

use super::{Experiment, assert_within};
use crate::support;

#[test]
fn a_qdisc_gets_the_scenarios_rate_and_path() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let runs = Experiment::new(
        "duration = '4s'
         warmup = '2s'
         packet_size = 1000
         bottleneck.rate = '8mbit'
         sweep.'bottleneck.overhead' = [0, 14]
         aqm = [{ qdisc = 'pfifo limit 50' }]
         change = [{ at = '1s', set.rate = '4mbit' }]
         traffic = [{ kind = 'udp', rate = '8mbit', rtt = '20ms' }]",
    )
    .run();
    assert_eq!(runs.len(), 2);
    for run in &runs {
        assert_eq!([&run["aqm"], &run["kind"]], ["pfifo"; 2]);
        assert_within(run, "throughput_mbit", 3.3..=4.1);
        assert_within(run, "drop_rate", 0.4..=0.6);
        assert_within(run, "mean_queue_packets", 40.0..=50.001);
        // Fifty packets of 2 ms, and half the round trip.
        assert_within(run, "delay_p50_ms", 105.0..=125.0);
    }
}

#[test]
fn an_automatic_rate_in_front_keeps_a_bloated_bottleneck_short() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let runs = Experiment::new(
        "duration = '8s'
         warmup = '4s'
         bottleneck = { rate = '8mbit', limit = 700 }
         aqm = [{ kind = 'droptail' }, { kind = 'default', rate = 'auto' }]
         traffic = [{ flows = 4, rtt = '30ms' }]",
    )
    .run();
    let named = |name: &str| runs.iter().find(|run| run["aqm"] == name).unwrap();
    assert_within(named("droptail"), "mean_queue_packets", 100.0..=700.0);
    assert_within(named("auto"), "mean_queue_packets", 0.0..=30.0);
    assert_within(named("auto"), "throughput_mbit", 4.0..=8.0);
}
