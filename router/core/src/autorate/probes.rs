//! Whom to ask for the line's delay, and when.
//!
//! Routers are found as traceroute finds them, on the way to a host that the traffic goes to. They
//! are then sent echo requests, since most limit "time exceeded" to about one a second.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::stopwatch::{PATIENCE, RoundTrip};
use crate::packet::echo::{self, Echo};
use crate::units::Nanos;

/// The time between two probes while they are needed, and otherwise.
const INTERVAL: Nanos = Nanos::from_millis(100);
const AT_LEISURE: Nanos = Nanos::from_secs(1);
/// The first hop is often the modem, which is before the queue.
const HOPS: RangeInclusive<u8> = 2..=5;
/// A hop that answers sooner than this, while a later one does not, is on this side of the line.
const NEAR: Nanos = Nanos::from_millis(2);
/// How many are asked in turn, so that one slow router does not pass for a queue.
const ASKED: usize = 2;
/// The time between two searches: while someone answers, and while nobody does.
const SEARCHES: [Nanos; 2] = [Nanos::from_secs(60), Nanos::from_secs(5)];
/// Each answer is worth one, and each silence costs one, up to this. At zero another is asked.
const CREDIT: u8 = 3;

/// An echo request to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// Its destination.
    pub to: IpAddr,
    /// How far it may go, if it is to find a router.
    pub hops: Option<u8>,
    /// Its identifier and sequence number. They are random, so that no answer can be forged.
    pub token: u32,
}

impl Probe {
    /// The ICMP message.
    pub fn message(&self) -> [u8; 8] {
        echo::request(self.token, self.to.is_ipv6())
    }
}

/// What may be the answer to a probe.
#[derive(Clone, Copy, Debug)]
pub struct Answer {
    /// Who sent it.
    pub from: IpAddr,
    /// The probe's.
    pub token: u32,
    /// Whether it says that the probe ran out of hops.
    pub is_expired: bool,
    /// When it came.
    pub time: Nanos,
}

impl Answer {
    /// Reads what a raw ICMP socket has received.
    pub fn parse(bytes: &[u8], from: IpAddr, time: Nanos) -> Option<Self> {
        let (echo, token) = echo::parse_raw(bytes, from.is_ipv6())?;
        let is_expired = echo == Echo::Expired;
        (echo != Echo::Request).then_some(Self {
            from,
            token,
            is_expired,
            time,
        })
    }
}

#[derive(Clone, Copy, Debug)]
struct Witness {
    address: IpAddr,
    hops: u8,
    /// Whether it is the traffic's own host, and no router.
    is_end: bool,
    round_trip: Nanos,
    credit: u8,
}

#[derive(Clone, Copy, Debug)]
struct Open {
    probe: Probe,
    sent: Nanos,
    /// In weir's own queues.
    waited: Nanos,
}

/// Sends at most ten probes a second, and times their answers.
#[derive(Debug)]
pub struct Prober {
    /// The hosts that the user has named. Nobody else is then asked.
    given: Vec<IpAddr>,
    witnesses: Vec<Witness>,
    peer: Option<IpAddr>,
    /// When the last search began, and what it has still to send.
    searched: Option<Nanos>,
    search: Option<(IpAddr, RangeInclusive<u8>)>,
    open: VecDeque<Open>,
    due: Nanos,
    sent: u64,
    random: Rng,
}

impl Prober {
    /// `entropy` should be secret.
    pub fn new(entropy: u64) -> Self {
        Self {
            given: Vec::new(),
            witnesses: Vec::new(),
            peer: None,
            searched: None,
            search: None,
            open: VecDeque::new(),
            due: Nanos::ZERO,
            sent: 0,
            random: Rng::with_seed(entropy),
        }
    }

    /// Asks only these from now on, or with none the routers that it finds.
    pub fn ask_only(&mut self, given: Vec<IpAddr>) {
        if given != self.given {
            *self = Self {
                given,
                sent: self.sent,
                ..Self::new(self.random.u64(..))
            };
        }
    }

    /// Learns of a host that the traffic goes to.
    pub fn note_peer(&mut self, peer: IpAddr) {
        let is_on_link = match peer {
            IpAddr::V4(it) => it.is_link_local() || it.is_broadcast(),
            IpAddr::V6(it) => it.is_unicast_link_local(),
        };
        if !(is_on_link || peer.is_multicast() || peer.is_unspecified()) {
            self.peer = Some(peer);
        }
    }

    /// Leaves out a wait in weir's own queue.
    pub fn note_wait(&mut self, token: u32, wait: Nanos) {
        if let Some(open) = self.open.iter_mut().find(|it| it.probe.token == token) {
            open.waited += wait;
        }
    }

    /// The probe to send now, if one is due.
    pub fn next(&mut self, now: Nanos, is_needed: bool) -> Option<Probe> {
        let is_searching = self
            .search
            .as_ref()
            .is_some_and(|(_, hops)| !hops.is_empty());
        let pause = if is_needed || is_searching {
            Nanos::ZERO
        } else {
            AT_LEISURE - INTERVAL
        };
        // A caller that is a little late keeps the beat.
        if now + Nanos(super::ROUND.0 / 2) < self.due + pause {
            return None;
        }
        while let Some(lost) = self.open.pop_front_if(|it| now - it.sent > PATIENCE) {
            self.credit(lost.probe, |credit| credit.saturating_sub(1));
        }
        let is_answered = self.chosen().first().is_some_and(|it| it.credit > 0);
        let pause = SEARCHES[usize::from(!is_answered)];
        if self.searched.is_none_or(|time| now - time >= pause) {
            self.begin_search(now);
        }
        let (to, hops) = match self
            .search
            .as_mut()
            .and_then(|(to, hops)| Some((*to, hops.next()?)))
        {
            Some((to, hops)) => (to, Some(hops)),
            None => {
                let chosen = self.chosen();
                let turn = (self.sent as usize).checked_rem(chosen.len())?;
                (chosen[turn].address, None)
            }
        };
        let probe = Probe {
            to,
            hops,
            token: self.random.u32(..),
        };
        self.open.push_back(Open {
            probe,
            sent: now,
            waited: Nanos::ZERO,
        });
        (self.due, self.sent) = (
            self.due.max(now - Nanos(super::ROUND.0 / 4)) + INTERVAL,
            self.sent + 1,
        );
        Some(probe)
    }

    fn begin_search(&mut self, now: Nanos) {
        if self.given.is_empty() {
            self.search = self.peer.map(|peer| (peer, HOPS));
            self.searched = self.peer.and(Some(now));
            return;
        }
        let witness = |&address| Witness {
            address,
            hops: 0,
            is_end: false,
            round_trip: Nanos::ZERO,
            credit: CREDIT,
        };
        // Those that were silent come last, so that all get their turn.
        let mut given = Vec::from_iter(self.given.iter().map(witness));
        given.sort_by_key(|it| {
            self.witnesses
                .iter()
                .position(|old| old.address == it.address && old.credit == 0)
        });
        (self.witnesses, self.searched) = (given, Some(now));
    }

    /// The nearest of the best sort: beyond the line, answering, and routers.
    fn chosen(&self) -> Vec<Witness> {
        let has_far = self.witnesses.iter().any(|it| it.round_trip >= NEAR);
        let sort = |it: &Witness| (has_far && it.round_trip < NEAR, it.credit == 0, it.is_end);
        let best = self.witnesses.iter().map(sort).min();
        let of_best = self.witnesses.iter().filter(|it| Some(sort(it)) == best);
        of_best.copied().take(ASKED).collect()
    }

    fn credit(&mut self, probe: Probe, change: fn(u8) -> u8) {
        let is_asked = |it: &&mut Witness| probe.hops.is_none() && it.address == probe.to;
        if let Some(witness) = self.witnesses.iter_mut().find(is_asked) {
            witness.credit = change(witness.credit).min(CREDIT);
        }
    }

    /// Gives the round trip, if this is the first answer to one of its probes.
    pub fn hear(&mut self, answer: Answer) -> Option<RoundTrip> {
        let is_answered = |Open { probe, .. }: &Open| {
            let fits = if answer.is_expired {
                probe.hops.is_some()
            } else {
                answer.from == probe.to
            };
            probe.token == answer.token && fits
        };
        let place = self.open.iter().position(is_answered)?;
        let Open {
            probe,
            sent,
            waited,
        } = self.open.remove(place)?;
        let sent = answer.time.min(sent + waited);
        self.credit(probe, |credit| credit + 1);
        if let Some(hops) = probe.hops {
            self.found(Witness {
                address: answer.from,
                hops,
                is_end: !answer.is_expired,
                round_trip: answer.time - sent,
                credit: CREDIT,
            });
        }
        Some(RoundTrip {
            peer: answer.from,
            sent,
            answered: answer.time,
            is_probe: true,
        })
    }

    fn found(&mut self, witness: Witness) {
        self.witnesses
            .retain(|it| it.hops != witness.hops && it.address != witness.address);
        self.witnesses.push(witness);
        self.witnesses.sort_by_key(|it| it.hops);
        if witness.is_end {
            self.search = None;
        }
    }

    /// How many probes it has made.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Whom it asks now.
    pub fn asked(&self) -> Vec<IpAddr> {
        self.chosen().iter().map(|it| it.address).collect()
    }
}
