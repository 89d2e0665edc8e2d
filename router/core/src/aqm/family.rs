//! What a queue asks of its AQM.

use fastrand::Rng;

use super::action::{Action, Probability};
use super::scale::Scale;
use crate::units::{Nanos, Rate};

/// A queue as an AQM sees it, without the packet that is being judged.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueView {
    pub now: Nanos,
    /// Under flow queueing, the IP bytes of that packet as it leaves.
    pub size: u32,
    /// Under flow queueing, the turns by which this flow and its hosts are behind the busiest.
    pub lag: u32,
    /// The bytes in this queue, which under flow queueing is one flow's.
    pub bytes: u64,
    /// The packets in all of the port's queues.
    pub port_packets: u32,
    pub port_bytes: u64,
    /// How many flows are taking turns; `None` at a single queue.
    pub flows: Option<u32>,
}

impl QueueView {
    /// So many of the turns that a flow, a pair or a host has missed are remembered.
    pub const MOST_LAG: u32 = 96;

    /// A single queue that holds nothing.
    #[inline]
    pub fn empty(now: Nanos) -> Self {
        Self {
            now,
            size: 0,
            lag: 0,
            bytes: 0,
            port_packets: 0,
            port_bytes: 0,
            flows: None,
        }
    }
}

/// What an AQM shows of its state.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    pub probability: Option<Probability>,
    /// See [`Pressure::lasting`], if that is not the same.
    pub lasting: Option<Probability>,
    /// A moving average of the queue, in the units of `scale`.
    pub average: Option<i64>,
    pub scale: Option<Scale>,
}

/// What an AQM gives the dual queue: the share of classic packets to drop or mark.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pressure {
    pub now: Probability,
    /// The same without its quick swings. The L4S queue is coupled to this one.
    pub lasting: Probability,
}

/// A way of judging packets. The two verdicts are all that a family must give.
pub(crate) trait Family {
    /// What it remembers of one queue.
    type State: Copy + Default;

    /// Judges a packet before it joins the queue.
    fn on_arrival(&self, state: &mut Self::State, queue: QueueView, random: &mut Rng) -> Action;

    /// Judges a packet that leaves the queue after `wait`.
    fn on_departure(
        &self,
        state: &mut Self::State,
        wait: Nanos,
        queue: QueueView,
        random: &mut Rng,
    ) -> Action;

    /// One verdict in place of those two, for a packet that finds the port empty and the link free.
    /// With `None` the packet goes through the queue. The state is the port's, never a flow's.
    #[inline]
    fn on_bypass(&self, _: &mut Self::State, _: QueueView, _: &mut Rng) -> Option<Action> {
        None
    }

    /// Under the dual queue, which gives the verdicts itself, this is called in their place before
    /// each departure. `delay` is the wait of the oldest packet in either queue.
    #[inline]
    fn pressure(&self, _: &mut Self::State, _delay: Nanos, _now: Nanos) -> Pressure {
        Pressure::default()
    }

    /// The link has had nothing to send for so long.
    #[inline]
    fn on_idle(&self, _: &mut Self::State, _idle: Nanos) {}

    /// A flow starts to take turns as a new one.
    #[inline]
    fn on_flow_start(&self, _: &mut Self::State) {}

    /// A flow has emptied, and stops taking turns.
    #[inline]
    fn on_flow_end(&self, _: &mut Self::State) {}

    /// A bulk flow's packet has been judged. The state is the port's, which an adapter reads.
    #[inline]
    fn on_bulk(&self, _: &mut Self::State, _wait: Nanos, _: Action) {}

    /// A rate trace has moved to this rate.
    fn follow(&mut self, _: Rate) {}

    /// What to show of the port's state. It is given a copy, which it may bring up to date.
    fn read(&self, _: &mut Self::State, _: QueueView) -> Reading {
        Reading::default()
    }

    /// The delay that it aims for, if that is one of its settings.
    fn target(&self) -> Option<Nanos> {
        None
    }

    /// Whether flow queueing must call [`Family::on_arrival`]. Leaving it out saves time.
    #[inline]
    fn judges_flows_arrivals(&self) -> bool {
        true
    }

    /// Whether a single queue may leave out [`Family::on_departure`], which saves time.
    #[inline]
    fn ignores_departures(&self) -> bool {
        false
    }
}
