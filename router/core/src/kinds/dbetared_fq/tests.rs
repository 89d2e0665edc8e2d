//! Each rule and each step, worked out from the manual. The link sends 1000 packets a second.

use super::*;
use crate::controller::Controller;
use crate::kinds::{Design, Memory, Rule};
use crate::settings::PortSettings;
use crate::units::QueueSize;

const MS: u64 = 1_000_000;

fn settings(target: f64) -> PortSettings {
    let mut settings = PortSettings {
        rate: Some(Rate::from_mbit(12)),
        overhead: Some(0),
        ..PortSettings::default()
    };
    settings.aqm.target = Some(QueueSize::Packets(target));
    settings
}

struct Steps {
    adapter: Box<dyn Variant>,
    state: AqmState,
}

impl Steps {
    fn new(target: f64) -> Self {
        let Design::Red(design) = settings(target).blueprint().unwrap().design else {
            panic!("the default queue has no adapter");
        };
        Self {
            adapter: design.variant,
            state: Controller::new(&settings(target), 0).unwrap().0.state(),
        }
    }

    /// The virtual target after so many seconds with this share idle.
    fn after(&mut self, seconds: f64, idle: f64, signals: u64) -> f64 {
        self.adapter.adapt(&interval(seconds, idle, signals));
        self.adapter.report(&mut self.state);
        self.state.virtual_target.unwrap()
    }
}

fn interval(seconds: f64, idle: f64, signals: u64) -> Interval {
    Interval {
        length: Nanos::from_secs_f64(seconds),
        busy: 1.0 - idle,
        signals,
        ..Interval::default()
    }
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!(
        (found / expected - 1.0).abs() < 1e-6,
        "{found} is not {expected}"
    );
}

#[test]
fn a_step_follows_the_idle_time() {
    for (idle, factor) in [(0.0, 0.5), (0.01, 1.0), (0.03, 2.0_f64)] {
        assert_close(
            Steps::new(80.0).after(1.0, idle, 1),
            20.0 * factor.powf(0.35),
        );
    }
}

#[test]
fn a_step_waits_for_a_signal_and_then_counts_all_the_time_since_the_last() {
    let mut steps = Steps::new(80.0);
    assert_close(steps.after(1.0, 0.12, 0), 20.0);
    assert_close(steps.after(3.0, 0.0, 1), 20.0 * 2.0_f64.powf(0.7));
    assert_close(steps.after(1.0, 0.01, 1), 20.0 * 2.0_f64.powf(0.7));
}

#[test]
fn a_step_is_at_most_the_whole_factor() {
    assert_close(Steps::new(80.0).after(100.0, 0.03, 1), 40.0);
}

#[test]
fn the_virtual_target_stays_from_an_eighth_of_the_target_to_twice_it_and_above_a_packet() {
    for (target, least) in [(80.0, 10.0), (6.0, 1.0)] {
        let mut steps = Steps::new(target);
        assert_close(steps.after(100.0, 0.4, 1), 2.0 * target);
        let lowest = (0..5).map(|_| steps.after(100.0, 0.0, 1)).last();
        assert_close(lowest.unwrap(), least);
    }
}

#[test]
fn it_rests_only_while_the_link_is_under_half_full_with_no_signal() {
    let rests = |idle, signals| {
        Steps::new(80.0)
            .adapter
            .rests(&interval(0.1, idle, signals))
    };
    assert_eq!(
        [rests(0.6, 0), rests(0.4, 0), rests(0.6, 1)],
        [true, false, false]
    );
}

#[test]
fn a_new_target_keeps_the_stretch() {
    let (mut old, mut new) = (Steps::new(80.0), Steps::new(40.0));
    old.after(100.0, 0.03, 1);
    new.adapter.resume(&old.state);
    assert_close(new.after(1.0, 0.0, 0), 20.0);
}

/// A flow with a packet leaving every millisecond. The target is 8 ms, and the virtual target 2.
struct Flow {
    rule: Rule,
    memory: Memory,
    view: QueueView,
    random: Rng,
}

impl Flow {
    fn new() -> Self {
        Self::of(&settings(8.0))
    }

    fn of(settings: &PortSettings) -> Self {
        Self {
            rule: Controller::new(settings, 0).unwrap().1.queue.rule,
            memory: Memory::default(),
            view: QueueView {
                size: 1500,
                port_packets: 1,
                ..QueueView::empty(Nanos::ZERO)
            },
            random: Rng::with_seed(1),
        }
    }

    /// Has every packet wait `wait` ms for `time` ms. Gives when, in that time, one was not passed.
    fn waits(&mut self, wait: f64, time: u64) -> Vec<(u64, Action)> {
        let wait = Nanos::from_secs_f64(wait / 1e3);
        let judged = (0..time).map(|tick| {
            self.view.now += Nanos(MS);
            let action =
                (self.rule).on_departure(&mut self.memory, wait, self.view, &mut self.random);
            (tick, action)
        });
        judged.filter(|&(_, it)| it != Action::Pass).collect()
    }

    fn times(&mut self, wait: f64, time: u64) -> Vec<u64> {
        Vec::from_iter(self.waits(wait, time).iter().map(|&(tick, _)| tick))
    }
}

#[test]
fn a_first_queue_may_stand_for_200_ms_and_each_pause_is_shorter_than_the_last() {
    // The longest pause is a quarter of 200 ms. Each is 7/8 of that before, less 2 ms.
    let times = Flow::new().times(9.0, 320);
    assert_eq!((times[0], times.len()), (200, 4));
    for (pair, pause) in times.windows(2).zip([41.75, 34.5, 28.2]) {
        assert!(
            ((pair[1] - pair[0]) as f64 - pause).abs() <= 1.0,
            "{times:?}"
        );
    }
}

#[test]
fn a_queue_that_comes_back_may_stand_for_an_eighth_of_the_gap_and_at_most_50_ms() {
    let mut flow = Flow::new();
    assert_eq!(flow.times(9.0, 201), [200]);
    flow.waits(1.0, 239);
    assert_eq!(flow.times(9.0, 31), [30]);
    flow.waits(1.0, 999);
    assert_eq!(flow.times(9.0, 51), [50]);
}

#[test]
fn downstream_the_first_pause_is_cut_from_all_200_ms() {
    let mut settings = settings(8.0);
    settings.downstream = Some(true);
    let times = Flow::of(&settings).times(9.0, 400);
    assert!(matches!(times[..], [200, 373 | 374]), "{times:?}");
}

#[test]
fn a_pause_lasts_though_the_queue_dips() {
    let mut flow = Flow::new();
    flow.waits(9.0, 201);
    flow.waits(1.0, 9);
    assert_eq!(flow.times(9.0, 40), [32]);
}

#[test]
fn a_flow_that_never_answers_is_dropped_and_no_longer_marked() {
    let actions = Flow::new().waits(9.0, 1000);
    let marks = actions
        .iter()
        .take_while(|(_, it)| *it == Action::Signal)
        .count();
    // 41.75, 34.5, 28.2 and so on reach 0 at the eleventh.
    assert_eq!(marks, 11);
    let last = Vec::from_iter((900..1000).map(|tick| (tick, Action::Drop)));
    assert!(actions.ends_with(&last));
}

#[test]
fn a_flow_that_is_farthest_behind_may_wait_two_targets_longer() {
    for (lag, threshold) in [
        (0, 2.0),
        (QueueView::MOST_LAG / 2, 6.0),
        (QueueView::MOST_LAG, 18.0),
    ] {
        let mut flow = Flow::new();
        flow.view.lag = lag;
        assert_eq!(flow.times(0.99 * threshold, 1000), [0; 0]);
        assert_eq!(flow.times(2.0 * threshold, 201), [200]);
    }
}

#[test]
fn the_ports_last_packet_passes() {
    let mut flow = Flow::new();
    flow.view.port_packets = 0;
    assert_eq!(flow.times(9.0, 1000), [0; 0]);
}

#[test]
fn a_packet_of_a_tenth_the_size_has_a_tenth_the_chance() {
    let mut flow = Flow::new();
    flow.view.size = 150;
    let mut is_hit = |_: &u32| {
        flow.memory = Memory::default();
        !flow.waits(9.0, 201).is_empty()
    };
    let hits = (0..4000).filter(&mut is_hit).count();
    assert!((340..460).contains(&hits), "{hits}");
}
