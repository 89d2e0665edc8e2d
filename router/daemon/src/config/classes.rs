//! A config's classes together: the checks that span them, and how they change.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use weir_core::classes::End;

use super::class::{self, ClassConfig, DEFAULT, List, Ports, Prefix, Way};
use super::forest::Blamed;
use super::lane::Lane;
use super::port::{ASSUMED_MTU, Direction};
use super::refusal::Refusal;
use super::top_level::Config;
use crate::text;

/// The most classes from a root down to a leaf.
const DEEPEST: usize = 32;

/// Each class's parent, by place.
fn parents(classes: &[ClassConfig]) -> Result<Vec<Option<usize>>, Blamed> {
    let mut places = HashMap::new();
    for (place, class) in classes.iter().enumerate() {
        if places.insert(&*class.name, place).is_some() {
            let reason = "another class has this name; expected each name once";
            return Err((place, Refusal::new("name", &class.name, reason)));
        }
    }
    let refuse = |place: usize, reason: &str| {
        let parent = classes[place].parent.as_deref().unwrap_or_default();
        (place, Refusal::new("parent", parent, reason))
    };
    let find = |(place, class): (usize, &ClassConfig)| {
        let unknown = |name| {
            let names = classes.iter().map(|it| &it.name);
            refuse(
                place,
                &format!(
                    "there is no such class; {}",
                    text::expected_one_of(name, names)
                ),
            )
        };
        let parent = class.parent.as_deref();
        parent
            .map(|name| places.get(name).copied().ok_or_else(|| unknown(name)))
            .transpose()
    };
    let parents = classes
        .iter()
        .enumerate()
        .map(find)
        .collect::<Result<Vec<_>, _>>()?;
    for place in 0..classes.len() {
        let above = || std::iter::successors(parents[place], |&it| parents[it]).take(DEEPEST);
        if above().any(|it| it == place) {
            return Err(refuse(
                place,
                "these parents go round in a circle; expected one of them to have none",
            ));
        }
    }
    let is_deep = |&place: &usize| {
        std::iter::successors(parents[place], |&it| parents[it])
            .nth(DEEPEST - 1)
            .is_some()
    };
    match (0..classes.len()).find(is_deep) {
        Some(place) => Err(refuse(
            place,
            &format!("expected a tree of at most {DEEPEST} levels"),
        )),
        None => Ok(parents),
    }
}

impl Config {
    /// Takes these classes, if they suit each other and the mode.
    pub(super) fn set_classes(&mut self, classes: Vec<ClassConfig>) -> Result<(), Blamed> {
        parents(&classes)?;
        let mut matches: HashMap<_, Vec<&ClassConfig>> = HashMap::new();
        for (place, class) in classes.iter().enumerate() {
            self.check_place_of(class)
                .map_err(|refusal| (place, refusal))?;
            for rule in rules(class) {
                let alike = matches.entry(rule).or_default();
                if let Some(other) = alike
                    .iter()
                    .find(|it| it.name != class.name && self.meet(it, class))
                {
                    return Err((place, same_match(rule, other)));
                }
                alike.push(class);
            }
        }
        let classes = Arc::from(classes);
        self.ports
            .iter_mut()
            .for_each(|port| port.set_classes(&classes, [false; 2]));
        let mut is_used = vec![[false; 2]; self.ports.len()];
        for lane in self.lanes() {
            is_used[lane.port][lane.direction as usize] = self.has_classes_on(lane);
        }
        for (port, is_used) in self.ports.iter_mut().zip(is_used) {
            port.set_classes(&classes, is_used);
        }
        Ok(())
    }

    /// Whether two classes have a lane in common.
    fn meet(&self, one: &ClassConfig, other: &ClassConfig) -> bool {
        let is_on = |lane: &Lane, class: &ClassConfig| {
            class.port.as_ref().is_none_or(|it| lane.is_called(it))
        };
        self.lanes()
            .any(|lane| is_on(&lane, one) && is_on(&lane, other))
    }

    fn check_place_of(&self, class: &ClassConfig) -> Result<(), Refusal> {
        let is_host = self.mode.forwarding().detours;
        if let Some(mark) = class.mark.filter(|_| !is_host) {
            let reason = "only in host mode do packets pass the firewall; expected mode = \"host\", or addresses or ports to match by";
            return Err(Refusal::new("mark", mark, reason));
        }
        if class.is_default() && !is_host && class.from != Way::default() {
            let reason = "each port has one queue in this mode; expected the default class's keys under `to`";
            return Err(Refusal::new("from", "", reason));
        }
        self.check_port_name(class.port.as_deref())
    }

    pub(super) fn check_port_name(&self, name: Option<&str>) -> Result<(), Refusal> {
        match name.filter(|name| !self.lanes().any(|lane| lane.is_called(name))) {
            Some(name) => {
                let expected =
                    text::expected_one_of(name, self.ports.iter().map(|it| &it.interface));
                Err(Refusal::new(
                    "port",
                    name,
                    format!("there is no such port; {expected}"),
                ))
            }
            None => Ok(()),
        }
    }

    /// This config after `weir set --class`. With no changes, the class is removed. One that is not
    /// there is added if the changes give it a match or its name.
    pub(crate) fn with_class(
        &self,
        name: &str,
        changes: Option<&[(String, String)]>,
    ) -> Result<Self> {
        let mut read = self.subscribers().into_iter().flat_map(|it| &it.entries);
        let new_name = changes
            .into_iter()
            .flatten()
            .find(|it| it.0 == "name")
            .map(|it| it.1.trim());
        if let Some(entry) = read.find(|it| *it.name == *name || Some(&*it.name) == new_name) {
            let name = text::excerpt(&entry.name);
            bail!("{name} is from the subscribers' files; change it there, and use `weir reload`");
        }
        let mut classes = self.classes().to_vec();
        let defines =
            |(key, _): &(String, String)| ["name", "addresses", "ports", "mark"].contains(&&**key);
        match (classes.iter().position(|class| class.name == name), changes) {
            (Some(place), Some(changes)) => classes[place] = classes[place].changed(changes)?,
            (Some(place), None) => drop(classes.remove(place)),
            (None, Some(changes)) if name == DEFAULT || changes.iter().any(defines) => {
                classes.push(
                    ClassConfig {
                        name: name.into(),
                        ..ClassConfig::default()
                    }
                    .changed(changes)?,
                );
            }
            (None, _) => {
                let names = classes.iter().map(|it| &*it.name).chain([DEFAULT]);
                let (name, expected) = (text::excerpt(name), text::expected_one_of(name, names));
                bail!(
                    "there is no class `{name}`; {expected}. To add one, give its addresses, ports, mark or name"
                );
            }
        }
        let mut changed = self.clone();
        changed
            .set_classes(classes.clone())
            .map_err(|blamed| explain(&classes, blamed))?;
        Ok(changed)
    }

    /// Has all that the ports do apply only to the traffic that has one of these addresses, prefixes
    /// or ports at either end.
    #[doc(hidden)]
    pub fn confine_to(&mut self, matches: &[String]) -> Result<()> {
        let (mut addresses, mut ports) = (Vec::new(), Vec::new());
        for text in matches {
            let refuse = |reason| anyhow!("--only {}: {reason}", text::excerpt(text));
            match text.trim().starts_with(char::is_alphabetic) && !text.contains(':') {
                true => ports.push(text.trim().parse().map_err(refuse)?),
                false => addresses.push(text.trim().parse().map_err(refuse)?),
            }
        }
        let mut classes = Vec::new();
        for lane in self
            .lanes()
            .filter(|lane| !matches.is_empty() && !lane.config.is_idle())
        {
            if lane.config.follows_line() || lane.config.get("rate_trace").is_some() {
                bail!("--only takes a fixed rate, since a class cannot follow a trace or the line");
            }
            let port = match self.mode.forwarding().detours {
                true => format!("{} {}", lane.config.interface, lane.direction),
                false => lane.config.interface.clone(),
            };
            let given = class::shared_keys()
                .filter_map(|key| Some((&key.name, lane.config.get(&key.name)?)));
            let keys = given.flat_map(|(key, text)| {
                [End::To, End::From]
                    .map(|end| (format!("{}.{key}", class::word(end)), text.clone()))
            });
            let mut first = ClassConfig {
                name: port.clone(),
                port: Some(port),
                ..ClassConfig::default()
            }
            .changed(&Vec::from_iter(keys))?;
            (first.addresses, first.ports) = (List(addresses.clone()), List(ports.clone()));
            // The keys of one class must all match, so the ports get a class under its cap.
            if !addresses.is_empty() && !ports.is_empty() {
                let mut second = first.clone();
                (second.name, second.parent) =
                    (format!("{} ports", first.name), Some(first.name.clone()));
                (first.ports, second.addresses) = Default::default();
                classes.push(second);
            }
            classes.push(first);
        }
        if classes.is_empty() {
            return Ok(());
        }
        let directions = [Direction::Egress, Direction::Ingress];
        let directions = &directions[..1 + usize::from(self.mode.forwarding().detours)];
        let resets = directions
            .iter()
            .flat_map(|way| class::shared_keys().map(|key| (way.path(&key.name), "default")));
        let resets = Vec::from_iter(resets);
        for interface in Vec::from_iter(self.ports.iter().map(|it| it.interface.clone())) {
            *self = self.with_changes(&interface, &resets)?;
        }
        self.set_classes(classes.clone())
            .map_err(|blamed| explain(&classes, blamed))?;
        self.check_classes(|_| ASSUMED_MTU)
            .map_err(|blamed| explain(&classes, blamed))
    }
}

/// A refusal for where there is no line of a file to show.
pub fn explain(classes: &[ClassConfig], (place, refusal): Blamed) -> anyhow::Error {
    anyhow!("class {}: {refusal}", text::excerpt(&classes[place].name))
}

type Rule = (Option<u32>, Option<Prefix>, Option<Ports>);

fn rules(class: &ClassConfig) -> Vec<Rule> {
    fn or_any<T: Copy>(list: &List<T>) -> Vec<Option<T>> {
        list.0
            .iter()
            .copied()
            .map(Some)
            .chain(list.0.is_empty().then_some(None))
            .collect()
    }
    let ports = or_any(&class.ports);
    let of_address = |address| ports.iter().map(move |&ports| (class.mark, address, ports));
    let all = or_any(&class.addresses).into_iter().flat_map(of_address);
    all.filter(|_| class.has_match()).collect()
}

fn same_match((mark, address, ports): Rule, other: &ClassConfig) -> Refusal {
    let (key, value) = match (address, ports) {
        (Some(address), _) => ("addresses", address.to_string()),
        (None, Some(ports)) => ("ports", ports.to_string()),
        (None, None) => ("mark", mark.unwrap_or_default().to_string()),
    };
    let other = text::excerpt(&other.name);
    Refusal::new(
        key,
        value,
        format!("the class {other} has the same match; expected one class with the keys of both"),
    )
}
