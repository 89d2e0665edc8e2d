//! The worker's tables against the papers' formulas.

use statrs::function::beta::beta_reg;
use weir_core::controller::{Controller, DropCurve};
use weir_core::settings::{Kind, PortSettings};

use crate::rig::{packets, port};

/// I_z(α, β) for each μ and θ, from SciPy's `betainc`. Rows with θ ≥ 0.1 agree with mpmath.
const SCIPY: &str = include_str!("../data/beta-curve.csv");

fn between(kind: Kind, q_min: f64, q_max: f64) -> PortSettings {
    let mut settings = port(kind);
    (settings.aqm.q_min, settings.aqm.q_max) = (packets(q_min), packets(q_max));
    settings
}

fn table(settings: &PortSettings) -> DropCurve {
    let (controller, _) = Controller::new(settings, 0).unwrap();
    controller.curve().unwrap().clone()
}

fn beta_table(mean: f64, theta: f64, q_max: f64) -> DropCurve {
    let mut settings = between(Kind::BetaRed, 0.0, q_max);
    (settings.aqm.target, settings.aqm.theta) = (packets(mean * q_max), Some(theta));
    table(&settings)
}

#[track_caller]
fn assert_reads(table: &DropCurve, average: f64, exact: f64) {
    let error = (table.probability(average) - exact).abs();
    assert!(
        error <= 1e-4 && (exact < 1e-6 || error <= 0.02 * exact),
        "at {average} the table is {error} from {exact}"
    );
}

#[test]
fn the_beta_table_matches_scipy() {
    let mut checked = 0;
    for line in SCIPY.lines().skip(1) {
        let row: Vec<f64> = line.split(',').map(|cell| cell.parse().unwrap()).collect();
        let [mean, theta, z, exact] = row[..] else {
            panic!("{line}");
        };
        for q_max in [50.0, 1000.0, 1e6] {
            if z.min(1.0 - z) * q_max >= 1.0 {
                assert_reads(&beta_table(mean, theta, q_max), z * q_max, exact);
                checked += 1;
            }
        }
    }
    assert!(checked > 500);
}

#[test]
fn the_beta_table_is_as_close_between_the_reference_points() {
    for mean in [0.001, 0.031, 0.1, 0.5, 0.999] {
        for theta in [0.003, 0.01, 0.1, 0.3, 0.9] {
            let table = beta_table(mean, theta, 1000.0);
            let total = 1.0 / (theta * theta) - 1.0;
            for step in 37..=36_963 {
                let z = f64::from(step) / 37_000.0;
                let exact = beta_reg(mean * total, (1.0 - mean) * total, z);
                assert_reads(&table, z * 1000.0, exact);
            }
        }
    }
}

#[test]
fn the_narrowest_beta_curve_is_a_normal_distribution() {
    // σ = 0.001·√¼ of 100,000 packets, so 50. The values are Φ(−4), Φ(−1), Φ(−0.1) and Φ(2).
    let table = beta_table(0.5, 0.001, 100_000.0);
    assert_reads(&table, 49_800.0, 3.167e-5);
    assert_reads(&table, 49_950.0, 0.158_655);
    assert_reads(&table, 49_995.0, 0.460_172);
    assert_reads(&table, 50_100.0, 0.977_250);
}

#[test]
fn extreme_settings_give_a_monotone_table() {
    for theta in [1e-300, 0.001, 0.999, 1.0 - 1e-16] {
        for (target, q_max) in [(1.0, 10.0), (1.0, 1e6), (999.0, 1000.0), (1e-9, 1e-8)] {
            let table = beta_table(target / q_max, theta, q_max);
            let values = (0..=20_000).map(|step| table.probability(q_max * f64::from(step) / 2e4));
            let values: Vec<f64> = values.collect();
            assert!(values.is_sorted(), "θ = {theta}, target {target}");
            assert_eq!((values[0], values[20_000]), (0.0, 1.0));
        }
    }
}

#[test]
fn every_curve_matches_its_formula() {
    // The I-RED paper's settings: thresholds of 3 and 9, so a Target of 8, and p_max 0.1.
    let gentle = [
        (2.0, 0.0),
        (6.0, 0.05),
        (9.0, 0.1),
        (13.5, 0.55),
        (18.0, 1.0),
    ];
    let cases: [(Kind, &[(f64, f64)]); 8] = [
        (
            Kind::Red,
            &[(3.0, 0.0), (4.5, 0.025), (8.4, 0.09), (9.0, 1.0)],
        ),
        (Kind::GentleRed, &gentle),
        (Kind::Ared, &gentle),
        (Kind::ImprovedAred, &gentle),
        (
            Kind::NlRed,
            &[(2.0, 0.0), (4.5, 0.00625), (6.0, 0.025), (9.0, 1.0)],
        ),
        (
            Kind::IRed,
            &[
                (4.0, 0.004),
                (5.5, 0.025),
                (8.0, 0.1),
                (8.5, 0.55),
                (9.0, 1.0),
            ],
        ),
        // (e^avg − e³)/(e⁹ − e³).
        (
            Kind::RedE,
            &[
                (3.0, 0.0),
                (4.0, 0.004_269_8),
                (6.0, 0.047_426),
                (8.0, 0.366_309),
            ],
        ),
        (
            Kind::Curve,
            &[(4.5, 0.05), (6.0, 0.1), (7.5, 0.55), (9.0, 1.0)],
        ),
    ];
    for (kind, points) in cases {
        let table = table(&between(kind, 3.0, 9.0));
        for &(average, exact) in points {
            assert_reads(&table, average, exact);
        }
    }
}

#[test]
fn red_e_does_not_overflow_in_a_deep_buffer() {
    let table = table(&between(Kind::RedE, 1000.0, 3000.0));
    assert_reads(&table, 2000.0, 0.0);
    assert_reads(&table, 2990.0, 4.54e-5);
    assert_reads(&table, 2999.0, 0.367_879);
}

#[test]
fn a_users_curve_starts_from_zero_and_holds_its_last_value() {
    let mut settings = between(Kind::Curve, 100.0, 200.0);
    settings.aqm.points = Some(vec![(0.2, 0.1), (0.6, 0.5)]);
    let table = table(&settings);
    assert_eq!(table.range(), (100.0, 200.0));
    for (average, exact) in [(110.0, 0.05), (140.0, 0.3), (199.0, 0.5), (200.0, 1.0)] {
        assert_reads(&table, average, exact);
    }
}

#[test]
fn shapes_given_directly_are_used() {
    let mut settings = between(Kind::BetaRed, 100.0, 200.0);
    (settings.aqm.alpha, settings.aqm.beta) = (Some(2.0), Some(3.0));
    settings.aqm.p_max = Some(0.5);
    // I_z(2, 3) = 6z² − 8z³ + 3z⁴.
    assert_reads(&table(&settings), 150.0, 0.5 * 0.6875);
}
