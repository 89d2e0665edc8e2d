//! Carries the workers' per-packet records to whoever reads `weir trace`, `capture` or `flows`.

use std::sync::Arc;
use std::time::Instant;

use weir_core::units::Nanos;

use super::census::Census;
use super::selection::Selection;
use crate::config::{Config, Layouts};
use crate::dataplane::tap::{Fate, TraceQueue, Traced, is_among};
use crate::protocol::current::{CapturedFrame, Flows, PortStats, TraceRecord};
use crate::socket::feed::{self, Feed, Feeder};
use crate::sys::labels::Labels;

/// How often the workers' records are collected while anyone reads.
pub const PERIOD: Nanos = Nanos::from_millis(10);
/// Records that may wait for the control thread.
const BACKLOG: usize = 16_384;
/// The most classes whose flows are counted at once. A further one ends the oldest count.
const MOST_CENSUSES: usize = 8;

/// The drops that the kernel makes and only counts. Their records are made from the counters.
const UNSEEN: [&str; 3] = ["driver", "receive_overrun", "over_allowance"];
const UNSEEN_PERIOD: Nanos = Nanos::from_millis(100);

struct Reader {
    feeder: Feeder,
    /// How many bytes of each frame it wants.
    snap_length: usize,
    only: Option<Selection>,
}

fn wants(only: &Option<Selection>, traced: &Traced, class: Option<u32>) -> bool {
    (only.as_ref()).is_none_or(|it| is_among(&it.places, traced.fate.port, class))
}

#[derive(Default)]
pub struct Tracer {
    /// None while nobody reads, and then the workers record nothing.
    pub queue: Option<Arc<TraceQueue>>,
    /// One that the workers have been told to leave, and that may hold their last records.
    replaced: Option<Arc<TraceQueue>>,
    readers: Vec<Reader>,
    /// Those that get no more records, and still have some to read.
    ending: Vec<Feeder>,
    censuses: Vec<(Option<Selection>, Census)>,
    /// Whether the classes that are wanted may have changed since the queue was made.
    is_stale: bool,
    /// By lane, the counters of the unseen drops at the last look, and when to look again.
    counted: Vec<[u64; UNSEEN.len()]>,
    next_count: Nanos,
    /// For all readers together, since the start.
    pub lost: u64,
    labels: Option<Arc<Labels>>,
    layouts: Layouts,
}

impl Tracer {
    pub fn new(labels: Arc<Labels>) -> Self {
        Self {
            labels: Some(labels),
            ..Self::default()
        }
    }

    /// Adds a reader. The workers must then be given the queue, which may be a new one.
    pub fn subscribe(&mut self, snap_length: usize, only: Option<Selection>) -> Feed {
        let (feeder, feed) = feed::pair();
        self.readers.push(Reader {
            feeder,
            snap_length,
            only,
        });
        self.is_stale = true;
        let share = self.share();
        let recording = self.readers.iter().map(|reader| &reader.feeder);
        for feeder in recording.chain(&self.ending) {
            self.lost += feeder.trim(share);
        }
        self.fit_queue();
        feed
    }

    /// Each reader's part of the memory, so that stuck ones cannot take a quick one's.
    fn share(&self) -> usize {
        feed::MEMORY / (self.readers.len() + self.ending.len()).max(1)
    }

    /// Reads the census, or starts one. The workers must then be given the queue.
    pub fn flows(&mut self, config: &Config, only: Option<Selection>, now: Nanos) -> Flows {
        let class = |only: &Option<Selection>| only.as_ref().map(|it| it.class.clone());
        let place = self
            .censuses
            .iter()
            .position(|it| class(&it.0) == class(&only));
        self.is_stale |= place.is_none();
        let mut entry =
            place.map_or_else(|| (only, Census::new(now)), |it| self.censuses.remove(it));
        let flows = entry.1.read(config, now);
        self.censuses.insert(0, entry);
        self.censuses.truncate(MOST_CENSUSES);
        self.fit_queue();
        flows
    }

    /// Takes note of new classes. What was recorded under the old ones must have been pumped.
    pub fn follow(&mut self, layouts: &Layouts) {
        self.layouts = layouts.clone();
        let counted = self.censuses.iter_mut().map(|it| &mut it.0);
        for only in self
            .readers
            .iter_mut()
            .map(|it| &mut it.only)
            .chain(counted)
            .flatten()
        {
            *only = Selection::new(std::mem::take(&mut only.class), layouts);
            self.is_stale = true;
        }
    }

    /// Makes the queue keep the packets and the bytes that any reader wants. Returns whether it is
    /// another now.
    fn fit_queue(&mut self) -> bool {
        if !std::mem::take(&mut self.is_stale) {
            return false;
        }
        let length = self.readers.iter().map(|reader| reader.snap_length).max();
        let length = length.or(self.censuses.first().map(|_| 0));
        let counted = self.censuses.iter().map(|it| &it.0);
        let only = Selection::union(self.readers.iter().map(|it| &it.only).chain(counted));
        let is_unfit = length.map(|it| (it, &only))
            != self.queue.as_ref().map(|it| (it.snap_length(), &it.only));
        if is_unfit {
            let queue = length.map(|length| {
                let mut queue = TraceQueue::new(BACKLOG, length);
                queue.only = only;
                Arc::new(queue)
            });
            self.replaced = std::mem::replace(&mut self.queue, queue);
        }
        is_unfit
    }

    /// Whether [`Self::count_unseen`] should be called.
    pub fn is_count_due(&self, now: Nanos) -> bool {
        let is_last_chance = |reader: &Reader| reader.feeder.is_over(Instant::now());
        self.queue.is_some() && (now >= self.next_count || self.readers.iter().any(is_last_chance))
    }

    /// Records the unseen drops since the last call, if anyone reads. It takes every lane, in order.
    pub fn count_unseen(&mut self, lanes: &[PortStats], now: Nanos) {
        self.next_count = now + UNSEEN_PERIOD;
        self.counted.resize(lanes.len(), Default::default());
        for (lane, (stats, counted)) in (0..).zip(lanes.iter().zip(&mut self.counted)) {
            for (reason, before) in UNSEEN.into_iter().zip(counted) {
                let count = stats.drops.get(reason).copied().unwrap_or(0);
                let more = count.saturating_sub(std::mem::replace(before, count));
                if let Some(queue) = &self.queue {
                    queue.record_unseen(Fate::dropped(lane, now, 0, reason), more);
                }
            }
        }
    }

    /// Passes on what has been recorded. Returns true if the workers must be given the queue anew.
    pub fn pump(&mut self, config: &Config, now: Nanos) -> bool {
        let before = self.readers.len() + self.censuses.len();
        self.readers.retain(|reader| reader.feeder.has_reader());
        self.ending.retain(Feeder::has_reader);
        let (share, began) = (self.share(), Instant::now());
        let labels = self.labels.as_deref();
        for queue in self.replaced.take().iter().chain(&self.queue) {
            let missed = queue.drain_with_classes(|traced, class| {
                let layout = self.layouts.of(traced.fate.port.into());
                let known = layout
                    .zip(class)
                    .and_then(|(all, it)| all.classes().get(it as usize));
                for reader in self
                    .readers
                    .iter()
                    .filter(|it| wants(&it.only, traced, class))
                {
                    let record = || TraceRecord {
                        class: known.map(|it| it.name.to_string()),
                        ..record(traced, reader.snap_length, config, labels)
                    };
                    self.lost += reader.feeder.offer(1 + traced.repeats, share, record);
                }
                let counting = self
                    .censuses
                    .iter_mut()
                    .filter(|it| wants(&it.0, traced, class));
                counting.for_each(|it| it.1.count(traced));
            });
            self.censuses.iter_mut().for_each(|it| it.1.miss(missed));
            for reader in &self.readers {
                reader.feeder.miss(missed);
                self.lost += missed;
            }
        }
        for Reader { feeder, .. } in (self.readers).extract_if(.., |it| it.feeder.is_over(began)) {
            feeder.close();
            self.ending.push(feeder);
        }
        self.censuses.retain_mut(|it| it.1.age(now));
        self.is_stale |= before != self.readers.len() + self.censuses.len();
        self.fit_queue()
    }
}

fn record(
    traced: &Traced,
    snap_length: usize,
    config: &Config,
    labels: Option<&Labels>,
) -> TraceRecord {
    let Traced { fate, bytes, .. } = traced;
    let frame = || {
        let mut bytes = bytes[..bytes.len().min(snap_length)].to_vec();
        labels.inspect(|labels| labels.uncover(&mut bytes));
        let length = traced.length;
        CapturedFrame { length, bytes }
    };
    TraceRecord {
        time_ns: fate.time.0,
        port: config.lane(fate.port.into()).config.interface.clone(),
        direction: config.direction_name(fate.port.into()),
        flow: (traced.flow.map(|flow| flow.to_string())).unwrap_or_default(),
        size: fate.size,
        backlog: fate.backlog.into(),
        delay_ns: fate.delay.0,
        verdict: fate.verdict.into(),
        class: None,
        lost: 0,
        frame: (snap_length > 0 && !bytes.is_empty()).then(frame),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::PortConfig;
    use crate::socket::feed::Next;

    fn waiting(feed: &Feed) -> Vec<TraceRecord> {
        let next = || match feed.next(Duration::ZERO) {
            Next::Record(record) => Some(record),
            _ => None,
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn stuck_readers_share_one_bound_and_leave_a_quick_one_its_records() {
        const FRAME: usize = 60_000;
        let (mut tracer, mut config) = (Tracer::default(), Config::default());
        config.ports.push(PortConfig::new("wan0"));
        let send = |tracer: &mut Tracer| {
            let queue = tracer.queue.as_ref().unwrap();
            queue.record(Fate::default(), [&[0; FRAME][..]].into_iter());
            tracer.pump(&config, Nanos::ZERO);
        };
        // Each is sent 36 MB before the next comes, and every other one then asks for no more.
        let mut stuck = Vec::new();
        for place in 0..8 {
            stuck.push(tracer.subscribe(FRAME, None));
            (0..600).for_each(|_| send(&mut tracer));
            if place % 2 == 0 {
                stuck[place].end_at(Instant::now());
                tracer.pump(&config, Nanos::ZERO);
            }
        }
        let quick = tracer.subscribe(FRAME, None);
        for _ in 0..100 {
            send(&mut tracer);
            assert!(matches!(&waiting(&quick)[..], [record] if record.lost == 0));
        }
        let lost = tracer.lost;
        drop(tracer);

        let (mut held, mut told) = (0, 0);
        for (place, feed) in (0..).zip(&stuck) {
            let sent = match place % 2 {
                0 => 600,
                _ => 600 * (8 - place) + 100,
            };
            let records = waiting(feed);
            let between: u64 = records.iter().map(|record| record.lost).sum();
            let records = records.len() as u64;
            let after = sent - records - between;
            assert_eq!(feed.next(Duration::ZERO), Next::End(after));
            (held, told) = (held + records as usize * FRAME, told + sent - records);
        }
        assert!(held <= 32 << 20, "{held}");
        assert_eq!(lost, told);
    }

    #[test]
    fn tracing_ends_with_its_last_reader_though_no_packet_comes() {
        let (mut tracer, config) = (Tracer::default(), Config::default());
        let (first, second) = (tracer.subscribe(0, None), tracer.subscribe(0, None));
        drop(first);
        assert!(!tracer.pump(&config, Nanos::ZERO));
        drop(second);
        assert!(tracer.pump(&config, Nanos::ZERO));
        assert!(tracer.queue.is_none());
    }

    #[test]
    fn each_drop_that_only_the_kernel_saw_has_a_record_or_is_counted_as_lost() {
        let (mut tracer, mut config) = (Tracer::default(), Config::default());
        config.ports.push(PortConfig::new("wan0"));
        let count = |tracer: &mut Tracer, driver, overruns| {
            let drops = [
                ("driver", driver),
                ("receive_overrun", overruns),
                ("aqm", 9),
            ];
            let drops = drops.map(|(reason, count)| (reason.into(), count)).into();
            let port = PortStats {
                drops,
                ..PortStats::default()
            };
            tracer.count_unseen(&[port], Nanos::ZERO);
            tracer.pump(&config, Nanos::ZERO);
        };
        count(&mut tracer, 5, 0);
        let reader = tracer.subscribe(0, None);
        count(&mut tracer, 7, 1);
        let verdicts: Vec<_> = waiting(&reader)
            .into_iter()
            .map(|record| record.verdict)
            .collect();
        assert_eq!(verdicts, ["driver", "driver", "receive_overrun"]);
        count(&mut tracer, 7, 1 + BACKLOG as u64 + 30);
        assert_eq!((waiting(&reader).len(), tracer.lost), (BACKLOG, 30));
    }
}
