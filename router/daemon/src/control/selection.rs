//! The packets of one class and of those below it.

use weir_core::classes::Layout;

use crate::config::Layouts;

/// By lane, and by the places that the workers give.
pub type Places = Vec<Vec<bool>>;

pub struct Selection {
    pub class: String,
    pub places: Places,
}

impl Selection {
    pub fn new(class: String, layouts: &Layouts) -> Self {
        let of_lane = |layout: &Layout| {
            let mut chosen = Vec::with_capacity(layout.classes().len());
            for it in layout.classes() {
                chosen.push(*it.name == class || it.parent.is_some_and(|it| chosen[it as usize]));
            }
            chosen
        };
        let places = layouts
            .iter()
            .map(|it| it.map_or(Vec::new(), |it| of_lane(it)));
        Self {
            places: places.collect(),
            class,
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.places.iter().flatten().any(|&it| it)
    }

    /// What any of these has, or `None` if one of them stands for every packet.
    pub fn union<'a>(mut all: impl Iterator<Item = &'a Option<Self>>) -> Option<Places> {
        let first = all.next()?.as_ref()?.places.clone();
        all.try_fold(first, |mut places, other| {
            let others = other.as_ref()?.places.iter().flatten();
            (places.iter_mut().flatten().zip(others)).for_each(|(it, other)| *it |= other);
            Some(places)
        })
    }
}
