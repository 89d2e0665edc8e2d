//! Takes each received frame to its egress lane, on this worker or on another.

use std::sync::Arc;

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

/// Who owns a lane's queue. Each has one owner, so its rate and its AQM are exact.
pub enum Owner {
    This(Box<Lane>),
    Other {
        mailbox: Arc<Mailbox>,
        /// Whether frames went there since its bell was last rung.
        posted: bool,
    },
}

pub struct Switch {
    next_queue: NextQueue,
    /// By lane.
    pub owners: Vec<Owner>,
    /// By lane, since the last report.
    pub tallies: Vec<Tally>,
    pub pool: LocalPool,
    fragmenter: Fragmenter,
}

impl Switch {
    pub fn new(next_queue: NextQueue, owners: Vec<Owner>, pool: LocalPool) -> Self {
        Self {
            next_queue,
            tallies: vec![Tally::default(); owners.len()],
            owners,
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
    pub fn deliver(&mut self, transit: Transit, now: Nanos) {
        let lane = usize::from(transit.port);
        let tally = &mut self.tallies[lane];
        match &mut self.owners[lane] {
            Owner::This(owned) if transit.segment_size == 0 => {
                if let Err(loss) = owned.admit(transit.frame, transit.size, now, &mut self.pool) {
                    tally.lose(loss, 1);
                }
            }
            Owner::This(owned) => owned.admit_super_packet(transit, now, &mut self.pool, tally),
            Owner::Other { mailbox, posted } => {
                std::hint::cold_path();
                *posted = true;
                if let Err(refused) = mailbox.inbox.push(transit) {
                    tally.lose(Loss::WorkerBusy, turn_away(refused, now, &mut self.pool));
                }
            }
        }
    }

    /// Drops a frame that another worker has sent here.
    pub fn refuse(&mut self, transit: Transit, now: Nanos) {
        let tally = &mut self.tallies[usize::from(transit.port)];
        tally.lose(Loss::WorkerBusy, turn_away(transit, now, &mut self.pool));
    }

    /// Sends what is due, wakes the workers that have mail, and returns the next deadline.
    pub fn transmit(&mut self, now: Nanos) -> Nanos {
        let mut earliest = Nanos::MAX;
        for (owner, tally) in self.owners.iter_mut().zip(&mut self.tallies) {
            match owner {
                Owner::This(lane) => {
                    let (deadline, dropped) = lane.transmit(now, &mut self.pool);
                    tally.lose(Loss::Driver, dropped);
                    earliest = earliest.min(deadline);
                }
                Owner::Other { mailbox, posted } => {
                    if std::mem::take(posted) {
                        mailbox.ring();
                    }
                }
            }
        }
        earliest
    }

    /// How long this worker's lanes can do without their arrivals.
    pub fn patience(&self) -> Patience {
        let of = |owner: &Owner| match owner {
            Owner::This(lane) => lane.patience(),
            Owner::Other { .. } => Patience::NONE,
        };
        self.owners
            .iter()
            .map(of)
            .fold(Patience::ANY, Patience::and)
    }

    /// Calls `change` if this worker owns the lane.
    pub fn with_lane(&mut self, lane: usize, change: impl FnOnce(&mut Lane, &mut LocalPool)) {
        if let Owner::This(lane) = &mut self.owners[lane] {
            change(lane, &mut self.pool);
        }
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
