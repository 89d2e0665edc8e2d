//! Arrivals that ignore drops.

use weir_core::egress::{DropReason, Sample, Verdict};
use weir_core::settings::{Kind, PortSettings, Spacing, Unit};
use weir_core::units::{Nanos, Rate};

use crate::rig::{Frame, Rig, assert_near, mean_backlog, ms, packets, port};

/// Drops and backlog of ns-3.37's queue discs for each half second, as the mean of 20 seeds, on the
/// link of [`port`] under [`LOAD`].
const NS3: &str = include_str!("../data/open-loop.csv");
/// From and to which second, and at how many kbit/s.
const LOAD: [(u64, u64, u64); 5] = [
    (0, 8, 11_000),
    (8, 10, 6000),
    (10, 20, 14_000),
    (20, 22, 0),
    (22, 30, 10_500),
];

/// A sample at the start and after each part of the load.
fn play(settings: &PortSettings) -> Vec<Sample> {
    let mut rig = Rig::new(settings);
    let mut samples = vec![rig.sample()];
    for (_, to, kbit) in LOAD {
        match 8_000_000_000_u64.checked_div(kbit) {
            Some(gap) => rig.stream(&Frame::new(1, 1000), Nanos(gap), Nanos::from_secs(to)),
            None => rig.run_until(Nanos::from_secs(to)),
        }
        samples.push(rig.sample());
    }
    samples
}

fn matches_ns3(kind: Kind) {
    let runs: Vec<_> = (0..20)
        .map(|seed| {
            let mut settings = port(kind);
            settings.aqm.seed = (kind != Kind::Codel).then_some(seed);
            if matches!(kind, Kind::Red | Kind::GentleRed) {
                (settings.aqm.q_min, settings.aqm.q_max) = (packets(20.0), packets(60.0));
            }
            play(&settings)
        })
        .collect();
    for part in [0, 2, 4] {
        let (from, to, _) = LOAD[part];
        let rows: Vec<Vec<f64>> = (NS3.lines())
            .filter_map(|line| line.strip_prefix(&format!("{kind},")))
            .map(|row| row.split(',').map(|cell| cell.parse().unwrap()).collect())
            .filter(|row: &Vec<f64>| (from as f64..to as f64).contains(&row[0]))
            .collect();
        assert_eq!(rows.len() as u64, 2 * (to - from));
        let column = |index: usize| rows.iter().map(|row| row[index]).sum::<f64>();
        let ours = |measure: fn(&Sample, &Sample) -> f64| {
            let values = runs.iter().map(|run| measure(&run[part], &run[part + 1]));
            values.sum::<f64>() / runs.len() as f64
        };
        let drops = ours(|from, to| (to.total_drops() - from.total_drops()) as f64);
        assert_near(drops, column(2), 0.03);
        assert_near(ours(mean_backlog), column(3) / rows.len() as f64, 0.1);
    }
}

#[test]
fn codel_matches_ns3() {
    matches_ns3(Kind::Codel);
}

#[test]
fn pie_matches_ns3() {
    matches_ns3(Kind::Pie);
}

#[test]
fn red_matches_ns3() {
    matches_ns3(Kind::Red);
}

#[test]
fn gentle_red_matches_ns3() {
    matches_ns3(Kind::GentleRed);
}

#[test]
fn codel_drops_at_the_times_of_its_control_law() {
    let mut rig = Rig::new(&port(Kind::Codel));
    rig.burst(1000, &Frame::new(1, 1000));
    rig.run_until(ms(360));
    let events = rig.wire.events.iter().map(|(_, event)| event);
    let drops = events.filter(|event| event.verdict == Verdict::Dropped(DropReason::Aqm));
    // The wait passes 5 ms at 5.6 ms. Then 100 ms, and 100/√n more for n = 1, 2 and 3, each
    // rounded up to the next departure.
    let expected = [105_600, 205_600, 276_800, 334_400].map(Nanos::from_micros);
    assert_eq!(drops.map(|event| event.time).collect::<Vec<_>>(), expected);
}

/// The numbers of the frames dropped from an overload.
fn drops_under(settings: &PortSettings) -> Vec<u64> {
    let mut rig = Rig::new(settings);
    rig.stream(&Frame::new(1, 1000), Nanos::from_micros(750), ms(5000));
    assert!(rig.wire.dropped.len() > 300);
    let dropped = rig.wire.dropped.iter();
    dropped.map(|(_, frame)| frame.number).collect()
}

#[test]
fn betared_with_both_shapes_one_is_red() {
    let mut red = port(Kind::Red);
    (red.aqm.q_min, red.aqm.q_max) = (packets(20.0), packets(60.0));
    (red.aqm.p_max, red.aqm.weight) = (Some(0.1), Some(0.002));
    red.aqm.spacing = Some(Spacing::Uniform);
    let mut beta = red.clone();
    beta.aqm.kind = Some(Kind::BetaRed);
    (beta.aqm.alpha, beta.aqm.beta) = (Some(1.0), Some(1.0));
    assert_eq!(drops_under(&beta), drops_under(&red));
}

#[test]
fn a_seed_repeats_the_drops() {
    let seeded = |seed| {
        let mut settings = port(Kind::DBetaRed);
        settings.aqm.seed = Some(seed);
        drops_under(&settings)
    };
    assert_eq!(seeded(7), seeded(7));
    assert_ne!(seeded(7), seeded(8));
}

#[test]
fn the_spacings_drop_p_twice_p_and_two_thirds_p() {
    // With p = 1/50 the gaps are even over 1 to 49 packets for uniform, and 50 to 99 for wait.
    for (spacing, mean_gap, gaps) in [
        (Spacing::Independent, 50.0, 1..=u64::MAX),
        (Spacing::Uniform, 25.0, 1..=49),
        (Spacing::Wait, 74.5, 50..=99),
    ] {
        let mut settings = port(Kind::Curve);
        (settings.aqm.q_min, settings.aqm.q_max) = (packets(0.0), packets(1e6));
        settings.aqm.points = Some(vec![(0.0, 0.020_000_001)]);
        settings.aqm.spacing = Some(spacing);
        let mut rig = Rig::starting(&settings, 400_000, Nanos::ZERO);
        rig.burst(400_000, &Frame::new(1, 1000));
        let dropped = &rig.wire.dropped;
        assert_near(400_000.0 / dropped.len() as f64, mean_gap, 0.03);
        let mut found = dropped
            .windows(2)
            .map(|pair| pair[1].1.number - pair[0].1.number);
        assert!(found.all(|gap| gaps.contains(&gap)), "{spacing}");
    }
}

/// RED with thresholds too high to drop anything.
fn averaging(weight: f64, unit: Unit) -> Rig {
    let mut settings = port(Kind::Red);
    settings.aqm.q_min = packets(300.0);
    (settings.aqm.weight, settings.aqm.unit) = (Some(weight), Some(unit));
    Rig::new(&settings)
}

#[test]
fn the_unit_decides_what_small_packets_count_for() {
    // The first leaves at once, so the last of 42 finds 40 waiting.
    for (unit, expected) in [(Unit::Bytes, 10.0), (Unit::Packets, 40.0)] {
        let mut rig = averaging(1.0, unit);
        rig.burst(42, &Frame::new(1, 250));
        assert_near(rig.sample().average().unwrap(), expected, 1e-5);
    }
}

#[test]
fn the_average_moves_by_its_weight_and_decays_while_the_link_idles() {
    let mut rig = averaging(0.1, Unit::Packets);
    rig.burst(5, &Frame::new(1, 1000));
    // They found 0, 0, 1, 2 and 3 waiting.
    let average = 0.1 * (3.0 + 0.9 * 2.0 + 0.81 * 1.0);
    assert_near(rig.sample().average().unwrap(), average, 1e-6);

    // The link is busy for 4 ms, and could send 20 packets in the next 16.
    rig.run_until(ms(20));
    let decayed = average * 0.9_f64.powi(20);
    assert_near(rig.sample().average().unwrap(), decayed, 1e-4);
    rig.offer(Frame::new(1, 1000));
    assert_near(rig.sample().average().unwrap(), 0.9 * decayed, 1e-4);
}

#[test]
fn dbetared_fast_lets_through_a_burst_that_dbetared_cuts() {
    // Nearly twice the target, as one segmentation offload's worth might be.
    let drops = |kind| {
        let mut rig = Rig::new(&port(kind));
        rig.burst(45, &Frame::new(1, 1000));
        rig.wire.dropped.len()
    };
    assert_eq!(drops(Kind::DBetaRedFast), 0);
    assert!(drops(Kind::DBetaRed) > 3);
}

#[test]
fn a_delay_target_follows_a_live_change_of_rate() {
    let mut settings = port(Kind::DBetaRed);
    let mut rig = Rig::new(&settings);
    assert_near(rig.controller.state().target.unwrap(), 25.0, 1e-9);
    settings.rate = Some(Rate::from_mbit(50));
    rig.change(&settings);
    assert_near(rig.controller.state().target.unwrap(), 125.0, 1e-9);
    assert_eq!(rig.controller.state().target_delay, Some(ms(20)));
}

#[test]
fn an_adapter_carries_on_through_a_change_unless_its_key_is_set() {
    let mut settings = port(Kind::Ared);
    let mut rig = Rig::new(&settings);
    rig.stream(&Frame::new(1, 1000), Nanos::from_micros(400), ms(2100));
    // Four steps up from 0.1.
    assert_near(rig.controller.state().p_max.unwrap(), 0.14, 1e-9);
    settings.delay = Some(ms(1));
    rig.change(&settings);
    assert_near(rig.controller.state().p_max.unwrap(), 0.14, 1e-9);
    settings.aqm.p_max = Some(0.3);
    rig.change(&settings);
    assert_eq!(rig.controller.state().p_max, Some(0.3));
}
