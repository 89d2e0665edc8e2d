//! A folder of results.
//!
//! A run is finished once `runs/N.json` exists. That file is written after the run's time series,
//! and both appear whole or not at all, so a kill at any moment loses at most the run in
//! progress. The summaries and the report derive from these and can always be written again.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use strum::IntoEnumIterator;

use super::annex::{self, Annex, FLOWS, OUTPUT};
use super::metric::Metric;
use super::record::{FORMAT, Manifest, Results, Row, Run, Status};

const MANIFEST: &str = "lab.json";
const SCENARIO: &str = "scenario.toml";
const PARTIAL: &str = ".partial";

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// A folder that this process alone is writing to.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    _lock: File,
    /// Where each file is written before it gets its name. Jobs take turns at it.
    partial: Mutex<PathBuf>,
}

impl Folder {
    /// Opens a folder that is new, empty, or holds results of the same scenario.
    pub fn open(path: &Path, scenario: &Manifest) -> Result<Self> {
        let name = path.display();
        fs::create_dir_all(path).with_context(|| format!("cannot make the folder {name}"))?;
        let lock = File::open(path).with_context(|| format!("cannot open {name}"))?;
        // Some network file systems cannot lock; that is no reason to refuse them.
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock() {
            bail!("another lab is writing to {name}: give each shard a folder of its own");
        }
        let folder = Self {
            path: path.to_owned(),
            _lock: lock,
            partial: Mutex::new(path.join(PARTIAL)),
        };
        if path.join(MANIFEST).exists() {
            let found: Manifest = read(&path.join(MANIFEST))?;
            ensure_same(&found, scenario, path)?;
            if scenario.repeats > found.repeats {
                let longer = Manifest {
                    repeats: scenario.repeats,
                    planned_runs: scenario.planned_runs,
                    ..found
                };
                folder.write_json(MANIFEST, longer)?;
            }
        } else {
            for ours in [
                "summary.json",
                "summary.csv",
                "report.html",
                "runs",
                "plots",
            ] {
                ensure!(
                    !path.join(ours).exists(),
                    "{name} holds a {ours} that is not from this scenario: choose another folder"
                );
            }
            folder.write_json(MANIFEST, scenario)?;
        }
        fs::create_dir_all(path.join("runs"))?;
        Ok(folder)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Keeps a copy of the scenario. A file that is there already may be the user's own, and stays.
    pub fn keep_scenario(&self, text: &[u8]) -> Result<()> {
        if self.path.join(SCENARIO).exists() {
            return Ok(());
        }
        self.write(SCENARIO, |file| Ok(file.write_all(text)?))
    }

    /// The copy of the scenario in another folder, if it has one.
    pub fn scenario_in(path: &Path) -> Option<Vec<u8>> {
        fs::read(path.join(SCENARIO)).ok()
    }

    /// Records a finished run, in place of an earlier attempt.
    pub fn add(&self, run: &Run, series: &[Row]) -> Result<()> {
        let stem = format!("runs/{:05}", run.index);
        self.write(&format!("{stem}.csv"), |file| {
            let mut csv = csv::WriterBuilder::new()
                .has_headers(true)
                .from_writer(file);
            series
                .iter()
                .try_for_each(|row| csv.serialize((row, FormatColumn { format: FORMAT })))?;
            Ok(csv.flush()?)
        })?;
        self.write_json(&format!("{stem}.json"), run)
    }

    /// Call it before [`Self::add`], which makes the run count as finished.
    pub(crate) fn add_annex(&self, run: &Run, annex: &Annex) -> Result<()> {
        let stem = format!("runs/{:05}", run.index);
        self.write(&format!("{stem}.{FLOWS}"), |file| {
            annex::write_flows(&annex.flows, file)
        })?;
        match annex.output.as_bytes() {
            [] => Ok(()),
            output => self.write(&format!("{stem}.{OUTPUT}"), |file| {
                Ok(file.write_all(output)?)
            }),
        }
    }

    /// Takes in those runs of `shards` that it lacks or has only as failed, and a copy of the
    /// scenario from the `folders` that they were loaded from.
    pub fn merge(&self, shards: &Results, folders: &[PathBuf]) -> Result<()> {
        let present = Results::load(&[&self.path])?.runs;
        for run in &shards.runs {
            let known = present.binary_search_by_key(&run.index, |known| known.index);
            if !known.is_ok_and(|known| present[known].metrics.is_some()) {
                for ending in [FLOWS, OUTPUT] {
                    if let Ok(bytes) = fs::read(run.series_file.with_extension(ending)) {
                        self.write(&format!("runs/{:05}.{ending}", run.index), |file| {
                            Ok(file.write_all(&bytes)?)
                        })?;
                    }
                }
                self.add(run, &run.series()?)?;
            }
        }
        match folders.iter().find_map(|path| Self::scenario_in(path)) {
            Some(text) => self.keep_scenario(&text),
            None => Ok(()),
        }
    }

    /// Writes `summary.json` and `summary.csv`.
    pub fn summarise(&self, results: &Results) -> Result<()> {
        #[derive(Serialize)]
        struct Summary<'a> {
            scenario: &'a Manifest,
            runs: &'a [Run],
            means: Vec<Value>,
        }

        let means = results.cells().into_iter().map(|cell| {
            let mut mean =
                json!({ "aqm": cell.aqm, "point": cell.point, "repeats": cell.runs.len() });
            Metric::iter().for_each(|metric| mean[metric.key()] = json!(cell.estimate(metric)));
            mean
        });
        let summary = Summary {
            scenario: &results.scenario,
            runs: &results.runs,
            means: means.collect(),
        };
        self.write_json("summary.json", summary)?;
        self.write("summary.csv", |file| Ok(results.write_csv(file)?))
    }

    fn write_json(&self, name: &str, content: impl Serialize) -> Result<()> {
        self.write(name, |file| {
            serde_json::to_writer_pretty(
                &mut *file,
                &Versioned {
                    format: FORMAT,
                    content,
                },
            )?;
            Ok(writeln!(file)?)
        })
    }

    /// Writes a file so that it appears whole or not at all.
    fn write(&self, name: &str, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let partial = self.partial.lock().unwrap_or_else(PoisonError::into_inner);
        let path = self.path.join(name);
        let write = || {
            let mut file = BufWriter::new(File::create(&*partial)?);
            fill(&mut file)?;
            file.into_inner()?.sync_all()?;
            anyhow::Ok(fs::rename(&*partial, &path)?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}

/// A column keeps the file plain CSV, where a comment line would not.
#[derive(Serialize)]
struct FormatColumn {
    format: u32,
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let parse = || {
        let content: Value = serde_json::from_slice(&fs::read(path)?)?;
        let format = &content["format"];
        ensure!(
            *format == FORMAT,
            "its format is {format}, and this weir reads format {FORMAT}"
        );
        Ok(serde_json::from_value(content)?)
    };
    parse().with_context(|| format!("cannot read {}", path.display()))
}

/// Only the runs' settings count. The name may be just the file's, which a copy does not keep.
fn ensure_same(found: &Manifest, wanted: &Manifest, folder: &Path) -> Result<()> {
    if found.fingerprint == wanted.fingerprint {
        return Ok(());
    }
    let difference = if found.name != wanted.name {
        format!("{:?}, not {:?}", found.name, wanted.name)
    } else if found.time_scale != wanted.time_scale {
        format!(
            "{:?} at a time scale of {}, not {}",
            found.name, found.time_scale, wanted.time_scale
        )
    } else {
        format!("{:?} with other settings", found.name)
    };
    bail!(
        "{} holds the results of another scenario ({difference}): choose another folder",
        folder.display()
    )
}

impl Results {
    /// Reads and merges folders of one scenario. Of two copies of a run, the first that did not
    /// fail counts.
    pub fn load(folders: &[impl AsRef<Path>]) -> Result<Self> {
        let mut scenario = None;
        let mut runs = BTreeMap::<usize, Run>::new();
        for folder in folders.iter().map(AsRef::as_ref) {
            ensure!(
                folder.join(MANIFEST).exists(),
                "{} holds no results: it has no {MANIFEST}, which `weir lab run` writes",
                folder.display()
            );
            let found: Manifest = read(&folder.join(MANIFEST))?;
            let known = scenario.get_or_insert_with(|| found.clone());
            ensure_same(&found, known, folder)?;
            if found.repeats > known.repeats {
                *known = found;
            }
            for run in read_runs(folder)? {
                if runs
                    .get(&run.index)
                    .is_none_or(|known| known.status == Status::Failed)
                {
                    runs.insert(run.index, run);
                }
            }
        }
        Ok(Self {
            scenario: scenario.context("no folder given")?,
            runs: runs.into_values().collect(),
        })
    }
}

fn read_runs(folder: &Path) -> Result<Vec<Run>> {
    let entries = match fs::read_dir(folder.join("runs")) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut runs = Vec::new();
    for entry in entries {
        let path = entry?.path();
        let numbered = path
            .file_stem()
            .and_then(|stem| stem.to_str()?.parse::<usize>().ok());
        if numbered.is_some()
            && path
                .extension()
                .is_some_and(|extension| extension == "json")
        {
            let run = Run {
                series_file: path.with_extension("csv"),
                ..read(&path)?
            };
            let whole = run.metrics.is_some() == (run.status == Status::Ok);
            ensure!(
                whole,
                "{} lacks some metrics: delete it to run it again",
                path.display()
            );
            runs.push(run);
        }
    }
    Ok(runs)
}

impl Run {
    /// Reads its time series, which is empty if it failed.
    pub fn series(&self) -> Result<Vec<Row>> {
        csv::Reader::from_path(&self.series_file)
            .and_then(|reader| reader.into_deserialize().collect())
            .with_context(|| format!("cannot read {}", self.series_file.display()))
    }
}
