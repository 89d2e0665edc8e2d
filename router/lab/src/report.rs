//! `report.html` and the plots in it, each of which is also a file in `plots/`.

mod comparison;
mod flows;
mod looks;
mod page;
mod ranking;
mod shown;
mod sweep;
mod tables;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::results::Results;
use crate::plot::Figure;
use comparison::Comparison;
use looks::Looks;
use page::{Plot, Section};
use shown::measured;

/// Only so many points of a sweep get plots of their flows.
const WITH_FLOWS: usize = 12;

/// Writes `report.html` and `plots/*.svg` into `folder`.
pub fn write(results: &Results, folder: &Path) -> Result<()> {
    write_with(results, folder, false)
}

/// The same. `for_paper` adds each plot to `paper/`, as a PDF with its data and its commands.
#[doc(hidden)]
pub fn write_with(results: &Results, folder: &Path, for_paper: bool) -> Result<()> {
    let cells = results.cells();
    let looks = Looks::of(results);
    let mut files = PlotFiles::new(folder)?;
    if for_paper {
        let (scenario, paper) = (&results.scenario, folder.join("paper"));
        fs::create_dir_all(&paper).with_context(|| format!("cannot make {}", paper.display()))?;
        let commands = format!(
            "Made by weir {}, in the folder above this one:\nsudo weir lab run scenario.toml --out . --repeats {} --time-scale {}\nsudo weir lab report . --paper\n",
            env!("CARGO_PKG_VERSION"),
            scenario.repeats,
            scenario.time_scale
        );
        files.paper = Some((paper, commands));
    }
    let mut flows = Section::new("Flows against time");
    let mut queues = Section::new("Queue against time");
    let mut delays = Section::new("Distribution of delay");
    for (index, comparison) in Comparison::all(&cells).into_iter().enumerate() {
        if index < WITH_FLOWS {
            for (kind, subject, figure) in comparison.flows(&looks)? {
                flows.add(files.write(kind, &subject, &figure)?);
            }
        }
        queues.add(files.write("queue", &comparison.subject, &comparison.queues(&looks)?)?);
        delays.add(files.write("delay-cdf", &comparison.subject, &comparison.delays(&looks))?);
    }
    let mut sections = vec![queues];
    for key in &results.scenario.swept {
        let mut section = Section::new(format!("Metrics against {key}"));
        for metric in measured(&cells) {
            section.add(files.write(
                metric.key(),
                key,
                &sweep::figure(&cells, metric, key, &looks),
            )?);
        }
        sections.push(section);
    }
    let mut trade_off = Section::new("Throughput against delay");
    if !cells.is_empty() {
        trade_off.add(files.write("throughput-delay", "", &sweep::trade_off(&cells, &looks))?);
    }
    sections.extend([delays, trade_off, flows]);
    let path = folder.join("report.html");
    fs::write(&path, page::render(results, &cells, &looks, &sections))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Writes plots under names that are safe whatever the scenario calls things.
struct PlotFiles {
    folder: PathBuf,
    taken: HashSet<String>,
    /// The folder for a paper's figures, and the commands that make them.
    paper: Option<(PathBuf, String)>,
}

impl PlotFiles {
    fn new(report_folder: &Path) -> Result<Self> {
        let folder = report_folder.join("plots");
        fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", folder.display()))?;
        Ok(Self {
            folder,
            taken: HashSet::new(),
            paper: None,
        })
    }

    fn write(&mut self, kind: &str, subject: &str, figure: &Figure) -> Result<Plot> {
        let words = subject
            .split(|letter: char| !letter.is_ascii_alphanumeric())
            .filter(|word| !word.is_empty());
        let mut stem = [kind]
            .into_iter()
            .chain(words)
            .collect::<Vec<_>>()
            .join("-")
            .to_lowercase();
        stem.truncate(80);
        let mut file = format!("{stem}.svg");
        for copy in 2.. {
            if self.taken.insert(file.clone()) {
                break;
            }
            file = format!("{stem}.{copy}.svg");
        }
        let (path, svg) = (self.folder.join(&file), figure.svg()?);
        fs::write(&path, &svg).with_context(|| format!("cannot write {}", path.display()))?;
        if let Some((folder, commands)) = &self.paper {
            let ((figure, caption), path) = (figure.for_print(), folder.join(&file));
            for ending in ["svg", "pdf", "csv"] {
                figure.save(path.with_extension(ending))?;
            }
            fs::write(
                path.with_extension("txt"),
                format!("{}\n\n{commands}", caption.trim()),
            )?;
        }
        Ok(Plot {
            file,
            svg: Some(svg),
        })
    }
}
