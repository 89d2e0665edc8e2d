//! Takes each received frame to its egress lane, on this worker or on another.

use std::sync::Arc;

use weir_core::classes::Dealer;
use weir_core::units::Nanos;

use super::ingress::{self, Fragmenter};
use super::lane::Lane;
use super::mailbox::Mailbox;
use super::nap::Patience;
use super::order::{Loss, Tally};
use super::outlet::LocalPool;
use super::super_packets::SuperPacket;
use super::tap::Fate;
use super::transit::Transit;
use crate::mode::NextQueue;
use crate::sys::umem::Frame;

/// Who has a lane's queue.
pub enum Owner {
    This(Box<Lane>),
    /// The lane's home: the worker whose number is the lane's, counted round.
    Other,
    /// Every worker has a part, and the dealer says whose a frame is. With none, all are the home's.
    All(Box<Lane>, Option<Box<Dealer>>),
}

impl Owner {
    #[inline]
    pub fn lane(&mut self) -> Option<&mut Lane> {
        match self {
            Self::This(lane) | Self::All(lane, _) => Some(lane),
            Self::Other => None,
        }
    }
}

pub struct Switch {
    next_queue: NextQueue,
    /// This worker's number, and by worker the mailbox and whether frames went there since its bell
    /// was last rung.
    worker: usize,
    mailboxes: Vec<(Arc<Mailbox>, bool)>,
    /// By lane.
    pub owners: Vec<Owner>,
    /// By lane, since the last report.
    pub tallies: Vec<Tally>,
    pub pool: LocalPool,
    fragmenter: Fragmenter,
}

impl Switch {
    pub fn new(
        next_queue: NextQueue,
        lanes: usize,
        (worker, mailboxes): (usize, &[Arc<Mailbox>]),
        pool: LocalPool,
    ) -> Self {
        Self {
            next_queue,
            worker,
            mailboxes: mailboxes.iter().map(|it| (Arc::clone(it), false)).collect(),
            tallies: vec![Tally::default(); lanes],
            owners: (0..lanes).map(|_| Owner::Other).collect(),
            pool,
            fragmenter: Fragmenter::new(),
        }
    }

    /// Handles a frame that came in through lane `from`. With `WHOLE`, it may be a super-packet.
    #[inline(always)]
    pub fn forward<const WHOLE: bool>(&mut self, mut frame: Frame, from: u8, now: Nanos) {
        let umem = &self.pool.umem;
        let (lane, fragment) = match self.next_queue {
            NextQueue::Routed => ingress::take_route(umem.bytes_mut(&mut frame))
                .map_or((from, false), |routed| (routed.port, routed.fragment)),
            NextQueue::Opposite => (from ^ 1, false),
            NextQueue::Same => (from, false),
        };
        if WHOLE && let segment_size @ 1.. = ingress::take_segment_size(umem.bytes_mut(&mut frame))
        {
            let size = 0;
            return self.forward_super_packet(
                Transit {
                    frame,
                    port: lane,
                    size,
                    segment_size,
                },
                from,
                now,
            );
        }
        let size = ingress::prepare(&mut frame, umem);
        if fragment {
            self.fragment(frame, lane, now);
        } else {
            self.deliver(Transit::single(frame, lane, size), now);
        }
    }

    #[inline(never)]
    fn forward_super_packet(&mut self, transit: Transit, from: u8, now: Nanos) {
        let segments = transit.run(&self.pool.umem).map_or(1, |run| run.count());
        self.tallies[usize::from(from)].received += u64::from(segments - 1);
        self.deliver(transit, now);
    }

    #[cold]
    fn fragment(&mut self, frame: Frame, lane: u8, now: Nanos) {
        if !self
            .fragmenter
            .split(frame, &self.pool.umem, &mut self.pool.free)
        {
            self.tallies[usize::from(lane)].lose(Loss::TooBig, 1);
            (self.pool).record_unseen(Fate::dropped(lane, now, 0, Loss::TooBig), 1);
        }
        while let Some(mut frame) = self.fragmenter.parts.pop() {
            let size = ingress::prepare(&mut frame, &self.pool.umem);
            self.deliver(Transit::single(frame, lane, size), now);
        }
    }

    #[inline(always)]
    fn deliver(&mut self, transit: Transit, now: Nanos) {
        let lane = usize::from(transit.port);
        match &mut self.owners[lane] {
            Owner::This(owned) => {
                admit(owned, transit, now, &mut self.pool, &mut self.tallies[lane])
            }
            _ => {
                std::hint::cold_path();
                self.hand_over(transit, now);
            }
        }
    }

    #[inline(never)]
    fn hand_over(&mut self, transit: Transit, now: Nanos) {
        let lane = usize::from(transit.port);
        let part = match &mut self.owners[lane] {
            Owner::All(_, Some(dealer)) => dealer.deal(self.pool.umem.bytes(&transit.frame)),
            _ => 0,
        };
        let worker = (lane + part as usize) % self.mailboxes.len();
        if worker == self.worker {
            return self.accept(transit, now);
        }
        let (mailbox, posted) = &mut self.mailboxes[worker];
        *posted = true;
        if let Err(refused) = mailbox.inbox.push(transit) {
            self.refuse(refused, now);
        }
    }

    /// Takes a frame that has been dealt to this worker.
    #[inline(never)]
    pub fn accept(&mut self, transit: Transit, now: Nanos) {
        let lane = usize::from(transit.port);
        match self.owners[lane].lane() {
            Some(owned) => admit(owned, transit, now, &mut self.pool, &mut self.tallies[lane]),
            None => self.refuse(transit, now),
        }
    }

    /// Drops a frame that was on its way between two workers.
    pub fn refuse(&mut self, transit: Transit, now: Nanos) {
        let tally = &mut self.tallies[usize::from(transit.port)];
        tally.lose(Loss::WorkerBusy, turn_away(transit, now, &mut self.pool));
    }

    /// Sends what is due, wakes the workers that have mail, and returns the next deadline.
    pub fn transmit(&mut self, now: Nanos) -> Nanos {
        let mut earliest = Nanos::MAX;
        for (mailbox, posted) in &mut self.mailboxes {
            if std::mem::take(posted) {
                mailbox.ring();
            }
        }
        for (owner, tally) in self.owners.iter_mut().zip(&mut self.tallies) {
            if let Some(lane) = owner.lane() {
                let (deadline, dropped) = lane.transmit(now, &mut self.pool);
                tally.lose(Loss::Driver, dropped);
                earliest = earliest.min(deadline);
            }
        }
        earliest
    }

    /// How long this worker's lanes can do without their arrivals.
    pub fn patience(&self) -> Patience {
        let of = |owner: &Owner| match owner {
            Owner::This(lane) => lane.patience(),
            Owner::Other | Owner::All(..) => Patience::NONE,
        };
        self.owners
            .iter()
            .map(of)
            .fold(Patience::ANY, Patience::and)
    }

    /// Calls `change` if this worker has the lane, or a part of it.
    pub fn with_lane(&mut self, lane: usize, change: impl FnOnce(&mut Lane, &mut LocalPool)) {
        if let Some(lane) = self.owners[lane].lane() {
            change(lane, &mut self.pool);
        }
    }
}

#[inline(always)]
fn admit(lane: &mut Lane, transit: Transit, now: Nanos, pool: &mut LocalPool, tally: &mut Tally) {
    if transit.segment_size != 0 {
        lane.admit_super_packet(transit, now, pool, tally);
    } else if let Err(loss) = lane.admit(transit.frame, transit.size, now, pool) {
        tally.lose(loss, 1);
    }
}

/// Drops a frame that another worker has no room for. Returns how many packets it held.
#[cold]
fn turn_away(transit: Transit, now: Nanos, pool: &mut LocalPool) -> u64 {
    let (
        run,
        Transit {
            frame,
            port: lane,
            size,
            ..
        },
    ) = (transit.run(&pool.umem), transit);
    let fate = |size| Fate::dropped(lane, now, size, Loss::WorkerBusy);
    let Some(run) = run else {
        pool.refuse(frame, fate(size));
        return 1;
    };
    let super_packet = SuperPacket { frame, run };
    for index in 0..run.count() {
        pool.record_segment(&super_packet, index, (fate(run.size(index)), None));
    }
    pool.free.push(super_packet.frame, &pool.umem);
    run.count().into()
}
