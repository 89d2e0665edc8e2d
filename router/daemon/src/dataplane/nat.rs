//! Tells a worker which host behind this machine's NAT a flow belongs to, and its connection's mark.
//!
//! A worker may not wait for the kernel. So it leaves a question for another thread, and finds the
//! answer in a table when one of the flow's next packets comes.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::sync::{Arc, Weak};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crossbeam::queue::ArrayQueue;
use weir_core::classes::Subject;
use weir_core::egress::Hosts;
use weir_core::packet::Flow;

use crate::config::Direction;
use crate::host::conntrack::{Connection, Conntrack, Tracked};

const SLOTS: usize = 1 << 14;
/// At most so many questions are answered in each [`PAUSE`], so a flood of flows costs little.
const QUESTIONS: usize = 256;
const PAUSE: Duration = Duration::from_millis(20);
/// An answer is asked for again after this long, since the firewall may change a connection's mark, and
/// the NAT will give the same port to another host. It holds until then.
const EPOCH: Duration = Duration::from_secs(5);

/// The kernel learns of an incoming connection only once its first packet has left the queue. So
/// one that it does not know is asked about again, this many times in all.
const TRIES: u8 = 4;

/// One entry of the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Entry {
    answer: Option<Tracked>,
    /// The questions since the last answer, and whether the latest still waits.
    tries: u8,
    is_waiting: bool,
    /// When the answer was given.
    epoch: u8,
}

/// An entry, in words that are each read and written whole. The top half of each says whose it is,
/// so no mixture of two connections' entries is taken for one.
type Words = [u64; 7];
const OWNER: u64 = !0 << 32;

impl Entry {
    fn pack(self, hash: u64) -> Words {
        let head = [
            self.answer.is_some().into(),
            self.is_waiting.into(),
            self.tries,
            self.epoch,
        ];
        let (address, port, mark) = self.answer.map_or((0, 0, 0), |Tracked { inside, mark }| {
            let address = match inside.ip() {
                IpAddr::V4(address) => address.to_ipv6_mapped(),
                IpAddr::V6(address) => address,
            };
            (address.to_bits(), inside.port(), mark)
        });
        let [a, b, c, d] = [96, 64, 32, 0].map(|shift| (address >> shift) as u32);
        [a, b, c, d, port.into(), mark, u32::from_ne_bytes(head)]
            .map(|it| hash & OWNER | u64::from(it))
    }

    fn unpack(words: Words, hash: u64) -> Self {
        if words.iter().any(|word| (word ^ hash) & OWNER != 0) {
            return Self::default();
        }
        let [address @ .., port, mark, head] = words.map(|word| word as u32);
        let address = address
            .into_iter()
            .fold(0, |all, part| all << 32 | u128::from(part));
        let inside = SocketAddr::new(Ipv6Addr::from_bits(address).to_canonical(), port as u16);
        let [is_known, is_waiting, tries, epoch] = head.to_ne_bytes();
        Self {
            answer: (is_known != 0).then_some(Tracked { inside, mark }),
            tries,
            is_waiting: is_waiting != 0,
            epoch,
        }
    }
}

struct Table {
    hasher: RandomState,
    slots: Box<[[AtomicU64; 7]]>,
    epoch: AtomicU8,
    questions: ArrayQueue<Connection>,
}

impl Table {
    fn get(&self, connection: Connection) -> Entry {
        let hash = self.hasher.hash_one(connection);
        let slot = &self.slots[hash as usize % SLOTS];
        // The head is written last, so an answer that it tells of is whole.
        let head = slot[6].load(Acquire);
        let mut words = slot.each_ref().map(|word| word.load(Relaxed));
        words[6] = head;
        Entry::unpack(words, hash)
    }

    fn set(&self, connection: Connection, entry: Entry) {
        let hash = self.hasher.hash_one(connection);
        for (word, value) in self.slots[hash as usize % SLOTS]
            .iter()
            .zip(entry.pack(hash))
        {
            word.store(value, Release);
        }
    }

    fn answer(&self, connection: Connection, conntrack: Option<&Conntrack>) -> io::Result<()> {
        let (found, asked) = (
            conntrack.map(|kernel| kernel.find(connection)),
            self.get(connection),
        );
        let answer = match found {
            Some(Ok(Some(tracked))) => Some(tracked),
            None | Some(Ok(None)) if asked.tries < TRIES => None,
            _ => Some(Tracked {
                inside: connection.near,
                mark: 0,
            }),
        };
        let entry = match answer {
            Some(_) => Entry {
                answer,
                epoch: self.epoch.load(Relaxed),
                ..Entry::default()
            },
            None => Entry {
                is_waiting: false,
                ..asked
            },
        };
        self.set(connection, entry);
        found.transpose().map(drop)
    }
}

/// A hold on the table and the thread that fills it. The thread ends with the last of these.
#[derive(Clone)]
pub struct Nat {
    table: Arc<Table>,
    thread: Thread,
}

impl Nat {
    pub fn start() -> io::Result<Self> {
        let table = Arc::new(Table {
            hasher: RandomState::new(),
            slots: (0..SLOTS).map(|_| Default::default()).collect(),
            epoch: AtomicU8::new(0),
            questions: ArrayQueue::new(QUESTIONS),
        });
        let (shared, thread) = (Arc::downgrade(&table), thread::Builder::new());
        let thread = (thread.name("weir-nat".into())).spawn(move || keep_answering(&shared))?;
        let thread = thread.thread().clone();
        Ok(Self { table, thread })
    }

    /// The hosts of a flow that crosses a port in this `direction`.
    pub fn hosts(&self, flow: Flow, direction: Direction) -> Hosts {
        let Some(connection) = connection(flow.protocol(), flow.ends(), direction) else {
            return Hosts::AsWritten;
        };
        match self.look_up(connection) {
            None => Hosts::Pending,
            Some(tracked) if tracked.inside.ip() == connection.near.ip() => Hosts::AsWritten,
            Some(tracked) => {
                Hosts::Are(ends(tracked.inside, connection.far, direction).map(|it| it.ip()))
            }
        }
    }

    /// Gives a packet its inside end, and its connection's mark unless it has its own. Returns whether
    /// it has a connection to ask about.
    pub fn identify(&self, subject: &mut Subject, direction: Direction) -> bool {
        let Some(connection) = connection(subject.protocol, subject.ends(), direction) else {
            return false;
        };
        if let Some(Tracked { inside, mark }) = self.look_up(connection) {
            let mark = if subject.mark == 0 {
                mark
            } else {
                subject.mark
            };
            *subject = Subject::new(subject.protocol, ends(inside, connection.far, direction));
            subject.mark = mark;
        }
        true
    }

    /// Leaves a question if the answer is missing or old.
    fn look_up(&self, connection: Connection) -> Option<Tracked> {
        let (table, entry) = (&self.table, self.table.get(connection));
        if !entry.is_waiting && (entry.answer.is_none() || entry.epoch != table.epoch.load(Relaxed))
        {
            // Before the question, or this could overwrite its answer.
            table.set(
                connection,
                Entry {
                    tries: entry.tries.saturating_add(1),
                    is_waiting: true,
                    ..entry
                },
            );
            match table.questions.push(connection) {
                Ok(()) => self.thread.unpark(),
                Err(_) => table.set(connection, entry),
            }
        }
        entry.answer
    }
}

/// The source and the destination, from the near end and the far one, or the other way round.
fn ends(near: SocketAddr, far: SocketAddr, direction: Direction) -> [SocketAddr; 2] {
    match direction {
        Direction::Egress => [near, far],
        Direction::Ingress => [far, near],
    }
}

/// The connection of a flow that has ports.
pub fn connection(
    protocol: u8,
    [source, destination]: [SocketAddr; 2],
    direction: Direction,
) -> Option<Connection> {
    let [near, far] = ends(source, destination, direction);
    (far.port() | near.port() != 0).then_some(Connection {
        protocol,
        far,
        near,
    })
}

fn keep_answering(table: &Weak<Table>) {
    let (mut conntrack, mut has_warned) = (None, false);
    let (mut began, mut period, mut answered) = (Instant::now(), Instant::now(), 0);
    while let Some(table) = table.upgrade() {
        if began.elapsed() >= EPOCH {
            began = Instant::now();
            table.epoch.fetch_add(1, Relaxed);
        }
        let Some(connection) = table.questions.pop() else {
            drop(table);
            thread::park_timeout(EPOCH);
            continue;
        };
        conntrack = conntrack.or_else(Conntrack::open);
        if let Err(error) = table.answer(connection, conntrack.as_ref())
            && !std::mem::replace(&mut has_warned, true)
        {
            log::warn!("hosts behind NAT count as one: cannot ask connection tracking: {error}");
        }
        answered += 1;
        if answered == QUESTIONS {
            thread::sleep(PAUSE.saturating_sub(period.elapsed()));
            (period, answered) = (Instant::now(), 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_give_their_entry_back_only_to_its_owner_and_only_whole() {
        let known = |inside: &str| {
            Some(Tracked {
                inside: inside.parse().unwrap(),
                mark: u32::MAX,
            })
        };
        for answer in [None, known("192.168.1.9:65535"), known("[fd00:1::9]:1")] {
            let entry = Entry {
                answer,
                tries: 3,
                is_waiting: true,
                epoch: 200,
            };
            let mut words = entry.pack(u64::MAX);
            assert_eq!(Entry::unpack(words, u64::MAX), entry);
            assert_eq!(Entry::unpack(words, u64::MAX >> 1), Entry::default());
            words[2] = entry.pack(u64::MAX >> 1)[2];
            assert_eq!(Entry::unpack(words, u64::MAX), Entry::default());
        }
    }
}
