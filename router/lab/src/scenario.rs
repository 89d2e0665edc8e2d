//! Scenario files, and the runs that they stand for. `docs/lab.md` describes the format.

mod axis;
pub mod builtin;
mod fault;
mod file;
mod setup;
#[cfg(test)]
mod tests;

pub(crate) use file::{SHORTEST_PERIOD, TimedChange};

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};
use weir_core::units::Nanos;
use weir_daemon::config::Document;
use weir_daemon::text;

use super::results::{Manifest, describe_point};
use axis::Axis;
pub use axis::MOST_RUNS;
use fault::Fault;
use file::File;
pub use file::{Arrivals, Direction, Generator};
pub use setup::{Access, Change, Group, Load, Setup, Transfers};
pub(crate) use setup::{FIRST_PORT, PORTS_PER_GROUP, Programs};

/// What the command line may change about a scenario.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Multiplies the duration and every time in the schedule.
    pub time_scale: f64,
    pub repeats: Option<u32>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            time_scale: 1.0,
            repeats: None,
        }
    }
}

/// A scenario of which every run has been checked.
#[derive(Debug)]
pub struct Scenario {
    pub manifest: Manifest,
    /// Legal settings that are probably not meant.
    pub warnings: Vec<String>,
    pub(crate) document: Document,
    /// Where a rate trace is looked for.
    folder: PathBuf,
    table: toml::Table,
    axes: Vec<Axis>,
    aqms: usize,
    /// The duration of each run of one repeat.
    durations: Vec<Nanos>,
    /// What it needs of the machine, each with the path of the key that asks for it.
    pub(crate) needs: Vec<(Need, String)>,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Need {
    Iperf3,
    CongestionControl(String),
}

/// One run, and its place in the sweep.
#[derive(Debug)]
pub struct Planned {
    pub index: usize,
    pub repeat: u32,
    pub point: Map<String, Value>,
    pub setup: Setup,
}

impl Scenario {
    /// Loads a file, or else the built-in scenario of this name.
    pub fn find(name: &Path, options: Options) -> Result<Self> {
        let word = name.to_string_lossy();
        if !word.contains('/') && (!name.exists() || name.is_dir()) {
            return Self::builtin(&word, options);
        }
        let stem = name.file_stem().unwrap_or_default().to_string_lossy();
        let folder = std::path::absolute(name)?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        Self::new(Document::load(name)?, &stem, &folder, options)
    }

    pub fn builtin(name: &str, options: Options) -> Result<Self> {
        let Some(text) = builtin::text(name) else {
            let choices = text::expected_one_of(name, builtin::names());
            bail!("{name} is neither a file nor a built-in scenario; {choices}");
        };
        let name = name.trim_end_matches(".toml");
        Self::new(
            Document::new(text, format!("{name}.toml")),
            name,
            Path::new("."),
            options,
        )
    }

    /// Checks all that does not depend on the machine.
    pub fn new(
        document: Document,
        default_name: &str,
        folder: &Path,
        options: Options,
    ) -> Result<Self> {
        let refuse = |fault: Fault| document.refuse(&fault.path, fault.message);
        let mut table: toml::Table = document.parse()?;
        File::check_format(&table).map_err(refuse)?;
        let file: File = document.parse()?;
        file.check().map_err(refuse)?;
        table.remove("sweep");
        let axes = Axis::all(&file.sweep, &table).map_err(refuse)?;

        let (aqms, repeats) = (file.aqm.len(), options.repeats.unwrap_or(file.repeats));
        let points = axes
            .iter()
            .map(|axis| axis.values.len())
            .fold(1, usize::saturating_mul);
        let planned_runs = points.saturating_mul(aqms).saturating_mul(repeats as usize);
        if planned_runs > MOST_RUNS {
            return Err(document.refuse(
                if axes.is_empty() { "repeats" } else { "sweep" },
                format!("{aqms} AQMs × {points} points × {repeats} repeats is more than the {MOST_RUNS} runs that one scenario may have; split it"),
            ));
        }
        let mut scenario = Self {
            manifest: Manifest {
                name: file.name.unwrap_or_else(|| default_name.to_owned()),
                description: file.description,
                swept: axes.iter().map(|axis| axis.key.clone()).collect(),
                repeats,
                planned_runs,
                time_scale: options.time_scale,
                ..Manifest::default()
            },
            warnings: Vec::new(),
            document,
            folder: folder.to_owned(),
            table,
            axes,
            aqms,
            durations: Vec::new(),
            needs: Vec::new(),
        };
        scenario.survey(points * aqms)?;
        Ok(scenario)
    }

    /// Works out each run of the first repeat, which checks it, and notes what they add up to.
    fn survey(&mut self, runs: usize) -> Result<()> {
        // The number of repeats is left out, so that more can be added to a finished sweep.
        let mut digest = Sha256::new();
        let mut seen = HashSet::new();
        for index in 0..runs {
            let Planned { point, setup, .. } = self.run(index)?;
            if !seen.insert((setup.aqm.clone(), describe_point(&point))) {
                let message = format!(
                    "two AQMs are called {:?}; give each its own `name`",
                    setup.aqm
                );
                return Err(self
                    .document
                    .refuse(&format!("aqm.{}", index % self.aqms), message));
            }
            digest.update(serde_json::to_vec(&(&point, &setup.identity))?);
            self.durations.push(setup.duration);
            self.note_needs(index, &setup);
            add_new(&mut self.manifest.aqms, [setup.aqm]);
            add_new(&mut self.warnings, setup.warnings);
        }
        self.manifest.fingerprint = digest.finalize()[..16]
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect();
        Ok(())
    }

    fn note_needs(&mut self, index: usize, setup: &Setup) {
        let iperf3 =
            (setup.generator == Generator::Iperf3).then(|| (Need::Iperf3, "generator".to_owned()));
        let congestion = setup
            .groups
            .iter()
            .enumerate()
            .filter_map(|(number, group)| {
                let need = Need::CongestionControl(group.load.congestion()?.to_owned());
                Some((need, format!("traffic.{number}.congestion")))
            });
        for (need, path) in iperf3.into_iter().chain(congestion) {
            if self.needs.iter().all(|(known, _)| *known != need) {
                self.needs.push((need, self.origin(index, path)));
            }
        }
    }

    /// The run with this index. The AQM changes fastest and the repeat slowest, so that what is
    /// compared runs close in time, and an unfinished sweep is still a fair one.
    pub fn run(&self, index: usize) -> Result<Planned> {
        let (choices, repeat) = self.choices(index);
        let mut table = self.table.clone();
        let mut point = Map::new();
        for (axis, choice) in self.axes.iter().zip(choices) {
            axis.apply(choice, &mut table);
            point.insert(
                axis.key.clone(),
                serde_json::to_value(&axis.values[choice])?,
            );
        }
        let setup = Setup::new(
            table.try_into()?,
            index % self.aqms,
            repeat,
            self.manifest.time_scale,
            &self.folder,
        );
        let setup = setup.map_err(|fault| {
            let at = if point.is_empty() {
                String::new()
            } else {
                format!(" (at {})", describe_point(&point))
            };
            self.document
                .refuse(&self.origin(index, fault.path), fault.message + &at)
        })?;
        Ok(Planned {
            index,
            repeat,
            point,
            setup,
        })
    }

    /// Which value each axis has in a run, and which repeat the run is.
    fn choices(&self, index: usize) -> (Vec<usize>, u32) {
        let mut rest = index / self.aqms;
        let mut choices = vec![0; self.axes.len()];
        for (choice, axis) in choices.iter_mut().zip(&self.axes).rev() {
            (rest, *choice) = (rest / axis.values.len(), rest % axis.values.len());
        }
        (choices, rest as u32)
    }

    /// Where in the file a run's value for `path` comes from: there, or the sweep.
    fn origin(&self, index: usize, path: String) -> String {
        let mut swept = self.axes.iter().zip(self.choices(index).0);
        swept
            .rfind(|(axis, _)| axis.sets(&path))
            .map_or(path, |(axis, choice)| axis.path(choice))
    }

    pub fn duration_of(&self, index: usize) -> Nanos {
        self.durations[index % self.durations.len()]
    }

    /// The file as it was written.
    pub fn text(&self) -> &str {
        self.document.text()
    }
}

fn add_new(list: &mut Vec<String>, items: impl IntoIterator<Item = String>) {
    for item in items {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}
