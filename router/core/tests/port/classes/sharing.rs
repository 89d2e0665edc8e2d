//! Random trees, against water-filling.

use std::cell::Cell;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use weir_core::classes::{Class, shrunk_floors};
use weir_core::units::{Nanos, Rate};

use super::{LINK, class, mbit, queue, rig_with, to};
use crate::rig::{assert_near, ms};

/// Two packets in a second, in Mbit/s.
const TWO_PACKETS: f64 = 0.016;

/// Rates are in Mbit/s.
#[derive(Clone, Debug)]
struct Node {
    parent: Option<usize>,
    cap: Option<f64>,
    floor: Option<f64>,
    weight: u32,
    /// Of its own traffic.
    load: f64,
}

/// One of those that share a rate: what it wants, what it is promised, and its weight.
type Claim = (f64, f64, f64);

fn children(nodes: &[Node], parent: Option<usize>) -> impl Iterator<Item = usize> {
    (0..nodes.len()).filter(move |&it| nodes[it].parent == parent)
}

fn claim(nodes: &[Node], place: usize) -> Claim {
    let node = &nodes[place];
    let below = Vec::from_iter(children(nodes, Some(place)).map(|it| claim(nodes, it)));
    let wants = (node.load + below.iter().map(|it| it.0).sum::<f64>())
        .min(node.cap.unwrap_or(f64::INFINITY));
    let promised = below
        .iter()
        .map(|it| it.1)
        .sum::<f64>()
        .max(node.floor.unwrap_or(0.0));
    (wants, promised.min(wants), node.weight.into())
}

/// Raises one level until all of `rate` is given out, and writes each node's own part of it.
fn fill(nodes: &[Node], parent: Option<usize>, rate: f64, gets: &mut [f64]) {
    let own = (parent.map_or(0.0, |it| nodes[it].load), 0.0, 1.0);
    let claims = Vec::from_iter(
        children(nodes, parent)
            .map(|it| claim(nodes, it))
            .chain([own]),
    );
    let at = |level: f64, (wants, promised, weight): Claim| (level * weight).clamp(promised, wants);
    let (mut low, mut high) = (0.0, 100.0_f64);
    for _ in 0..60 {
        let level = high.midpoint(low);
        match claims.iter().map(|&it| at(level, it)).sum::<f64>() < rate {
            true => low = level,
            false => high = level,
        }
    }
    for (child, &claim) in children(nodes, parent).zip(&claims) {
        fill(nodes, Some(child), at(low, claim), gets);
    }
    parent.into_iter().for_each(|it| gets[it] = at(low, own));
}

fn classes(nodes: &[Node]) -> Vec<Class> {
    let rate = |mbit: f64| Rate((mbit * 1e6) as u64);
    let of = |(node, number): (&Node, u8)| Class {
        parent: node.parent.map(|it| it as u32 + 1),
        rate: node.cap.map(rate),
        floor: node.floor.map(rate),
        weight: node.weight,
        ..class(number, true)
    };
    [class(0, true)]
        .into_iter()
        .chain(nodes.iter().zip(1..).map(of))
        .collect()
}

/// Whether the floors under each cap, and all on the link, fit.
fn is_feasible(nodes: &[Node]) -> bool {
    fn floors(nodes: &[Node], parent: Option<usize>) -> f64 {
        children(nodes, parent)
            .map(|it| floors(nodes, Some(it)).max(nodes[it].floor.unwrap_or(0.0)))
            .sum()
    }
    let fits = |it: usize| {
        nodes[it]
            .cap
            .is_none_or(|cap| floors(nodes, Some(it)).max(nodes[it].floor.unwrap_or(0.0)) <= cap)
    };
    floors(nodes, None) <= LINK.as_mbit() && (0..nodes.len()).all(fits)
}

fn trees() -> impl Strategy<Value = Vec<Node>> {
    let load = prop_oneof![Just(0.0), 0.1..4.0, Just(12.0), Just(12.0)];
    let terms = (
        prop::option::weighted(0.4, 0.3..9.0),
        prop::option::weighted(0.25, 0.2..4.0),
    );
    let weight = prop_oneof![Just(1), 1..5_u32, 1..100_u32];
    let node = (
        prop::option::weighted(0.7, any::<prop::sample::Index>()),
        terms,
        weight,
        load,
    );
    let link = |nodes: Vec<(Option<prop::sample::Index>, _, _, _)>| {
        let place = |(place, (parent, (cap, floor), weight, load)): (
            usize,
            (Option<prop::sample::Index>, _, _, _),
        )| Node {
            parent: parent.filter(|_| place > 0).map(|it| it.index(place)),
            cap,
            floor,
            weight,
            load,
        };
        Vec::from_iter(nodes.into_iter().enumerate().map(place))
    };
    (prop::collection::vec(node, 1..12).prop_map(link))
        .prop_filter("floors must fit", |it| is_feasible(it))
}

/// Each node's own rate in the third second, once no cap has been found passed.
fn run(nodes: &[Node]) -> Vec<f64> {
    let mut rig = rig_with(&queue(LINK, true), &classes(nodes));
    let loaded = nodes.iter().zip(1..).filter(|(node, _)| node.load > 0.0);
    let flows = loaded.map(|(node, number)| (to(number, 1, number.into()), node.load / 10.0));
    rig.streams(&Vec::from_iter(flows), ms(3000));
    for (place, cap) in nodes
        .iter()
        .enumerate()
        .filter_map(|(place, it)| Some((place, it.cap?)))
    {
        let is_under = |flow: u16| {
            std::iter::successors(Some(usize::from(flow) - 1), |&it| nodes[it].parent)
                .any(|it| it == place)
        };
        // The packets by which it is ahead of its cap, over the span in which that is most.
        let (mut ahead, mut last) = (0.0_f64, Nanos::ZERO);
        for (time, _) in rig
            .wire
            .sent
            .iter()
            .filter(|(_, frame)| is_under(frame.flow))
        {
            ahead = 1.0 + (ahead - (*time - last).as_secs_f64() * cap * 125.0).max(0.0);
            last = *time;
            assert!(
                ahead <= 2.001,
                "node {place} is {ahead} packets over its cap"
            );
        }
    }
    (1..=nodes.len() as u16)
        .map(|number| mbit(&rig, ms(2000), ms(3000), |flow| flow == number))
        .collect()
}

/// A class may pass its cap by two packets at most, so one that runs close to it cannot make up for
/// a longer wait, and its siblings gain what it loses. That shows in about one tree of a hundred.
#[test]
fn each_class_gets_what_water_filling_gives_it() {
    const TREES: u32 = 300;

    let is_near = |got: f64, expected: f64| {
        (got - expected).abs() <= (0.01 * expected).max(TWO_PACKETS) + 1e-9
    };
    let inexact = Cell::new(0);
    let check = |nodes: Vec<Node>| {
        let mut expected = vec![0.0; nodes.len()];
        fill(&nodes, None, LINK.as_mbit(), &mut expected);
        let got = run(&nodes);
        let pairs = || got.iter().copied().zip(expected.iter().copied());
        prop_assert!(
            pairs().all(|(got, expected)| (got - expected).abs() < 0.02 * LINK.as_mbit()),
            "{got:.3?} for {expected:.3?}"
        );
        let (sum, expected_sum) = (got.iter().sum(), expected.iter().sum());
        prop_assert!(is_near(sum, expected_sum), "the link was left idle");
        inexact.update(|it| it + u32::from(!pairs().all(|(got, it)| is_near(got, it))));
        Ok(())
    };
    let config = ProptestConfig {
        cases: TREES,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    TestRunner::new(config).run(&trees(), check).unwrap();
    assert!(inexact.get() <= TREES / 100, "{inexact:?} trees are off");
}

fn greedy(parent: Option<usize>, cap: Option<f64>, floor: Option<f64>) -> Node {
    Node {
        parent,
        cap,
        floor,
        weight: 1,
        load: 12.0,
    }
}

#[test]
fn a_floor_holds_through_eight_levels() {
    let mut nodes = Vec::from_iter((0..8_usize).map(|it| greedy(it.checked_sub(1), None, None)));
    nodes[7].floor = Some(7.0);
    assert_near(run(&nodes)[7], 7.0, 0.01);
}

#[test]
fn floors_that_cannot_all_be_met_shrink_in_proportion() {
    let on_the_link = [
        greedy(None, None, Some(16.0)),
        greedy(None, None, Some(4.0)),
    ];
    let parent = Node {
        load: 0.0,
        ..greedy(None, Some(5.0), None)
    };
    let under_a_cap = [
        parent,
        greedy(Some(0), None, Some(8.0)),
        greedy(Some(0), None, Some(2.0)),
    ];
    for (got, expected) in [run(&on_the_link), run(&under_a_cap)[1..].to_vec()]
        .concat()
        .into_iter()
        .zip([8.0, 2.0, 4.0, 1.0])
    {
        assert_near(got, expected, 0.01);
    }
    let floors = shrunk_floors(&classes(&on_the_link), Some(LINK));
    assert_eq!(
        floors,
        [None, Some(Rate::from_mbit(8)), Some(Rate::from_mbit(2))]
    );
}
