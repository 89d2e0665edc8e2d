//! Whose turn it is, and what it costs.

use super::{Flows, Id, Standing, Turn};
use crate::egress::queue::Settings;
use crate::egress::slab::{Index, Slab};
use crate::packet::Class;
use crate::units::Nanos;

impl<const SIZE: usize> Flows<SIZE> {
    /// Takes the first frame of the flow whose turn it is off its list.
    #[inline(always)]
    pub fn pop<F>(&mut self, slab: &mut Slab<F>, settings: &Settings) -> Option<Index> {
        loop {
            let node = &mut self.tree[self.turn.id];
            if self.is_in_turn
                && let Some(index) = slab.pop(&mut node.frames)
            {
                let bytes = slab.slot(index).record.bytes;
                node.bytes -= u64::from(bytes);
                self.turn.taken += bytes;
                return Some(index);
            }
            if !self.begin_turn(settings) {
                return None;
            }
        }
    }

    /// That of the frame which was popped last.
    #[inline(always)]
    pub fn turn(&self) -> Turn {
        self.turn
    }

    /// Says whether any flow has a frame.
    #[inline(never)]
    fn begin_turn(&mut self, settings: &Settings) -> bool {
        self.settle(settings);
        if let Some(turn) = self.choose(settings) {
            let lag = self.tree.lag(turn.id) / settings.turns.quantum;
            (self.turn, self.is_in_turn) = (Turn { lag, ..turn }, true);
        }
        self.is_in_turn
    }

    /// Tells a flow's groups what it has sent, after which the next flow is chosen afresh.
    #[inline(always)]
    pub(super) fn settle(&mut self, settings: &Settings) {
        if std::mem::take(&mut self.is_in_turn) {
            let Turn {
                id, spent, taken, ..
            } = self.turn;
            self.tree.settle(id, spent, taken, settings.turns.most_lag);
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
            // One that has had fewer turns than the others has starved nobody, and need not wait.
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
                (settings.rule).on_flow_end(&mut self.flows[id].memory);
                self.active -= 1;
            })?;
            if self.flow(id).standing != Standing::Misplaced {
                return Some(Turn::new(id, true, Class::Ordinary));
            }
            self.move_to_hosts(id, settings);
        }
    }

    /// Takes the frame that was popped last, and has been sent, from its turn.
    #[inline(always)]
    pub fn charge(&mut self, charge: u32, settings: &Settings, now: Nanos) {
        self.turn.spent += charge;
        let node = &mut self.tree[self.turn.id];
        node.deficit -= i64::from(charge);
        if node.deficit <= 0 || self.sharing.by_classes {
            self.end_turn(settings, now);
        }
    }

    /// Takes note that a flow wants more than its share.
    #[inline]
    pub fn note_bulk(&mut self, id: Id, settings: &Settings, now: Nanos) {
        self.flow(id).bulk_until = now + settings.turns.bulk_memory;
    }

    /// With classes a turn is broken off after each frame, since another class may be due.
    #[inline(never)]
    fn end_turn(&mut self, settings: &Settings, now: Nanos) {
        let turn = self.turn;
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
            // Voice within its allowance may pass its flow's and its pair's share for ever. Their
            // debts are capped, or they would get no turn long after the call.
            for id in [turn.id, self.tree[turn.id].parent] {
                self.tree.cap_debt(id, settings.turns.quantum);
            }
        }
    }

    /// Ends every flow's turn. No flow may have a frame.
    #[cold]
    pub fn retire_all(&mut self, settings: &Settings) {
        let is_waiting = self.begin_turn(settings);
        debug_assert!(!is_waiting);
    }
}
