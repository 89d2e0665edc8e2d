//! Carries the stopwatch's questions from the lane that leads to a line to the lane that comes back
//! from it, and what both hear to the control thread.

use std::sync::Arc;

use crossbeam::atomic::AtomicCell;
use crossbeam::queue::ArrayQueue;
use weir_core::autorate::{Asker, Attention, Heard, Hearer, Question};
use weir_core::egress::Event;
use weir_core::units::Nanos;

/// What is shared about the line beyond one port. Whatever finds a queue full is only a sample less.
pub struct Wire {
    /// `None` while nobody watches the line. A lane hears of a change with its next report.
    pub attention: AtomicCell<Option<Attention>>,
    questions: ArrayQueue<Question>,
    heard: ArrayQueue<Heard>,
}

const _: () = assert!(AtomicCell::<Option<Attention>>::is_lock_free());

impl Wire {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            attention: AtomicCell::new(None),
            questions: ArrayQueue::new(64),
            heard: ArrayQueue::new(256),
        })
    }

    /// What has been heard since the last call.
    pub fn drain(&self) -> impl Iterator<Item = Heard> {
        std::iter::from_fn(|| self.heard.pop()).take(self.heard.len())
    }

    fn tell(&self, heard: Heard) {
        let _ = self.heard.push(heard);
    }
}

/// One lane's part. Between two ports, a lane leads to one line and comes from the other.
#[derive(Default)]
pub struct Timing {
    pub asker: Option<(Arc<Wire>, Asker)>,
    pub hearer: Option<(Arc<Wire>, Hearer)>,
}

impl Timing {
    /// Looks at a packet that leaves the queue, and says when it wants to see the next.
    pub fn look<'a>(&mut self, event: Event, headers: impl FnOnce() -> &'a [u8]) -> Nanos {
        let (headers, mut next) = (std::cell::LazyCell::new(headers), Nanos::MAX);
        if let Some((wire, asker)) = &mut self.asker
            && let Some(attention) = wire.attention.load()
        {
            if asker.wants(event)
                && let Some(question) = asker.look((*headers, event), attention, |it| wire.tell(it))
            {
                let _ = wire.questions.push(question);
            }
            next = asker.next_look(attention);
        }
        if let Some((wire, hearer)) = &mut self.hearer
            && let Some(attention) = wire.attention.load()
        {
            // Unlike `pop`, this costs no fence.
            while !wire.questions.is_empty()
                && let Some(question) = wire.questions.pop()
            {
                hearer.expect(question);
            }
            if hearer.wants(event) {
                hearer.look((*headers, event), |it| wire.tell(it));
            }
            next = next.min(hearer.next_look(attention, event.time));
        }
        next
    }
}
