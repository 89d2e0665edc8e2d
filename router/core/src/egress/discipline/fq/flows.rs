//! Flow queueing after RFC 8290: a queue for each flow, served by deficit round robin, with the
//! flows that have just become active ahead of the rest.
//!
//! Departures: under the RED family, a bulk flow that comes back is not new, and one that is behind
//! has longer turns. With hosts or classes, the old flows take their turns in a [`Tree`].

mod overflow;
mod serving;

use super::classes::Allowances;
use super::hosts::{self, Ends, Hosts};
use super::owners::{Level, Owners};
use super::tree::{FLOWS, FULL, Id, Node, Round, Store, Tree};
use super::turn::Turn;
use crate::egress::classify::{HostHashes, Record};
use crate::egress::queue::Settings;
use crate::kinds::Memory;
use crate::packet::Class;
use crate::units::Nanos;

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

#[derive(Debug)]
pub(super) struct Flows<const SIZE: usize> {
    sharing: Sharing,
    pub tree: Tree<SIZE>,
    owners: Owners<SIZE>,
    hosts: Hosts<SIZE>,
    flows: Store<Flow, SIZE, { FLOWS / FULL }>,
    /// The latest turn, and whether it goes on with no new choice.
    turn: Turn,
    is_in_turn: bool,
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

impl<const SIZE: usize> Flows<SIZE> {
    pub fn new() -> Self {
        Self {
            sharing: Sharing::default(),
            tree: Tree::new(Node::unused()),
            owners: Owners::new(),
            hosts: Hosts::new(),
            flows: Store::new(Flow::unused()),
            turn: Turn::new(Id(0), false, Class::Ordinary),
            is_in_turn: false,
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
        &mut self.flows[id]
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
}

#[inline]
fn root_of(class: Class) -> Id {
    match class {
        Class::Background => Id::BACKGROUND,
        Class::Ordinary | Class::Voice => Id::ROOT,
    }
}
