//! A figure for a paper.

use anyhow::{Result, anyhow};
use svg2pdf::usvg;

use super::figure::Figure;
use super::series::{Form, Weight};
use super::style::DASHES;

/// In pixels, of which so many make an inch: 3.5 inches, with tick labels of 8 points.
const COLUMN: u32 = 378;
const PER_INCH: f32 = 108.0;

impl Figure {
    /// As wide as one column of two, and legible in grey. Its caption is to say what its title did.
    pub(crate) fn for_print(&self) -> (Self, String) {
        let height = if self.panels.len() > 1 { 100 } else { 170 };
        let mut figure = self.clone().columns(1).size(COLUMN, height);
        let caption = [&mut figure.title, &mut figure.note]
            .map(std::mem::take)
            .join("\n");
        let is_plain = |it: &&super::Series| {
            it.weight == Weight::Normal && matches!(it.form, Form::Line | Form::Marked)
        };
        let names = Vec::from_iter(
            self.legend()
                .into_iter()
                .filter(is_plain)
                .map(|it| &it.name),
        );
        for series in figure.panels.iter_mut().flat_map(|panel| &mut panel.series) {
            if let Some(place) = names.iter().position(|name| **name == series.name) {
                series.variant = place % DASHES.len();
            }
        }
        (figure, caption)
    }

    /// With its font in it.
    pub(super) fn pdf(&self) -> Result<Vec<u8>> {
        let mut options = usvg::Options::default();
        let fonts = options.fontdb_mut();
        fonts.load_font_data(dejavu::sans_condensed::regular().to_vec());
        let family = fonts
            .faces()
            .flat_map(|face| &face.families)
            .map(|it| it.0.clone())
            .next();
        fonts.set_sans_serif_family(family.unwrap_or_default());
        let tree = usvg::Tree::from_str(&self.svg()?, &options)?;
        let page = svg2pdf::PageOptions { dpi: PER_INCH };
        svg2pdf::to_pdf(&tree, Default::default(), page).map_err(|error| anyhow!("{error}"))
    }
}
