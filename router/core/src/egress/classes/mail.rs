//! What passes between the control thread and a port's classes.

use super::counts::Counts;
use super::leaf;
use super::plan::Plan;
use crate::egress::sample::Sample;
use crate::units::Nanos;

/// A leaf that is in use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LeafSample {
    pub leaf: u32,
    pub class: u32,
    pub sample: Sample,
    pub waited: Nanos,
}

/// It goes to [`Egress::exchange`](crate::egress::Egress::exchange) and comes back, with all the
/// memory that either way needs.
#[derive(Debug)]
pub struct Mail<F> {
    /// The classes to change to, if there is to be a change. The old ones come back in their place.
    pub(crate) plan: Option<Option<Box<Plan<F>>>>,
    /// New settings for a leaf, if it has still had its owner since that time.
    pub(crate) tunings: Vec<(u32, Nanos, leaf::Settings)>,
    pub(crate) samples: Vec<LeafSample>,
    /// What each class's line has done since the last exchange.
    pub(crate) lines: Vec<(u32, Counts)>,
    /// The settings of released leaves, to be freed.
    pub(crate) retired: Vec<leaf::Settings>,
    /// Whether it has been to the port since it was last read.
    pub(crate) is_answered: bool,
}

impl<F> Default for Mail<F> {
    fn default() -> Self {
        Self {
            plan: None,
            tunings: Vec::new(),
            samples: Vec::new(),
            lines: Vec::new(),
            retired: Vec::new(),
            is_answered: false,
        }
    }
}

impl<F> Mail<F> {
    /// Whether it has anything for the port.
    pub fn is_urgent(&self) -> bool {
        self.plan.is_some() || !self.tunings.is_empty()
    }
}
