//! Each metric on a load whose answer follows from arithmetic.
//!
//! The link sends a packet of 1000 bytes every 0.8 ms, and takes 20 ms each way.

use serde_json::Value;

use super::{Experiment, assert_within};
use crate::support;

fn run(top: &str, rest: &str) -> Value {
    let scenario = format!(
        "duration = '4s'
         warmup = '1s'
         packet_size = 1000
         rtt = '40ms'
         {top}
         bottleneck = {{ rate = '10mbit', overhead = 0, limit = 100 }}
         {rest}"
    );
    Experiment::new(&scenario).run().remove(0)
}

fn overload(generator: &str) {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let run = run(
        &format!("generator = '{generator}'"),
        "aqm = [{ kind = 'droptail' }]
         traffic = [{ kind = 'udp', rate = '12.5mbit' }]",
    );
    // One packet in five does not fit. The rest wait for a full queue, and carry 972 bytes each.
    assert_within(&run, "drop_rate", 0.17..=0.26);
    assert_within(&run["groups"][0], "loss_rate", 0.17..=0.26);
    assert_within(&run, "mean_queue_packets", 88.0..=100.0);
    assert_within(&run, "queue_deviation_packets", 0.1..=20.0);
    assert_within(&run, "throughput_mbit", 9.0..=9.9);
    assert_within(&run, "throughput_per_flow_mbit", 9.0..=9.9);
    assert_within(&run, "delay_ms", 92.0..=110.0);
    assert_within(&run, "delay_p50_ms", 96.0..=104.0);
    // Packets come 0.64 ms apart and leave 0.8 ms apart: three steps of 0.16 ms, then one of 0.48.
    assert_within(&run, "jitter_ms", 0.15..=1.5);
    assert_eq!(
        (&run["mark_rate"], &run["fairness"]),
        (&0.0.into(), &1.0.into())
    );
    assert_within(&run["settling"][0], "level_packets", 85.0..=100.0);
}

#[test]
fn an_overload_from_the_builtin_generator() {
    overload("builtin");
}

#[test]
fn an_overload_from_iperf3() {
    overload("iperf3");
}

#[test]
fn groups_keep_their_rate_their_path_and_their_direction() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let run = run(
        "",
        "aqm = [{ kind = 'droptail' }]
         traffic = [
             { kind = 'udp', rate = '1mbit' },
             { kind = 'udp', rate = '3mbit', rtt = '100ms' },
             { kind = 'udp', rate = '2mbit', direction = 'reverse', start = '2s', stop = '3s' },
         ]",
    );
    assert_within(&run, "throughput_mbit", 3.7..=4.1);
    assert_within(&run, "throughput_per_flow_mbit", 1.85..=2.05);
    // (1 + 3)² / (2 · (1 + 9))
    assert_within(&run, "fairness", 0.78..=0.82);
    assert_within(&run, "drop_rate", 0.0..=0.01);
    assert_within(&run, "mean_queue_packets", 0.0..=5.0);
    assert_eq!(run["generator_fell_short"], false, "{}", run["warnings"]);
    for (group, mbit) in run["groups"]
        .as_array()
        .unwrap()
        .iter()
        .zip([1.0, 3.0, 2.0])
    {
        assert_within(group, "throughput_mbit", 0.9 * mbit..=1.03 * mbit);
        assert_within(group, "delay_p50_ms", 19.9..=25.0);
    }
}

#[test]
fn an_access_link_and_a_timed_change_each_bound_the_rate() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let run = run(
        "access_rate = '6mbit'",
        "aqm = [{ kind = 'droptail' }]
         traffic = [{ flows = 2, spread = '0s' }]
         change = [{ at = '2500ms', set.rate = '2mbit' }]",
    );
    // Half the time at 6 Mbit/s of frames and half at 2 Mbit/s of packets, with 948 bytes in each.
    let expected = (6.0 * 948.0 / 1014.0 + 2.0 * 0.948) / 2.0;
    assert_within(&run, "throughput_mbit", 0.8 * expected..=1.1 * expected);
}

#[test]
fn a_repeated_change_gives_the_mean_of_its_rates() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let run = run(
        "",
        "aqm = [{ kind = 'droptail' }]
         traffic = [{ kind = 'udp', rate = '12mbit' }]
         change = [
             { at = '250ms', every = '500ms', set.rate = '2mbit' },
             { at = '500ms', every = '500ms', set.rate = '10mbit' },
         ]",
    );
    // Half the time at each rate, with 972 bytes in 1000: 5.83 Mbit/s.
    assert_within(&run, "throughput_mbit", 5.0..=6.6);
}

#[test]
fn a_short_transfer_takes_its_handshake_and_one_way() {
    let Some(_turn) = support::root_alone() else {
        return;
    };
    let run = run(
        "",
        "aqm = [{ kind = 'droptail' }]
         [[traffic]]
         kind = 'short'
         size = '4kB'
         every = '100ms'
         arrivals = 'periodic'
         rtt = '400ms'
         stop = '3s'
         [[traffic]]
         kind = 'short'
         size = '4kB'
         every = '100ms'
         arrivals = 'periodic'
         stop = '3s'
         rtt = '200ms'
         direction = 'reverse'",
    );
    // Forward: the handshake, then 100 ms on the way, and four packets' time on the link.
    let [forward, reverse] = [0, 1].map(|group| &run["groups"][group]);
    assert_within(forward, "completion_ms", 502.0..=700.0);
    // In reverse the data waits for the handshake's last packet too: two whole round trips.
    assert_within(reverse, "completion_ms", 402.0..=590.0);
    for group in [forward, reverse] {
        assert_within(group, "transfers", 20.0..=22.0);
    }
    assert_eq!(run["completion_ms"], forward["completion_ms"]);
}

#[test]
fn only_a_group_with_ecn_is_marked() {
    let Some(_turn) = support::root() else { return };
    let scenario = "duration = '2s'
         bottleneck.rate = '10mbit'
         aqm = [{ kind = 'codel' }]
         traffic = [{ flows = 4, congestion = 'reno', spread = '0s' }]
         sweep.traffic.ecn = [true, false]";
    let runs = Experiment::new(scenario).run();
    assert_within(&runs[0], "mark_rate", 1e-3..=1.0);
    assert_within(&runs[1], "mark_rate", 0.0..=0.0);
    assert_within(&runs[1], "drop_rate", 1e-3..=0.5);
}
