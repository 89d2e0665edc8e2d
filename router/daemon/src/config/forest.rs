//! The classes of one lane, as the core takes them: a tree for each end of a packet.

use std::collections::HashMap;
use std::sync::Arc;

use weir_core::classes::{Class, End, Layout, shrunk_floors};
use weir_core::settings::PortSettings;
use weir_core::units::Rate;

use super::class::{self, ClassConfig, DEFAULT, Way};
use super::lane::Lane;
use super::port::{Direction, PRESUMED_RATE, PortConfig};
use super::refusal::Refusal;
use super::subscribers::Subscribers;
use super::top_level::Config;
use crate::text;

/// A refusal, with the place of its class.
pub type Blamed = (usize, Refusal);
const ENDS: [End; 2] = [End::To, End::From];

type Keys = Vec<(String, String)>;

/// One direction of a class that acts on a lane.
struct Member<'a> {
    place: usize,
    class: &'a ClassConfig,
    end: End,
    /// Its parent's place in the config.
    parent: Option<usize>,
    depth: usize,
    is_queued: bool,
    is_impaired: bool,
    /// The least of the caps over it, and of those for an address.
    cap: Option<Rate>,
    host_rate: Option<Rate>,
}

impl Lane<'_> {
    /// Whether a class's `port` names this lane: by its interface, and perhaps its direction.
    pub(super) fn is_called(&self, name: &str) -> bool {
        let (interface, direction) = name.split_once(' ').unwrap_or((name, ""));
        interface == self.config.interface
            && (direction.is_empty() || direction == self.direction.to_string())
    }

    /// The end of its packets that is on this machine's side, or in the other modes the one ahead.
    fn own_end(&self, config: &Config) -> End {
        match config.mode.forwarding().detours && self.direction == Direction::Egress {
            true => End::From,
            false => End::To,
        }
    }
}

impl Config {
    pub(crate) fn classes(&self) -> &[ClassConfig] {
        self.ports.first().map_or(&[], |port| port.classes())
    }

    pub(crate) fn subscribers(&self) -> Option<&Arc<Subscribers>> {
        self.ports.first()?.subscribers.as_ref()
    }

    pub(crate) fn subscribers_on(&self, lane: Lane) -> Option<&Arc<Subscribers>> {
        (self.subscribers()).filter(|it| {
            it.keys
                .port
                .as_ref()
                .is_none_or(|name| lane.is_called(name))
        })
    }

    /// Whether both have the very same classes and subscribers.
    pub(crate) fn has_classes_of(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|it| it.subscribers().map(Arc::as_ptr));
        own == others && self.classes() == other.classes()
    }

    /// A lane's default class, and the settings for each of the subscribers' queues.
    pub(super) fn queues_for(
        &self,
        subscribers: &Subscribers,
        lane: Lane,
        mtu: u32,
    ) -> Result<(Class, Vec<Arc<PortSettings>>), Refusal> {
        let mut made = Settings::new(lane, mtu);
        let default = made.default_class(self)?;
        let queues = subscribers.queues.iter();
        let queues = queues.map(|&(rate, sqm)| made.for_a_queue(Some(rate), sqm.keys()));
        Ok((default, queues.collect::<Result<_, _>>()?))
    }

    /// Those that match something and act on it, and their parents, which come first. The classes
    /// must have been checked.
    fn members(&self, lane: Lane, end: End) -> Vec<Member<'_>> {
        let classes = self.classes();
        let places: HashMap<_, _> = classes.iter().map(|it| &it.name).zip(0..).collect();
        let parent = |place: usize| places.get(classes[place].parent.as_ref()?).copied();
        let lineage = |place| std::iter::successors(Some(place), |&it| parent(it));
        let shapes = Vec::from_iter(classes.iter().map(|it| it.way(end).shapes()));
        let is_here = |it: usize| {
            classes[it]
                .port
                .as_ref()
                .is_none_or(|name| lane.is_called(name))
        };
        let matches = |place: usize| match classes[place].is_about_this_side() {
            true => end == lane.own_end(self),
            false => classes[place].has_match(),
        };
        let acts = |place| matches(place) && lineage(place).all(is_here);
        let is_queued = |place| acts(place) && lineage(place).any(|it| shapes[it]);
        let is_impaired =
            |place: usize| acts(place) && !classes[place].way(end).given(true).is_empty();

        let mut is_member = vec![false; classes.len()];
        for place in (0..classes.len()).filter(|&it| is_queued(it) || is_impaired(it)) {
            lineage(place).for_each(|it| is_member[it] = true);
        }
        let member = |place: usize| {
            let ways = || lineage(place).map(|it| classes[it].way(end));
            Member {
                place,
                class: &classes[place],
                end,
                parent: parent(place),
                depth: lineage(place).count(),
                is_queued: is_queued(place),
                is_impaired: is_impaired(place),
                cap: ways().filter_map(|it| it.keys.rate).min(),
                host_rate: ways().filter_map(|it| it.host_rate).min(),
            }
        };
        let mut members =
            Vec::from_iter((0..classes.len()).filter(|&it| is_member[it]).map(member));
        members.sort_by_key(|it| it.depth);
        members
    }

    pub(super) fn has_classes_on(&self, lane: Lane) -> bool {
        self.subscribers_on(lane).is_some()
            || ENDS.iter().any(|&end| !self.members(lane, end).is_empty())
    }

    /// None, or else the default class and then the others.
    pub(crate) fn classes_on(&self, lane: Lane, mtu: u32) -> Result<Vec<Class>, Blamed> {
        let members = Vec::from_iter(ENDS.iter().flat_map(|&end| self.members(lane, end)));
        let Some(first) = members.first() else {
            return Ok(Vec::new());
        };
        let mut made = Settings::new(lane, mtu);
        let default = made.default_class(self).map_err(|it| (first.place, it))?;
        let (mut classes, mut places) = (vec![default], HashMap::new());
        for member in &members {
            let in_way = |refusal: Refusal| {
                let key = refusal.key.trim_start_matches("ingress.");
                let key = format!("{}.{key}", class::word(member.end));
                (member.place, Refusal { key, ..refusal })
            };
            let mut class = member.define(&mut made).map_err(in_way)?;
            if member.class.is_default() {
                class.queue = class.queue.or(classes[0].queue.take());
                classes[0] = class;
            } else {
                class.parent = member.parent.map(|it| places[&(it, member.end)]);
                places.insert((member.place, member.end), classes.len() as u32);
                classes.push(class);
            }
        }
        Ok(classes)
    }

    /// Refuses a class whose keys do not suit a port that it acts on.
    pub(crate) fn check_classes(&self, mtu_of: impl Fn(&str) -> u32) -> Result<(), Blamed> {
        (self.lanes()).try_for_each(|lane| {
            self.classes_on(lane, mtu_of(&lane.config.interface))
                .map(drop)
        })
    }

    /// What is legal but probably not meant, a line for each.
    pub(super) fn class_warnings(&self, mtu_of: impl Fn(&str) -> u32) -> Vec<String> {
        let (mut warnings, is_host) = (Vec::new(), self.mode.forwarding().detours);
        let mut ports: HashMap<Arc<str>, Vec<usize>> = HashMap::new();
        for lane in self.lanes() {
            let mtu = mtu_of(&lane.config.interface);
            let classes = self.classes_on(lane, mtu).unwrap_or_default();
            classes.iter().for_each(|it| {
                ports
                    .entry(Arc::clone(&it.name))
                    .or_default()
                    .push(lane.port)
            });
            let rate = lane
                .config
                .settings(mtu)
                .rate
                .filter(|_| !lane.config.follows_line());
            // A class with a floor is taken to be on this machine's side of the port.
            let without_floor = |it: Class| Class {
                floor: it
                    .floor
                    .filter(|_| !is_host || it.end == lane.own_end(self)),
                ..it
            };
            let classes = Vec::from_iter(classes.into_iter().map(without_floor));
            let mut shrunk = classes.iter().zip(shrunk_floors(&classes, rate));
            warnings.extend(shrunk.find_map(|(class, gets)| {
                let (floor, gets) = class.floor.zip(gets).filter(|(floor, gets)| gets < floor)?;
                Some(format!(
                    "{}: the floors cannot all be met, and shrink in proportion; {} has {gets} of its {floor}",
                    lane.label(),
                    text::excerpt(&class.name)
                ))
            }));
        }
        for class in self.classes().iter().filter(|it| !it.is_default()) {
            let name = text::excerpt(&class.name);
            match ports.get(&*class.name) {
                None => warnings.push(format!("class {name} does nothing, as it lacks a match or a key under `to` or `from`")),
                Some(ports) if is_host && ports.iter().any(|it| *it != ports[0]) => warnings.push(format!(
                    "class {name} acts twice on a packet that crosses two ports; give it a `port`"
                )),
                Some(_) => {}
            }
        }
        if is_host
            && self.ports.len() > 1
            && self.subscribers().is_some_and(|it| it.keys.port.is_none())
        {
            warnings.push("the subscribers' plans act twice on a packet that crosses two ports; give [subscribers] a `port`".into());
        }
        warnings
    }
}

impl Member<'_> {
    fn define(&self, made: &mut Settings) -> Result<Class, Refusal> {
        let way = self.class.way(self.end);
        let mut class = Class::new(&*self.class.name, self.end);
        class.account = if self.class.is_default() {
            0
        } else {
            1 + self.place as u32
        };
        class.prefixes = self.class.addresses.0.iter().map(|it| it.parts()).collect();
        class.services = self
            .class
            .ports
            .0
            .iter()
            .flat_map(|it| it.services())
            .collect();
        (class.mark, class.rate, class.floor) = (self.class.mark, way.keys.rate, way.floor);
        class.weight = way.weight.unwrap_or(1);
        if self.is_queued {
            let cap = self.cap.into_iter().chain(self.host_rate).min();
            (class.queue, class.host_rate) = (
                Some(made.for_a_queue(cap, way.given(false))?),
                self.host_rate,
            );
        }
        if self.is_impaired {
            class.line = Some(made.for_a_line(way)?);
        }
        Ok(class)
    }
}

/// Makes the settings of classes from their port's. Those that are alike are made once.
struct Settings<'a> {
    lane: Lane<'a>,
    mtu: u32,
    known: HashMap<Keys, Arc<PortSettings>>,
}

impl<'a> Settings<'a> {
    fn new(lane: Lane<'a>, mtu: u32) -> Self {
        let known = HashMap::new();
        Self { lane, mtu, known }
    }

    fn default_class(&mut self, config: &Config) -> Result<Class, Refusal> {
        Ok(Class {
            queue: Some(self.for_a_queue(None, Keys::new())?),
            ..Class::new(DEFAULT, self.lane.own_end(config))
        })
    }

    /// At first it is designed for the most that it can get.
    fn for_a_queue(
        &mut self,
        cap: Option<Rate>,
        mut keys: Keys,
    ) -> Result<Arc<PortSettings>, Refusal> {
        let port = self.lane.config.settings(self.mtu);
        let port = port.rate_trace.map(|trace| trace.mean()).or(port.rate);
        let rate = cap.into_iter().chain(port).min().unwrap_or(PRESUMED_RATE);
        keys.retain(|(key, _)| key != "rate");
        keys.push(("rate".into(), rate.to_string()));
        // An unshaped port has no scheduler yet that naming a kind would keep.
        let shaped = self.lane.config.with_changes(&keys[keys.len() - 1..])?;
        self.make(shaped, keys, |settings| Ok(Layout::check(settings)?))
    }

    /// Its delay is added to the port's, and its other keys take the place of the port's.
    fn for_a_line(&mut self, way: &Way) -> Result<Arc<PortSettings>, Refusal> {
        let (mut keys, port) = (way.given(true), self.lane.config);
        let delay =
            port.settings(self.mtu).delay.unwrap_or_default() + way.keys.delay.unwrap_or_default();
        keys.push(("delay".into(), delay.to_string()));
        self.make(port.clone(), keys, |settings| {
            Ok(settings.resolve().map(drop)?)
        })
    }

    fn make(
        &mut self,
        port: PortConfig,
        keys: Keys,
        check: fn(&PortSettings) -> Result<(), Refusal>,
    ) -> Result<Arc<PortSettings>, Refusal> {
        if let Some(known) = self.known.get(&keys) {
            return Ok(Arc::clone(known));
        }
        let settings = port.with_changes(&keys)?.settings(self.mtu);
        check(&settings)?;
        Ok(Arc::clone(
            self.known.entry(keys).or_insert(Arc::new(settings)),
        ))
    }
}
