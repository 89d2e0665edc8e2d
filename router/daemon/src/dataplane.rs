//! The workers, and the control thread's handle on them.
//!
//! A frame goes from `sockets` through `worker`, `ingress` and `switch` to a `lane`: one direction of
//! a port, with its queue. Released names, such as `PortReport`, say port for lane.
//!
//! A super-packet stays in the buffers that it came in, and its headers are parsed once. The egress
//! gets a small handle for each segment, so no discipline, AQM or impairment has to know of super-
//! packets. A segment is copied out only to be changed, as by an ECN mark. Since one waiting
//! segment keeps all the buffers, a port that holds half its share of the pool cuts up further
//! arrivals at once.
//!
//! After the egress, a gatherer joins neighbouring segments again. It keeps an open packet for each
//! flow, because flow queueing may deal out one segment at a time. AF_XDP cannot tell the kernel a
//! segment size, so these packets leave by a packet socket, with the checksum left to the receiver
//! or its card. Other frames leave by AF_XDP, except in host mode.

mod backoff;
mod footprint;
pub mod ingress;
mod lane;
mod mailbox;
mod nap;
pub(crate) mod nat;
pub mod order;
mod outlet;
pub mod pacing;
pub mod pool;
pub mod sockets;
pub(crate) mod spill;
mod super_packets;
mod switch;
pub(crate) mod tap;
pub(crate) mod timing;
mod transit;
mod usage;
mod worker;

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use crossbeam::queue::ArrayQueue;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use weir_core::classes::{Dealer, Mail};
use weir_core::egress::Egress;
use weir_core::units::Nanos;

pub use footprint::Footprint;
pub use pacing::{Clock, Stalls};
pub use super_packets::Held;

use self::lane::Lane;
use self::mailbox::{Errand, Mailbox};
use self::nap::Napper;
use self::nat::Nat;
use self::order::{Buffers, Order, Report};
use self::outlet::LocalPool;
use self::pacing::Pacer;
use self::sockets::Sockets;
use self::switch::{Owner, Switch};
use self::timing::Wire;
use self::worker::Worker;
use crate::config::Config;
use crate::mode::NextQueue;
use crate::sys::umem::{Frame, FreeFrames};

/// Counts what a worker allocates, so that every test of a debug build checks that it is nothing.
#[cfg(debug_assertions)]
#[global_allocator]
static ALLOCATOR: assert_no_alloc::AllocDisabler = assert_no_alloc::AllocDisabler;

/// A worker has hung if it leaves an order unanswered for this many naps. They are counted, not
/// timed, so that a pause of the whole process or machine is not held against it.
const PATIENCE: u32 = 300;
const NAP: Duration = Duration::from_millis(10);

struct Handle {
    cpu: usize,
    mailbox: Arc<Mailbox>,
    thread: JoinHandle<Worker>,
}

/// The running workers. They are never waited for on drop, since one may have hung.
#[derive(Default)]
pub struct Dataplane {
    workers: Vec<Handle>,
    spare: Option<Arc<ArrayQueue<Frame>>>,
    /// By port.
    pub(crate) wires: Vec<Arc<Wire>>,
    /// How many workers have a part of each lane, and by lane how many of those can send.
    parts: usize,
    reach: Vec<usize>,
}

impl Dataplane {
    /// Starts a worker on each CPU. Every port is down until it is told what to admit.
    ///
    /// There is a queue for each port, or for each port one for each worker.
    pub fn start(
        config: &Config,
        cpus: &[usize],
        sockets: Sockets,
        queues: Vec<Egress<Held>>,
        clock: Clock,
    ) -> anyhow::Result<Self> {
        let Sockets {
            umem,
            frames,
            ports,
        } = sockets;
        let pool = frames.len();
        let next_queue = config
            .vlans()
            .map_or(config.mode.forwarding().next_queue, |_| NextQueue::Same);
        let (parts, mut reach) = ((queues.len() / ports.len().max(1)).max(1), Vec::new());
        let nat = config.mode.forwarding().detours.then(Nat::start);
        let nat = nat.transpose().context("cannot start a thread")?;
        let mailboxes = cpus.iter().map(|_| Mailbox::new().map(Arc::new));
        let mailboxes = mailboxes.collect::<nix::Result<Vec<_>>>()?;
        let spare = (cpus.len() > 1).then(|| Arc::new(ArrayQueue::new(pool)));
        let wires = Vec::from_iter(config.ports.iter().map(|_| Wire::new()));
        let new_worker = |(index, mailbox): (usize, &Arc<Mailbox>)| {
            let local = LocalPool {
                umem: umem.clone(),
                free: FreeFrames::new(pool),
                trace: None,
                woken: Nanos::ZERO,
            };
            Worker {
                index,
                receivers: Vec::new(),
                whole: Vec::new(),
                umem: umem.clone(),
                switch: Switch::new(next_queue, ports.len(), (index, &mailboxes), local),
                mailbox: Arc::clone(mailbox),
                spare: spare.clone(),
                clock,
                pacer: Pacer::new(config.dataplane.poll),
                napper: Napper::default(),
                control: thread::current(),
                unattended: vec![false; ports.len()],
            }
        };
        let mut workers: Vec<Worker> = mailboxes.iter().enumerate().map(new_worker).collect();

        for frame in frames {
            workers[0].switch.pool.free.push(frame, &umem);
        }
        let mut queues = queues.into_iter();
        for (index, sockets) in ports.into_iter().enumerate() {
            // With two ports of one queue each, no frame has to change workers.
            let likely_port = index + usize::from(next_queue != NextQueue::Same);
            let (mut ways_out, mut more_transmitters) = ((None, None), Vec::new());
            if let Some(sockets) = sockets {
                for (queue, mut receiver) in sockets.receivers.into_iter().enumerate() {
                    receiver.refill(&mut workers[0].switch.pool.free);
                    let worker = (likely_port + queue) % cpus.len();
                    workers[worker].receivers.push((index as u8, receiver));
                }
                ways_out.0 = Some(sockets.transmitter);
                more_transmitters = sockets.more_transmitters;
                if let Some(mut whole) = sockets.whole {
                    whole.receiver.refill(&mut workers[0].switch.pool.free);
                    let worker = &mut workers[likely_port % cpus.len()];
                    worker.whole.push((index as u8, whole.receiver));
                    ways_out = (ways_out.0.filter(|_| !whole.sends_all), Some(whole.socket));
                }
            }
            reach.push(parts.min(1 + more_transmitters.len()));
            let mut ways_out = [ways_out]
                .into_iter()
                .chain(more_transmitters.into_iter().map(|it| (Some(it), None)));
            for (part, egress) in queues.by_ref().take(parts).enumerate() {
                let ways_out = ways_out.next().unwrap_or_default();
                let mut lane = Box::new(Lane::new(index as u8, egress, ways_out, pool));
                if let Some(nat) = &nat {
                    lane.see_through(nat.clone(), config.lane(index).direction);
                }
                let back_from =
                    (0..wires.len()).find(|&port| config.lane_back(port) == Some(index));
                lane.time(wires.get(index), back_from.map(|port| &wires[port]));
                workers[(index + part) % cpus.len()].switch.owners[index] = match parts {
                    1 => Owner::This(lane),
                    _ => Owner::All(lane, None),
                };
            }
        }

        let workers = workers
            .into_iter()
            .zip(cpus)
            .map(|(worker, &cpu)| Handle::spawn(worker, cpu));
        let workers = workers.collect::<anyhow::Result<_>>()?;
        Ok(Self {
            workers,
            spare,
            wires,
            parts,
            reach,
        })
    }

    /// Has the worker that owns `port` carry out an order.
    pub fn order(&self, port: usize, order: Order) -> anyhow::Result<()> {
        self.part((port, 0)).call(Errand::Order(order)).map(drop)
    }

    fn part(&self, (lane, part): (usize, usize)) -> &Handle {
        &self.workers[(lane + part) % self.workers.len()]
    }

    /// Has each worker with a part of a lane carry out an order.
    pub(crate) fn order_parts(
        &self,
        lane: usize,
        mut order: impl FnMut() -> Order,
    ) -> anyhow::Result<()> {
        (0..self.parts).try_for_each(|part| {
            self.part((lane, part))
                .call(Errand::Order(order()))
                .map(drop)
        })
    }

    /// How many workers can send on a lane.
    pub(crate) fn reach(&self, lane: usize) -> usize {
        self.reach[lane]
    }

    /// Takes mail to the classes of one part of a lane, and brings it back.
    pub(crate) fn post(
        &self,
        part: (usize, usize),
        mail: Box<Mail<Held>>,
    ) -> anyhow::Result<Box<Mail<Held>>> {
        match self.part(part).call(Errand::Mail(part.0, mail))? {
            Errand::Mail(_, mail) => Ok(mail),
            _ => bail!("a worker answered with another order"),
        }
    }

    /// Gives every worker a dealer for a lane, if that is in parts.
    pub(crate) fn deal(
        &self,
        lane: usize,
        dealer: impl Fn() -> Option<Dealer>,
    ) -> anyhow::Result<()> {
        let mut workers = self.workers.iter().filter(|_| self.parts > 1);
        workers.try_for_each(|it| {
            it.call(Errand::Deal(lane, dealer().map(Box::new)))
                .map(drop)
        })
    }

    /// Has every worker carry out an order.
    pub fn order_all(&self, order: impl Fn() -> Order) -> anyhow::Result<()> {
        self.workers
            .iter()
            .try_for_each(|worker| worker.call(Errand::Order(order())).map(drop))
    }

    /// Has every worker bring `report` up to date.
    pub fn report(&self, mut report: Box<Report>) -> anyhow::Result<Box<Report>> {
        report.buffers = Buffers::default();
        for worker in &self.workers {
            let Errand::Order(Order::Report(filled)) =
                worker.call(Errand::Order(Order::Report(report)))?
            else {
                bail!("a worker answered with another order");
            };
            report = filled;
        }
        report.buffers.free += self.spare.as_ref().map_or(0, |spare| spare.len());
        Ok(report)
    }

    /// Ends the workers, closes their sockets, and gives back each port's queue. The ports must
    /// have been ordered down.
    pub fn stop(&mut self) -> anyhow::Result<Vec<Egress<Held>>> {
        self.order_all(|| Order::Stop)?;
        let mut queues = Vec::new();
        let count = self.workers.len();
        for handle in self.workers.drain(..) {
            let worker = handle.thread.join().ok().context("a worker panicked")?;
            for (index, owner) in worker.switch.owners.into_iter().enumerate() {
                if let Owner::This(port) | Owner::All(port, _) = owner {
                    let part = (worker.index + count - index % count) % count;
                    queues.push(((index, part), port.into_egress()));
                }
            }
        }
        queues.sort_by_key(|(index, _)| *index);
        Ok(queues.into_iter().map(|(_, egress)| egress).collect())
    }
}

impl Handle {
    fn spawn(mut worker: Worker, cpu: usize) -> anyhow::Result<Self> {
        let mailbox = Arc::clone(&worker.mailbox);
        let mut waits = worker.waits().context("cannot watch the sockets")?;
        let thread = thread::Builder::new().name(format!("weir-worker{}", worker.index));
        let thread = thread.spawn(move || {
            if let Err(error) = prepare_thread(cpu) {
                log::warn!("the worker for CPU {cpu} runs unpinned: {error}");
            }
            worker.run(&mut waits);
            worker
        })?;
        Ok(Self {
            cpu,
            mailbox,
            thread,
        })
    }

    fn call(&self, order: Errand) -> anyhow::Result<Errand> {
        let cpu = self.cpu;
        ensure!(
            self.mailbox.order.push(order).is_ok(),
            "the worker on CPU {cpu} has hung"
        );
        self.mailbox.ring();
        for _ in 0..PATIENCE {
            let ended = self.thread.is_finished();
            if let Some(answer) = self.mailbox.answer.pop() {
                return Ok(answer);
            }
            ensure!(!ended, "the worker on CPU {cpu} panicked");
            thread::park_timeout(NAP);
        }
        bail!("the worker on CPU {cpu} has hung")
    }
}

/// Pins the calling thread, and has its sleeps end on time and not up to 50 µs late.
pub fn prepare_thread(cpu: usize) -> nix::Result<()> {
    nix::sys::prctl::set_timerslack(1)?;
    let mut cpus = CpuSet::new();
    cpus.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &cpus)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_to_a_worker_that_panicked_fails() {
        let worker = Handle {
            cpu: 3,
            mailbox: Arc::new(Mailbox::new().unwrap()),
            thread: thread::spawn(|| std::panic::resume_unwind(Box::new(()))),
        };
        let error = worker.call(Errand::Order(Order::Stop)).err().unwrap();
        assert_eq!(error.to_string(), "the worker on CPU 3 panicked");
    }

    #[cfg(debug_assertions)]
    #[test]
    fn the_allocator_counts_what_a_worker_would_allocate() {
        assert_no_alloc::assert_no_alloc(|| std::hint::black_box(Box::new(1)));
        assert_eq!(assert_no_alloc::violation_count(), 1);
    }
}
