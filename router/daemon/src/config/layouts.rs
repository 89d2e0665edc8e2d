//! Each lane's classes and subscribers, laid out for its workers.
//!
//! That takes a moment for a large ISP, so lanes that are alike share a layout, and one is kept for
//! as long as what it was made of stays the same.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use anyhow::Result;
use weir_core::classes::{Class, Layout};
use weir_core::settings::PortSettings;

use super::classes::explain;
use super::subscribers::Subscribers;
use super::top_level::Config;

struct Recipe {
    classes: Vec<Class>,
    /// With the settings of their queues, and their first account.
    subscribers: Option<(Arc<Subscribers>, Vec<Arc<PortSettings>>, u32)>,
}

#[derive(Clone, Default)]
pub(crate) struct Layouts(Vec<Option<(Arc<Recipe>, Arc<Layout>)>>);

impl Recipe {
    fn is_same(&self, other: &Self) -> bool {
        let key = |(all, queues, first): &(Arc<_>, Vec<_>, u32)| {
            (Arc::as_ptr(all), queues.clone(), *first)
        };
        self.classes == other.classes
            && self.subscribers.as_ref().map(key) == other.subscribers.as_ref().map(key)
    }

    fn lay_out(&self) -> Result<Arc<Layout>> {
        let mut classes = self.classes.clone();
        if let Some((subscribers, queues, first_account)) = &self.subscribers {
            subscribers.add_to(&mut classes, queues, *first_account);
        }
        Ok(Layout::new(classes, RandomState::new().hash_one(0))?)
    }
}

impl Layouts {
    pub fn of(&self, lane: usize) -> Option<&Arc<Layout>> {
        Some(&self.0.get(lane)?.as_ref()?.1)
    }

    /// By lane.
    pub fn iter(&self) -> impl Iterator<Item = Option<&Arc<Layout>>> {
        (0..self.0.len()).map(|lane| self.of(lane))
    }

    /// Those of another config.
    pub fn renewed(&self, config: &Config, mtu_of: impl Fn(&str) -> u32) -> Result<Self> {
        let mut new = Self::default();
        for lane in config.lanes() {
            let mtu = mtu_of(&lane.config.interface);
            let classes = config.classes_on(lane, mtu);
            let mut recipe = Recipe {
                classes: classes.map_err(|blamed| explain(config.classes(), blamed))?,
                subscribers: None,
            };
            if let Some(subscribers) = config.subscribers_on(lane) {
                let (default, queues) = config.queues_for(subscribers, lane, mtu)?;
                recipe
                    .classes
                    .extend(recipe.classes.is_empty().then_some(default));
                let first_account = config.classes().len() as u32 + 1;
                recipe.subscribers = Some((Arc::clone(subscribers), queues, first_account));
            }
            let mut earlier = new.0.iter().chain(&self.0).flatten();
            let made = match earlier.find(|it| it.0.is_same(&recipe)) {
                _ if recipe.classes.is_empty() => None,
                Some(same) => Some(same.clone()),
                None => Some(recipe.lay_out().map(|layout| (Arc::new(recipe), layout))?),
            };
            new.0.push(made);
        }
        Ok(new)
    }
}
