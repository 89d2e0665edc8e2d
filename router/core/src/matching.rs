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

use crate::packet::question::Timer;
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
    pub prefixes: Arc<[(IpAddr, u8)]>,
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
    /// A subscriber has one, which its two directions share.
    pub timer: Option<Arc<Timer>>,
    /// The caller's number for whatever it is counted to.
    pub account: u32,
}

impl Class {
    /// One that matches nothing and has no queue.
    pub fn new(name: impl Into<Arc<str>>, end: End) -> Self {
        Self {
            name: name.into(),
            end,
            parent: None,
            prefixes: Arc::default(),
            services: Vec::new(),
            mark: None,
            rate: None,
            host_rate: None,
            floor: None,
            weight: 1,
            queue: None,
            line: None,
            timer: None,
            account: 0,
        }
    }

    /// Subscribers are many, so each has a small queue.
    pub(crate) fn is_subscriber(&self) -> bool {
        self.timer.is_some()
    }

    fn is_of(&self, sort: Sort) -> bool {
        match sort {
            Sort::Queue => self.queue.is_some(),
            Sort::Line => self.line.is_some(),
        }
    }

    fn add_rules(&self, class: u32, rules: &mut Vec<Rule>) {
        if self.prefixes.is_empty() && self.services.is_empty() && self.mark.is_none() {
            return;
        }
        let anywhere = [IpAddr::from([0; 4]), IpAddr::from([0; 16])].map(|it| (it, 0));
        let prefixes = if self.prefixes.is_empty() {
            &anywhere[..]
        } else {
            &self.prefixes
        };
        let keys = |it: &Service| {
            [*it.ports.start(), *it.ports.end()].map(|port| service_key(it.protocol, port))
        };
        let any = self
            .services
            .is_empty()
            .then_some([0, (1 << SERVICE_BITS) - 1]);
        for &(address, length) in prefixes {
            rules.extend(
                self.services
                    .iter()
                    .map(keys)
                    .chain(any)
                    .map(|[first, last]| Rule {
                        is_marked: self.mark.is_some(),
                        length,
                        width: Reverse(last - first),
                        end: self.end,
                        is_ipv6: address.is_ipv6(),
                        address: match address {
                            IpAddr::V4(address) => address.to_bits().into(),
                            IpAddr::V6(address) => address.to_bits(),
                        },
                        first,
                        class,
                    }),
            );
        }
    }
}

#[derive(Clone, Copy)]
struct Rule {
    is_marked: bool,
    length: u8,
    /// How many services follow the first.
    width: Reverse<u32>,
    end: End,
    is_ipv6: bool,
    address: u128,
    first: u32,
    class: u32,
}

fn service_key(protocol: u8, port: u16) -> u32 {
    u32::from(protocol) << 16 | u32::from(port)
}

/// A prefix that some rule has.
#[derive(Clone, Copy, Debug)]
struct Prefix {
    /// By sort and by end, the best rule for each service.
    services: [[Slot; 2]; 2],
    /// The longest prefix that holds this one.
    wider: Option<u32>,
    length: u8,
}

/// The tries of IPv4 and IPv6 addresses.
type Roots = [Slot; 2];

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
        let mut rules = Vec::new();
        for (class, place) in classes.iter().zip(0..) {
            class.add_rules(place, &mut rules);
        }
        // Rules that differ only in their address never meet, so few names have to be compared.
        let key = |it: &Rule| (it.is_marked, it.length, it.width, it.end, it.address);
        let name = |it: &Rule| Reverse(&classes[it.class as usize].name);
        rules.sort_unstable_by(|a, b| key(a).cmp(&key(b)).then_with(|| name(a).cmp(&name(b))));
        let mut matcher = Self::default();
        for (rule, rank) in rules.iter().zip(0..) {
            let class = &classes[rule.class as usize];
            matcher.ranked.push(rule.class);
            let prefix = matcher.prefix(class.mark, rule) as usize;
            let services = [rule.first, rule.first + rule.width.0].map(u128::from);
            for sort in [Sort::Queue, Sort::Line]
                .into_iter()
                .filter(|&it| class.is_of(it))
            {
                let slot = &mut matcher.prefixes[prefix].services[sort as usize][rule.end as usize];
                *slot = matcher.tries.paint(*slot, SERVICE_BITS, services, rank);
            }
        }
        matcher
    }

    /// Finds or adds that of a rule. No longer one may have been added yet.
    fn prefix(&mut self, mark: Option<u32>, rule: &Rule) -> u32 {
        let (first, length) = (rule.address, rule.length);
        let bits = if rule.is_ipv6 { 128 } else { 32 };
        let roots = mark.map_or(&mut self.unmarked, |mark| {
            self.marked.entry(mark).or_default()
        });
        let root = &mut roots[usize::from(rule.is_ipv6)];
        let wider = self.tries.find(*root, first << (128 - bits));
        if let Some(same) = wider.filter(|&it| self.prefixes[it as usize].length == length) {
            return same;
        }
        let place = self.prefixes.len() as u32;
        self.prefixes.push(Prefix {
            services: Default::default(),
            wider,
            length,
        });
        let last = first | trie::all_ones(bits - u32::from(length));
        *root = self.tries.paint(*root, bits, [first, last], place);
        place
    }

    /// The place of a packet's class of one sort, if it matches any.
    #[inline(never)]
    pub fn find_any(&self, sort: Sort, subject: &Subject) -> Option<u32> {
        self.find(sort, subject)
    }

    /// The same for a caller that knows what sort of packet it has, so that the rest folds away.
    #[inline(always)]
    pub(crate) fn find(&self, sort: Sort, subject: &Subject) -> Option<u32> {
        if subject.mark != 0
            && let Some(roots) = self.marked.get(&subject.mark)
            && let Some(class) = self.best(roots, sort, subject)
        {
            return Some(class);
        }
        self.best(&self.unmarked, sort, subject)
    }

    #[inline(always)]
    fn best(&self, roots: &Roots, sort: Sort, subject: &Subject) -> Option<u32> {
        let from = self.best_of_end(roots, sort, End::From, subject);
        let rank = from.max(self.best_of_end(roots, sort, End::To, subject));
        Some(self.ranked[rank? as usize])
    }

    #[inline(always)]
    fn best_of_end(&self, roots: &Roots, sort: Sort, end: End, subject: &Subject) -> Option<u32> {
        let (host, port) = (subject.hosts[end as usize], subject.ports[end as usize]);
        let mut place = match subject.is_ipv4() {
            true => self.tries.find_short(roots[0], host as u32),
            false => self.tries.find(roots[1], host),
        };
        let service = service_key(subject.protocol, port) << (32 - SERVICE_BITS);
        loop {
            let prefix = &self.prefixes[place? as usize];
            match (self.tries).find_short(prefix.services[sort as usize][end as usize], service) {
                None => place = prefix.wider,
                rank => return rank,
            }
        }
    }
}
