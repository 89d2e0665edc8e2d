//! Defaults, warnings and refusals.

use strum::IntoEnumIterator;
use weir_core::controller::Controller;
use weir_core::settings::{Kind, Limit, PortSettings, Scheduler};
use weir_core::units::{Nanos, QueueSize, Rate};

use crate::rig::{assert_near, ms, packets, port};

const fn time(millis: u64) -> Option<QueueSize> {
    Some(QueueSize::Time(ms(millis)))
}

#[test]
fn every_kind_runs_from_its_name_and_its_defaults_load_again() {
    for kind in Kind::iter() {
        assert_eq!(kind.to_string().to_uppercase().parse(), Ok(kind));
        for rate in [1000, 64_000, 33_333_333, 100_000_000_000] {
            for limit in [None, packets(1.0), packets(25.0)] {
                let mut settings = port(kind);
                (settings.rate, settings.limit) = (Some(Rate(rate)), limit);
                let resolved = settings.resolve().unwrap();
                let again = resolved.settings.resolve().unwrap();
                assert_eq!(again.settings, resolved.settings);
                let state = |settings| Controller::new(settings, 0).unwrap().0.state();
                assert_eq!(state(&settings), state(&resolved.settings));
            }
        }
        assert_eq!(port(kind).resolve().unwrap().warnings, [""; 0]);
    }
}

#[test]
fn a_named_kind_keeps_the_single_queue() {
    let resolved = port(Kind::DBetaRed).resolve().unwrap().settings;
    assert_eq!(resolved.scheduler, Some(Scheduler::Fifo));
    assert_eq!(
        (resolved.aqm.target, resolved.aqm.ecn),
        (time(20), Some(true))
    );
}

#[test]
fn the_default_limit_suits_the_rate_and_the_target() {
    for (mbit, target, limit) in [(10, 20, 1000), (1000, 20, 12_500), (10, 400, 2000)] {
        let mut settings = port(Kind::DBetaRed);
        (settings.rate, settings.aqm.target) = (Some(Rate::from_mbit(mbit)), time(target));
        assert_eq!(settings.resolve().unwrap().limit, Limit::Packets(limit));
    }
}

#[test]
fn q_max_is_ten_targets_or_the_buffer() {
    for (target, q_max) in [(5.0, 50.0), (250.0, 1000.0)] {
        let mut settings = port(Kind::DBetaRed);
        settings.aqm.target = packets(target);
        assert_eq!(
            settings.resolve().unwrap().settings.aqm.q_max,
            packets(q_max)
        );
    }
}

#[test]
fn ared_derives_its_parameters_as_floyd_does() {
    // 5 ms is 6.25 packets at 10 Mbit/s and 62.5 at 100.
    for (mbit, q_min, weight) in [(10, 5.0, 7.9968e-4), (100, 31.25, 7.99968e-5)] {
        let mut settings = port(Kind::Ared);
        settings.rate = Some(Rate::from_mbit(mbit));
        let (controller, _) = Controller::new(&settings, 0).unwrap();
        assert_eq!(controller.curve().unwrap().range(), (q_min, 6.0 * q_min));
        assert_near(controller.state().weight.unwrap(), weight, 1e-5);
    }
}

#[test]
fn a_delay_target_is_raised_to_three_packets_with_a_warning() {
    for kind in [Kind::DBetaRed, Kind::DBetaRedFast, Kind::Codel, Kind::Pie] {
        let mut settings = port(kind);
        settings.rate = Some(Rate(100_000));
        let (controller, _) = Controller::new(&settings, 0).unwrap();
        assert_eq!(controller.state().target_delay, Some(ms(240)));
        assert!(controller.resolved().warnings[0].contains("raised to 240.0 ms"));
    }
}

#[test]
fn a_curve_that_leaps_at_zero_gets_a_warning() {
    let mut settings = port(Kind::BetaRed);
    (settings.aqm.target, settings.aqm.q_max) = (packets(5.0), packets(1000.0));
    assert!(settings.resolve().unwrap().warnings[0].contains("alpha = 0.495"));
}

#[test]
fn a_bad_setting_is_refused_by_name_and_changes_nothing() {
    type Edit = fn(&mut PortSettings);
    let cases: &[(Kind, &str, Edit)] = &[
        (Kind::DropTail, "rate", |s| s.rate = Some(Rate(0))),
        (Kind::DropTail, "delay", |s| s.delay = Some(Nanos::MAX)),
        (Kind::DropTail, "overhead", |s| s.overhead = Some(1 << 31)),
        (Kind::DropTail, "limit", |s| s.limit = packets(0.0)),
        (Kind::DropTail, "limit", |s| s.limit = packets(10.5)),
        (Kind::DropTail, "limit", |s| s.limit = packets(f64::NAN)),
        (Kind::DropTail, "aqm.ecn", |s| s.aqm.ecn = Some(true)),
        (Kind::Codel, "aqm.kind", |s| s.rate = None),
        (Kind::Codel, "aqm.theta", |s| s.aqm.theta = Some(0.1)),
        (Kind::Codel, "aqm.interval", |s| {
            s.aqm.interval = Some(ms(0))
        }),
        (Kind::Pie, "aqm.packet_size", |s| {
            s.aqm.packet_size = Some(0)
        }),
        (Kind::DBetaRed, "aqm.theta", |s| s.aqm.theta = Some(1.0)),
        (Kind::DBetaRed, "aqm.theta", |s| {
            s.aqm.theta = Some(f64::NAN)
        }),
        (Kind::DBetaRed, "aqm.weight", |s| s.aqm.weight = Some(0.0)),
        (Kind::DBetaRed, "aqm.gain_above", |s| {
            s.aqm.gain_above = Some(1.5)
        }),
        (Kind::DBetaRed, "aqm.target", |s| s.aqm.target = time(0)),
        (Kind::DBetaRed, "aqm.target", |s| {
            (s.limit, s.aqm.target) = (packets(100.0), time(81))
        }),
        (Kind::DBetaRed, "aqm.target", |s| {
            (s.aqm.q_max, s.aqm.target) = (time(30), time(40))
        }),
        (Kind::ABetaRed, "aqm.p_max", |s| s.aqm.p_max = Some(1.0)),
        (Kind::BetaRed, "aqm.alpha", |s| s.aqm.alpha = Some(2.0)),
        (Kind::BetaRed, "aqm.beta", |s| {
            (s.aqm.alpha, s.aqm.beta) = (Some(2.0), Some(0.0))
        }),
        (Kind::Red, "aqm.q_min", |s| {
            (s.aqm.q_min, s.aqm.q_max) = (time(9), time(9))
        }),
        (Kind::Red, "aqm.q_max", |s| {
            (s.limit, s.aqm.q_max) = (packets(50.0), packets(51.0))
        }),
        (Kind::RedE, "aqm.p_max", |s| s.aqm.p_max = Some(0.1)),
        (Kind::IRed, "aqm.q_max", |s| {
            (s.aqm.q_min, s.aqm.q_max) = (packets(5.0), packets(10.0))
        }),
        (Kind::ImprovedAred, "aqm.flows", |s| s.aqm.flows = Some(0)),
        (Kind::Curve, "aqm.points", |s| s.aqm.points = Some(vec![])),
        (Kind::Curve, "aqm.points", |s| {
            s.aqm.points = Some(vec![(0.5, 0.1), (0.4, 0.2)])
        }),
        (Kind::Curve, "aqm.points", |s| {
            s.aqm.points = Some(vec![(0.5, 1.1)])
        }),
    ];
    for &(kind, key, edit) in cases {
        let mut settings = port(kind);
        let (mut controller, _) = Controller::new(&settings, 0).unwrap();
        let before = controller.resolved().clone();
        edit(&mut settings);
        let error = controller.reconfigure(&settings).unwrap_err();
        assert_eq!(error.key, key, "{error}");
        assert_eq!(controller.resolved(), &before);
    }
}
