//! A named set of points, and how it is to look.

use super::style::{Colour, DASHES, Dash, Marker};

/// Something to draw in a panel. One with an empty name stays out of the legend.
#[derive(Clone, Debug)]
pub struct Series {
    pub(super) name: String,
    pub(super) form: Form,
    pub(super) points: Vec<(f64, f64)>,
    pub(super) errors: Vec<f64>,
    pub(super) colour: Option<Colour>,
    pub(super) weight: Weight,
    pub(super) variant: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Line,
    Points,
    Marked,
    Cloud,
    Bars,
    Horizontal,
    Vertical,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Weight {
    Normal,
    Thin,
    Faint,
}

impl Series {
    fn new(
        name: impl Into<String>,
        form: Form,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let name = name.into();
        Self {
            colour: Colour::of_aqm(&name),
            name,
            form,
            points: points.into_iter().collect(),
            errors: Vec::new(),
            weight: Weight::Normal,
            variant: 0,
        }
    }

    /// Points joined in order. NaN leaves a gap.
    pub fn line(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name, Form::Line, points)
    }

    /// A marker at each point.
    pub fn points(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name, Form::Points, points)
    }

    /// A line with a marker at each point.
    pub fn marked(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name, Form::Marked, points)
    }

    /// Any number of tiny dots, darker where they crowd. They are drawn as a picture, so the file
    /// does not grow with their number.
    pub fn cloud(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name, Form::Cloud, points)
    }

    /// A bar at each point, for an [`Axis::categories`](super::Axis::categories). Those of several
    /// series at one place stand side by side.
    pub fn bars(name: impl Into<String>, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self::new(name, Form::Bars, points)
    }

    /// A dashed reference line across the panel.
    pub fn horizontal(name: impl Into<String>, y: f64) -> Self {
        Self::new(name, Form::Horizontal, [(f64::NAN, y)])
            .colour(Colour::INK)
            .dashed()
            .thin()
    }

    /// A dotted reference line up the panel.
    pub fn vertical(name: impl Into<String>, x: f64) -> Self {
        Self::new(name, Form::Vertical, [(x, f64::NAN)])
            .colour(Colour::GREY)
            .variant(2)
            .thin()
    }

    /// Takes this colour, and not the next one free.
    pub fn colour(mut self, colour: Colour) -> Self {
        self.colour = Some(colour);
        self
    }

    /// Draws the line dashed.
    pub fn dashed(self) -> Self {
        self.variant(1)
    }

    /// Tells series of one colour apart by their dashes and markers. Variant 0 is solid.
    pub fn variant(mut self, variant: usize) -> Self {
        self.variant = variant;
        self
    }

    /// Draws the line thin.
    pub fn thin(mut self) -> Self {
        self.weight = Weight::Thin;
        self
    }

    /// Draws the line thin and pale, as for raw samples under their average.
    pub fn faint(mut self) -> Self {
        self.weight = Weight::Faint;
        self
    }

    /// Gives each point an error bar that reaches so far above and below it.
    pub fn errors(mut self, half_widths: impl IntoIterator<Item = f64>) -> Self {
        self.errors = half_widths.into_iter().collect();
        self
    }

    /// Its own colour, or that of an earlier series of its name, or the first that none has.
    pub(super) fn colour_after<'a>(
        &self,
        earlier: impl Iterator<Item = &'a Self> + Clone,
    ) -> Colour {
        let namesake = earlier.clone().find(|other| other.name == self.name);
        self.colour.or_else(|| namesake?.colour).unwrap_or_else(|| {
            let count = earlier.clone().count();
            let free = |colour: &Colour| earlier.clone().all(|other| other.colour != Some(*colour));
            (0..count)
                .map(Colour::nth)
                .find(free)
                .unwrap_or(Colour::nth(count))
        })
    }

    pub(super) fn ink(&self) -> Colour {
        let colour = self.colour.unwrap_or(Colour::INK);
        match self.weight {
            Weight::Faint => colour.tint(45),
            Weight::Normal | Weight::Thin => colour,
        }
    }

    pub(super) fn dash(&self) -> Option<Dash> {
        DASHES[self.variant % DASHES.len()]
    }

    pub(super) fn marker(&self) -> Marker {
        self.ink().marker.skip(self.variant)
    }

    pub(super) fn has_markers(&self) -> bool {
        matches!(self.form, Form::Points | Form::Marked)
    }

    /// Points that the axes must reach. A coordinate that does not matter is NaN.
    pub(super) fn extent(&self) -> impl Iterator<Item = (f64, f64)> {
        let errors = self.points.iter().zip(&self.errors);
        let ends = errors.flat_map(|(&(x, y), error)| [(x, y - error), (x, y + error)]);
        let floor = (self.form == Form::Bars).then_some((f64::NAN, 0.0));
        self.points.iter().copied().chain(ends).chain(floor)
    }
}
