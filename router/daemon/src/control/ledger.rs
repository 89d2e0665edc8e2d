//! What each class has done, by its account. A copy is cheap, so a client's own thread can list it.

use std::collections::HashMap;
use std::sync::Arc;

use weir_core::classes::{Class, Counts, End};
use weir_core::units::Nanos;

use crate::config::{Config, DEFAULT_CLASS, Subscriber};
use crate::protocol::current::{ClassOrder, ClassPage, ClassQuery, ClassStats, ClassWayStats};

const PAGE: usize = 256;

/// What one direction of a class has done, with the classes below it.
#[derive(Clone, Copy, Default)]
struct Tally {
    total: Counts,
    /// That at the last two heartbeats, the earlier first, as of the heartbeat of this number.
    earlier: [Counts; 2],
    beat: u32,
    /// In the round of this number.
    backlog: u32,
    round: u32,
}

#[derive(Clone, Default)]
pub struct Ledger {
    /// Whose the accounts are.
    config: Config,
    /// A page is copied only if it changes while a reader has it, and those never written are one.
    pages: Vec<Arc<[[Tally; 2]; PAGE]>>,
    beat: u32,
    heartbeats: [Nanos; 2],
    round: u32,
    read_at: Nanos,
}

#[derive(Clone, Copy)]
struct Account<'a> {
    number: usize,
    name: &'a str,
    parent: Option<&'a str>,
    circuit: Option<&'a Subscriber>,
}

/// The config's classes, the default class, the sites and the circuits.
fn accounts(config: &Config) -> impl Iterator<Item = Account<'_>> {
    let (classes, subscribers) = (config.classes(), config.subscribers());
    let plain = |number, name, parent| Account {
        number,
        name,
        parent,
        circuit: None,
    };
    let given = (classes.iter().zip(1..)).map(move |(it, number)| {
        plain(
            if it.is_default() { 0 } else { number },
            &*it.name,
            it.parent.as_deref(),
        )
    });
    let has_any = !classes.is_empty() || subscribers.is_some();
    let lacks_default = has_any && !classes.iter().any(|it| it.is_default());
    let entries = subscribers.map_or(&[][..], |it| &it.entries);
    let read = (entries.iter().zip(classes.len() + 1..)).map(move |(it, number)| Account {
        circuit: it.timer.as_ref().map(|_| it),
        ..plain(
            number,
            &it.name,
            it.parent.map(|site| &*entries[site as usize].name),
        )
    });
    given
        .chain(lacks_default.then(|| plain(0, DEFAULT_CLASS, None)))
        .chain(read)
}

impl Tally {
    /// Makes up for the heartbeats that have passed since it last changed.
    fn as_of(mut self, beat: u32, round: u32) -> Self {
        for _ in 0..beat.wrapping_sub(self.beat).min(2) {
            self.earlier = [self.earlier[1], self.total];
        }
        let backlog = if round == self.round { self.backlog } else { 0 };
        Self {
            beat,
            round,
            backlog,
            ..self
        }
    }
}

impl Ledger {
    /// Changes to this config's accounts. A class keeps its counts while it keeps its name.
    pub fn follow(&mut self, config: &Config) {
        let (old, pages) = (
            std::mem::replace(&mut self.config, config.clone()),
            self.pages.clone(),
        );
        if old.has_classes_of(config) {
            return;
        }
        let of = |number: usize| pages[number / PAGE][number % PAGE];
        let has_counts = |it: &Account| {
            of(it.number)
                .iter()
                .any(|way| way.total != Counts::default())
        };
        let known = HashMap::<_, _>::from_iter(
            accounts(&old)
                .filter(has_counts)
                .map(|it| (it.name, it.number)),
        );
        let count = accounts(config).map(|it| it.number + 1).max().unwrap_or(0);
        // All share one page until they are written to.
        let blank = Arc::new([Default::default(); PAGE]);
        self.pages = vec![blank; count.div_ceil(PAGE)];
        for account in accounts(config) {
            if let Some(&before) = known.get(account.name) {
                *self.tallies(account.number) = of(before);
            }
        }
    }

    fn tallies(&mut self, account: usize) -> &mut [Tally; 2] {
        &mut Arc::make_mut(&mut self.pages[account / PAGE])[account % PAGE]
    }

    /// Every queue is about to be heard of once.
    pub fn begin_round(&mut self, now: Nanos) {
        (self.round, self.read_at) = (self.round.wrapping_add(1), now);
    }

    pub fn beat(&mut self) {
        (self.beat, self.heartbeats) = (
            self.beat.wrapping_add(1),
            [self.heartbeats[1], self.read_at],
        );
    }

    /// Counts to the class at this place, and to those above it.
    pub fn add(&mut self, classes: &[Class], place: u32, gained: Counts, backlog: u32) {
        let (class, (beat, round)) = (
            |place: u32| &classes[place as usize],
            (self.beat, self.round),
        );
        for class in std::iter::successors(Some(class(place)), |it| it.parent.map(class)) {
            let tally = &mut self.tallies(class.account as usize)[class.end as usize];
            *tally = tally.as_of(beat, round);
            tally.total += gained;
            tally.backlog += backlog;
        }
    }

    fn way(&self, account: usize, end: End) -> ClassWayStats {
        let tally =
            self.pages[account / PAGE][account % PAGE][end as usize].as_of(self.beat, self.round);
        let (total, recent) = (tally.total, tally.total.since(tally.earlier[0]));
        let seconds = (self.read_at - self.heartbeats[0])
            .max(Nanos(1))
            .as_secs_f64();
        ClassWayStats {
            sent_packets: total.sent_packets,
            sent_bytes: total.sent_bytes,
            drops: total.drops,
            marks: total.marks,
            delay_sum_ms: total.waited.as_millis_f64(),
            backlog_packets: tally.backlog.into(),
            rate_bps: 8.0 * recent.sent_bytes as f64 / seconds,
            delay_ms: recent.waited.as_millis_f64() / recent.sent_packets.max(1) as f64,
            drops_per_s: recent.drops as f64 / seconds,
        }
    }

    fn stats(&self, account: Account) -> ClassStats {
        let label = account
            .circuit
            .map(|it| &*it.label)
            .filter(|it| !it.is_empty());
        ClassStats {
            name: account.name.into(),
            parent: account.parent.map(Into::into),
            label: label.map(Into::into),
            rtt_ms: round_trip(account),
            to: self.way(account.number, End::To),
            from: self.way(account.number, End::From),
        }
    }

    /// All but the circuits. For a `scrape`, those that have carried anything too, if the config asks.
    pub fn overview(&self, scrape: bool) -> Vec<ClassStats> {
        let wants_all = scrape && self.config.subscribers().is_some_and(|it| it.keys.metrics);
        let listed = accounts(&self.config).take_while(|it| wants_all || it.circuit.is_none());
        let is_used =
            |it: &Account| it.circuit.is_none() || self.figure(*it, ClassOrder::Bytes) > 0.0;
        listed.filter(is_used).map(|it| self.stats(it)).collect()
    }

    fn figure(&self, account: Account, order: ClassOrder) -> f64 {
        let [to, from] = [End::To, End::From].map(|end| self.way(account.number, end));
        match order {
            ClassOrder::Rate => to.rate_bps + from.rate_bps,
            ClassOrder::Bytes => (to.sent_bytes + from.sent_bytes) as f64,
            ClassOrder::Delay => to.delay_ms.max(from.delay_ms),
            ClassOrder::Drops => to.drops_per_s + from.drops_per_s,
            ClassOrder::Rtt => round_trip(account).unwrap_or(0.0),
            ClassOrder::Name => 0.0,
        }
    }

    pub fn page(&self, query: &ClassQuery) -> ClassPage {
        let text = query.filter.as_deref().unwrap_or_default().to_lowercase();
        let address = text.parse().ok();
        let is_wanted = |it: &Account| {
            let mut words = [Some(it.name), it.circuit.map(|it| &*it.label)]
                .into_iter()
                .flatten();
            let has_address = || {
                it.circuit
                    .zip(address)
                    .is_some_and(|(it, address)| it.has(address))
            };
            (query.parent.is_none() || it.parent == query.parent.as_deref())
                && (it.circuit.is_some() || !query.circuits)
                && (text.is_empty()
                    || has_address()
                    || words.any(|it| it.to_lowercase().contains(&text)))
        };
        let figured = |it| (query.sort.map_or(0.0, |order| self.figure(it, order)), it);
        let mut found = Vec::from_iter(accounts(&self.config).filter(is_wanted).map(figured));
        match query.sort {
            Some(ClassOrder::Name) => found.sort_by_key(|it| it.1.name),
            _ => found.sort_by(|one, other| other.0.total_cmp(&one.0)),
        }
        let shown = found
            .iter()
            .skip(query.offset)
            .take(query.limit.unwrap_or(usize::MAX));
        ClassPage {
            classes: shown.map(|it| self.stats(it.1)).collect(),
            total: found.len(),
        }
    }
}

fn round_trip(account: Account) -> Option<f64> {
    Some(
        account
            .circuit?
            .timer
            .as_ref()?
            .round_trip()?
            .as_millis_f64(),
    )
}
