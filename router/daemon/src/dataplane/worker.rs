//! The forwarding loop.

use std::ops::ControlFlow;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::Thread;

use crossbeam::queue::ArrayQueue;
use weir_core::units::Nanos;

use super::mailbox::Mailbox;
use super::order::{Loss, Order, Report};
use super::pacing::{Clock, Pacer};
use super::pool::WORKER_RESERVE;
use super::switch::Switch;
use crate::sys::sabotage::{self, Sabotage};
use crate::sys::umem::{Frame, Umem};
use crate::sys::wait::WaitSet;
use crate::sys::waiting::PATIENCE;
use crate::sys::xsk::{BATCH, Receiver, TRANSMIT_RING};

/// How soon a worker that could not fill its rings looks for spare buffers again.
const HUNGRY_RETRY: Nanos = Nanos::from_micros(200);
/// Less than [`PATIENCE`], since the programs also wait for a frame that the kernel went on to drop.
const LONGEST_SLEEP: Nanos = Nanos(PATIENCE.0 / 4 * 3);

pub struct Worker {
    /// Its place among the workers.
    pub index: usize,
    /// The receive queues that it serves, each with its port.
    pub receivers: Vec<(u8, Receiver)>,
    /// The same for the queues that take super-packets.
    pub whole: Vec<(u8, Receiver)>,
    pub umem: Umem,
    pub switch: Switch,
    pub mailbox: Arc<Mailbox>,
    /// With several workers: the free buffers that none of them needs.
    pub spare: Option<Arc<ArrayQueue<Frame>>>,
    pub clock: Clock,
    pub pacer: Pacer,
    /// The thread that waits for answers.
    pub control: Thread,
    /// By port, for [`PortReport::was_unattended`](super::order::PortReport).
    pub unattended: Vec<bool>,
}

impl Worker {
    /// What a sleeping worker must wake for: mail, and frames.
    pub fn waits(&self) -> nix::Result<WaitSet> {
        let sockets =
            (self.receivers.iter().chain(&self.whole)).map(|(_, socket)| socket.as_raw_fd());
        WaitSet::new(sockets.chain([self.mailbox.as_raw_fd()]))
    }

    /// Forwards until told to stop.
    pub fn run(&mut self, waits: &mut WaitSet) {
        let (mut deadline, mut stale_at) = (Nanos::ZERO, Nanos::MAX);
        let doomed = sabotage::is_asked(Sabotage::PanicOnFrame);
        assert_no_alloc::assert_no_alloc(|| {
            loop {
                // The clock is read after the rings, so that no frame is dated before it came.
                let (received, crossing, is_in_time) = self.fetch();
                debug_assert!(!doomed || received == 0, "WEIR_PANIC_ON_FRAME is set");
                let now = self.clock.now();
                if !is_in_time || now > stale_at {
                    self.start_afresh(now);
                }
                stale_at = now + PATIENCE;
                // Overdue frames leave first, so that arrivals meet the queue as it should be.
                if deadline <= now {
                    self.switch.transmit(now);
                }
                self.forward(crossing, now);
                if self.obey(now).is_break() {
                    return;
                }
                deadline = self.switch.transmit(now).min(self.recycle(now));
                #[cfg(debug_assertions)]
                assert_eq!(
                    assert_no_alloc::violation_count(),
                    0,
                    "the worker allocated"
                );
                if let Some(pause) = self.pacer.pause(now, received + crossing > 0, deadline) {
                    let pause = pause.min(LONGEST_SLEEP);
                    stale_at = stale_at + pause;
                    let left = || now + pause - self.clock.now();
                    // Each super-packet is acknowledged, and waking for that would double the wake-ups.
                    match self.switch.gathers_within(pause) {
                        true => std::thread::sleep(left().into()),
                        false => self.mailbox.sleep(|| waits.wait(left())),
                    }
                }
            }
        });
    }

    /// Takes a batch from each receive queue. Returns how much came from those and from the
    /// other workers, and whether every queue has waited for this one.
    fn fetch(&mut self) -> (usize, usize, bool) {
        let (mut received, mut is_in_time) = (0, true);
        for (_, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            is_in_time &= receiver.attend();
            received += receiver.fetch(&self.umem);
        }
        // Each of the others may have sent several batches.
        let crossing = self.mailbox.inbox.len().min(4 * BATCH);
        (received, crossing, is_in_time)
    }

    /// Drops all that has waited while this worker was away. Newer packets may have gone past it.
    #[cold]
    fn start_afresh(&mut self, now: Nanos) {
        let switch = &mut self.switch;
        for (port, unattended) in self.unattended.iter_mut().enumerate() {
            switch.with_port(port, |port, pool| *unattended |= port.empty(now, pool));
        }
        let inbox = &self.mailbox.inbox;
        for transit in std::iter::from_fn(|| inbox.pop()).take(inbox.len()) {
            self.unattended[usize::from(transit.port)] = true;
            switch.refuse(transit, now);
        }
        for (port, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            let (port, was_passed) = (usize::from(*port), !receiver.attend());
            let stale = receiver.start_afresh(&self.umem, &mut switch.pool.free);
            switch.tallies[port].lose(Loss::ReceiveOverrun, stale as u64);
            self.unattended[port] |= was_passed || stale > 0;
        }
    }

    fn forward(&mut self, crossing: usize, now: Nanos) {
        for (port, receiver) in &mut self.whole {
            forward_batch::<true>(receiver, *port, &self.umem, &mut self.switch, now);
            // A flow can move from this queue to the port's other one, and must not overtake itself.
            let is_behind =
                |(other, receiver): &(u8, Receiver)| other == port && receiver.has_fetched();
            if self.receivers.iter().any(is_behind) {
                while receiver.fetch(&self.umem) > 0 {
                    forward_batch::<true>(receiver, *port, &self.umem, &mut self.switch, now);
                }
            }
        }
        for (port, receiver) in &mut self.receivers {
            forward_batch::<false>(receiver, *port, &self.umem, &mut self.switch, now);
        }
        for transit in std::iter::from_fn(|| self.mailbox.inbox.pop()).take(crossing) {
            self.switch.deliver(transit, now);
        }
    }

    /// Refills the receive rings. Returns when to try again, if there were too few buffers.
    fn recycle(&mut self, now: Nanos) -> Nanos {
        let free = &mut self.switch.pool.free;
        let mut retry = Nanos::MAX;
        for (_, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            // A few more than the ring takes are kept, to make fragments from.
            while free.count() < receiver.wanted() + BATCH
                && let Some(frame) = self.spare.as_ref().and_then(|spare| spare.pop())
            {
                free.push(frame, &self.umem);
            }
            receiver.refill(free);
            if receiver.wanted() > 0 {
                retry = now + HUNGRY_RETRY;
            }
        }
        if let Some(spare) = &self.spare {
            // Spilled frames need buffers to be sent from, even on a worker that receives nothing.
            while free.count() < TRANSMIT_RING
                && let Some(frame) = spare.pop()
            {
                free.push(frame, &self.umem);
            }
            while free.count() > WORKER_RESERVE
                && let Some(frame) = free.pop()
            {
                let shared = spare.push(frame);
                debug_assert!(shared.is_ok(), "it has room for the whole pool");
            }
        }
        retry
    }

    /// Carries out the control thread's order, if there is one.
    #[inline]
    fn obey(&mut self, now: Nanos) -> ControlFlow<()> {
        // Unlike `pop`, this costs no fence.
        if self.mailbox.order.is_empty() {
            return ControlFlow::Continue(());
        }
        self.carry_out(now)
    }

    #[cold]
    fn carry_out(&mut self, now: Nanos) -> ControlFlow<()> {
        let Some(mut order) = self.mailbox.order.pop() else {
            return ControlFlow::Continue(());
        };
        let switch = &mut self.switch;
        let mut flow = ControlFlow::Continue(());
        match &mut order {
            Order::Update { port, update } => {
                switch.with_port(*port, |port, _| port.update(update, now))
            }
            Order::Terms { port, terms } => {
                switch.with_port(*port, |port, pool| port.set_admission(*terms, now, pool));
            }
            Order::Spill { port, spill } => {
                switch.with_port(*port, |port, _| port.swap_spill(spill))
            }
            Order::Trace(queue) => std::mem::swap(&mut switch.pool.trace, queue),
            Order::Report(report) => self.report(report, now),
            Order::Stop => flow = ControlFlow::Break(()),
        }
        let answered = self.mailbox.answer.push(order);
        debug_assert!(answered.is_ok(), "there is one order at a time");
        self.control.unpark();
        flow
    }

    fn report(&mut self, report: &mut Report, now: Nanos) {
        for (port, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            report.buffers.in_rings += receiver.lent();
            let tally = &mut report.ports[usize::from(*port)].tally;
            let shortages = receiver.take_shortages();
            tally.lose(Loss::ReceiveOverrun, shortages.overruns);
            tally.fill_ring_empty += shortages.fill_ring_empty;
            // A driver that was being reset at the last refill has not heard of it.
            receiver.remind();
        }
        for (index, port) in report.ports.iter_mut().enumerate() {
            port.tally
                .add(std::mem::take(&mut self.switch.tallies[index]));
            port.was_unattended |= std::mem::take(&mut self.unattended[index]);
            self.switch.with_port(index, |owned, _| {
                owned.report(now, port, &mut report.buffers)
            });
        }
        report.buffers.free += self.switch.pool.free.count();
        report.buffers.held += self.mailbox.inbox.len();
        report.stalls[self.index].add(std::mem::take(&mut self.pacer.stalls));
    }
}

/// Not inlined: as arguments, the compiler knows that these do not overlap each other or a frame.
#[inline(never)]
fn forward_batch<const WHOLE: bool>(
    receiver: &mut Receiver,
    port: u8,
    umem: &Umem,
    switch: &mut Switch,
    now: Nanos,
) {
    let frames = receiver.drain(umem, |frame| switch.forward::<WHOLE>(frame, port, now));
    switch.tallies[usize::from(port)].received += frames as u64;
}
