//! How a queue calls its AQM, without asking which one it has.

use fastrand::Rng;

use super::dbetared_fq::Patient;
use super::design::RedDesign;
use super::drop_tail::DropTail;
use super::{Memory, Rule};
use crate::aqm::{Action, Family, Pressure, QueueView, Reading, Red, RedParameters};
use crate::units::{Nanos, Rate};

/// [`Family`] says what each method is for.
impl Rule {
    pub const DROP_TAIL: Self = Self::DropTail(DropTail);

    /// What the worker runs for a member of the RED family, as its adapter now stands.
    pub fn of(design: &RedDesign, given: &RedParameters) -> Self {
        match design.variant.stretched() {
            Some(drawn) => Self::Patient(Patient::new(drawn, given)),
            None => Self::Red(Red::new(design.variant.curve(), given)),
        }
    }

    #[inline(always)]
    pub fn on_arrival(&self, memory: &mut Memory, queue: QueueView, random: &mut Rng) -> Action {
        dispatch!(self.on_arrival(queue, random) with memory)
    }

    #[inline(always)]
    pub fn on_departure(
        &self,
        memory: &mut Memory,
        wait: Nanos,
        queue: QueueView,
        random: &mut Rng,
    ) -> Action {
        dispatch!(self.on_departure(wait, queue, random) with memory)
    }

    #[inline(always)]
    pub fn on_bypass(
        &self,
        memory: &mut Memory,
        queue: QueueView,
        random: &mut Rng,
    ) -> Option<Action> {
        dispatch!(self.on_bypass(queue, random) with memory)
    }

    #[inline(always)]
    pub fn pressure(&self, memory: &mut Memory, delay: Nanos, now: Nanos) -> Pressure {
        dispatch!(self.pressure(delay, now) with memory)
    }

    #[inline(always)]
    pub fn on_idle(&self, memory: &mut Memory, idle: Nanos) {
        dispatch!(self.on_idle(idle) with memory);
    }

    #[inline(always)]
    pub fn on_flow_start(&self, memory: &mut Memory) {
        dispatch!(self.on_flow_start() with memory);
    }

    #[inline(always)]
    pub fn on_flow_end(&self, memory: &mut Memory) {
        dispatch!(self.on_flow_end() with memory);
    }

    #[inline(always)]
    pub fn on_bulk(&self, memory: &mut Memory, wait: Nanos, action: Action) {
        dispatch!(self.on_bulk(wait, action) with memory);
    }

    pub fn follow(&mut self, rate: Rate) {
        dispatch!(self.follow(rate));
    }

    pub fn read(&self, memory: &mut Memory, queue: QueueView) -> Reading {
        dispatch!(self.read(queue) with memory)
    }

    pub fn target(&self) -> Option<Nanos> {
        dispatch!(self.target())
    }

    #[inline(always)]
    pub fn judges_flows_arrivals(&self) -> bool {
        dispatch!(self.judges_flows_arrivals())
    }

    #[inline(always)]
    pub fn ignores_departures(&self) -> bool {
        dispatch!(self.ignores_departures())
    }
}
