//! The step from one layout to the next, as all of a port's workers take it.

use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::FixedState;

use crate::egress::classes::layout::{Layout, Succession};
use crate::egress::classes::lease::SharedCap;
use crate::egress::classes::tree::Branch;
use crate::matching::Class;
use crate::settings::PortSettings;

/// What each [`Tender`](super::Tender) of a port is given.
pub struct Change {
    pub(super) layout: Option<Arc<Layout>>,
    pub(super) succession: Arc<Succession>,
    pub(super) workers: u32,
    pub(super) shared: Shared,
}

/// The caps that a port's workers hold together.
#[derive(Clone, Default)]
pub(super) struct Shared {
    pub branches: Vec<Arc<SharedCap>>,
    pub port: Arc<SharedCap>,
}

impl Change {
    /// For one worker. With no `new` layout, the port goes back to its own queue.
    pub fn new(old: Option<&Layout>, new: Option<Arc<Layout>>) -> Self {
        let both = old.zip(new.as_deref());
        Self {
            succession: Arc::new(both.map(succession).unwrap_or_default()),
            layout: new,
            workers: 1,
            shared: Shared::default(),
        }
    }
}

fn succession((old, new): (&Layout, &Layout)) -> Succession {
    let keys = new.classes.iter().map(|it| (&*it.name, it.end));
    let known: HashMap<_, u32, FixedState> = keys.zip(0..).collect();
    let place = |it: &Class| known.get(&(&*it.name, it.end)).copied();
    let places = Vec::from_iter(old.classes.iter().map(place));
    let branch = |old: &Branch| {
        let place = places[old.class as usize]?;
        (new.seats[place as usize].branch).filter(|&it| new.branches[it as usize].class == place)
    };
    let (before, after) = (templates(old), templates(new));
    let alike = |it| after.iter().position(|other| *other == it);
    Succession {
        branches: old.branches.iter().map(branch).collect(),
        places,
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
