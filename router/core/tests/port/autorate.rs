//! The automatic rate, in a closed loop. The bounds are those that its manual promises.

mod world;

use fastrand::Rng;
use weir_core::units::Rate;

use crate::rig::assert_near;
use world::{Conditions, DOWN, Moment, STEADY, UP, run};

/// TCP up, TCP down, and an upload whose acknowledgements cannot be read.
fn loads(line: Conditions) -> [(usize, Conditions); 3] {
    [
        (UP, line),
        (
            DOWN,
            Conditions {
                flows: [0, 4],
                ..line
            },
        ),
        (
            UP,
            Conditions {
                is_readable: false,
                ..line
            },
        ),
    ]
}

fn between(moments: &[Moment], from: f64, to: f64) -> &[Moment] {
    let place = |seconds: f64| moments.partition_point(|it| it.seconds <= seconds);
    &moments[place(from)..place(to)]
}

/// The share of the line's capacity that was used.
fn share(moments: &[Moment], way: usize) -> f64 {
    let (first, last) = (moments[0], moments[moments.len() - 1]);
    (last.carried[way] - first.carried[way]) / (last.possible[way] - first.possible[way])
}

/// The median and the 95th percentile of the modem's queue.
fn delays(moments: &[Moment]) -> [f64; 2] {
    let mut queues = Vec::from_iter(moments.iter().map(|it| it.queue));
    queues.sort_by(f64::total_cmp);
    [50, 95].map(|percent| queues[queues.len() * percent / 100])
}

const STEPS: Conditions = Conditions {
    capacity: |_, seconds| [20.0, 7.0, 15.0, 4.0, 20.0][(seconds as usize / 12).min(4)],
    ..STEADY
};

/// Runs each load, and holds the time from `from` to `to` seconds to a share and to two delays.
#[track_caller]
fn holds(line: Conditions, [from, to]: [f64; 2], least: [f64; 2], most: [f64; 2]) {
    for (place, (way, conditions)) in loads(line).into_iter().enumerate() {
        let moments = run(conditions, to as u64);
        let moments = between(&moments, from, to);
        let (share, delays) = (share(moments, way), delays(moments));
        let is_held = share >= least[way] && delays[0] <= most[0] && delays[1] <= most[1];
        assert!(is_held, "load {place} gets {share:.3} at {delays:.1?} ms");
    }
}

/// Bad input that begins at 10 s may cost a little more than a steady line does, and no more.
#[track_caller]
fn withstands(line: Conditions) {
    holds(line, [10.0, 35.0], [0.85, 0.8], [8.0, 50.0]);
}

#[test]
fn it_follows_a_line_that_steps() {
    holds(STEPS, [0.0, 60.0], [0.8; 2], [8.0, 90.0]);
}

#[test]
fn it_settles_on_a_steady_line() {
    holds(STEADY, [10.0, 30.0], [0.9, 0.85], [5.0, 20.0]);
}

#[test]
fn with_both_directions_loaded_only_the_one_at_fault_comes_down() {
    let lines: [fn(usize, f64) -> f64; 2] = [
        |way, seconds| {
            if way == UP && seconds > 10.0 {
                6.0
            } else {
                20.0
            }
        },
        |way, seconds| {
            if way == DOWN && seconds > 10.0 {
                6.0
            } else {
                20.0
            }
        },
    ];
    for capacity in lines {
        let moments = run(
            Conditions {
                capacity,
                flows: [4, 4],
                ..STEADY
            },
            25,
        );
        let after = between(&moments, 14.0, 25.0);
        let shares = [UP, DOWN].map(|way| share(after, way));
        // The slow direction also carries the fast one's acknowledgements, which take an eighth of it.
        assert!(shares.iter().all(|&it| it > 0.65), "{shares:?}");
        assert!(delays(after)[0] < 15.0, "{:?}", delays(after));
    }
}

#[test]
fn a_line_that_is_faster_than_the_load_is_never_slowed() {
    for (way, conditions) in loads(Conditions {
        window: 6.0,
        ..STEADY
    }) {
        let conditions = Conditions {
            capacity: |_, _| 100.0,
            ..conditions
        };
        assert!(
            run(conditions, 10)
                .iter()
                .all(|it| it.rates[way] == 100_000.0)
        );
    }
}

#[test]
fn the_rate_starts_at_its_most_and_stays_within_its_bounds() {
    let bounded = Conditions {
        keys: |port| {
            (port.rate_min, port.rate_max) = (Some(Rate::from_mbit(6)), Some(Rate::from_mbit(12)))
        },
        ..STEPS
    };
    let moments = run(bounded, 60);
    assert!(
        moments
            .iter()
            .all(|it| (6.0..=12.0).contains(&it.rates[UP]))
    );
    assert_eq!(
        [moments[0].rates[UP], moments[moments.len() - 1].rates[UP]],
        [12.0; 2]
    );
}

#[test]
fn probes_go_only_under_load_and_mostly_where_the_traffic_is_silent() {
    let probes = |conditions| run(conditions, 20).last().unwrap().probes;
    assert_eq!(
        probes(Conditions {
            flows: [0, 0],
            ..STEADY
        }),
        0
    );
    // 5 kbit/s are 14.9 probes of 42 bytes a second.
    assert!((150..=200).contains(&probes(Conditions {
        flows: [0, 4],
        ..STEADY
    })));
    assert!(probes(STEADY) < 100, "{}", probes(STEADY));
}

#[test]
fn a_route_that_becomes_longer() {
    withstands(Conditions {
        detour: |seconds, _| if seconds > 10.0 { 40.0 } else { 0.0 },
        ..STEADY
    });
}

#[test]
fn a_delay_that_jumps_every_15_seconds() {
    let detour = |seconds: f64, _: &mut _| {
        let spike = if seconds % 15.0 < 0.1 { 60.0 } else { 0.0 };
        [5.0, 30.0, 0.0][seconds as usize / 15] + spike
    };
    withstands(Conditions { detour, ..STEADY });
}

#[test]
fn radio_jitter() {
    let detour = |seconds: f64, _: &mut _| 20.0 * Rng::with_seed((100.0 * seconds) as u64).f64();
    withstands(Conditions { detour, ..STEADY });
}

#[test]
fn one_distant_congested_server() {
    withstands(Conditions {
        distance: |seconds| (seconds - 10.0).max(0.0) % 10.0 * 10.0,
        ..STEADY
    });
}

#[test]
fn a_router_that_is_slow() {
    let router = |hop, _, random: &mut Rng| Some(if hop == 2 { 100.0 * random.f64() } else { 0.0 });
    withstands(Conditions { router, ..STEADY });
}

#[test]
fn routers_that_limit_their_answers() {
    let router =
        |_, seconds, random: &mut Rng| (seconds < 10.0 || random.f64() < 0.2).then_some(0.0);
    withstands(Conditions { router, ..STEADY });
}

#[test]
fn routers_that_go_silent_are_replaced() {
    let router = |hop, seconds, _: &mut _| (seconds < 10.0 || hop > 3).then_some(0.0);
    let capacity = |_, seconds| if seconds < 20.0 { 20.0 } else { 10.0 };
    holds(
        Conditions {
            router,
            capacity,
            ..STEADY
        },
        [22.0, 35.0],
        [0.85, 0.8],
        [8.0, 50.0],
    );
}

#[test]
fn forged_round_trips() {
    withstands(Conditions {
        forged: |_, random| Some(500.0 * random.f64()),
        ..STEADY
    });
}

#[test]
fn an_outage() {
    let capacity = |_, seconds| {
        if (10.0..14.0).contains(&seconds) {
            0.0
        } else {
            20.0
        }
    };
    holds(
        Conditions { capacity, ..STEADY },
        [17.0, 27.0],
        [0.85, 0.8],
        [8.0, 50.0],
    );
}

#[test]
fn with_no_signal_the_rate_is_held_and_that_is_said() {
    let router = |_, seconds, _: &mut _| (seconds < 10.0).then_some(0.0);
    let moments = run(
        Conditions {
            router,
            flows: [0, 4],
            ..STEADY
        },
        30,
    );
    let silent = between(&moments, 11.0, 30.0);
    assert!(silent.iter().all(|it| it.rates == silent[0].rates));
    assert!((15.0..25.0).contains(&silent[0].rates[DOWN]));
    let first = moments.iter().find(|it| it.has_no_signal).unwrap();
    assert!((10.0..20.0).contains(&first.seconds));
}

#[test]
fn behind_a_fixed_rate_a_queue_in_the_line_is_found_with_the_lines_rate() {
    let fixed = Conditions {
        keys: |port| (port.follows_line, port.rate) = (false, Some(Rate::from_mbit(19))),
        capacity: |_, seconds| if seconds < 20.0 { 20.0 } else { 8.0 },
        // A longer route under a full queue is no cause.
        detour: |seconds, _| if seconds > 5.0 { 40.0 } else { 0.0 },
        ..STEADY
    };
    let moments = run(fixed, 30);
    let first = moments.iter().find(|it| it.elsewhere.is_some()).unwrap();
    assert!((20.0..30.0).contains(&first.seconds), "{first:?}");
    let (way, rate) = first.elsewhere.unwrap();
    assert_eq!(way, UP);
    assert_near(rate.as_mbit(), 8.0, 0.15);
}
