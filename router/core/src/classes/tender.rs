//! Makes the plans for one port's classes, and tends each queue of theirs that is in use.

use std::collections::HashMap;
use std::sync::Arc;

use crate::autorate::{Reason, Steering};
use crate::controller::{Controller, Update};
use crate::egress::Sample;
use crate::egress::classes::plan::{HOSTS, Parts, Plan};
use crate::egress::classes::{Counts, LeafSample, Mail, leaf};
use crate::matching::{Class, End};
use crate::settings::{PortSettings, SettingsError};
use crate::units::{Nanos, Rate};

/// So many classes have as many flow queues as a port. The others, and single addresses, have fewer.
const MOST_OF_FULL_SIZE: usize = 16;
/// The most of those that can be in use at once.
const MOST_SMALL: usize = 4096;
/// The share of its time for which a queue must be in use to show the rate that it gets.
const BUSY: f64 = 0.5;

struct Tended {
    settings: Arc<PortSettings>,
    controller: Controller,
    /// At the last reading, and at the adapter's last step.
    counted: Counts,
    stepped: Sample,
}

/// The control thread's half of one port's classes.
#[derive(Default)]
pub struct Tender {
    classes: Vec<Class>,
    /// Those of a plan that is in the mail.
    coming: Option<Vec<Class>>,
    tended: HashMap<u32, Tended>,
    /// How many leaves the port has: of full size, and small.
    leaves: [usize; 2],
    entropy: u64,
}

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

/// A class's queue follows the rate that it gets, as an automatic port follows its line.
fn steerable(settings: &PortSettings) -> PortSettings {
    PortSettings {
        follows_line: true,
        ..settings.clone()
    }
}

/// A port's update, as one for a leaf of this rate.
fn for_a_leaf(update: Box<Update>, controller: &Controller) -> leaf::Settings {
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

impl Tender {
    /// `entropy` is as for a [`Controller`].
    pub fn new(entropy: u64) -> Self {
        Self {
            entropy,
            ..Self::default()
        }
    }

    /// Those in force.
    pub fn classes(&self) -> &[Class] {
        &self.classes
    }

    fn controller(
        &self,
        settings: &PortSettings,
    ) -> Result<(Controller, leaf::Settings), SettingsError> {
        let (controller, update) = Controller::new(&steerable(settings), self.entropy)?;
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

    /// Refuses the settings of a class's queue that [`Tender::plan`] would refuse.
    pub fn check(settings: &PortSettings) -> Result<(), SettingsError> {
        Self::default().controller(settings).map(drop)
    }

    /// Puts a change to these classes in the mail. The first is the default class, which must have a
    /// queue. With none, the port goes back to its own queue.
    pub fn plan<F>(
        &mut self,
        classes: Vec<Class>,
        mail: &mut Mail<F>,
    ) -> Result<(), SettingsError> {
        let Some(default) = classes.first().and_then(|it| it.queue.as_deref()) else {
            (mail.plan, self.coming, self.leaves) = (Some(None), Some(Vec::new()), [0; 2]);
            return Ok(());
        };
        let (mut templates, mut known) = (Vec::new(), HashMap::new());
        let (mut queues, mut lines) = (Vec::new(), Vec::new());
        for (class, place) in classes.iter().zip(0..) {
            if let Some(settings) = class
                .queue
                .as_ref()
                .filter(|it| !known.contains_key(&Arc::as_ptr(it)))
            {
                known.insert(Arc::as_ptr(settings), templates.len() as u32);
                templates.push(self.controller(settings)?.1);
            }
            queues.push(class.queue.as_ref().map(|it| known[&Arc::as_ptr(it)]));
            if let Some(settings) = &class.line {
                let entropy = self.entropy.wrapping_add(u64::from(place) << 32);
                lines.push((place, Controller::new(settings, entropy)?.1.line));
            }
        }
        let unshaped = PortSettings {
            mtu: default.mtu,
            ..PortSettings::default()
        };
        let (controller, update) = Controller::new(&unshaped, self.entropy)?;

        let with_queue = queues.iter().flatten().count();
        let of_hosts = classes.iter().filter(|it| it.host_rate.is_some()).count() * HOSTS as usize;
        let full = with_queue.min(MOST_OF_FULL_SIZE);
        let wanted = [full, (with_queue - full + of_hosts).min(MOST_SMALL)];
        let added = [0, 1].map(|size| wanted[size].saturating_sub(self.leaves[size]));
        let places: HashMap<(&str, End), u32> = classes
            .iter()
            .map(|it| (&*it.name, it.end))
            .zip(0..)
            .collect();
        let sorted_by = |it: &Class| {
            (
                it.name.clone(),
                it.end,
                it.prefixes.clone(),
                it.services.clone(),
                it.mark,
                it.queue.is_some(),
                it.host_rate.is_some(),
            )
        };
        mail.plan = Some(Some(Plan::new(Parts {
            classes: &classes,
            floors: shrunk_floors(&classes, None),
            queues,
            templates,
            blank: for_a_leaf(update, &controller),
            lines,
            successors: self
                .classes
                .iter()
                .map(|it| places.get(&(&*it.name, it.end)).copied())
                .collect(),
            sorts_alike: self
                .classes
                .iter()
                .map(sorted_by)
                .eq(classes.iter().map(sorted_by)),
            inherited: self.leaves.iter().sum(),
            added,
            seed: self.entropy,
        })));
        self.leaves = [0, 1].map(|size| self.leaves[size] + added[size]);
        self.coming = Some(classes);
        Ok(())
    }

    /// Reads mail that has come back, and makes it ready to go again. `count` is told what each class
    /// has done since the last time, and its backlog.
    pub fn read<F>(
        &mut self,
        mail: &mut Mail<F>,
        mut count: impl FnMut(&[Class], u32, Counts, u32),
    ) {
        if !std::mem::take(&mut mail.is_answered) {
            return;
        }
        mail.tunings.clear();
        let mut earlier = std::mem::take(&mut self.tended);
        for LeafSample {
            leaf,
            class,
            sample,
            waited,
        } in mail.samples.drain(..)
        {
            let Some(settings) = &self.classes[class as usize].queue else {
                continue;
            };
            let known = earlier
                .remove(&leaf)
                .filter(|it| it.stepped.started == sample.started);
            let Some(mut tended) = known.or_else(|| self.adopt(settings, &sample)) else {
                continue;
            };
            let total = Counts {
                sent_packets: sample.sent_packets,
                sent_bytes: sample.sent_bytes,
                waited,
                drops: sample.total_drops(),
                marks: sample.marks,
            };
            let gained = total.since(std::mem::replace(&mut tended.counted, total));
            count(&self.classes, class, gained, sample.backlog_packets);
            if let Some(update) = tended.step(settings, &sample) {
                mail.tunings
                    .push((leaf, sample.started, for_a_leaf(update, &tended.controller)));
            }
            self.tended.insert(leaf, tended);
        }
        for (class, counts) in mail.lines.drain(..) {
            // Its queue has counted what it sent.
            let has_queue = self.classes[class as usize].queue.is_some();
            let lost = Counts {
                drops: counts.drops,
                ..Counts::default()
            };
            count(
                &self.classes,
                class,
                if has_queue { lost } else { counts },
                0,
            );
        }
        if let Some(classes) = self.coming.take() {
            (self.classes, mail.plan) = (classes, None);
            mail.tunings.retain(|_| self.leaves != [0; 2]);
        }
        mail.retired.clear();
        let leaves = self.leaves.iter().sum();
        mail.samples.reserve(leaves);
        mail.retired.reserve(leaves);
        mail.lines.reserve(self.classes.len());
    }

    fn adopt(&self, settings: &Arc<PortSettings>, sample: &Sample) -> Option<Tended> {
        Some(Tended {
            settings: Arc::clone(settings),
            controller: self.controller(settings).ok()?.0,
            counted: Counts::default(),
            stepped: Sample::at_start(sample.started),
        })
    }
}

impl Tended {
    /// Follows a change of the class's `settings`, the rate that the queue gets, and its adapter.
    fn step(&mut self, settings: &Arc<PortSettings>, sample: &Sample) -> Option<Box<Update>> {
        if self.settings != *settings {
            self.settings = Arc::clone(settings);
            return self.controller.reconfigure(&steerable(settings)).ok();
        }
        let elapsed = sample.time - self.stepped.time;
        // The caller keeps about that beat.
        if elapsed + elapsed < self.controller.interval()
            || sample.arrivals == self.stepped.arrivals
        {
            return None;
        }
        let before = std::mem::replace(&mut self.stepped, *sample);
        let busy = elapsed - (sample.idle - before.idle);
        let bits = 8.0 * (sample.sent_bytes - before.sent_bytes) as f64;
        let is_telling = busy > Nanos::from_secs_f64(BUSY * elapsed.as_secs_f64());
        let designed = self.controller.resolved().peak_rate?;
        // Halfway there, since a queue that shares the link is served unevenly.
        let rate = Rate(
            (bits / busy.as_secs_f64() * designed.0 as f64)
                .sqrt()
                .max(1000.0) as u64,
        );
        let steering = Steering {
            rate: designed,
            usual: Some(rate),
            capacity: None,
            reason: Reason::Delivered,
        };
        let redesigned = is_telling
            .then(|| self.controller.steer(steering))
            .flatten();
        self.controller.step(sample).or(redesigned)
    }
}
