//! What a class is, and which one a packet belongs to.
//!
//! Each combination of a class's mark, prefixes and services is a rule. The rules are ranked, and
//! painted into tries from the lowest up, so a lookup costs the same however many there are.

mod trie;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use foldhash::fast::FixedState;

use crate::packet::subject::Subject;
use crate::settings::PortSettings;
use crate::units::Rate;
use trie::{Slot, Tries};

/// The place of the class that takes what matches nothing.
pub const DEFAULT: u32 = 0;
/// The bits of a protocol and a port.
const SERVICE_BITS: u32 = 24;

/// The end of a packet that a class is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum End {
    /// The source.
    From,
    /// The destination.
    To,
}

/// A packet has one class of each sort.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sort {
    /// The one that it is queued in.
    Queue,
    /// The one that impairs it.
    Line,
}

/// A protocol and some of its ports. A packet with no ports has port 0.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Service {
    /// The IP protocol's number.
    pub protocol: u8,
    /// The ports.
    pub ports: RangeInclusive<u16>,
}

/// One direction of one class, on one port. A parent comes before its children in a list of these.
#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    /// With `end`, this tells it from the others across changes.
    pub name: Arc<str>,
    /// The end that is matched.
    pub end: End,
    /// Its place in the list.
    pub parent: Option<u32>,
    /// Each of these three that is given must match. With none, the class matches nothing.
    pub prefixes: Vec<(IpAddr, u8)>,
    /// See `prefixes`.
    pub services: Vec<Service>,
    /// See `prefixes`.
    pub mark: Option<u32>,
    /// The cap.
    pub rate: Option<Rate>,
    /// The cap for each address.
    pub host_rate: Option<Rate>,
    /// What it gets before anything is shared by weight.
    pub floor: Option<Rate>,
    /// From 1 to 1000.
    pub weight: u32,
    /// Its queue, if it has one, as a port of about the rate that it will get.
    pub queue: Option<Arc<PortSettings>>,
    /// The delay and impairments that take the place of the port's, if it has any.
    pub line: Option<Arc<PortSettings>>,
}

impl Class {
    /// One that matches nothing and has no queue.
    pub fn new(name: &str, end: End) -> Self {
        Self {
            name: name.into(),
            end,
            parent: None,
            prefixes: Vec::new(),
            services: Vec::new(),
            mark: None,
            rate: None,
            host_rate: None,
            floor: None,
            weight: 1,
            queue: None,
            line: None,
        }
    }

    fn is_of(&self, sort: Sort) -> bool {
        match sort {
            Sort::Queue => self.queue.is_some(),
            Sort::Line => self.line.is_some(),
        }
    }

    fn rules(&self, class: u32) -> Vec<Rule> {
        if self.prefixes.is_empty() && self.services.is_empty() && self.mark.is_none() {
            return Vec::new();
        }
        let anywhere = [IpAddr::from([0; 4]), IpAddr::from([0; 16])].map(|it| (it, 0));
        let prefixes = if self.prefixes.is_empty() {
            &anywhere[..]
        } else {
            &self.prefixes
        };
        let mut services = Vec::from_iter(self.services.iter().map(|it| {
            [it.ports.start(), it.ports.end()].map(|&port| service_key(it.protocol, port))
        }));
        if services.is_empty() {
            services.push([0, (1 << SERVICE_BITS) - 1]);
        }
        let of_prefix = |&prefix| {
            services.iter().map(move |&services| Rule {
                class,
                prefix,
                services,
            })
        };
        prefixes.iter().flat_map(of_prefix).collect()
    }
}

#[derive(Clone, Copy)]
struct Rule {
    class: u32,
    prefix: (IpAddr, u8),
    /// The first and the last.
    services: [u32; 2],
}

fn service_key(protocol: u8, port: u16) -> u32 {
    u32::from(protocol) << 16 | u32::from(port)
}

/// A prefix that some rule has.
#[derive(Clone, Copy, Debug)]
struct Prefix {
    /// The best rule for each service.
    services: Slot,
    /// The longest prefix that holds this one.
    wider: Option<u32>,
}

/// The tries of addresses: by sort, by end, and for IPv4 and IPv6.
type Roots = [[[Slot; 2]; 2]; 2];

/// Finds a packet's classes.
#[derive(Debug, Default)]
pub struct Matcher {
    tries: Tries,
    prefixes: Vec<Prefix>,
    unmarked: Roots,
    marked: HashMap<u32, Roots, FixedState>,
    /// Each rule's class, by its rank.
    ranked: Vec<u32>,
}

impl Matcher {
    /// Of several matches, a mark wins, then the longest prefix, the fewest ports, `to`, and the
    /// name that comes first.
    pub fn new(classes: &[Class]) -> Self {
        let mut rules = Vec::from_iter(
            classes
                .iter()
                .zip(0..)
                .flat_map(|(it, place)| it.rules(place)),
        );
        rules.sort_by_key(|rule| {
            let (class, [first, last]) = (&classes[rule.class as usize], rule.services);
            (
                class.mark.is_some(),
                rule.prefix.1,
                Reverse(last - first),
                class.end,
                Reverse(&class.name),
            )
        });
        let (mut matcher, mut known) = (Self::default(), HashMap::new());
        for (rule, rank) in rules.iter().zip(0..) {
            let class = &classes[rule.class as usize];
            matcher.ranked.push(rule.class);
            for sort in [Sort::Queue, Sort::Line]
                .into_iter()
                .filter(|&it| class.is_of(it))
            {
                let key = (sort as usize, class.mark, class.end, rule.prefix);
                let prefix = *known
                    .entry(key)
                    .or_insert_with(|| matcher.add(sort, class, rule.prefix));
                let slot = &mut matcher.prefixes[prefix as usize].services;
                *slot =
                    (matcher.tries).paint(*slot, SERVICE_BITS, rule.services.map(u128::from), rank);
            }
        }
        matcher
    }

    /// No longer prefix may have been added yet.
    fn add(&mut self, sort: Sort, class: &Class, (address, length): (IpAddr, u8)) -> u32 {
        let (first, bits) = match address {
            IpAddr::V4(address) => (address.to_bits().into(), 32),
            IpAddr::V6(address) => (address.to_bits(), 128),
        };
        let roots = class.mark.map_or(&mut self.unmarked, |mark| {
            self.marked.entry(mark).or_default()
        });
        let root = &mut roots[sort as usize][class.end as usize][usize::from(address.is_ipv6())];
        let (place, wider) = (
            self.prefixes.len() as u32,
            self.tries.find(*root, first << (128 - bits)),
        );
        self.prefixes.push(Prefix {
            services: Slot::default(),
            wider,
        });
        let last = first | trie::all_ones(bits - u32::from(length));
        *root = self.tries.paint(*root, bits, [first, last], place);
        place
    }

    /// The place of a packet's class of one sort, if it matches any.
    #[inline]
    pub fn find(&self, sort: Sort, subject: &Subject) -> Option<u32> {
        let marked = (subject.mark != 0)
            .then(|| self.marked.get(&subject.mark))
            .flatten();
        let rank = marked.and_then(|roots| self.best(&roots[sort as usize], subject));
        let rank = rank.or_else(|| self.best(&self.unmarked[sort as usize], subject));
        Some(self.ranked[rank? as usize])
    }

    #[inline]
    fn best(&self, roots: &[[Slot; 2]; 2], subject: &Subject) -> Option<u32> {
        let of_end = |end: usize| {
            let mut prefix = match subject.is_ipv4() {
                true => self.tries.find(roots[end][0], subject.hosts[end] << 96),
                false => self.tries.find(roots[end][1], subject.hosts[end]),
            };
            let service = u128::from(service_key(subject.protocol, subject.ports[end]));
            loop {
                let Prefix { services, wider } = self.prefixes[prefix? as usize];
                match self.tries.find(services, service << (128 - SERVICE_BITS)) {
                    None => prefix = wider,
                    rank => return rank,
                }
            }
        };
        of_end(0).max(of_end(1))
    }
}
