//! What passes between the control thread and a port's classes.

use super::counts::Counts;
use super::layout::Search;
use super::leaf::{self, Leaf, LeafSample};
use super::plan::Plan;
use crate::units::Nanos;

/// The most leaves that one exchange tells of, so that it keeps no frame waiting for long.
pub(crate) const SLICE: usize = 128;

/// It goes to [`Egress::exchange`](crate::egress::Egress::exchange) and comes back, with all the
/// memory that either way needs.
#[derive(Debug)]
pub struct Mail<F> {
    /// The classes to change to, if there is to be a change. The old ones come back in their place.
    pub(crate) plan: Option<Option<Box<Plan<F>>>>,
    /// Before a change: the search for strays to begin, and whether to go on with it. That comes back
    /// false once it is done.
    pub(crate) search: Option<Search>,
    pub(crate) searches: bool,
    /// New settings for a leaf, if it has still had its owner since that time.
    pub(crate) tunings: Vec<(u32, Nanos, leaf::Settings)>,
    /// More for the pool.
    #[expect(
        clippy::vec_box,
        reason = "a worker moves leaves from list to list, and they are large"
    )]
    pub(crate) leaves: Vec<Box<Leaf<F>>>,
    /// Whether to tell of the next slice of leaves. It comes back false after the last.
    pub(crate) visits: bool,
    pub(crate) samples: Vec<LeafSample>,
    /// What each class's line has done since the last exchange.
    pub(crate) lines: Vec<(u32, Counts)>,
    /// The settings of released leaves, to be freed.
    pub(crate) retired: Vec<leaf::Settings>,
    /// How many small leaves have no owner.
    pub(crate) spare: usize,
}

impl<F> Default for Mail<F> {
    fn default() -> Self {
        Self {
            plan: None,
            search: None,
            searches: false,
            tunings: Vec::new(),
            leaves: Vec::new(),
            visits: false,
            samples: Vec::new(),
            lines: Vec::new(),
            retired: Vec::new(),
            spare: 0,
        }
    }
}
