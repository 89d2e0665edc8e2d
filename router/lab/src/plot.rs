//! Plots. Describe a [`Figure`] once, then take it as SVG, PNG, CSV or text for a terminal.
//!
//! For an image, `layout` places the parts, plotters draws the axes and the words (`frame`), and
//! `marks` turns the data into shapes, which `svg` and `bitmap` put on top.

mod axis;
mod bitmap;
mod figure;
mod frame;
mod layout;
mod marks;
mod print;
mod series;
mod style;
mod svg;
mod table;
mod terminal;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

pub use axis::Axis;
pub use figure::{Figure, HeatMap, Panel};
pub use series::Series;
pub use style::Colour;
pub use terminal::{PanelWidget, wants_colour};

enum FileFormat {
    Svg,
    Png,
    Pdf,
    Csv,
}

impl FileFormat {
    fn of(path: &Path) -> Result<Self> {
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        match ending.to_str() {
            Some("svg") => Ok(Self::Svg),
            Some("png") => Ok(Self::Png),
            Some("pdf") => Ok(Self::Pdf),
            Some("csv") => Ok(Self::Csv),
            _ => bail!(
                "cannot tell the format of {path:?}: end its name in .svg, .png or .csv, or in .pdf for print"
            ),
        }
    }
}

/// Reads a flag's path for [`Figure::save`], and refuses now what would fail after the work.
pub fn parse_path(text: &str) -> Result<PathBuf> {
    let path = PathBuf::from(text);
    FileFormat::of(&path)?;
    match path.parent() {
        Some(folder) if folder != "" && !folder.is_dir() => bail!("its folder does not exist"),
        _ => Ok(path),
    }
}

impl Figure {
    /// An SVG document on a white ground. It has no ids and refers to nothing outside itself, so
    /// any number can stand in one page.
    pub fn svg(&self) -> Result<String> {
        svg::draw(self)
    }

    /// A PNG image with two pixels to each of the SVG's.
    pub fn png(&self) -> Result<Vec<u8>> {
        bitmap::draw(self)
    }

    /// Every point as a row of CSV.
    pub fn csv(&self) -> Result<String> {
        table::write(self)
    }

    /// Lines of text, in about so many columns and rows for each panel.
    pub fn terminal(&self, columns: u16, rows: u16, colour: bool) -> String {
        terminal::draw(self, columns, rows, colour)
    }

    /// Writes the figure in the format that the file's name ends in.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let bytes = match FileFormat::of(path)? {
            FileFormat::Svg => self.svg()?.into_bytes(),
            FileFormat::Png => self.png()?,
            FileFormat::Pdf => self.pdf()?,
            FileFormat::Csv => self.csv()?.into_bytes(),
        };
        fs::write(path, bytes).with_context(|| format!("cannot write {path:?}"))
    }
}
