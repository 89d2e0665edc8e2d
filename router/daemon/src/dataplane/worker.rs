//! The forwarding loop.
//!
//! Measured choices:
//!
//! - Batches of 64: Neither 16 nor 256 was faster.
//! - 2048 buffers for a receive queue, where memory allows: They outlast a stall of the worker.
//! - Sleep when the rings are empty: Spinning takes time from the kernel's receive work on the same
//!   core.
//! - `need_wakeup`: It spares a zero-copy driver system calls.
//! - Ordinary pages: Huge pages need setting up, and were no faster.
//! - No preferred busy polling: It does nothing on a veth, and did not pay on the emulated NICs.
//! - In router and bridge mode, an unshaped direction goes through the worker too: A veth peer
//!   without GRO or XDP silently drops what XDP redirects to it.

use std::ops::{ControlFlow, Range};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::Thread;

use crossbeam::queue::ArrayQueue;
use weir_core::units::Nanos;

use super::mailbox::{Errand, Mailbox};
use super::nap::{Nap, Napper};
use super::order::{Loss, Order, Report};
use super::pacing::{Clock, Pacer};
use super::pool::WORKER_RESERVE;
use super::switch::{Owner, Switch};
use crate::sys::bell::Bell;
use crate::sys::sabotage::{self, Sabotage};
use crate::sys::umem::{Frame, Umem};
use crate::sys::wait::WaitSet;
use crate::sys::waiting::{Arrivals, PATIENCE};
use crate::sys::xsk::{BATCH, Receiver, TRANSMIT_RING};

/// How soon a worker that could not fill its rings looks for spare buffers again.
const HUNGRY_RETRY: Nanos = Nanos::from_micros(200);
/// Less than [`PATIENCE`], since the programs also wait for a frame that the kernel went on to drop.
const LONGEST_SLEEP: Nanos = Nanos(PATIENCE.0 / 4 * 3);

pub struct Worker {
    /// Its place among the workers.
    pub index: usize,
    /// The receive queues that it serves, each with its lane.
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
    pub napper: Napper,
    /// The thread that waits for answers.
    pub control: Thread,
    /// By lane, for [`PortReport::was_unattended`](super::order::PortReport).
    pub unattended: Vec<bool>,
}

/// What wakes a worker. Mail always does.
pub struct Waits {
    /// Every frame.
    listening: WaitSet,
    /// Only the bell.
    napping: WaitSet,
    bell: Option<&'static Bell>,
}

/// What came before a pass.
enum Rest {
    Awake,
    /// A nap, from this time.
    Napped(Nap, Nanos),
}

impl Worker {
    pub fn waits(&self) -> nix::Result<Waits> {
        let receivers = || self.receivers.iter().chain(&self.whole);
        let sockets = receivers().map(|(_, socket)| socket.as_raw_fd());
        let bell = receivers().find_map(|(_, socket)| socket.bell());
        let mail = [self.mailbox.as_raw_fd()];
        Ok(Waits {
            listening: WaitSet::new(sockets.chain(mail))?,
            napping: WaitSet::new(bell.map(Bell::as_raw_fd).into_iter().chain(mail))?,
            bell,
        })
    }

    /// Forwards until told to stop.
    pub fn run(&mut self, waits: &mut Waits) {
        let (mut deadline, mut stale_at) = (Nanos::ZERO, Nanos::MAX);
        let mut rest = Rest::Awake;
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
                let mut dates = Arrivals::at(now);
                // The program rings before its frame can be seen, so that one may still be to come.
                let mut must_listen = false;
                if let Rest::Napped(nap, start) = std::mem::replace(&mut rest, Rest::Awake) {
                    let came = self.end_nap(start..now);
                    if now >= start + nap.length {
                        self.napper.judge(nap, start, came);
                    }
                    self.switch.pool.woken = now.min(start + nap.length);
                    dates = came.unwrap_or(dates);
                    must_listen = received == 0 && came.is_some();
                } else if deadline <= now {
                    // Overdue frames leave first, so that arrivals meet the queue as it should be.
                    self.switch.transmit(now);
                }
                if received > 0 {
                    self.napper.note_arrival(now);
                }
                self.forward(crossing, dates, now);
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
                    stale_at += pause;
                    rest = self.sleep(waits, now, pause, must_listen);
                }
            }
        });
    }

    /// Sleeps for at most `pause` from `now`.
    fn sleep(&mut self, waits: &mut Waits, now: Nanos, pause: Nanos, must_listen: bool) -> Rest {
        let nap = self.napper.nap(now, pause, self.switch.patience());
        let Some((nap, bell)) = nap.zip(waits.bell).filter(|_| !must_listen) else {
            (self.mailbox).sleep(|| waits.listening.wait(now + pause - self.clock.now()));
            return Rest::Awake;
        };
        bell.silence();
        let mut receivers = self.receivers.iter_mut().chain(&mut self.whole);
        if !receivers.all(|(_, receiver)| receiver.begin_nap()) {
            self.end_nap(now..now);
            return Rest::Awake;
        }
        (self.mailbox).sleep(|| waits.napping.wait(now + nap.length - self.clock.now()));
        Rest::Napped(nap, now)
    }

    /// When the first and the last frame came, if any did.
    fn end_nap(&self, nap: Range<Nanos>) -> Option<Arrivals> {
        let receivers = self.receivers.iter().chain(&self.whole);
        let came = receivers.filter_map(|(_, receiver)| receiver.end_nap());
        let Arrivals { first, last } = came.reduce(Arrivals::and)?;
        let [first, last] = [first, last].map(|it| self.clock.at(it).clamp(nap.start, nap.end));
        Some(Arrivals { first, last })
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
        for (lane, unattended) in self.unattended.iter_mut().enumerate() {
            switch.with_lane(lane, |lane, pool| *unattended |= lane.empty(now, pool));
        }
        let inbox = &self.mailbox.inbox;
        for transit in std::iter::from_fn(|| inbox.pop()).take(inbox.len()) {
            self.unattended[usize::from(transit.port)] = true;
            switch.refuse(transit, now);
        }
        for (lane, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            let (lane, was_passed) = (usize::from(*lane), !receiver.attend());
            let stale = receiver.start_afresh(&self.umem, &mut switch.pool.free);
            switch.tallies[lane].lose(Loss::ReceiveOverrun, stale as u64);
            self.unattended[lane] |= was_passed || stale > 0;
        }
    }

    fn forward(&mut self, crossing: usize, dates: Arrivals, now: Nanos) {
        for (lane, receiver) in &mut self.whole {
            forward_batch::<true>(receiver, *lane, &self.umem, &mut self.switch, dates);
            // A flow can move from this queue to the lane's other one, and must not overtake itself.
            let is_behind =
                |(other, receiver): &(u8, Receiver)| other == lane && receiver.has_fetched();
            if self.receivers.iter().any(is_behind) {
                while receiver.fetch(&self.umem) > 0 {
                    forward_batch::<true>(
                        receiver,
                        *lane,
                        &self.umem,
                        &mut self.switch,
                        Arrivals::at(dates.last),
                    );
                }
            }
        }
        for (lane, receiver) in &mut self.receivers {
            forward_batch::<false>(receiver, *lane, &self.umem, &mut self.switch, dates);
        }
        for transit in std::iter::from_fn(|| self.mailbox.inbox.pop()).take(crossing) {
            self.switch.accept(transit, now);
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
        let Some(mut errand) = self.mailbox.order.pop() else {
            return ControlFlow::Continue(());
        };
        let mut flow = ControlFlow::Continue(());
        match &mut errand {
            Errand::Order(order) => flow = self.follow(order, now),
            Errand::Mail(lane, mail) => {
                (self.switch).with_lane(*lane, |lane, pool| lane.exchange(mail, now, pool))
            }
            Errand::Deal(lane, new) => {
                if let Owner::All(_, dealer) = &mut self.switch.owners[*lane] {
                    std::mem::swap(dealer, new);
                }
            }
        }
        let answered = self.mailbox.answer.push(errand);
        debug_assert!(answered.is_ok(), "there is one order at a time");
        self.control.unpark();
        flow
    }

    fn follow(&mut self, order: &mut Order, now: Nanos) -> ControlFlow<()> {
        let switch = &mut self.switch;
        match order {
            Order::Update { port: lane, update } => {
                switch.with_lane(*lane, |lane, _| lane.update(update, now))
            }
            Order::Terms { port: lane, terms } => {
                switch.with_lane(*lane, |lane, pool| lane.set_admission(*terms, now, pool));
            }
            Order::Spill { port: lane, spill } => {
                switch.with_lane(*lane, |lane, _| lane.swap_spill(spill))
            }
            Order::Trace(queue) => std::mem::swap(&mut switch.pool.trace, queue),
            Order::Report(report) => self.report(report, now),
            Order::Stop => return ControlFlow::Break(()),
        }
        ControlFlow::Continue(())
    }

    fn report(&mut self, report: &mut Report, now: Nanos) {
        for (lane, receiver) in self.receivers.iter_mut().chain(&mut self.whole) {
            report.buffers.in_rings += receiver.lent();
            let tally = &mut report.ports[usize::from(*lane)].tally;
            let shortages = receiver.take_shortages();
            tally.lose(Loss::ReceiveOverrun, shortages.overruns);
            tally.fill_ring_empty += shortages.fill_ring_empty;
            // A driver that was being reset at the last refill has not heard of it.
            receiver.remind();
        }
        for (index, lane) in report.ports.iter_mut().enumerate() {
            lane.tally
                .add(std::mem::take(&mut self.switch.tallies[index]));
            lane.was_unattended |= std::mem::take(&mut self.unattended[index]);
            let adds = self.index > 0 && matches!(self.switch.owners[index], Owner::All(..));
            (self.switch).with_lane(index, |owned, _| {
                owned.report(now, (lane, adds), &mut report.buffers)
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
    lane: u8,
    umem: &Umem,
    switch: &mut Switch,
    dates: Arrivals,
) {
    if !receiver.has_fetched() {
        return;
    }
    // Those between the first and the last are taken to have come evenly.
    let (mut at, mut gap) = (dates.first, 0);
    if dates.last > at {
        gap = (dates.last - at).0 / receiver.fetched_frames().saturating_sub(1).max(1) as u64;
    }
    let frames = receiver.drain(umem, |frame| {
        switch.forward::<WHOLE>(frame, lane, at);
        at.0 += gap;
    });
    switch.tallies[usize::from(lane)].received += frames as u64;
}
