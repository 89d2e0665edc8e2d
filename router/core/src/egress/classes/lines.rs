//! The delay lines of the classes that impair their packets. Each takes the place of the port's.

use super::counts::Counts;
use crate::egress::event::{DropReason, Event};
use crate::egress::line::{self, Line};
use crate::egress::queue::Queue;
use crate::egress::sink::Sink;
use crate::egress::slab::{Index, Slab};
use crate::settings::Conditions;
use crate::units::Nanos;

#[derive(Debug)]
struct ClassLine {
    class: u32,
    line: Line,
    counts: Counts,
}

#[derive(Debug, Default)]
pub(super) struct Lines {
    lines: Vec<ClassLine>,
    /// Those that hold frames.
    busy: Vec<u32>,
}

impl Lines {
    /// Their places are in the order in which they are added.
    pub fn add(&mut self, class: u32, settings: line::Settings) {
        let (line, counts) = (Line::new(settings), Counts::default());
        self.lines.push(ClassLine {
            class,
            line,
            counts,
        });
        self.busy.reserve(self.lines.len());
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Lets frames onto a line. The `port`'s counts them as its own.
    fn fill(&mut self, place: u32, port: &mut Line, fill: impl FnOnce(&mut Line)) {
        let line = &mut self.lines[place as usize].line;
        let before = line.held();
        fill(line);
        port.account_for(line, before);
        if before == 0 && line.held() > 0 {
            self.busy.push(place);
        }
    }

    /// Takes a frame that has left its queue.
    pub fn enter<F>(
        &mut self,
        place: u32,
        (port, queue): (&mut Line, &mut Queue<F>),
        (index, event, traced): (Index, Event, Conditions),
        sink: &mut impl Sink<F>,
    ) {
        let lost = queue.dropped[DropReason::Loss as usize];
        self.fill(place, port, |line| {
            line.take(queue, index, event, traced, sink)
        });
        let drops = queue.dropped[DropReason::Loss as usize] - lost;
        self.lines[place as usize].counts += Counts {
            sent_packets: 1 - drops,
            sent_bytes: (1 - drops) * u64::from(event.size),
            drops,
            ..Counts::default()
        };
    }

    /// Takes a frame that another line has given up.
    pub fn take_over<F>(&mut self, place: u32, port: &mut Line, slab: &mut Slab<F>, index: Index) {
        self.fill(place, port, |line| line.take_over(slab, index));
    }

    #[inline]
    pub fn next_due<F>(&self, slab: &Slab<F>) -> Nanos {
        let due = |&place: &u32| self.lines[place as usize].line.next_due(slab);
        self.busy.iter().map(due).fold(Nanos::MAX, Nanos::min)
    }

    /// Lets frames off each line that has any.
    #[inline]
    pub fn drain(&mut self, port: &mut Line, mut drain: impl FnMut(&mut Line)) {
        self.busy.retain(|&place| {
            let line = &mut self.lines[place as usize].line;
            let before = line.held();
            drain(line);
            port.account_for(line, before);
            line.held() > 0
        });
    }

    /// Each line's class, and what it has done since the last call.
    pub fn take_counts(&mut self) -> impl Iterator<Item = (u32, Counts)> {
        (self.lines.iter_mut()).map(|it| (it.class, std::mem::take(&mut it.counts)))
    }
}
