//! The step from one layout to the next, as all of a port's workers take it.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;

use crate::egress::classes::layout::Layout;
use crate::egress::classes::lease::SharedCap;
use crate::egress::classes::plan::Succession;
use crate::settings::PortSettings;
use crate::units::Rate;

/// What each [`Tender`](super::Tender) of a port is given.
pub struct Change {
    pub(super) layout: Option<Arc<Layout>>,
    pub(super) succession: Arc<Succession>,
    pub(super) workers: u32,
    pub(super) shared: Vec<Arc<SharedCap>>,
    pub(super) port: Option<(Rate, Arc<SharedCap>)>,
}

impl Change {
    /// For one worker. With no `new` layout, the port goes back to its own queue.
    pub fn new(old: Option<&Layout>, new: Option<Arc<Layout>>) -> Self {
        let both = old.zip(new.as_deref());
        Self {
            succession: Arc::new(both.map(succession).unwrap_or_default()),
            layout: new,
            workers: 1,
            shared: Vec::new(),
            port: None,
        }
    }

    /// The same for a port whose classes are spread over so many workers, which hold its `rate` together.
    pub fn spread(&self, workers: u32, rate: Option<Rate>) -> Self {
        let branches = self.layout.iter().flat_map(|it| &it.branches);
        Self {
            layout: self.layout.clone(),
            succession: Arc::clone(&self.succession),
            workers,
            shared: branches.map(|_| Arc::default()).collect(),
            port: rate.filter(|_| workers > 1).map(|it| (it, Arc::default())),
        }
    }
}

fn succession((old, new): (&Layout, &Layout)) -> Succession {
    let keys = new.classes.iter().map(|it| (&*it.name, it.end));
    let known: HashMap<_, u32, FixedState> = keys.zip(0..).collect();
    let places = old
        .classes
        .iter()
        .map(|it| known.get(&(&*it.name, it.end)).copied());
    let (before, after) = (templates(old), templates(new));
    let alike = |it| after.iter().position(|other| *other == it);
    Succession {
        places: places.collect(),
        templates: before
            .into_iter()
            .map(|it| Some(alike(it)? as u32))
            .collect(),
    }
}

/// What each was made from.
fn templates(layout: &Layout) -> Vec<&PortSettings> {
    let mut made = Vec::new();
    for (class, seat) in layout.classes.iter().zip(&layout.seats) {
        let is_next = seat.template == Some(made.len() as u32);
        made.extend(class.queue.as_deref().filter(|_| is_next));
    }
    made
}
