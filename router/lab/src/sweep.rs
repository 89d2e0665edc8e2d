//! The runs of a scenario, in turn or side by side, each recorded as it finishes.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;
use std::{panic, thread};

use anyhow::{Context, Result};
use indicatif::{FormattedDuration, ProgressBar, ProgressStyle};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use weir_core::units::Nanos;
use weir_daemon::text;

use super::interrupt::Interrupt;
use super::results::{Annex, Folder, Results, Row, Run, Status};
use super::run;
use super::scenario::{Planned, Scenario};

/// About what it takes to build and remove a run's testbed.
const OVERHEAD: Nanos = Nanos::from_millis(700);

/// Part `number` of `of`, counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    number: u32,
    of: u32,
}

impl Shard {
    pub const WHOLE: Self = Self { number: 1, of: 1 };

    /// Neighbours stay together. Dealt out in turn, each machine could end up with one AQM, and
    /// differences between machines would pass for differences between AQMs.
    pub fn runs(self, total: usize) -> Range<usize> {
        let edge =
            |number: u32| (total as u64 * u64::from(number)).div_ceil(self.of.into()) as usize;
        edge(self.number - 1)..edge(self.number)
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split_once('/')
            .and_then(|(number, of)| {
                Some(Self {
                    number: number.trim().parse().ok()?,
                    of: of.trim().parse().ok()?,
                })
            })
            .filter(|shard| (1..=shard.of).contains(&shard.number))
            .ok_or("expected K/N with K from 1 to N, such as 2/4")
    }
}

/// About how long these runs take.
pub fn estimate(scenario: &Scenario, runs: impl IntoIterator<Item = usize>) -> Duration {
    runs.into_iter()
        .map(|index| Duration::from(scenario.duration_of(index) + OVERHEAD))
        .sum()
}

/// How many runs there are and how long they take, in words.
pub fn outlook(scenario: &Scenario, runs: impl ExactSizeIterator<Item = usize>) -> String {
    outlook_with(scenario, runs, NonZeroUsize::MIN)
}

/// The same, with so many runs at once.
pub fn outlook_with(
    scenario: &Scenario,
    runs: impl ExactSizeIterator<Item = usize>,
    jobs: NonZeroUsize,
) -> String {
    let (count, plural) = (runs.len(), if runs.len() == 1 { "" } else { "s" });
    let rounds = count.div_ceil(jobs.get()) as f64;
    let time = estimate(scenario, runs).mul_f64(rounds / count.max(1) as f64);
    format!("{count} run{plural}, about {}", FormattedDuration(time))
}

/// Carries out the shard's runs that `folder` does not have yet, or has only as failed.
pub fn complete(
    scenario: &Scenario,
    shard: Shard,
    folder: &Folder,
    interrupt: &Interrupt,
) -> Result<()> {
    complete_with(scenario, shard, folder, interrupt, NonZeroUsize::MIN)
}

/// The same, with so many runs at once. Those that were disturbed are made again with half as
/// many, until a run has had the machine to itself.
pub fn complete_with(
    scenario: &Scenario,
    shard: Shard,
    folder: &Folder,
    interrupt: &Interrupt,
    jobs: NonZeroUsize,
) -> Result<()> {
    let earlier = Results::load(&[folder.path()])?.runs.into_iter();
    let finished: HashSet<_> = earlier
        .filter(|run| run.status == Status::Ok)
        .map(|run| run.index)
        .collect();
    let all = shard.runs(scenario.manifest.planned_runs);
    let mut left = Vec::from_iter(all.clone().filter(|index| !finished.contains(index)));
    let (total, done) = (all.len(), all.len() - left.len());

    let style = ProgressStyle::with_template("{bar:30} {percent:>3}%, {prefix} left: {wide_msg}")?;
    let sweep = Sweep {
        binary: std::env::current_exe().context("cannot find the weir binary")?,
        scenario,
        folder,
        interrupt,
        bar: ProgressBar::new(0).with_style(style),
        done: done.into(),
        total,
    };
    let name = &scenario.manifest.name;
    let outlook = outlook_with(scenario, left.iter().copied(), jobs);
    sweep.say(&match done {
        0 => format!("{name}: {outlook}"),
        _ => format!("{name}: {done} of {total} finished earlier, which leaves {outlook}"),
    });
    let mut jobs = jobs.get();
    while !left.is_empty() {
        jobs = jobs.min(left.len());
        let disturbed = sweep.pass(&left, jobs);
        left = disturbed.inspect_err(|_| sweep.bar.finish_and_clear())?;
        jobs /= 2;
    }
    sweep.bar.finish_and_clear();
    Ok(())
}

struct Sweep<'a> {
    binary: PathBuf,
    scenario: &'a Scenario,
    folder: &'a Folder,
    interrupt: &'a Interrupt,
    /// In milliseconds of runs.
    bar: ProgressBar,
    done: AtomicUsize,
    total: usize,
}

impl Sweep<'_> {
    /// Tries each of these runs once, and gives those that must be made again.
    fn pass(&self, runs: &[usize], jobs: usize) -> Result<Vec<usize>> {
        let length = estimate(self.scenario, runs.iter().copied());
        self.bar.inc_length(length.as_millis() as u64);
        let next = AtomicUsize::new(0);
        let job = |number| {
            take_share_of_cpus(number, jobs).context("cannot share out the CPUs")?;
            let mut disturbed = Vec::new();
            while let Some(&index) = runs.get(next.fetch_add(1, Relaxed)) {
                // An error here ends the sweep, so the other jobs take no more.
                let kept = self.attempt(index, jobs);
                if !kept.inspect_err(|_| next.store(runs.len(), Relaxed))? {
                    disturbed.push(index);
                }
            }
            Ok(disturbed)
        };
        let disturbed: Result<Vec<_>> = thread::scope(|scope| {
            let jobs = Vec::from_iter((0..jobs).map(|number| scope.spawn(move || job(number))));
            let ends = jobs.into_iter().map(|job| job.join());
            (ends.map(|end| end.unwrap_or_else(|payload| panic::resume_unwind(payload)))).collect()
        });
        Ok(disturbed?.concat())
    }

    /// Makes one run, and records it unless the others beside it may have disturbed it.
    fn attempt(&self, index: usize, jobs: usize) -> Result<bool> {
        let planned = self.scenario.run(index)?;
        let mut record = blank_record(&planned);
        self.bar.set_message(text::printable(&record.title()));
        let mut shown = Duration::ZERO;
        let mut show = |elapsed: Duration| {
            let more = elapsed.saturating_sub(std::mem::replace(&mut shown, elapsed));
            self.bar.inc(more.as_millis() as u64);
            let left = (self.bar.length().unwrap_or(0)).saturating_sub(self.bar.position());
            let left = Duration::from_millis(left / jobs as u64);
            self.bar.set_prefix(FormattedDuration(left).to_string());
        };
        let mut watch = |row: &Row| {
            show(Duration::from_secs_f64(row.time_s));
            Ok(())
        };
        let (mut series, mut annex) = (Vec::new(), Annex::default());
        match run::run_with_annex(
            &self.binary,
            &planned.setup,
            self.interrupt,
            &mut watch,
            &mut annex,
        ) {
            Ok(measured) => {
                (record.metrics, record.health, series) =
                    (Some(measured.metrics), measured.health, measured.series);
            }
            Err(error) => {
                // An interruption is no failure of the run.
                self.interrupt.check()?;
                (record.status, record.error) = (Status::Failed, Some(format!("{error:#}")));
            }
        }
        show(estimate(self.scenario, [index]));
        let (title, verdict) = (record.title(), verdict(&record));
        if jobs > 1
            && let Some(metrics) = &record.metrics
            && let Some(why) = run::disturbance(&record.health, metrics)
        {
            self.say(&format!("[again later] {title}: {why}"));
            return Ok(false);
        }
        self.folder.add_annex(&record, &annex)?;
        self.folder.add(&record, &series)?;
        let (number, total) = (self.done.fetch_add(1, Relaxed) + 1, self.total);
        self.say(&format!("[{number}/{total}] {title}: {verdict}"));
        Ok(true)
    }

    /// Prints to standard error, also where that is no terminal and the bar is hidden. A sweep must
    /// outlive whoever was reading.
    fn say(&self, line: &str) {
        use std::io::Write;
        let write = || writeln!(std::io::stderr(), "{}", text::printable(line));
        let _ = self.bar.suspend(write);
    }
}

/// Keeps this thread, and all that it starts, to one job's CPUs. Left alone, every router would
/// choose the same one.
fn take_share_of_cpus(job: usize, jobs: usize) -> nix::Result<()> {
    let (this_thread, mut share) = (Pid::from_raw(0), CpuSet::new());
    let allowed = sched_getaffinity(this_thread)?;
    let allowed = Vec::from_iter((0..CpuSet::count()).filter(|&it| allowed.is_set(it) == Ok(true)));
    for &cpu in allowed.iter().skip(job % allowed.len()).step_by(jobs) {
        share.set(cpu)?;
    }
    sched_setaffinity(this_thread, &share)
}

fn blank_record(planned: &Planned) -> Run {
    let setup = &planned.setup;
    Run {
        index: planned.index,
        aqm: setup.aqm.clone(),
        kind: setup.kind_name(),
        point: planned.point.clone(),
        repeat: planned.repeat,
        seed: setup.seed,
        duration_s: setup.duration.as_secs_f64(),
        warmup_s: setup.warmup.as_secs_f64(),
        settings: setup.settings.clone(),
        machine: run::machine(),
        ..Run::default()
    }
}

fn verdict(run: &Run) -> String {
    let Some(metrics) = &run.metrics else {
        return format!("FAILED: {}", run.error.as_deref().unwrap_or_default());
    };
    let warnings: String = run
        .health
        .warnings
        .iter()
        .map(|warning| format!("; {warning}"))
        .collect();
    format!(
        "queue {:.1} packets, {:.2} Mbit/s{warnings}",
        metrics.mean_queue_packets, metrics.traffic.throughput_mbit
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_cover_every_run_once_and_evenly() {
        for (total, of) in [(1, 3), (2, 2), (10, 3), (35, 5), (10_000, 999)] {
            let shards = || (1..=of).map(|number| Shard { number, of }.runs(total));
            assert!(shards().flatten().eq(0..total));
            assert!(shards().all(|runs| runs.len().abs_diff(total / of as usize) <= 1));
        }
    }

    #[test]
    fn a_shard_outside_its_range_is_refused() {
        assert_eq!("2/4".parse(), Ok(Shard { number: 2, of: 4 }));
        for text in ["0/4", "5/4", "1/0", "2", "-1/2", "a/b", "1/2/3"] {
            assert!(text.parse::<Shard>().is_err(), "{text}");
        }
    }
}
