//! Takes each received frame to its egress port, on this worker or on another.

use std::sync::Arc;

use weir_core::units::Nanos;

use super::ingress::{self, Fragmenter};
use super::mailbox::Mailbox;
use super::nap::Patience;
use super::order::{Loss, Tally};
use super::outlet::LocalPool;
use super::port::Port;
use super::runs::Whole;
use super::tap::Fate;
use super::transit::Transit;
use crate::mode::NextQueue;
use crate::sys::umem::Frame;

/// Who owns a port's queue. Each has one owner, so its rate and its AQM are exact.
pub enum Owner {
    This(Box<Port>),
    Other {
        mailbox: Arc<Mailbox>,
        /// Whether frames went there since its bell was last rung.
        posted: bool,
    },
}

pub struct Switch {
    next_queue: NextQueue,
    /// By port.
    pub owners: Vec<Owner>,
    /// By port, since the last report.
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

    /// Handles a frame that came in through port `from`. With `WHOLE`, it may be a super-packet.
    #[inline(always)]
    pub fn forward<const WHOLE: bool>(&mut self, mut frame: Frame, from: u8, now: Nanos) {
        let umem = &self.pool.umem;
        let (port, fragment) = match self.next_queue {
            NextQueue::Routed => ingress::take_route(umem.bytes_mut(&mut frame))
                .map_or((from, false), |routed| (routed.port, routed.fragment)),
            NextQueue::Opposite => (from ^ 1, false),
            NextQueue::Same => (from, false),
        };
        if WHOLE && let segment_size @ 1.. = ingress::take_segment_size(umem.bytes_mut(&mut frame))
        {
            let size = 0;
            return self.forward_whole(
                Transit {
                    frame,
                    port,
                    size,
                    segment_size,
                },
                from,
                now,
            );
        }
        let size = ingress::prepare(&mut frame, umem);
        if fragment {
            self.fragment(frame, port, now);
        } else {
            self.deliver(Transit::single(frame, port, size), now);
        }
    }

    #[inline(never)]
    fn forward_whole(&mut self, transit: Transit, from: u8, now: Nanos) {
        let segments = transit.run(&self.pool.umem).map_or(1, |run| run.count());
        self.tallies[usize::from(from)].received += u64::from(segments - 1);
        self.deliver(transit, now);
    }

    #[cold]
    fn fragment(&mut self, frame: Frame, port: u8, now: Nanos) {
        if !self
            .fragmenter
            .split(frame, &self.pool.umem, &mut self.pool.free)
        {
            self.tallies[usize::from(port)].lose(Loss::TooBig, 1);
            (self.pool).record_unseen(Fate::dropped(port, now, 0, Loss::TooBig), 1);
        }
        while let Some(mut frame) = self.fragmenter.parts.pop() {
            let size = ingress::prepare(&mut frame, &self.pool.umem);
            self.deliver(Transit::single(frame, port, size), now);
        }
    }

    #[inline(always)]
    pub fn deliver(&mut self, transit: Transit, now: Nanos) {
        let port = usize::from(transit.port);
        let tally = &mut self.tallies[port];
        match &mut self.owners[port] {
            Owner::This(owned) if transit.segment_size == 0 => {
                if let Err(loss) = owned.admit(transit.frame, transit.size, now, &mut self.pool) {
                    tally.lose(loss, 1);
                }
            }
            Owner::This(owned) => owned.admit_whole(transit, now, &mut self.pool, tally),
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
                Owner::This(port) => {
                    let (deadline, dropped) = port.transmit(now, &mut self.pool);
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

    /// How long this worker's ports can do without their arrivals.
    pub fn patience(&self) -> Patience {
        let of = |owner: &Owner| match owner {
            Owner::This(port) => port.patience(),
            Owner::Other { .. } => Patience::NONE,
        };
        self.owners
            .iter()
            .map(of)
            .fold(Patience::ANY, Patience::and)
    }

    /// Calls `change` if this worker owns the port.
    pub fn with_port(&mut self, port: usize, change: impl FnOnce(&mut Port, &mut LocalPool)) {
        if let Owner::This(port) = &mut self.owners[port] {
            change(port, &mut self.pool);
        }
    }
}

/// Drops a frame that another worker has no room for. Returns how many packets it held.
#[cold]
fn turn_away(transit: Transit, now: Nanos, pool: &mut LocalPool) -> u64 {
    let (
        run,
        Transit {
            frame, port, size, ..
        },
    ) = (transit.run(&pool.umem), transit);
    let fate = |size| Fate::dropped(port, now, size, Loss::WorkerBusy);
    let Some(run) = run else {
        pool.refuse(frame, fate(size));
        return 1;
    };
    let whole = Whole { frame, run };
    for index in 0..run.count() {
        pool.record_segment(&whole, index, fate(run.size(index)));
    }
    pool.free.push(whole.frame, &pool.umem);
    run.count().into()
}
