//! Keeps each lane's workers in step with its classes, and hears what those have done.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use weir_core::classes::{Change, Class, DEFAULT, Dealer, Sort, Subject, Tender};
use weir_core::units::{Nanos, Rate};

use super::ledger::Ledger;
use crate::config::{self, Config, Layouts};
use crate::dataplane::{Dataplane, Held};
use crate::protocol::current::Placing;

/// With more queues in use, they are heard of only at the heartbeat, however often a client asks.
const FEW: usize = 1024;
/// How soon a pool of queues that has run low is looked at again.
const RESTOCK: Nanos = Nanos::from_millis(10);

struct LaneClasses {
    /// One for each worker that has a part of the lane.
    tenders: Vec<Tender<Held>>,
    /// How many of those have classes, and the rate that they then hold together.
    spread: (u32, Option<Rate>),
}

pub struct Classes {
    pub layouts: Layouts,
    pub ledger: Ledger,
    lanes: Vec<LaneClasses>,
    pub next_restock: Nanos,
}

impl Classes {
    /// For so many lanes, each with so many parts.
    pub fn new(lanes: usize, parts: usize) -> Self {
        let lane = |_| LaneClasses {
            tenders: (0..parts).map(|_| Tender::default()).collect(),
            spread: (0, None),
        };
        Self {
            layouts: Layouts::default(),
            ledger: Ledger::default(),
            lanes: (0..lanes).map(lane).collect(),
            next_restock: Nanos::MAX,
        }
    }

    /// Over how many workers a lane is spread.
    pub fn workers(&self, lane: usize) -> usize {
        self.lanes[lane].spread.0.max(1) as usize
    }

    /// Has the workers take up the layouts, which must be those of `config`.
    pub fn configure(&mut self, config: &Config, dataplane: &Dataplane) -> Result<()> {
        // Lanes that share their layouts share this too, since it takes a moment.
        let mut last: Option<(_, Change)> = None;
        for (index, (lane, given)) in self.lanes.iter_mut().zip(config.lanes()).enumerate() {
            let (old, new) = (lane.tenders[0].layout().cloned(), self.layouts.of(index));
            let (workers, obstacle) = match new {
                Some(_) => spread(config, given, dataplane.reach(index)),
                None => (1, None),
            };
            let rate = given
                .config
                .settings(config::ASSUMED_MTU)
                .rate
                .filter(|_| workers > 1);
            let before = std::mem::replace(&mut lane.spread, (workers, rate));
            if before.0 != workers
                && config.dataplane.cpus.len() > 1
                && config.subscribers_on(given).is_some()
            {
                let level = obstacle.map_or(log::Level::Info, |_| log::Level::Warn);
                let cause = obstacle.map_or(String::new(), |it| format!(", since {it}"));
                let (label, all) = (given.label(), config.dataplane.cpus.len());
                log::log!(
                    level,
                    "{label}: its subscribers are on {workers} of the {all} workers{cause}"
                );
            }
            let step = [old.as_ref(), new].map(|it| it.map(Arc::as_ptr));
            if step[0] != step[1] || (new.is_some() && before != lane.spread) {
                last.take_if(|it| it.0 != step);
                let made = || (step, Change::new(old.as_deref(), new.cloned()));
                let change =
                    lane.tenders[0].spread(&last.get_or_insert_with(made).1, workers, rate);
                let none = Change::new(None, None);
                for (tender, part) in lane.tenders.iter_mut().zip(0..) {
                    tender.change(
                        (if part < workers { &change } else { &none }, part),
                        |mail| dataplane.post((index, part as usize), mail),
                        |classes: &[Class], place, gained, _| {
                            self.ledger.add(classes, place, gained, 0)
                        },
                    )?;
                }
            }
            // Only now, so that a flow which changes workers has nothing left in a queue at the old one.
            let layout = new.filter(|_| workers > 1);
            dataplane.deal(index, || {
                layout.map(|it| Dealer::new(Arc::clone(it), workers))
            })?;
        }
        self.ledger.follow(config);
        self.next_restock = Nanos::ZERO;
        Ok(())
    }

    fn tenders(
        lanes: &mut [LaneClasses],
    ) -> impl Iterator<Item = ((usize, usize), &mut Tender<Held>)> {
        lanes.iter_mut().enumerate().flat_map(|(index, lane)| {
            (lane.tenders.iter_mut().enumerate()).map(move |(part, it)| ((index, part), it))
        })
    }

    /// Hears of every queue in use and steps its adapter, if there are few or this `is_heartbeat`.
    pub fn visit(&mut self, dataplane: &Dataplane, now: Nanos, is_heartbeat: bool) -> Result<()> {
        let in_use: usize = Self::tenders(&mut self.lanes).map(|it| it.1.in_use()).sum();
        if in_use > FEW && !is_heartbeat {
            return Ok(());
        }
        self.ledger.begin_round(now);
        for (part, tender) in Self::tenders(&mut self.lanes) {
            let count = |classes: &[Class], place, gained, backlog| {
                self.ledger.add(classes, place, gained, backlog)
            };
            tender.visit(|mail| dataplane.post(part, mail), count)?;
        }
        if is_heartbeat {
            self.ledger.beat();
            self.next_restock = now;
        }
        Ok(())
    }

    /// Gives the workers more queues, if that is due.
    pub fn restock(&mut self, dataplane: &Dataplane, now: Nanos) -> Result<()> {
        if now < self.next_restock {
            return Ok(());
        }
        self.next_restock = Nanos::MAX;
        for (part, tender) in Self::tenders(&mut self.lanes) {
            let count =
                |classes: &[Class], place, gained, _| self.ledger.add(classes, place, gained, 0);
            if tender.restock(|mail| dataplane.post(part, mail), count)? {
                self.next_restock = now + RESTOCK;
            }
        }
        Ok(())
    }

    /// Where each lane that has classes would put a packet, which is spelt as a trace spells a flow.
    pub fn place(&self, config: &Config, packet: &str, mark: u32) -> Result<Vec<Placing>> {
        let mut subject = parse(packet).with_context(|| {
            let packet = crate::text::excerpt(packet);
            format!("cannot read the packet `{packet}`; expected one such as \"tcp 10.0.1.2:40000 > 10.0.0.7:5432\" or \"icmp 10.0.1.2 > 10.0.0.7\"")
        })?;
        subject.mark = mark;
        let placing = |(index, lane): (usize, config::Lane)| {
            let layout = self.layouts.of(index)?;
            let place = |sort| layout.matcher().find_any(sort, &subject).unwrap_or(DEFAULT);
            let find = |sort| &layout.classes()[place(sort) as usize];
            let spell = |class: &Class| {
                (
                    class.name.to_string(),
                    config::end_word(class.end).to_owned(),
                )
            };
            Some(Placing {
                port: lane.label(),
                queued: spell(find(Sort::Queue)),
                impaired: Some(find(Sort::Line))
                    .filter(|it| it.line.is_some())
                    .map(spell),
            })
        };
        let placings = Vec::from_iter(config.lanes().enumerate().filter_map(placing));
        ensure!(!placings.is_empty(), "this router has no classes");
        Ok(placings)
    }
}

/// Over how many workers to spread a lane that so many can send on, and what keeps it from all.
fn spread(config: &Config, lane: config::Lane, reach: usize) -> (u32, Option<&'static str>) {
    let rate_moves = lane.config.follows_line() || lane.config.get("rate_trace").is_some();
    let (workers, obstacle) = match () {
        _ if config.mode.forwarding().detours => (1, "host mode has one queue for each direction"),
        _ if rate_moves => (1, "its rate is not fixed"),
        _ => (
            reach,
            "each needs a transmit queue of its own, and [subscribers] in the config from the start; see `ethtool -L`",
        ),
    };
    (
        workers as u32,
        (workers < config.dataplane.cpus.len()).then_some(obstacle),
    )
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
