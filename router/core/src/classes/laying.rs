//! Makes a [`Layout`] of a list of classes.

use std::collections::HashMap;
use std::sync::Arc;

use crate::controller::{Controller, Update};
use crate::egress::classes::layout::{Layout, Seat};
use crate::egress::classes::leaf;
use crate::egress::classes::tree::{Branch, Terms};
use crate::matching::{Class, Matcher};
use crate::packet::keyed;
use crate::settings::{PortSettings, SettingsError};
use crate::units::Rate;

/// Each class's floor, once those under one cap have been shrunk in proportion to fit it. `port` is
/// the cap over all.
pub fn shrunk_floors(classes: &[Class], port: Option<Rate>) -> Vec<Option<Rate>> {
    // What each asks for, with all below it. The last is the port's.
    let (mut below, root) = (vec![0.0; classes.len() + 1], classes.len());
    let parent = |class: &Class| class.parent.map_or(root, |it| it as usize);
    let bits = |rate: Option<Rate>, otherwise| rate.map_or(otherwise, |it| it.0 as f64);
    let mut asked = vec![0.0; root];
    for (place, class) in classes.iter().enumerate().rev() {
        asked[place] = bits(class.floor, 0.0)
            .max(below[place])
            .min(bits(class.rate, f64::INFINITY));
        below[parent(class)] += asked[place];
    }
    // The share that each node's children get of what they ask for.
    let mut shares = vec![1.0; root + 1];
    shares[root] = (bits(port, f64::INFINITY) / below[root]).min(1.0);
    let shrunk = |(place, class): (usize, &Class)| {
        let granted = asked[place] * shares[parent(class)];
        shares[place] = (granted / below[place]).min(1.0);
        class
            .floor
            .map(|floor| Rate((floor.0 as f64).min(granted).round().max(1.0) as u64))
    };
    classes.iter().enumerate().map(shrunk).collect()
}

/// A port's update, as one for a leaf of this rate.
pub(super) fn for_a_leaf(update: Box<Update>, controller: &Controller) -> leaf::Settings {
    let Update {
        classify,
        discipline,
        mut queue,
        ..
    } = *update;
    queue.fit_turns(controller.resolved().peak_rate.unwrap_or_default());
    leaf::Settings {
        classify,
        discipline,
        queue,
    }
}

/// A class's queue follows the rate that it gets, as an automatic port follows its line.
pub(super) fn controller(
    settings: &PortSettings,
    entropy: u64,
) -> Result<(Controller, leaf::Settings), SettingsError> {
    let steerable = PortSettings {
        follows_line: true,
        ..settings.clone()
    };
    let (controller, update) = Controller::new(&steerable, entropy)?;
    if update.classify.estimates {
        let accepted = "aqm.flows and aqm.rtt too, which a class does not estimate";
        return Err(SettingsError::new(
            "aqm.kind",
            controller.state().kind,
            accepted,
        ));
    }
    let settings = for_a_leaf(update, &controller);
    Ok((controller, settings))
}

impl Layout {
    /// Refuses the settings of a class's queue that [`Layout::new`] would refuse.
    pub fn check(settings: &PortSettings) -> Result<(), SettingsError> {
        controller(settings, 0).map(drop)
    }

    /// The first is the default class, which must have a queue. `entropy` is as for a [`Controller`].
    pub fn new(classes: Vec<Class>, entropy: u64) -> Result<Arc<Self>, SettingsError> {
        let mut has_branch = Vec::from_iter(classes.iter().map(|it| it.host_rate.is_some()));
        for parent in classes.iter().filter_map(|it| it.parent) {
            has_branch[parent as usize] = true;
        }
        let (mut templates, mut known) = (Vec::new(), HashMap::new());
        let (mut branches, mut lines) = (Vec::new(), 0_u32..);
        let mut seats = Vec::<Seat>::with_capacity(classes.len());
        let floors = shrunk_floors(&classes, None);
        for ((class, floor), has_branch) in classes.iter().zip(floors).zip(has_branch) {
            let queue = class.queue.as_ref();
            if let Some(settings) = queue.filter(|it| !known.contains_key(&Arc::as_ptr(it))) {
                known.insert(Arc::as_ptr(settings), templates.len() as u32);
                templates.push(controller(settings, entropy)?.1);
            }
            let mut seat = Seat {
                template: queue.map(|it| known[&Arc::as_ptr(it)]),
                branch: class.parent.and_then(|it| seats[it as usize].branch),
                terms: Terms {
                    cap: class.rate,
                    floor,
                    weight: class.weight,
                },
                line: class.line.as_ref().and_then(|_| lines.next()),
                hash: keyed(0, &class.name),
            };
            if has_branch {
                branches.push(Branch {
                    class: seats.len() as u32,
                    parent: seat.branch.replace(branches.len() as u32),
                    terms: std::mem::replace(&mut seat.terms, Terms::EVEN),
                });
            }
            seats.push(seat);
        }
        let default = classes[0].queue.as_ref();
        let unshaped = PortSettings {
            mtu: default.expect("the default class has a queue").mtu,
            ..PortSettings::default()
        };
        let (controller, update) = Controller::new(&unshaped, entropy)?;
        Ok(Arc::new(Self {
            matcher: Matcher::new(&classes),
            classes,
            seats,
            branches,
            templates,
            blank: for_a_leaf(update, &controller),
            lines: lines.start as usize,
            entropy,
        }))
    }
}
