//! One run: set up, load, sample, sum up, and tear down.

mod health;
mod history;
mod metrics;
mod reading;
mod settling;

use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use weir_core::units::Nanos;
use weir_daemon::socket::Client;

use super::awake::Awake;
use super::interrupt::Interrupt;
use super::meter::{Meter, Taps, Ways};
use super::qdisc::Counts;
use super::results::{Annex, Health, Metrics, Row};
use super::scenario::Setup;
use super::testbed::{Testbed, rate_in};
use super::topology::Dumbbell;
use super::traffic::{self, Clock};
pub(crate) use health::disturbance;
pub use health::machine;
use history::History;
use reading::{Reading, Record};

/// A longer run has rows further apart, so that memory and files stay small however long it is.
const MOST_ROWS: u64 = 5000;
const SHORTEST_ROW: Nanos = Nanos::from_millis(100);
/// The taps are emptied this often, in doses too small to hold up the generator.
const TAP_INTERVAL: Nanos = Nanos::from_millis(20);
/// A router that dies closes its socket a little before its status can be had.
const TIME_TO_EXIT: Duration = Duration::from_secs(2);

/// What a run found.
#[derive(Debug)]
pub struct Measured {
    pub metrics: Metrics,
    pub health: Health,
    pub series: Vec<Row>,
}

/// Carries out a run with this `weir` binary as the router. `watch` sees each row as it is made.
pub fn run(
    binary: &Path,
    setup: &Setup,
    interrupt: &Interrupt,
    watch: &mut dyn FnMut(&Row) -> Result<()>,
) -> Result<Measured> {
    run_with_annex(binary, setup, interrupt, watch, &mut Annex::default())
}

/// The same. The programs' output is in `annex` even if the run fails.
pub(crate) fn run_with_annex(
    binary: &Path,
    setup: &Setup,
    interrupt: &Interrupt,
    watch: &mut dyn FnMut(&Row) -> Result<()>,
    annex: &mut Annex,
) -> Result<Measured> {
    let _awake = Awake::request();
    let mut testbed = Testbed::new(binary, setup)?;
    let measured = measure(&testbed, setup, interrupt, watch, annex);
    for (number, group) in setup
        .groups
        .iter()
        .enumerate()
        .filter(|it| setup.routes[it.0].programs.is_some())
    {
        for (role, host) in ["client", "server"]
            .into_iter()
            .zip(testbed.network.ends(number))
        {
            annex.output += &format!(
                "== {}: the {role}\n{}\n",
                group.name,
                traffic::output_of(host)
            );
        }
    }
    if measured.is_err()
        && interrupt.check().is_ok()
        && let Ok(status) = testbed.weir.wait(TIME_TO_EXIT)
    {
        bail!(
            "the router ended during the run ({status}): {}",
            testbed.weir.log().trim()
        );
    }
    measured
}

fn measure(
    testbed: &Testbed,
    setup: &Setup,
    interrupt: &Interrupt,
    watch: &mut dyn FnMut(&Row) -> Result<()>,
    annex: &mut Annex,
) -> Result<Measured> {
    let mut client = testbed.weir.client()?;
    let network = &testbed.network;
    let ends = |group| network.ends(group).map(|host| host.ipv4);
    let ways = || Ways {
        setup,
        ends: (0..setup.groups.len()).map(ends).collect(),
    };
    let mut taps = Taps::on(ways(), network.hosts())?;
    let mut history = History::open(ways(), network)?;
    let mut meter = Meter::new(setup.groups.len(), setup.window());
    let jobs = traffic::prepare(setup, &testbed.network)?;
    interrupt.check()?;
    // The meter must see the handshakes that `prepare` made, to learn where each stream begins.
    taps.feed(&mut meter, Nanos::MAX)?;

    testbed.open(&mut client, setup)?;
    taps.start();
    let (record, outcomes) = traffic::during(jobs, |clock| {
        let mut sampler = Sampler {
            testbed,
            setup,
            clock,
            client,
            taps: &mut taps,
            meter: &mut meter,
            history: &mut history,
            previous: None,
        };
        sampler.record(interrupt, watch)
    })?;

    annex.flows = history.rows;
    // A further router that has died has left its traffic to the kernel.
    for router in &testbed.routers {
        router
            .client()
            .with_context(|| format!("the router of a hop ended: {}", router.log()))?;
    }
    let unseen = taps.missed() + meter.unmatched();
    let tallies = meter.finish();
    let (metrics, weir) = (
        metrics::of(setup, &record, &tallies, &outcomes),
        &testbed.weir,
    );
    Ok(Measured {
        health: health::of(setup, &record, &metrics, &tallies, &outcomes, unseen, weir),
        metrics,
        series: record.series,
    })
}

/// Keeps the run's schedule: it reads the router and the taps, and makes the timed changes.
struct Sampler<'a, 'taps> {
    testbed: &'a Testbed,
    setup: &'a Setup,
    clock: &'a Clock,
    client: Client,
    taps: &'a mut Taps<'taps>,
    meter: &'a mut Meter,
    history: &'a mut History<'taps>,
    /// Under a qdisc, the reading that the next one builds on.
    previous: Option<Reading>,
}

impl Sampler<'_, '_> {
    fn record(
        &mut self,
        interrupt: &Interrupt,
        watch: &mut dyn FnMut(&Row) -> Result<()>,
    ) -> Result<Record> {
        let Setup {
            duration, warmup, ..
        } = *self.setup;
        let row_length = SHORTEST_ROW.0 * duration.0.div_ceil(MOST_ROWS * SHORTEST_ROW.0);
        let mut changes = self.setup.changes.iter().peekable();
        let at_start = self.read()?;
        let mut after_warmup = (warmup == Nanos::ZERO).then(|| at_start.clone());
        let mut last = at_start.clone();
        let mut series = Vec::new();

        while last.time < duration {
            // A sliver at the end would be all noise, so it joins the row before.
            let next_row = Nanos((last.time.0 / row_length + 1) * row_length);
            let next_row = if next_row + Nanos(row_length / 2) > duration {
                duration
            } else {
                next_row
            };
            let next_change = changes.peek().map_or(Nanos::MAX, |change| change.at);
            let next_mark = if after_warmup.is_none() {
                warmup
            } else {
                Nanos::MAX
            };
            let wake = next_row
                .min(next_change)
                .min(next_mark)
                .min(self.clock.now() + TAP_INTERVAL);
            thread::sleep((wake - self.clock.now()).into());
            interrupt.check()?;

            let now = self.clock.now();
            if now >= next_mark {
                after_warmup = Some(self.read()?);
            }
            if now >= next_row {
                let reading = self.read()?;
                self.taps.feed(self.meter, reading.time)?;
                self.history.extend(self.meter, reading.time)?;
                let arrived = self
                    .meter
                    .take_recent(self.setup.forward_groups().map(|(number, _)| number));
                watch(series.push_mut(reading.row_since(&last, arrived, self.setup)))?;
                last = reading;
            } else {
                self.taps.feed(self.meter, now)?;
            }
            while let Some(change) = changes.next_if(|change| change.at <= now) {
                self.testbed.change(&mut self.client, &change.set)?;
            }
        }
        Ok(Record {
            at_start,
            after_warmup: after_warmup.unwrap_or_else(|| last.clone()),
            at_end: last,
            series,
        })
    }

    fn read(&mut self) -> Result<Reading> {
        let mut reading = Reading::new(self.client.read_stats()?, self.clock.now())?;
        if self.setup.qdisc.is_some() {
            let before = self.previous.take().unwrap_or_else(|| reading.clone());
            let seconds = reading.stats.uptime_s - before.stats.uptime_s;
            let counts = Counts::read(&self.testbed.network.dumbbell.router, Dumbbell::BOTTLENECK)?;
            counts.stand_in(&mut reading.bottleneck, &before.bottleneck, seconds);
            let change = (self.setup.changes.iter()).rfind(|change| change.at < before.time);
            let keys = change.map_or(&self.setup.opening, |change| &change.set);
            reading.bottleneck.rate_bps = Some(rate_in(keys)?.0);
            self.previous = Some(reading.clone());
        }
        Ok(reading)
    }
}
