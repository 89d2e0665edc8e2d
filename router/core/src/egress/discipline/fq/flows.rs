//! Flow queueing after RFC 8290: a queue for each flow, served by deficit round robin, with the
//! flows that have just become active ahead of the rest.
//!
//! Departures: under the RED family, a bulk flow that comes back is not new, and one that is behind
//! has longer turns. With hosts or classes, the old flows take their turns in a [`Tree`].

use super::classes::Allowances;
use super::hosts::{self, Ends, Hosts};
use super::owners::{Level, Owners};
use super::tree::{FLOWS, Id, Round, Tree};
use crate::egress::classify::{HostHashes, Record};
use crate::egress::queue::Settings;
use crate::kinds::Memory;
use crate::packet::Class;
use crate::units::Nanos;

/// The search for the longest queue looks at about this many flows for each drop.
const SEARCH_PER_DROP: u32 = 8;

/// How the link is shared out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sharing {
    pub by_hosts: bool,
    pub by_classes: bool,
}

/// How far a flow's place in the tree is that of its real hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    Settled,
    /// They are not known yet.
    Pending,
    /// They have become known while it was taking turns under others.
    Misplaced,
}

/// What a flow has beside its node in the tree.
#[derive(Clone, Copy, Debug)]
pub(super) struct Flow {
    pub memory: Memory,
    pub class: Class,
    bulk_until: Nanos,
    ends: Ends,
    standing: Standing,
    /// The next in the round of voice, if it is in that.
    after_in_voice: Option<Id>,
}

impl Flow {
    fn unused() -> Self {
        Self {
            memory: Memory::default(),
            class: Class::Ordinary,
            bulk_until: Nanos::ZERO,
            ends: Ends::default(),
            standing: Standing::Settled,
            after_in_voice: None,
        }
    }
}

/// The flow that sends next, which has a frame.
#[derive(Clone, Copy, Debug)]
pub(super) struct Turn {
    pub id: Id,
    /// Whether its wait is that of a bulk flow: it neither goes ahead of others nor yields to them.
    pub is_bulk: bool,
    /// The class on whose allowance it goes.
    pub allowance: Class,
    /// See [`QueueView::lag`](crate::aqm::QueueView::lag).
    pub lag: u32,
    /// What its groups have yet to hear of: the bytes that it has been charged, and those that have
    /// left it. They are told once, when it stops sending.
    spent: u32,
    taken: u32,
}

impl Turn {
    #[inline]
    fn new(id: Id, is_bulk: bool, allowance: Class) -> Self {
        Self {
            id,
            is_bulk,
            allowance,
            lag: 0,
            spent: 0,
            taken: 0,
        }
    }
}

#[derive(Debug)]
pub(super) struct Flows {
    sharing: Sharing,
    pub tree: Tree,
    owners: Owners,
    hosts: Hosts,
    flows: Box<[Flow; FLOWS]>,
    /// The turn in progress, unless something has come between.
    turn: Option<Turn>,
    new: Round,
    /// How many flows are in `new`.
    fresh: u32,
    /// The flows of [`Class::Voice`] that have frames. They are in another round too.
    voice: Round,
    allowances: Allowances,
    active: u32,
    longest: Id,
    drops_since_search: u32,
}

impl Flows {
    pub fn new() -> Self {
        Self {
            sharing: Sharing::default(),
            tree: Tree::new(),
            owners: Owners::new(),
            hosts: Hosts::new(),
            flows: (vec![Flow::unused(); FLOWS].try_into()).expect("the length is the array's"),
            turn: None,
            new: Round::default(),
            fresh: 0,
            voice: Round::default(),
            allowances: Allowances::default(),
            active: 0,
            longest: Id(0),
            drops_since_search: 0,
        }
    }

    /// No flow may be active.
    pub fn share(&mut self, sharing: Sharing) {
        self.sharing = sharing;
        self.owners.reset(sharing.by_hosts);
    }

    #[inline]
    pub fn flow(&mut self, id: Id) -> &mut Flow {
        &mut self.flows[id.index() % FLOWS]
    }

    /// How many flows are taking turns.
    #[inline]
    pub fn active(&self) -> u32 {
        self.active
    }

    /// The queue for a packet's flow, which starts to take turns if it was not. `hosts` is asked
    /// only when a flow is given a queue, or its answer was pending.
    #[inline(always)]
    pub fn join(
        &mut self,
        record: Record,
        hosts: impl FnOnce() -> HostHashes,
        settings: &Settings,
        now: Nanos,
    ) -> Id {
        let id = match self.owners.find(Level::FLOWS, record.flow) {
            Some(id) if self.flow(id).standing == Standing::Pending => self.learn_hosts(id, hosts),
            Some(id) => id,
            None => self.admit(record, hosts, settings),
        };
        if !self.tree[id].active {
            self.start(id, record.class, settings, now);
        }
        if record.class == Class::Voice && self.flow(id).after_in_voice.is_none() {
            self.join_voice(id);
        }
        id
    }

    #[cold]
    fn admit(
        &mut self,
        record: Record,
        hosts: impl FnOnce() -> HostHashes,
        settings: &Settings,
    ) -> Id {
        let (mut ends, mut standing, mut in_crowd) = (Ends::default(), Standing::Settled, false);
        if self.sharing.by_hosts {
            let (hosts, root) = (hosts(), root_of(record.class));
            ends = Ends::new(hosts.hashes, root);
            if hosts.are_pending {
                standing = Standing::Pending;
            }
            let pair = self.join_pair(ends, root, settings);
            in_crowd = hosts::is_crowd(pair, &self.tree);
        }
        let (id, is_own) = (self.owners).claim(Level::FLOWS, record.flow, in_crowd, &mut self.tree);
        if is_own {
            let flow = self.flow(id);
            *flow = Flow {
                ends,
                standing,
                after_in_voice: flow.after_in_voice,
                ..Flow::unused()
            };
        }
        id
    }

    #[cold]
    fn learn_hosts(&mut self, id: Id, hosts: impl FnOnce() -> HostHashes) -> Id {
        let (hosts, flow) = (hosts(), self.flow(id));
        if !hosts.are_pending {
            flow.ends = Ends::new(hosts.hashes, root_of(flow.class));
            flow.standing = Standing::Misplaced;
        }
        id
    }

    /// Moves a flow to its real hosts. It must be first in its round, since no other can leave one.
    #[cold]
    fn move_to_hosts(&mut self, id: Id, settings: &Settings) {
        let bytes = self.tree[id].bytes.cast_signed();
        self.tree.hold(id, -bytes);
        self.tree.retire_first(self.tree[id].parent);
        self.activate(id, settings);
        self.tree.hold(id, bytes);
        self.tree.line_up(id);
    }

    #[inline(always)]
    fn activate(&mut self, id: Id, settings: &Settings) {
        let flow = self.flow(id);
        let (ends, mut parent) = (flow.ends, root_of(flow.class));
        if flow.standing == Standing::Misplaced {
            flow.standing = Standing::Settled;
        }
        if self.sharing.by_hosts {
            parent = self.join_pair(ends, parent, settings);
        }
        self.tree.activate(id, parent, settings.turns.quantum);
    }

    #[inline]
    fn join_pair(&mut self, ends: Ends, root: Id, settings: &Settings) -> Id {
        (self.hosts).join(
            (ends, root),
            &mut self.owners,
            &mut self.tree,
            settings.turns.quantum,
        )
    }

    #[inline(never)]
    fn start(&mut self, id: Id, class: Class, settings: &Settings, now: Nanos) {
        self.settle(settings);
        self.flow(id).class = class;
        self.activate(id, settings);
        self.active += 1;
        let flow = self.flow(id);
        if now < flow.bulk_until || class == Class::Background {
            return self.tree.line_up(id);
        }
        settings.rule.on_flow_start(&mut flow.memory);
        self.fresh += 1;
        let last = self.new.push(id);
        self.tree[last].after = id;
    }

    #[cold]
    fn join_voice(&mut self, id: Id) {
        let last = self.voice.push(id);
        self.flow(id).after_in_voice = Some(id);
        self.flow(last).after_in_voice = Some(id);
    }

    /// The flow whose turn it is.
    #[inline(always)]
    pub fn next(&mut self, settings: &Settings) -> Option<Turn> {
        match self.turn {
            Some(turn) if !self.tree[turn.id].frames.is_empty() => Some(turn),
            _ => {
                self.begin_turn(settings);
                self.turn
            }
        }
    }

    #[inline(never)]
    fn begin_turn(&mut self, settings: &Settings) {
        self.settle(settings);
        self.turn = self.choose(settings).map(|turn| Turn {
            lag: self.tree.lag(turn.id) / settings.turns.quantum,
            ..turn
        });
    }

    /// Tells a flow's groups what it has sent, after which the next flow is chosen afresh.
    #[inline(always)]
    fn settle(&mut self, settings: &Settings) {
        if let Some(turn) = self.turn.take() {
            (self.tree).settle(turn.id, turn.spent, turn.taken, settings.turns.most_lag);
        }
    }

    #[inline(always)]
    fn choose(&mut self, settings: &Settings) -> Option<Turn> {
        if self.sharing.by_classes {
            return self.next_of_any_class(settings);
        }
        match self.next_new(settings) {
            None => self.next_old(Id::ROOT, settings),
            new => new,
        }
    }

    #[cold]
    fn next_of_any_class(&mut self, settings: &Settings) -> Option<Turn> {
        let quantum = settings.turns.quantum;
        if let Some(turn) = self.next_voice(quantum).or_else(|| self.next_new(settings)) {
            return Some(turn);
        }
        if self.allowances.background_is_due()
            && let Some(turn) = self.next_old(Id::BACKGROUND, settings)
        {
            let allowance = Class::Background;
            return Some(Turn {
                allowance,
                is_bulk: false,
                ..turn
            });
        }
        self.next_old(Id::ROOT, settings).or_else(|| {
            let turn = self.next_old(Id::BACKGROUND, settings)?;
            Some(Turn {
                is_bulk: false,
                ..turn
            })
        })
    }

    /// Voice goes first on its class's allowance, unless its host has had more than its own share.
    fn next_voice(&mut self, quantum: u32) -> Option<Turn> {
        while let Some(id) = self
            .voice
            .first()
            .filter(|_| self.allowances.voice_is_due())
        {
            let after = self.flow(id).after_in_voice.take();
            self.voice.pop(after.unwrap_or(id));
            let host = self.tree.groups(id).map(|[_, host]| host);
            let is_overdrawn = host.is_some_and(|host| self.tree.is_overdrawn(host, quantum));
            if !self.tree[id].frames.is_empty() && !is_overdrawn {
                self.join_voice(id);
                return Some(Turn::new(id, false, Class::Voice));
            }
        }
        None
    }

    /// A new flow goes ahead of every host's turn, unless its own has done that too often.
    #[inline(always)]
    fn next_new(&mut self, settings: &Settings) -> Option<Turn> {
        let quantum = settings.turns.quantum;
        while let Some(id) = self.new.first() {
            let mut groups = self.tree.groups(id).into_iter().flatten();
            let is_overdrawn = groups.any(|group| self.tree.is_overdrawn(group, quantum));
            let node = &mut self.tree[id];
            if node.deficit > 0 && !node.frames.is_empty() && !is_overdrawn {
                return Some(Turn::new(id, self.active == self.fresh, Class::Ordinary));
            }
            if node.deficit <= 0 {
                node.deficit += i64::from(quantum);
            }
            self.new.pop(node.after);
            self.fresh -= 1;
            // An emptied new flow waits out a round, or it could be new for ever and starve the rest.
            // One that is behind has starved nobody.
            if node.frames.is_empty() && self.tree.lag(id) > 0 {
                self.tree.retire(id);
                settings.rule.on_flow_end(&mut self.flow(id).memory);
                self.active -= 1;
            } else {
                self.tree.line_up(id);
            }
        }
        None
    }

    /// There must be no new flow, or its groups would seem empty.
    #[inline(always)]
    fn next_old(&mut self, root: Id, settings: &Settings) -> Option<Turn> {
        loop {
            let id = self.tree.next(root, settings.turns.quantum, |id| {
                (settings.rule).on_flow_end(&mut self.flows[id.index() % FLOWS].memory);
                self.active -= 1;
            })?;
            if self.flow(id).standing != Standing::Misplaced {
                return Some(Turn::new(id, true, Class::Ordinary));
            }
            self.move_to_hosts(id, settings);
        }
    }

    /// Counts bytes that have left the flow whose turn it is.
    #[inline(always)]
    pub fn take(&mut self, bytes: u32) {
        if let Some(turn) = &mut self.turn {
            self.tree[turn.id].bytes -= u64::from(bytes);
            turn.taken += bytes;
        }
    }

    /// Takes a frame that was sent from its turn.
    #[inline(always)]
    pub fn charge(&mut self, charge: u32, settings: &Settings, now: Nanos) {
        let Some(turn) = &mut self.turn else { return };
        turn.spent += charge;
        let (turn, node) = (*turn, &mut self.tree[turn.id]);
        node.deficit -= i64::from(charge);
        if node.deficit <= 0 || self.sharing.by_classes {
            self.end_turn(turn, settings, now);
        }
    }

    /// Takes note that a flow wants more than its share.
    #[inline]
    pub fn note_bulk(&mut self, id: Id, settings: &Settings, now: Nanos) {
        self.flow(id).bulk_until = now + settings.turns.bulk_memory;
    }

    /// With classes a turn is broken off after each frame, since another class may be due.
    #[inline(always)]
    fn end_turn(&mut self, turn: Turn, settings: &Settings, now: Nanos) {
        let node = &self.tree[turn.id];
        if node.deficit <= 0 && !node.frames.is_empty() {
            self.note_bulk(turn.id, settings, now);
        }
        self.settle(settings);
        if self.sharing.by_classes {
            self.charge_class(turn, turn.spent, settings);
        }
    }

    #[cold]
    fn charge_class(&mut self, turn: Turn, charge: u32, settings: &Settings) {
        self.allowances
            .count(charge, turn.allowance, settings.full_size);
        if turn.allowance == Class::Voice {
            // Voice within its allowance may pass its flow's and its pair's share for ever.
            for id in [turn.id, self.tree[turn.id].parent] {
                self.tree.cap_debt(id, settings.turns.quantum);
            }
        }
    }

    /// Ends every flow's turn. No flow may have a frame.
    #[cold]
    pub fn retire_all(&mut self, settings: &Settings) {
        let waiting = self.next(settings);
        debug_assert!(waiting.is_none());
    }

    /// The flow that should lose a frame to make room for one of `arriving`'s.
    ///
    /// That is the longest, of the host that holds most. Among many flows the search is not repeated
    /// for every drop, and the longer of the last one found and the arriving flow stands in.
    pub fn longest(&mut self, arriving: Id, settings: &Settings) -> Id {
        self.settle(settings);
        let (tree, last) = (&self.tree, self.longest);
        let longer = |one: (u128, Id), id| {
            Some((tree.rank(id), id))
                .filter(|other| other.0 > one.0)
                .unwrap_or(one)
        };
        self.drops_since_search += 1;
        if self.drops_since_search * SEARCH_PER_DROP < self.active {
            // A neighbour is also tried, in case the last one found has emptied.
            let (rank, id) = [last, tree[last].after]
                .into_iter()
                .fold((tree.rank(arriving), arriving), longer);
            if rank > 0 && tree.rank_of_groups(id) >= tree.rank_of_groups(last) {
                self.longest = id;
                return id;
            }
        }
        self.drops_since_search = 0;
        let old = |root| tree.longest(root).unwrap_or(arriving);
        let of_new = tree.members(self.new).fold((0, arriving), longer);
        self.longest = longer(longer(of_new, old(Id::ROOT)), old(Id::BACKGROUND)).1;
        self.longest
    }
}

#[inline]
fn root_of(class: Class) -> Id {
    match class {
        Class::Background => Id::BACKGROUND,
        Class::Ordinary | Class::Voice => Id::ROOT,
    }
}
