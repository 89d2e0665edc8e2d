//! The stability model against SciPy, the papers, and plain iteration.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use statrs::function::beta::beta_reg;
use weir_core::model::{Adapter, Behaviour, Goal, Limit, Map, Network, Red, Shape, Stability};
use weir_core::settings::Spacing;
use weir_core::units::{Bytes, Nanos, Rate};

/// The map computed with SciPy's `betainc`, for K = √1.5. `lyapunov` is a mean over 20,000 steps.
const REFERENCE: &str = include_str!("data/model.csv");

/// Chen, Hu and Ji, section 2.3.
const CHEN: (Network, Red) = (
    Network {
        flows: 250.0,
        rate: Rate::from_mbit(75),
        rtt: Nanos::from_millis(100),
        packet_size: Bytes(500),
        buffer: 3750.0,
    },
    Red {
        q_min: 250.0,
        q_max: 750.0,
        p_max: 0.1,
        shape: LINEAR,
        weight: 0.15,
        spacing: Spacing::Independent,
    },
);
/// Amigó et al., Eq. 49 and 50.
const AMIGO: (Network, Red) = (
    Network {
        flows: 1850.0,
        rate: Rate::from_mbit(2568),
        rtt: Nanos::from_millis(12),
        packet_size: Bytes(1000),
        buffer: 2000.0,
    },
    Red {
        q_min: 400.0,
        q_max: 1200.0,
        p_max: 1.0,
        shape: LINEAR,
        weight: 0.15,
        spacing: Spacing::Independent,
    },
);
const LINEAR: Shape = Shape::Beta {
    alpha: 1.0,
    beta: 1.0,
};

fn map((network, red): (Network, Red), change: impl FnOnce(&mut Network, &mut Red)) -> Map {
    let (mut network, mut red) = (network, red);
    change(&mut network, &mut red);
    Map::new(network, red).unwrap()
}

fn weighted(map: &Map, weight: f64) -> Map {
    Map::new(
        map.network(),
        Red {
            weight,
            ..map.red()
        },
    )
    .unwrap()
}

/// Eq. 27 as printed, which shares no code with the model.
fn printed_map(map: &Map) -> impl Fn(f64) -> f64 {
    let (network, red) = (map.network(), map.red());
    let Shape::Beta { alpha, beta } = red.shape else {
        panic!("Eq. 27 is for beta curves");
    };
    let pipe =
        network.rate.0 as f64 * network.rtt.as_secs_f64() / (8 * network.packet_size.0) as f64;
    move |average| {
        let z = (average - red.q_min) / (red.q_max - red.q_min);
        let queue = if z >= 1.0 {
            0.0
        } else {
            let probability = red.p_max * beta_reg(alpha, beta, z.max(0.0));
            (network.flows * (1.5 / probability).sqrt() - pipe).clamp(0.0, network.buffer)
        };
        (1.0 - red.weight) * average + red.weight * queue
    }
}

fn holds(map: &Map, name: &str) -> bool {
    let conditions = map.analyse().conditions;
    conditions
        .iter()
        .find(|condition| condition.name == name)
        .unwrap()
        .holds
}

#[test]
fn every_reference_row_is_matched() {
    let rows: Vec<&str> = REFERENCE.lines().skip(1).collect();
    assert_eq!(rows.len(), 18);
    for row in rows {
        let cells: Vec<Option<f64>> = row.split(',').map(|cell| cell.parse().ok()).collect();
        let given = |column: usize| cells[column].unwrap();
        let network = Network {
            flows: given(0),
            rate: Rate(given(1) as u64),
            rtt: Nanos::from_secs_f64(given(2)),
            packet_size: Bytes(given(3) as u64),
            buffer: given(4),
        };
        let red = Red {
            q_min: given(5),
            q_max: given(6),
            p_max: given(7),
            shape: Shape::Beta {
                alpha: given(8),
                beta: given(9),
            },
            weight: given(10),
            spacing: Spacing::Independent,
        };
        let analysis = Map::new(network, red).unwrap().analyse();
        let (core, point) = (analysis.core, analysis.fixed_point);
        let found = [
            core.map(|core| core.low),
            core.map(|core| core.high),
            point.map(|point| point.queue),
            point.map(|point| point.eigenvalue),
            point.map(|point| point.critical_weight),
        ];
        for (found, expected) in found.into_iter().zip(&cells[11..]) {
            assert_eq!(found.is_some(), expected.is_some(), "{row}");
            if let Some((found, expected)) = found.zip(*expected) {
                assert!((found / expected - 1.0).abs() < 1e-5, "{found} in {row}");
            }
        }
        if let Some(expected) = cells[16] {
            let found = analysis.orbit.lyapunov;
            assert!((found - expected).abs() < 0.02, "{found} in {row}");
        }
    }
}

#[test]
fn the_queue_settles_then_doubles_its_period_then_turns_chaotic() {
    let at = |weight| map(CHEN, |_, red| red.weight = weight).analyse();
    assert_eq!(at(0.157).orbit.behaviour, Behaviour::Settles);
    assert_eq!(at(0.157).stability, Stability::Local);
    assert_eq!(at(0.16).orbit.behaviour, Behaviour::Cycles(Some(2)));
    assert_eq!(at(0.16).stability, Stability::Unstable);
    assert_eq!(at(0.18).orbit.behaviour, Behaviour::Chaotic);
}

#[test]
fn a_tiny_weight_is_slow_but_not_a_cycle() {
    let analysis = map(CHEN, |_, red| red.weight = 1e-8).analyse();
    assert_eq!(analysis.orbit.behaviour, Behaviour::Settles);
    assert_eq!(analysis.stability, Stability::Global("Theorem 6(a)"));
}

#[test]
fn figure_2_is_convex_but_for_its_last_panel() {
    for (alpha, beta, p_max) in [(1.0, 1.0, 1.0), (1.0, 1.0, 0.5), (0.6, 0.4, 1.0)] {
        let map = map(AMIGO, |_, red| {
            (red.shape, red.p_max) = (Shape::Beta { alpha, beta }, p_max)
        });
        assert!(holds(&map, "Proposition 11"), "{map:?}");
    }
    let last = map(AMIGO, |_, red| {
        (red.shape, red.p_max) = (
            Shape::Beta {
                alpha: 0.6,
                beta: 0.4,
            },
            0.5,
        )
    });
    let next = printed_map(&last);
    assert!(next(1100.0) > next(1090.0).midpoint(next(1110.0)));
    assert!(!holds(&last, "Proposition 11"));
}

#[test]
fn a_minimum_before_the_fixed_point_proves_nothing_if_a_maximum_follows() {
    let map = map(AMIGO, |network, red| {
        (network.flows, network.buffer) = (800.0, 1000.0);
        (network.rate, network.rtt) = (Rate::from_mbit(80), Nanos::from_millis(50));
        (red.q_min, red.q_max, red.weight) = (300.0, 700.0, 0.46);
        red.shape = Shape::Beta {
            alpha: 0.1,
            beta: 0.1,
        };
    });
    // Theorem 7's three conditions are met.
    let (core, point) = (map.core().unwrap(), map.fixed_point().unwrap());
    let next = printed_map(&map);
    assert!(0.46 <= (core.high - core.low) / (1000.0 - core.low));
    assert!(next(380.0) < next(core.low).min(next(600.0)) && 600.0 < point.queue);
    // Yet the fixed point repels.
    assert!(point.queue - next(point.queue + 0.001) > 0.002);
    assert_eq!(map.analyse().stability, Stability::Unstable);
}

#[test]
fn too_many_flows_leave_no_fixed_point_and_then_no_core() {
    // With p_max = 1, A1 = A2 + x_max at 4125 flows, and A1 = A2 + 1 at 4778.
    let at = |flows| map(AMIGO, |network, _| network.flows = flows);
    assert!(at(4124.0).fixed_point().is_some());
    assert!(at(4126.0).fixed_point().is_none());
    assert!(at(4777.0).core().is_some());
    assert!(at(4779.0).core().is_none());
    assert_eq!(at(4779.0).analyse().stability, Stability::NotShown);
}

#[test]
fn li_yorke_follows_the_corrected_equation_37() {
    // Case II: θ_r is 383.33 of 3750, and chaos needs it under (1 − w)/(3 − 3w + w²).
    for weight in [0.5, 0.8, 0.88, 0.89] {
        let expected = 383.333 / 3750.0 <= (1.0 - weight) / (3.0 - 3.0 * weight + weight * weight);
        let found = map(CHEN, |_, red| red.weight = weight).analyse().li_yorke;
        assert_eq!(found, Some(expected), "weight {weight}");
    }
    assert_eq!(
        map(CHEN, |_, red| red.weight = 0.01).analyse().li_yorke,
        Some(false)
    );
    // A1 > A2, so the map jumps at q_max.
    assert_eq!(
        map(AMIGO, |network, _| network.flows = 3500.0)
            .analyse()
            .li_yorke,
        None
    );
}

#[test]
fn the_betared_papers_own_settings_get_no_verdict() {
    let network = Network {
        flows: 100.0,
        rate: Rate::from_mbit(50),
        rtt: Nanos::from_millis(24),
        packet_size: Bytes(1000),
        buffer: 1000.0,
    };
    let red = Red {
        q_min: 0.0,
        q_max: 1000.0,
        shape: Shape::Beta {
            alpha: 24.75,
            beta: 74.25,
        },
        ..AMIGO.1
    };
    let map = Map::new(network, red).unwrap();
    let analysis = map
        .with_weight_per_packet(0.1, Adapter::None)
        .unwrap()
        .analyse();
    assert!(!analysis.has_verdict());
    assert_eq!(analysis.stability, Stability::NotShown);
    // 150 packets in the pipe and 200 in the queue, over 100 flows.
    assert!(
        matches!(analysis.limits[0], Limit::SmallWindow(window) if (window - 3.5).abs() < 0.01)
    );

    let light = map.with_weight_per_packet(1e-4, Adapter::None).unwrap();
    assert!((light.red().weight - (1.0 - 0.9999_f64.powf(350.136))).abs() < 1e-6);
    assert!((light.weight_per_packet() - 1e-4).abs() < 1e-12);

    for adapter in [
        Adapter::Height(250.0),
        Adapter::Centre(250.0),
        Adapter::Stretch(250.0),
    ] {
        let (_, analysis) = light.analyse_with(adapter).unwrap();
        assert!(
            (analysis.fixed_point.unwrap().queue - 250.0).abs() < 1e-6,
            "{adapter:?}"
        );
    }
}

#[test]
fn the_stretched_curve_stops_at_one_and_a_half_buffers() {
    // So few flows need next to no drops, and so a centre far beyond a target this near the limit.
    let map = map(AMIGO, |network, red| {
        network.flows = 2.0;
        red.shape = Shape::Beta {
            alpha: 15.75,
            beta: 47.25,
        }
    });
    let buffer = map.network().buffer;
    let (rested, _) = map.analyse_with(Adapter::Stretch(0.9 * buffer)).unwrap();
    // The centre lies a quarter of the way to the curve's end.
    assert!((rested.red().q_max / buffer - 6.0).abs() < 1e-6);
}

#[test]
fn a_target_that_is_no_length_is_refused() {
    let map = map(AMIGO, |_, red| {
        red.shape = Shape::Beta {
            alpha: 2.0,
            beta: 3.0,
        }
    });
    for adapter in [Adapter::Height, Adapter::Centre, Adapter::Stretch] {
        for target in [f64::NAN, -1.0, 0.0, 2000.0] {
            assert_eq!(map.analyse_with(adapter(target)).unwrap_err().key, "target");
        }
    }
    assert!(map.next(f64::NAN).is_nan());
}

#[test]
fn extreme_shapes_give_finite_and_ordered_answers() {
    let shapes = [0.002, 0.05, 1.0, 70.0, 5000.0];
    for (alpha, beta) in shapes
        .into_iter()
        .flat_map(|alpha| shapes.map(|beta| (alpha, beta)))
    {
        for (flows, q_min) in [(1.0, 0.0), (1850.0, 400.0), (4000.0, 0.0)] {
            let map = map(AMIGO, |network, red| {
                (network.flows, red.q_min, red.shape) = (flows, q_min, Shape::Beta { alpha, beta });
            });
            let analysis = map.analyse();
            let (core, point) = (analysis.core.unwrap(), analysis.fixed_point.unwrap());
            let lengths = [q_min, core.low, point.queue, core.high, 1200.0];
            assert!(
                lengths.is_sorted_by(|a, b| *a <= b * (1.0 + 1e-9)),
                "{analysis:?}"
            );
            assert!(
                point.eigenvalue.is_finite() && point.critical_weight > 0.0,
                "{analysis:?}"
            );
            assert!(analysis.orbit.lyapunov.is_finite(), "{analysis:?}");
            // Eq. 10.
            let held = flows * (1.5 / point.probability).sqrt() - 3852.0;
            assert!((held - point.queue).abs() < 1e-4, "{held} for {map:?}");
        }
    }
}

#[test]
fn a_gentle_curve_holds_flows_that_plain_red_cannot() {
    let crowded = |shape| {
        map(CHEN, |network, red| {
            (network.flows, red.shape) = (1500.0, shape)
        })
    };
    assert!(crowded(LINEAR).fixed_point().is_none());
    let queue = crowded(Shape::Gentle).fixed_point().unwrap().queue;
    let probability = 0.1 + 0.9 * (queue - 750.0) / 750.0;
    assert!((1500.0 * (1.5 / probability).sqrt() - 1875.0 - queue).abs() < 1e-6);
}

#[test]
fn uniform_spacing_counts_as_twice_the_probability() {
    let uniform = map(CHEN, |_, red| {
        (red.p_max, red.spacing) = (0.05, Spacing::Uniform)
    });
    assert!((uniform.fixed_point().unwrap().queue - 345.10316).abs() < 1e-4);
}

#[test]
fn the_adapters_do_what_their_paper_says() {
    let holds_target = |adapter, flows, weight| {
        let map = map(CHEN, |network, red| {
            (network.flows, red.weight, red.shape) = (flows, weight, Shape::Gentle)
        });
        let run = map.run(adapter, 5000, 50).unwrap();
        run.settles
            && run
                .averages
                .iter()
                .all(|average| (450.0..=550.0).contains(average))
    };
    assert!(holds_target(Adapter::Ared, 250.0, 0.3));
    assert!(!holds_target(Adapter::Ared, 250.0, 0.4));
    assert!(holds_target(Adapter::ImprovedAred, 250.0, 0.34));
    assert!(holds_target(Adapter::Ared, 1050.0, 0.15));
    assert!(!holds_target(Adapter::Ared, 1150.0, 0.15));
    assert!(holds_target(Adapter::ImprovedAred, 1500.0, 0.15));
}

#[test]
fn advice_holds_the_target_at_loads_that_the_search_never_tried() {
    let goal = Goal {
        rate: Rate::from_mbit(100),
        packet_size: Bytes(1500),
        buffer: 1000.0,
        target: 160.0,
        tolerance: 0.25,
        flows: 5.0..=50.0,
        rtt: Nanos::from_millis(20)..=Nanos::from_millis(80),
    };
    let advice = goal.advise().unwrap();
    let advised = advice.cases[0];
    for (flows, rtt) in [
        (5.0, 80),
        (5.0, 20),
        (7.0, 71),
        (19.0, 33),
        (50.0, 20),
        (50.0, 80),
    ] {
        let network = Network {
            flows,
            rtt: Nanos::from_millis(rtt),
            ..advised.network()
        };
        let map = Map::new(network, advised.red()).unwrap();
        let map = map
            .with_weight_per_packet(advice.weight_per_packet, Adapter::None)
            .unwrap();
        // At twice the weight the fixed point still attracts.
        assert!(map.fixed_point().unwrap().eigenvalue > -0.01);
        let next = printed_map(&map);
        for start in [0.0, 1000.0] {
            let end = (0..5000).fold(start, |average, _| next(average));
            assert!(
                (120.0..=200.0).contains(&end) && (next(end) - end).abs() < 1e-6,
                "{end}"
            );
        }
    }
    let crowd = Goal {
        flows: 5.0..=5000.0,
        ..goal
    };
    assert_eq!(crowd.advise().unwrap_err().key, "flows");
}

fn log_uniform(low: f64, high: f64) -> impl Strategy<Value = f64> {
    (low.ln()..high.ln()).prop_map(f64::exp)
}

prop_compose! {
    /// Maps with a fixed point, continuous or not, convex or not.
    fn any_map()(
        alpha in log_uniform(0.05, 50.0),
        beta in prop_oneof![log_uniform(0.05, 1.0), log_uniform(0.05, 50.0)],
        q_max in 50.0..=1000.0,
        low_share in prop_oneof![Just(0.0), 0.0..0.95],
        pipe in log_uniform(20.0, 20_000.0),
        load in prop_oneof![0.1..0.999, 0.8..0.999],
    ) -> Map {
        let rtt = Nanos::from_secs_f64(pipe / 1e4);
        let flows = f64::max(load * (pipe + q_max) * (0.5_f64 / 1.5).sqrt(), 1.0);
        let network = Network { flows, rate: Rate::from_mbit(80), rtt, packet_size: Bytes(1000), buffer: 1000.0 };
        let shape = Shape::Beta { alpha, beta };
        Map::new(network, Red { q_min: low_share * q_max, q_max, p_max: 0.5, shape, ..AMIGO.1 }).unwrap()
    }
}

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::default()
    }
}

fn proved(map: &Map) -> bool {
    map.conditions()
        .iter()
        .any(|condition| condition.sufficient && condition.holds)
}

/// The proved weights that lie next to an unproved one, where a wrong bound would show first.
fn weights_at_the_edge_of_proof(map: &Map) -> Vec<f64> {
    let weights: Vec<f64> = (0..=30).map(|step| 0.999 * 0.8_f64.powi(step)).collect();
    let is_proved = |weight| proved(&weighted(map, weight));
    let edges = weights
        .windows(2)
        .filter(|pair| is_proved(pair[0]) != is_proved(pair[1]));
    let narrow = |pair: &[f64]| {
        let (mut yes, mut no) = if is_proved(pair[0]) {
            (pair[0], pair[1])
        } else {
            (pair[1], pair[0])
        };
        for _ in 0..12 {
            let middle = yes.midpoint(no);
            *(if is_proved(middle) { &mut yes } else { &mut no }) = middle;
        }
        yes
    };
    edges.map(narrow).collect()
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn whatever_is_proved_globally_stable_converges(map in any_map(), weight in 0.01..1.0) {
        let weights = weights_at_the_edge_of_proof(&map).into_iter().chain([weight]);
        for map in weights.map(|weight| weighted(&map, weight)).filter(proved) {
            let (core, point) = (map.core().unwrap(), map.fixed_point().unwrap());
            let analysis = map.analyse();
            prop_assert!(analysis.conditions[3].holds, "Theorem 5 must follow: {:?}", analysis);
            prop_assert_ne!(analysis.li_yorke, Some(true));
            let next = printed_map(&map);
            let shares = (0..=10).map(|step| f64::from(step) / 10.0);
            let starts = shares.flat_map(|share| [1000.0 * share, core.low + share * (core.high - core.low)]);
            for start in starts.chain([core.high.next_down(), core.high - 1e-6]) {
                let mut orbit = std::iter::successors(Some(start), |&average| Some(next(average))).take(200_000);
                let arrives = orbit.any(|average| (average - point.queue).abs() < 1e-6);
                prop_assert!(arrives, "from {} in {:?}", start, map);
            }
        }
    }

    #[test]
    fn the_shape_of_the_map_is_as_sampling_finds_it(map in any_map(), weight in log_uniform(0.003, 0.9)) {
        let map = weighted(&map, weight);
        let core = map.core().unwrap();
        prop_assume!(core.high - core.low > 1.0);
        let next = printed_map(&map);
        let inside = (1..200).map(|step| core.low + (core.high - core.low) * f64::from(step) / 200.0);
        let values: Vec<f64> = inside.map(next).collect();
        let rises: Vec<f64> = values.windows(2).map(|pair| pair[1] - pair[0]).collect();
        for condition in map.conditions().iter().filter(|condition| condition.holds) {
            let seen = match condition.name {
                "Theorem 4" => values.iter().all(|value| (core.low..core.high).contains(value)),
                "Theorem 6(a)" => rises.iter().all(|&rise| rise > 0.0),
                "Theorem 6(b)" | "Theorem 9" => rises.iter().all(|&rise| rise < 0.0),
                "Theorem 7" | "Theorem 8" => rises.is_sorted_by_key(|&rise| rise > 0.0),
                "Theorem 10" | "Proposition 11" | "Proposition 12" => rises.is_sorted_by(|a, b| *a <= b + 1e-7),
                _ => true,
            };
            prop_assert!(seen, "{} in {:?}", condition.name, map);
        }
    }
}
