//! Keeps each lane's classes in step with the config, and adds up what they have done.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use weir_core::classes::{Class, Counts, DEFAULT, End, Matcher, Sort, Subject, Tender};
use weir_core::units::Nanos;

use crate::config::{self, Config};
use crate::dataplane::order::Report;
use crate::protocol::current::{ClassStats, ClassWayStats, Placing};

/// What one direction of a class has done, with the classes below it.
#[derive(Clone, Copy, Default)]
struct Tally {
    total: Counts,
    /// That at the last two heartbeats, the earlier first.
    earlier: [Counts; 2],
    backlog: u64,
}

pub struct Classes {
    /// By lane.
    tenders: Vec<Tender>,
    /// By name and then by end, so that they outlast any change but the class's removal.
    tallies: HashMap<Arc<str>, [Tally; 2]>,
    heartbeats: [Nanos; 2],
}

impl Classes {
    pub fn new(lanes: usize) -> Self {
        Self {
            tenders: (0..lanes)
                .map(|it| Tender::new(RandomState::new().hash_one(it)))
                .collect(),
            tallies: HashMap::new(),
            heartbeats: [Nanos::ZERO; 2],
        }
    }

    /// Puts each lane's classes in the report, if they have changed. `mtu` gives a lane's.
    pub fn plan(
        &mut self,
        config: &Config,
        mtu: impl Fn(usize) -> u32,
        report: &mut Report,
    ) -> Result<()> {
        for (index, lane) in config.lanes().enumerate() {
            let classes = config.classes_on(lane, mtu(index));
            let classes = classes.map_err(|blamed| config::explain(config.classes(), blamed))?;
            if classes != self.tenders[index].classes() {
                self.tenders[index].plan(classes, &mut report.ports[index].classes)?;
            }
        }
        Ok(())
    }

    /// Takes in a report that has just been made.
    pub fn read(&mut self, report: &mut Report) {
        self.tallies
            .values_mut()
            .flatten()
            .for_each(|tally| tally.backlog = 0);
        for (tender, lane) in self.tenders.iter_mut().zip(&mut report.ports) {
            tender.read(&mut lane.classes, |classes, place, gained, backlog| {
                let class = |place: u32| &classes[place as usize];
                for class in std::iter::successors(Some(class(place)), |it| it.parent.map(class)) {
                    let tally = &mut self.tallies.entry(Arc::clone(&class.name)).or_default()
                        [class.end as usize];
                    tally.total += gained;
                    tally.backlog += u64::from(backlog);
                }
            });
        }
    }

    /// Forgets the counts of the classes that have been removed.
    pub fn forget_others(&mut self, config: &Config) {
        let mut old = std::mem::take(&mut self.tallies);
        self.tallies = names(config)
            .filter_map(|(name, _)| old.remove_entry(name))
            .collect();
    }

    pub fn beat(&mut self, now: Nanos) {
        self.heartbeats = [self.heartbeats[1], now];
        for tally in self.tallies.values_mut().flatten() {
            tally.earlier = [tally.earlier[1], tally.total];
        }
    }

    /// The names of each lane's classes, by their places.
    pub fn names(&self) -> Vec<Vec<Arc<str>>> {
        let names = |tender: &Tender| {
            tender
                .classes()
                .iter()
                .map(|it| Arc::clone(&it.name))
                .collect()
        };
        self.tenders.iter().map(names).collect()
    }

    pub fn stats(&self, config: &Config, now: Nanos) -> Vec<ClassStats> {
        let seconds = (now - self.heartbeats[0]).max(Nanos(1)).as_secs_f64();
        let of_way = |Tally {
                          total,
                          earlier,
                          backlog,
                      }| {
            let recent = total.since(earlier[0]);
            ClassWayStats {
                sent_packets: total.sent_packets,
                sent_bytes: total.sent_bytes,
                drops: total.drops,
                marks: total.marks,
                delay_sum_ms: total.waited.as_millis_f64(),
                backlog_packets: backlog,
                rate_bps: 8.0 * recent.sent_bytes as f64 / seconds,
                delay_ms: recent.waited.as_millis_f64() / recent.sent_packets.max(1) as f64,
            }
        };
        let of_class = |(name, parent): (&str, Option<&str>)| {
            let tallies = self.tallies.get(name).copied().unwrap_or_default();
            ClassStats {
                name: name.into(),
                parent: parent.map(Into::into),
                to: of_way(tallies[End::To as usize]),
                from: of_way(tallies[End::From as usize]),
            }
        };
        names(config).map(of_class).collect()
    }

    /// Where each lane that has classes would put a packet, which is spelt as a trace spells a flow.
    pub fn place(&self, config: &Config, packet: &str, mark: u32) -> Result<Vec<Placing>> {
        let mut subject = parse(packet).with_context(|| {
            let packet = crate::text::excerpt(packet);
            format!("cannot read the packet `{packet}`; expected one such as \"tcp 10.0.1.2:40000 > 10.0.0.7:5432\" or \"icmp 10.0.1.2 > 10.0.0.7\"")
        })?;
        subject.mark = mark;
        let placing = |(lane, tender): (config::Lane, &Tender)| {
            let (classes, matcher) = (tender.classes(), Matcher::new(tender.classes()));
            let find = |sort| classes.get(matcher.find(sort, &subject).unwrap_or(DEFAULT) as usize);
            let spell = |class: &Class| {
                (
                    class.name.to_string(),
                    config::end_word(class.end).to_owned(),
                )
            };
            Some(Placing {
                port: lane.label(),
                queued: spell(find(Sort::Queue)?),
                impaired: find(Sort::Line).filter(|it| it.line.is_some()).map(spell),
            })
        };
        let placings = Vec::from_iter(config.lanes().zip(&self.tenders).filter_map(placing));
        ensure!(!placings.is_empty(), "this router has no classes");
        Ok(placings)
    }
}

/// Each class's name and its parent's. If there are any, the default class is among them.
fn names(config: &Config) -> impl Iterator<Item = (&str, Option<&str>)> {
    let classes = config.classes();
    let lacks_default = !classes.is_empty() && !classes.iter().any(|it| it.is_default());
    let given = classes.iter().map(|it| (&*it.name, it.parent.as_deref()));
    given.chain(lacks_default.then_some((config::DEFAULT_CLASS, None)))
}

fn parse(packet: &str) -> Option<Subject> {
    let [protocol, source, ">", destination] = Vec::from_iter(packet.split_whitespace())[..] else {
        return None;
    };
    let end = |text: &str| {
        text.parse()
            .ok()
            .or_else(|| Some(SocketAddr::new(text.parse().ok()?, 0)))
    };
    let ends: [SocketAddr; 2] = [end(source)?, end(destination)?];
    let named = || {
        Some(
            protocol
                .parse::<config::Ports>()
                .ok()?
                .services()
                .next()?
                .protocol,
        )
    };
    let protocol = named().or_else(|| protocol.strip_prefix("ip-")?.parse().ok())?;
    (ends[0].is_ipv4() == ends[1].is_ipv4()).then(|| Subject::new(protocol, ends))
}
