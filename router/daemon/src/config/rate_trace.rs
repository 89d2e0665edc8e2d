//! Reads the file that `rate_trace` names: a table, JSON, or a Mahimahi trace.
//!
//! `csv` and `json` turn a file into rows of cells. `layout` finds which columns hold what, from the
//! file's `titles` or from `trace_header`. `doubts` refuses what could be read in two ways. `cells`
//! and `times` read the columns, and `table` makes a trace of them.
//! No row is kept: each pass reads them from the text again.

mod cells;
mod csv;
mod doubts;
mod json;
mod layout;
mod lines;
mod mahimahi;
mod netem;
mod open;
mod remarks;
mod stamp;
mod table;
#[cfg(test)]
mod tests;
mod times;
mod titles;
mod units;

use std::path::{self, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use weir_core::settings::{PortSettings, RateTrace};
use weir_core::units::{Nanos, Rate, Share};

use self::lines::{Fault, Options, Parsed};
use super::value::Value;
use crate::rights::{Chooser, Rights};
use crate::text;

/// A trace's file, and what it holds.
#[derive(Clone, Debug, PartialEq)]
pub struct RateTraceFile {
    path: PathBuf,
    /// `None` until [`RateTraceFile::load`], which has to wait for the port's other keys.
    contents: Option<Contents>,
}

#[derive(Clone, Debug, PartialEq)]
struct Contents {
    chooser: Chooser,
    options: Options,
    rates: Arc<RateTrace>,
    length: Nanos,
    warnings: Vec<String>,
}

impl Value for RateTraceFile {
    fn read(text: &str) -> Result<Self, String> {
        Ok(Self {
            path: PathBuf::read(text)?,
            contents: None,
        })
    }

    fn write(&self) -> Option<toml::Value> {
        self.path.write()
    }
}

impl RateTraceFile {
    /// Reads the file as these settings say, unless it has been read so already. `key` names it.
    pub(super) fn load(
        &mut self,
        settings: &PortSettings,
        rights: &Rights,
        key: &str,
    ) -> anyhow::Result<()> {
        let options = Options {
            header: settings.trace_header.clone(),
            repeat: settings.trace_repeat,
        };
        if (self.contents.as_ref()).is_some_and(|contents| contents.options == options) {
            return Ok(());
        }
        let path = &self.path;
        let first = self.contents.as_ref().map(|contents| contents.chooser);
        let chooser = first.map_or(rights.chooser, |first| rights.again(first));
        let opened = rights.open(path, chooser, Some(key))?;
        // Refusals and warnings may reach any client of the socket.
        let tell = |fault: &Fault| fault.tell(opened.is_public);
        let bytes = open::contents(opened.file)
            .with_context(|| format!("cannot read {}", path.display()))?;
        let text = text::decode(&bytes).with_context(|| format!("cannot read {}", path.display()));
        drop(bytes);
        let parsed = parse(&text?, &options);
        let parsed = parsed.map_err(|fault| anyhow!(tell(&fault)))?;
        self.contents = Some(Contents {
            chooser,
            options,
            warnings: parsed.warnings.iter().map(tell).collect(),
            rates: Arc::new(parsed.rates),
            length: parsed.length,
        });
        // So that a printed config loads from anywhere.
        self.path = path::absolute(path)?;
        Ok(())
    }

    pub fn rates(&self) -> Option<Arc<RateTrace>> {
        Some(self.contents.as_ref()?.rates.clone())
    }

    /// What in the file is not played, though it may have been meant to be.
    pub fn warnings(&self) -> &[String] {
        (self.contents.as_ref()).map_or(&[], |contents| &contents.warnings)
    }

    /// Its length and its rates, so that a misreading shows.
    pub fn summary(&self) -> Option<String> {
        let Contents { rates, length, .. } = self.contents.as_ref()?;
        let [mean, peak] = [rates.mean_until(*length), rates.peak()].map(rounded);
        let mut summary =
            format!("the trace lasts {length}, with a mean rate of {mean} and a peak of {peak}");
        let worst = rates.worst();
        if worst.delay > Nanos::ZERO {
            summary += &format!(", a delay of up to {}", worst.delay);
        }
        if worst.loss > Share::NONE {
            summary += &format!(", a loss of up to {}", worst.loss);
        }
        Some(match rates.repeats() {
            true => summary + "; then it repeats",
            false => summary + &format!("; then {} holds", rounded(rates.rate_at(*length))),
        })
    }
}

/// To four figures.
fn rounded(Rate(bits): Rate) -> Rate {
    let step = 10_u64.pow(bits.max(1).ilog10().saturating_sub(3));
    Rate((bits + step / 2) / step * step)
}

fn parse(text: &str, options: &Options) -> Result<Parsed, Fault> {
    match mahimahi::lines(text).next() {
        None => Err(Fault::at(
            1,
            "the trace is empty; expected rows of a time and a rate, such as `0,50mbit`",
        )),
        Some(_) if netem::is_netem_trace(text) => netem::read(text, options),
        Some(_) if json::is_json(text) => table::read(&json::table(text)?, options),
        Some((_, first)) if first.parse::<f64>().is_ok() && options.header.is_none() => {
            mahimahi::read(text, options)
        }
        Some(_) => table::read(&csv::table(text, options.header.as_deref())?, options),
    }
}
