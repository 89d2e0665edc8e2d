//! Everything about one run, checked and with its defaults filled in.

mod bottleneck;
mod classes;
mod contender;
mod group;
mod route;
mod router;
mod schedule;

use std::ops::Range;
use std::path::Path;

use serde_json::{Value, json};
use weir_core::settings::Kind;
use weir_core::units::{Bytes, Nanos, QueueSize, Rate};
use weir_daemon::config::MAX_PORTS;

use super::fault::Fault;
use super::file::{Direction, File, Generator};
use crate::qdisc::Qdisc;
use bottleneck::Bottleneck;
pub use bottleneck::Change;
pub(crate) use classes::{FIRST_PORT, PORTS_PER_GROUP};
pub(super) use group::takes as traffic_takes;
pub use group::{Access, Group, Load, Transfers};
pub(crate) use route::Programs;
use route::Route;

const DURATIONS: std::ops::RangeInclusive<Nanos> =
    Nanos::from_millis(200)..=Nanos::from_secs(86_400);
const PACKET_SIZES: std::ops::RangeInclusive<Bytes> = Bytes(128)..=Bytes(1500);
/// Each group may need a port of the router, and the receiver has one.
const MOST_GROUPS: usize = MAX_PORTS - 1;
const MOST_FLOWS: u64 = 8000;

#[derive(Debug)]
pub struct Setup {
    /// The AQM's name in the results.
    pub aqm: String,
    pub kind: Kind,
    /// What runs in place of weir's queue, if anything.
    pub(crate) qdisc: Option<Qdisc>,
    /// The keys of a weir at each sender, if the contender is in front of the bottleneck.
    pub(crate) front: Option<Vec<(String, String)>>,
    pub duration: Nanos,
    pub warmup: Nanos,
    pub seed: u64,
    pub generator: Generator,
    /// In IP bytes.
    pub packet_size: Bytes,
    pub groups: Vec<Group>,
    /// By group.
    pub(crate) routes: Vec<Route>,
    /// Those after the bottleneck.
    pub(crate) hops: Vec<Bottleneck>,
    /// The bottleneck's, as a config has them.
    classes: Vec<toml::Table>,
    /// The bottleneck's keys at the start, as `weir set` takes them.
    pub opening: Vec<(String, String)>,
    /// In order of time.
    pub changes: Vec<Change>,
    /// The most that the bottleneck has at any time, which the frame pool must be sized for.
    pub peak_rate: Rate,
    pub peak_limit: QueueSize,
    /// Whether jitter, a trace or a further hop ever adds to the bottleneck's delay.
    pub(crate) varies_delay: bool,
    pub warnings: Vec<String>,
    /// All of this for the record, with the AQM's defaults too.
    pub settings: Value,
    /// What must be equal for two runs to be the same experiment.
    pub(super) identity: Value,
}

fn shortest_way(groups: &[Group]) -> Nanos {
    let halves = groups.iter().map(|group| group.access.rtt.0 / 2);
    Nanos(halves.min().unwrap_or(0))
}

impl Setup {
    pub(super) fn new(
        file: File,
        aqm: usize,
        repeat: u32,
        time_scale: f64,
        folder: &Path,
    ) -> Result<Self, Fault> {
        let scale = |time: Nanos| Nanos::from_secs_f64(time.as_secs_f64() * time_scale);
        let full_length = check_duration(&file, scale)?;
        if !PACKET_SIZES.contains(&file.packet_size) {
            let (size, least, most) = (
                file.packet_size.0,
                PACKET_SIZES.start().0,
                PACKET_SIZES.end().0,
            );
            return Err(Fault::new(
                "packet_size",
                format!("packet_size = {size} is refused; expected {least} to {most} bytes"),
            ));
        }
        let groups =
            (0..file.traffic.len()).map(|index| Group::new(&file, index, full_length, scale));
        let groups = groups.collect::<Result<Vec<_>, _>>()?;
        check_groups(&groups)?;
        let seed = u64::from(file.seed) + u64::from(repeat);
        let times = (full_length, shortest_way(&groups));
        let bottleneck = Bottleneck::new(&file, aqm, seed, times, scale, folder)?;

        let routes = (0..groups.len()).map(|index| Route::new(&file, index, folder));
        let routes = routes.collect::<Result<Vec<_>, _>>()?;
        let hops = route::hops(&file, aqm, seed, full_length, folder)?;
        let classes = classes::of(&file, &groups, &routes)?;

        let (duration, warmup) = (scale(full_length), scale(file.warmup));
        let mut settings = json!({
            "duration": duration,
            "warmup": warmup,
            "generator": file.generator,
            "packet_size": file.packet_size.0,
            "bottleneck": bottleneck.effective,
            "traffic": groups,
            "change": bottleneck.recorded_changes,
        });
        // A scenario that has none of these keeps the fingerprint that its stored results have.
        for (index, route) in routes.iter().enumerate() {
            route.record(&mut settings["traffic"][index], 1 + hops.len());
        }
        if !hops.is_empty() {
            settings["hop"] = hops.iter().map(|hop| json!(hop.effective)).collect();
        }
        if !classes.is_empty() {
            settings["class"] = json!(file.class);
        }
        let traces = Vec::from_iter(
            [&bottleneck]
                .into_iter()
                .chain(&hops)
                .flat_map(|it| &it.traces),
        );
        let setup = Self {
            identity: json!([bottleneck.name, seed, settings, traces]),
            settings,
            aqm: bottleneck.name,
            kind: bottleneck.kind,
            qdisc: bottleneck.qdisc,
            front: bottleneck.front,
            duration,
            warmup,
            seed,
            generator: file.generator,
            packet_size: file.packet_size,
            groups,
            opening: bottleneck.opening,
            changes: bottleneck.changes,
            peak_rate: bottleneck.peak_rate,
            peak_limit: bottleneck.peak_limit,
            varies_delay: bottleneck.varies_delay || !hops.is_empty(),
            warnings: bottleneck
                .warnings
                .into_iter()
                .chain(hops.iter().flat_map(|it| it.warnings.clone()))
                .collect(),
            routes,
            hops,
            classes,
        };
        let too_large = |error| {
            Fault::new(
                if setup.classes.is_empty() {
                    "bottleneck"
                } else {
                    "class"
                },
                format!("{error:#}"),
            )
        };
        setup.check_pool().map_err(too_large)?;
        Ok(setup)
    }

    /// The kind of AQM, or of qdisc.
    #[doc(hidden)]
    pub fn kind_name(&self) -> String {
        (self.qdisc.as_ref()).map_or_else(|| self.kind.to_string(), |qdisc| qdisc.kind().into())
    }

    /// The time that the metrics cover.
    pub fn window(&self) -> Range<Nanos> {
        self.warmup..self.duration
    }

    /// The groups whose data goes through the measured queue, with their numbers.
    pub fn forward_groups(&self) -> impl Iterator<Item = (usize, &Group)> {
        self.groups
            .iter()
            .enumerate()
            .filter(|(_, group)| group.direction == Direction::Forward)
    }

    /// Every time at which the load or the bottleneck changes, in order, and then the end.
    pub fn turning_points(&self) -> Vec<Nanos> {
        let loads = self
            .groups
            .iter()
            .filter(|group| group.flows > 0)
            .flat_map(|group| [group.start, group.stop]);
        let mut times: Vec<_> = loads
            .chain(self.changes.iter().map(|change| change.at))
            .chain([self.duration])
            .collect();
        times.sort();
        times.dedup();
        times
    }
}

/// Returns the duration before scaling.
fn check_duration(file: &File, scale: impl Fn(Nanos) -> Nanos) -> Result<Nanos, Fault> {
    let missing = || {
        Fault::new(
            "duration",
            "`duration` is missing; add duration = \"60s\", for example",
        )
    };
    let duration = file.duration.ok_or_else(missing)?;
    let scaled = scale(duration);
    if !DURATIONS.contains(&scaled) {
        let with_scale = if scaled == duration {
            String::new()
        } else {
            format!(", which --time-scale makes {scaled},")
        };
        let (least, most) = DURATIONS.into_inner();
        return Err(Fault::new(
            "duration",
            format!("duration = {duration}{with_scale} is refused; expected {least} to {most}"),
        ));
    }
    if scale(file.warmup) >= scaled {
        let message = format!(
            "warmup = {} leaves nothing to measure; expected less than the duration, {duration}",
            file.warmup
        );
        return Err(Fault::new("warmup", message));
    }
    Ok(duration)
}

fn check_groups(groups: &[Group]) -> Result<(), Fault> {
    let mut flows = 0;
    for (index, group) in groups.iter().enumerate() {
        flows += u64::from(group.flows);
        let (key, message) = if index == MOST_GROUPS {
            (
                "name",
                format!("a scenario may have at most {MOST_GROUPS} groups of traffic"),
            )
        } else if flows > MOST_FLOWS {
            (
                "flows",
                format!("this makes {flows} flows; expected at most {MOST_FLOWS} over all groups"),
            )
        } else if groups[..index].iter().any(|other| other.name == group.name) {
            (
                "name",
                format!(
                    "two groups are called {:?}; give each its own `name`",
                    group.name
                ),
            )
        } else {
            continue;
        };
        return Err(Fault::new(format!("traffic.{index}.{key}"), message));
    }
    if !groups
        .iter()
        .any(|group| group.direction == Direction::Forward && group.flows > 0)
    {
        return Err(Fault::new(
            "traffic.0.flows",
            "nothing crosses the bottleneck; expected at least one flow in the forward direction",
        ));
    }
    Ok(())
}
