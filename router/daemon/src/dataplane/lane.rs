//! One lane as its worker sees it: the queue, and the way out of it.
//!
//! At most 192 buffers are between a port's queue and the wire, in the transmit ring or in the
//! driver. More would be a second queue that the AQM cannot see. When the device is slower than the
//! shaper, the backlog stays in the port's own queue, and the worker sleeps for 20 µs to 1 ms
//! between looks.

use std::sync::Arc;

use weir_core::autorate::{Asker, Hearer};
use weir_core::classes::Mail;
use weir_core::egress::{DropReason, Egress, Gatherer, Update};
use weir_core::units::Nanos;

use super::backoff::Backoff;
use super::nap::Patience;
use super::nat::Nat;
use super::order::{Admission, Buffers, Loss, PortReport, Tally};
use super::outlet::{LocalPool, Outlet, Sender, Sink};
use super::spill::Spill;
use super::super_packets::{Held, SuperPacket, SuperPackets};
use super::tap::Fate;
use super::timing::Wire;
use super::transit::Transit;
use crate::config::Direction;
use crate::sys::packet_socket::PacketSocket;
use crate::sys::umem::{Frame, FreeFrames, longest_frame};
use crate::sys::xsk::{Progress, Transmitter};

/// The most packets that wait for the packet socket.
const GATHERED: usize = 512;
/// A lane has room for a super-packet for every so many buffers of the pool. More are cut up.
const BUFFERS_PER_SUPER_PACKET: usize = 8;

pub struct Lane {
    egress: Egress<Held>,
    outlet: Outlet,
    /// When the queue next has something to do.
    deadline: Nanos,
    /// The latest time that the queue has been told.
    latest: Nanos,
    admission: Admission,
    backoff: Backoff,
    /// The transmitter's errors that have been reported.
    errors: u64,
}

impl Lane {
    /// A lane that is down until [`Lane::set_admission`], in a pool of so many `buffers`.
    pub fn new(
        lane: u8,
        egress: Egress<Held>,
        (transmitter, socket): (Option<Transmitter>, Option<PacketSocket>),
        buffers: usize,
    ) -> Self {
        let super_packets = SuperPackets::new(
            socket
                .as_ref()
                .map_or(0, |_| buffers / BUFFERS_PER_SUPER_PACKET),
        );
        let mut outlet = Outlet::new(lane, transmitter, super_packets);
        outlet.sender = socket.map(|socket| {
            let gatherer = Gatherer::new(GATHERED, egress.allowance());
            Box::new(Sender { socket, gatherer })
        });
        Self {
            egress,
            outlet,
            deadline: Nanos::ZERO,
            latest: Nanos::ZERO,
            admission: Admission::default(),
            backoff: Backoff::IDLE,
            errors: 0,
        }
    }

    /// Has the queue count each flow to its host behind the machine's NAT.
    pub fn see_through(&mut self, nat: Nat, direction: Direction) {
        self.outlet.nat = Some((nat, direction));
    }

    /// Has it time packets for the line that it leads `to`, and for the one that it comes `from`.
    pub fn time(&mut self, to: Option<&Arc<Wire>>, from: Option<&Arc<Wire>>) {
        self.outlet.timing.asker = to.map(|wire| (Arc::clone(wire), Asker::default()));
        self.outlet.timing.hearer = from.map(|wire| (Arc::clone(wire), Hearer::default()));
    }

    /// Offers a frame to the queue.
    #[inline(always)]
    pub fn admit(
        &mut self,
        frame: Frame,
        size: u32,
        now: Nanos,
        pool: &mut LocalPool,
    ) -> Result<(), Loss> {
        let now = self.date(now);
        let held = self.outlet.held + pool.umem.count(&frame);
        let loss = if !self.admission.up {
            Loss::LinkDown
        } else if pool.umem.length(&frame) > longest_frame(self.admission.mtu) {
            Loss::TooBig
        } else if held > self.admission.share {
            return self.admit_spilled(frame, size, now, pool);
        } else {
            self.outlet.held = held;
            self.deadline = Nanos::ZERO;
            let outlet = &mut self.outlet;
            self.egress
                .enqueue(Held::Frame(frame), size, now, &mut Sink { outlet, pool });
            return Ok(());
        };
        std::hint::cold_path();
        pool.refuse(frame, Fate::dropped(self.outlet.lane, now, size, loss));
        Err(loss)
    }

    #[cold]
    fn admit_spilled(
        &mut self,
        frame: Frame,
        size: u32,
        now: Nanos,
        pool: &mut LocalPool,
    ) -> Result<(), Loss> {
        let (outlet, umem) = (&mut self.outlet, &pool.umem);
        let Some(spilled) = outlet
            .spill
            .store(umem.length(&frame), umem.buffers(&frame))
        else {
            pool.refuse(frame, Fate::dropped(outlet.lane, now, size, Loss::NoFrames));
            return Err(Loss::NoFrames);
        };
        pool.free.push(frame, umem);
        self.deadline = Nanos::ZERO;
        (self.egress).enqueue(
            Held::Spilled(spilled),
            size,
            now,
            &mut Sink { outlet, pool },
        );
        Ok(())
    }

    /// Offers each segment of a super-packet, and counts those that do not reach the queue.
    #[inline(never)]
    pub fn admit_super_packet(
        &mut self,
        transit: Transit,
        now: Nanos,
        pool: &mut LocalPool,
        tally: &mut Tally,
    ) {
        let now = self.date(now);
        if let Some(sender) = &mut self.outlet.sender {
            sender.gatherer.allow(self.egress.allowance());
        }
        let Some(run) = transit.run(&pool.umem) else {
            pool.refuse(
                transit.frame,
                Fate::dropped(self.outlet.lane, now, 0, Loss::TooBig),
            );
            return tally.lose(Loss::TooBig, 1);
        };
        let super_packet = SuperPacket {
            frame: transit.frame,
            run,
        };
        let held = self.outlet.held + pool.umem.count(&super_packet.frame);
        // One segment that waits keeps all the buffers, so half the share is left for single frames.
        if self.admission.up
            && run.data(0..1).end <= longest_frame(self.admission.mtu)
            && held <= self.admission.share / 2
            && self.outlet.super_packets.has_room()
        {
            (self.outlet.held, self.deadline) = (held, Nanos::ZERO);
            let outlet = &mut self.outlet;
            let segments = outlet
                .super_packets
                .insert(super_packet, &pool.umem)
                .map(|segment| {
                    let size = segment.size;
                    (Held::Segment(segment), size)
                });
            return (self.egress).enqueue_run(segments, now, &mut Sink { outlet, pool });
        }
        for index in 0..run.count() {
            let frame = super_packet
                .cut(index, &pool.umem, &mut pool.free)
                .ok_or(Loss::NoFrames);
            if let Err(loss) = frame {
                let fate = Fate::dropped(self.outlet.lane, now, run.size(index), loss);
                pool.record_segment(&super_packet, index, (fate, None));
            }
            if let Err(loss) = frame.and_then(|frame| self.admit(frame, run.size(index), now, pool))
            {
                tally.lose(loss, 1);
            }
        }
        pool.free.push(super_packet.frame, &pool.umem);
    }

    /// Sends what is due. Returns when to call again, and how many frames the driver dropped.
    #[inline]
    pub fn transmit(&mut self, now: Nanos, pool: &mut LocalPool) -> (Nanos, u64) {
        if let Some(transmitter) = &mut self.outlet.transmitter
            && transmitter.reclaim(&mut pool.free)
        {
            self.backoff.progressed();
        }
        if self.deadline <= now {
            self.latest = now;
            let mut room = self.outlet.room();
            if self.outlet.spill.held() > 0 {
                std::hint::cold_path();
                let each = FreeFrames::most_to_assemble(longest_frame(self.admission.mtu));
                room = room.min(pool.free.count() / each);
            }
            let outlet = &mut self.outlet;
            let next = self.egress.advance(now, room, &mut Sink { outlet, pool });
            self.deadline = next.unwrap_or(Nanos::MAX);
        }
        // The ring goes first: whatever of it is TCP left the queue before what was gathered.
        let (again, mut dropped) = self.flush_ring(now, pool);
        if (self.outlet.sender.as_ref()).is_some_and(|sender| !sender.gatherer.is_empty()) {
            dropped += self.outlet.send_gathered(pool);
        }
        (again, dropped)
    }

    #[inline]
    fn flush_ring(&mut self, now: Nanos, pool: &mut LocalPool) -> (Nanos, u64) {
        let Some(transmitter) = &mut self.outlet.transmitter else {
            return (self.deadline, 0);
        };
        let mut dropped = 0;
        if transmitter.has_staged() || self.backoff.is_due(now) {
            dropped = transmitter.flush(&mut pool.free);
        }
        let again = match (transmitter.has_room(), transmitter.is_backed_up()) {
            (false, _) if self.admission.up => self.backoff.next(now),
            // A zero-copy driver that has been woken empties the ring by itself.
            (_, true) if self.admission.up => self.deadline.min(match transmitter.is_zero_copy() {
                true => self.backoff.next_at_leisure(now),
                false => self.backoff.next(now),
            }),
            _ => {
                self.backoff = Backoff::IDLE;
                self.deadline
            }
        };
        (again, dropped)
    }

    pub fn patience(&self) -> Patience {
        match self.egress.keeps_time() {
            (true, _) => Patience::of_shaper(self.egress.lead()),
            (false, true) => Patience::OF_DELAY_LINE,
            (false, false) => Patience::ANY,
        }
    }

    /// The time for a frame that came `at`. Frames of several receive queues are taken in turn, and
    /// the queue's clock must not go back.
    #[inline(always)]
    fn date(&mut self, at: Nanos) -> Nanos {
        self.latest = self.latest.max(at);
        self.latest
    }

    pub fn swap_spill(&mut self, spill: &mut Spill) {
        std::mem::swap(&mut self.outlet.spill, spill);
    }

    pub fn update(&mut self, update: &mut Update, now: Nanos) {
        self.egress.apply(update, now);
        if let Some(sender) = &mut self.outlet.sender {
            sender.gatherer.allow(self.egress.allowance());
        }
        self.deadline = Nanos::ZERO;
    }

    /// Frames are not kept for a link that is down: they would be stale when it came back.
    pub fn set_admission(&mut self, admission: Admission, now: Nanos, pool: &mut LocalPool) {
        self.admission = admission;
        if !self.admission.up {
            self.empty(now, pool);
        }
    }

    /// Drops all that is queued or delayed, and returns whether there was any.
    pub fn empty(&mut self, now: Nanos, pool: &mut LocalPool) -> bool {
        // These are counted as sent already.
        self.outlet.send_gathered(pool);
        // The queue records its own drops, but not those of frames that have left it.
        let fate = Fate::dropped(self.outlet.lane, now, 0, DropReason::Reset);
        pool.record_unseen(fate, self.egress.sample(now).in_delay_line.into());
        let (outlet, held) = (&mut self.outlet, self.egress.held());
        self.egress
            .flush(DropReason::Reset, now, &mut Sink { outlet, pool });
        held > 0
    }

    pub fn exchange(&mut self, mail: &mut Mail<Held>, now: Nanos, pool: &mut LocalPool) {
        let outlet = &mut self.outlet;
        (self.egress).exchange(mail, now, &mut Sink { outlet, pool });
        (self.latest, self.deadline) = (self.latest.max(now), Nanos::ZERO);
    }

    /// With `adds`, another worker's part of the lane is in the report already.
    pub fn report(
        &mut self,
        now: Nanos,
        (report, adds): (&mut PortReport, bool),
        buffers: &mut Buffers,
    ) {
        let outlet = &mut self.outlet;
        outlet.end_streak();
        outlet.next_look = Nanos::ZERO;
        let room = report.picks.capacity() - report.picks.len();
        report
            .picks
            .extend(outlet.picker.picks.drain(..).take(room));
        let sample = self.egress.sample(now);
        if adds {
            report.sample.add(&sample);
        } else {
            (report.sample, report.sending) = (sample, Progress::default());
        }
        let own = [&mut outlet.delays]
            .into_iter()
            .chain(&mut outlet.dual_delays);
        for (own, all) in own.zip(
            [&mut report.delays]
                .into_iter()
                .chain(&mut report.dual_delays),
        ) {
            if all.is_empty() {
                std::mem::swap(own, all);
            } else if !own.is_empty() {
                *all += &*own;
                own.reset();
            }
        }
        buffers.held += self.outlet.held;
        buffers.spilled += self.outlet.spill.held();
        buffers.spill_bytes += self.outlet.spill.used();
        (report.tally).lose(Loss::Driver, std::mem::take(&mut self.outlet.stranded));
        if let Some(transmitter) = &self.outlet.transmitter {
            buffers.in_rings += transmitter.lent();
            let progress = transmitter.progress();
            report.sending.add(progress);
            let reported = std::mem::replace(&mut self.errors, progress.errors);
            report.tally.transmit_errors += self.errors - reported;
        }
    }

    /// The queue, with its counters and its AQM's state. The lane must be down, and so empty.
    pub fn into_egress(self) -> Egress<Held> {
        self.egress
    }
}
