//! One `[[port]]`: the keys of each direction, and how they change.

#[cfg(test)]
mod tests;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use weir_core::settings::{self, AUTOMATIC, Field, Kind, PortSettings, Resolved};
use weir_core::units::Rate;

use super::bunch;
use super::class::ClassConfig;
use super::key::{self, Key, KeyHelp};
use super::rate_trace::RateTraceFile;
use super::refusal::Refusal;
use super::subscribers::Subscribers;
use super::value::Vlans;
use crate::rights::Rights;

/// The MTU that stands in where the interface is not asked.
pub const ASSUMED_MTU: u32 = 1500;

/// The kernel's limit for an alternative name, in bytes.
const MAX_NAME: usize = 127;

/// The table of the arriving direction.
pub const INGRESS: &str = "ingress";

/// The `rate` that follows the line.
pub const AUTO: &str = "auto";
/// What such a port is laid out for until its line has been measured, unless it has a `rate_max`.
pub const PRESUMED_RATE: Rate = Rate::from_mbit(100);

/// Which of a port's traffic is meant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Direction {
    /// What leaves by the port.
    #[default]
    Egress,
    /// What arrives by it, which only host mode shapes.
    Ingress,
}

impl Direction {
    /// One of a direction's keys, as `weir set` spells it.
    pub(super) fn path(self, name: &str) -> String {
        match self {
            Self::Egress => name.into(),
            Self::Ingress => format!("{INGRESS}.{name}"),
        }
    }
}

/// A port's keys as they were given, with no default filled in.
///
/// Its methods speak of one direction. That is what leaves, unless it came from an ingress
/// [`Lane`](crate::config::Lane).
#[derive(Clone, Debug, PartialEq)]
pub struct PortConfig {
    /// The interface's name.
    pub interface: String,
    rate_trace: Option<RateTraceFile>,
    /// All but the MTU and the rate trace.
    given: PortSettings,
    side: Side,
    pub(super) vlans: Option<Vlans>,
    /// The whole config's, which has no room for them, and whether any acts on this direction.
    classes: Arc<[ClassConfig]>,
    pub(super) subscribers: Option<Arc<Subscribers>>,
    has_classes: bool,
    /// If it is a port of a `weir link`.
    pub(super) emulated: Option<Emulated>,
}

/// How a `weir link` was started.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Emulated {
    /// Whether the classes that are named after its ports have their keys.
    pub is_selective: bool,
    /// Whether its memory is bounded, for a caller who is not trusted with the machine's.
    pub is_confined: bool,
    /// Whether small rings are enough for the rates that it starts with.
    pub is_slow: bool,
}

/// Which direction a [`PortConfig`] speaks of. The one that leaves stands for the whole port too.
#[derive(Clone, Debug, PartialEq)]
enum Side {
    Egress { ingress: Box<PortConfig> },
    Ingress,
}

impl Default for PortConfig {
    fn default() -> Self {
        Self::new("")
    }
}

/// Every key of a port, in the order in which they are printed.
pub static KEYS: LazyLock<Vec<Key<PortConfig>>> = LazyLock::new(|| {
    let mut interface = Key::<PortConfig>::of(
        "interface",
        "The interface's name, or one of its alternative names.",
        None,
        |port| &port.interface,
        |port| &mut port.interface,
    );
    interface.about.default = "required".into();
    let of_a_direction = || PortSettings::keys().iter().map(from_declaration);
    let of_arrivals = of_a_direction().map(|key| {
        key.within::<PortConfig>(
            INGRESS,
            |port| port.towards(Direction::Ingress),
            |port| port.towards_mut(Direction::Ingress),
        )
    });
    let vlans = Key::<PortConfig>::of(
        "vlans",
        "In bridge mode with this port alone: the two VLANs to join. It cannot change while weir runs.",
        None,
        |port| &port.vlans,
        |port| &mut port.vlans,
    );
    let keys = [interface, vlans].into_iter().chain(of_a_direction());
    keys.chain(of_arrivals).collect()
});

/// The keys that are not under `ingress`.
fn own_keys() -> impl Iterator<Item = &'static Key<PortConfig>> {
    KEYS.iter()
        .filter(|key| !key::is_within(key.name(), INGRESS))
}

fn from_declaration(declared: &'static settings::Key<PortSettings>) -> Key<PortConfig> {
    let key = Key::<PortConfig>::declared(declared, |port| &port.given, |port| &mut port.given);
    if let Field::RateTrace(_) = declared.field(&mut PortSettings::default()) {
        let file = Key::<PortConfig>::of(
            "",
            "",
            None,
            |port| &port.rate_trace,
            |port| &mut port.rate_trace,
        );
        return Key {
            about: key.about,
            ..file
        };
    }
    if declared.name == "rate" {
        or_auto(key)
    } else {
        key
    }
}

/// Lets the key of the rate take [`AUTO`] too.
fn or_auto(
    Key {
        mut about,
        read,
        write,
        ..
    }: Key<PortConfig>,
) -> Key<PortConfig> {
    about.values += ", or `auto`";
    Key {
        about,
        read: Box::new(move |port, text| {
            (port.given.rate, port.given.follows_line) = (None, text.eq_ignore_ascii_case(AUTO));
            match port.follows_line() {
                true => Ok(()),
                false => read(port, text),
            }
        }),
        write: Box::new(move |port| {
            port.follows_line()
                .then(|| AUTO.into())
                .or_else(|| write(port))
        }),
        reset: Box::new(|port| (port.given.rate, port.given.follows_line) = (None, false)),
    }
}

/// Whether the value of a port's key is the path of a file.
pub fn names_a_file(name: &str) -> bool {
    name.rsplit('.').next() == Some("rate_trace")
}

impl PortConfig {
    /// An unshaped port.
    pub fn new(interface: impl Into<String>) -> Self {
        let arrivals = Self {
            interface: interface.into(),
            rate_trace: None,
            given: PortSettings::default(),
            side: Side::Ingress,
            classes: Arc::default(),
            subscribers: None,
            vlans: None,
            has_classes: false,
            emulated: None,
        };
        let ingress = Box::new(arrivals.clone());
        Self {
            side: Side::Egress { ingress },
            ..arrivals
        }
    }

    /// Describes every key of a port. `ingress` takes them too, but for `interface`.
    pub fn help() -> impl Iterator<Item = &'static KeyHelp> {
        own_keys().map(|key| &key.about)
    }

    /// Reads a `[[port]]` table that has no `ingress`. A rate trace is looked for in `folder`.
    pub fn from_table(table: &toml::Table, folder: &Path) -> Result<Self, Refusal> {
        Self::read(false, table, folder, &Rights::default())
    }

    /// Like [`Self::from_table`], with an `ingress` if `is_host`.
    pub(super) fn read(
        is_host: bool,
        table: &toml::Table,
        folder: &Path,
        rights: &Rights,
    ) -> Result<Self, Refusal> {
        let mut port = Self::default();
        for (name, text) in key::changes(table) {
            let located = match names_a_file(&name) {
                true => key::in_folder(folder, &text),
                false => text.clone(),
            };
            port.set(is_host, &name, &located)
                .map_err(|refusal| Refusal {
                    value: text,
                    ..refusal
                })?;
        }
        port.towards_mut(Direction::Ingress).interface = port.interface.clone();
        port.load_traces(&key::changes(table), rights)?;
        Ok(port)
    }

    fn set(&mut self, is_host: bool, name: &str, text: &str) -> Result<(), Refusal> {
        let reason = if key::is_within(name, INGRESS) && !is_host {
            "only host mode shapes what arrives; expected mode = \"host\", or these keys on the port that this traffic leaves by"
        } else if name == Direction::Ingress.path("interface") {
            "both directions have the port's interface; expected it under [[port]] only"
        } else {
            return key::set(&KEYS, self, name, text);
        };
        Err(Refusal::new(name, text.trim(), reason))
    }

    /// This direction after `weir set`. The value `default` resets a key. Keys under `ingress`
    /// depend on the mode, so only [`Config::with_changes`](crate::config::Config::with_changes)
    /// takes them.
    ///
    /// Keys that the changes make useless are left behind, unless the changes name them too; then
    /// [`Self::resolve`] refuses them.
    pub fn with_changes(
        &self,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
    ) -> Result<Self, Refusal> {
        self.changed_in(false, changes, &Rights::default())
    }

    /// Like [`Self::with_changes`], with keys under `ingress` if `is_host`.
    pub(super) fn changed_in(
        &self,
        is_host: bool,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
        rights: &Rights,
    ) -> Result<Self, Refusal> {
        let mut port = self.clone();
        // A table is reset before its keys are set, since a JSON object need not keep its order.
        let mut ordered: Vec<_> = changes.iter().collect();
        ordered.sort_by_key(|(name, _)| name.as_ref().matches('.').count());
        for (name, text) in ordered {
            port.set(is_host, name.as_ref(), text.as_ref())?;
        }
        if port.interface != self.interface {
            let reason =
                "a port keeps its interface; to use another, edit the config and restart weir";
            return Err(Refusal::new("interface", port.interface, reason));
        }

        let named = |name: &str| changes.iter().any(|(changed, _)| changed.as_ref() == name);
        port.leave_behind(self, named);
        if is_host && !named(INGRESS) {
            let arrivals = Direction::Ingress;
            let named = |name: &str| named(&arrivals.path(name));
            port.towards_mut(arrivals)
                .leave_behind(self.towards(arrivals), named);
        }
        port.load_traces(changes, rights)?;
        Ok(port)
    }

    /// Reads the rate traces that are new, or are to be read in a new way. A refusal spells the path
    /// as `changes` do.
    fn load_traces(
        &mut self,
        changes: &[(impl AsRef<str>, impl AsRef<str>)],
        rights: &Rights,
    ) -> Result<(), Refusal> {
        let name = self.direction().path("rate_trace");
        if let Some(file) = &mut self.rate_trace
            && let Err(error) = file.load(&self.given, rights, &name)
        {
            let spelt = changes.iter().rfind(|(key, _)| key.as_ref() == name);
            let spelt = spelt.map(|(_, path)| path.as_ref().trim().to_owned());
            let path = spelt.or_else(|| self.get("rate_trace")).unwrap_or_default();
            return Err(Refusal::new(&name, path, format!("{error:#}")));
        }
        match &mut self.side {
            Side::Egress { ingress } => ingress.load_traces(changes, rights),
            Side::Ingress => Ok(()),
        }
    }

    /// Resets the keys that the change from `before` made useless, but for those that it `named`.
    fn leave_behind(&mut self, before: &Self, named: impl Fn(&str) -> bool) {
        // Naming a kind would otherwise take flow queueing from a port that had it by default.
        let is_first_kind = before.given.aqm.kind.is_none() && self.given.aqm.kind.is_some();
        if is_first_kind && !named("scheduler") {
            let running = before.defaults().and_then(|defaults| defaults.scheduler);
            self.given.scheduler = self.given.scheduler.or(running);
        }
        if named("rate_trace") && before.rate_trace.is_some() {
            self.restart_trace();
        }
        // DualPI2 comes with its scheduler, and a kind that cannot run under that one leaves it.
        let outgrown = |kind: Kind| {
            kind == Kind::DualPi2 || self.given.scheduler.is_some_and(|given| !kind.suits(given))
        };
        let changed_kind =
            (self.given.aqm.kind).filter(|&kind| Some(kind) != before.given.aqm.kind);
        if changed_kind.is_some_and(outgrown) && !named("scheduler") {
            self.given.scheduler = None;
        }
        let declared = PortSettings::keys();
        let replaced: Vec<_> = (declared.iter())
            .filter(|key| named(&key.name) && self.get(&key.name).is_some())
            .flat_map(|key| &key.replaces)
            .collect();
        let unshaped_now = before.is_shaped() && !self.is_shaped();
        let is_fixed_now = before.follows_line() && (named("rate_trace") || !self.follows_line());
        let new_kind = (self.kind()).filter(|_| self.given.aqm.kind != before.given.aqm.kind);
        let is_unused = |word: &str| {
            word != "kind" && new_kind.is_some_and(|kind| !kind.keys().contains(&word))
        };
        let useless = declared.iter().filter(|key| {
            unshaped_now && !key.acts_unshaped
                || key.name.strip_prefix("aqm.").is_some_and(is_unused)
                || is_fixed_now && AUTOMATIC.contains(&&*key.name)
                || replaced.contains(&&key.name)
        });
        for key in useless.filter(|key| !named(&key.name)) {
            (from_declaration(key).reset)(self);
        }
    }

    /// Makes this direction's rate trace start from the top, once the router takes this config up.
    pub(crate) fn restart_trace(&mut self) {
        self.given.trace_starts += 1;
    }

    /// What was given for a key, as `weir set` would take it.
    pub fn get(&self, name: &str) -> Option<String> {
        KEYS.iter().find(|key| key.name() == name)?.text(self)
    }

    /// The settings for an interface of this MTU.
    pub fn settings(&self, mtu: u32) -> PortSettings {
        let mut settings = self.given.clone();
        settings.mtu = mtu;
        settings.rate = self.first_rate();
        settings.rate_trace = self.rate_trace.as_ref().and_then(RateTraceFile::rates);
        // What arrives has already crossed the bottleneck.
        if self.direction() == Direction::Ingress && self.is_shaped() {
            settings.downstream.get_or_insert(true);
        }
        settings.bunch = settings.bunch.or(bunch::default(&settings));
        settings
    }

    /// Checks that the keys suit each other, and fills in the defaults.
    pub fn resolve(&self, mtu: u32) -> Result<Resolved, Refusal> {
        self.settings(mtu).resolve().map_err(|error| Refusal {
            key: self.direction().path(error.key),
            ..error.into()
        })
    }

    /// What is legal but probably not meant, each line starting with the interface.
    pub fn warnings(&self, mtu: u32) -> Vec<String> {
        let resolved = self.resolve(mtu).into_iter();
        let of_trace = self.rate_trace.iter().flat_map(RateTraceFile::warnings);
        let warnings = (resolved.flat_map(|resolved| resolved.warnings)).chain(of_trace.cloned());
        // A link is slow on purpose, and its user has not asked for that target.
        let is_unasked = self.emulated.is_some() && self.get("aqm.target").is_none();
        let warnings = warnings.filter(|it| !(is_unasked && it.starts_with("aqm.target")));
        warnings.map(|warning| self.about(&warning)).collect()
    }

    /// The length and the mean rate of its rate trace, in a line that starts with the interface.
    pub fn trace_summary(&self) -> Option<String> {
        Some(self.about(&self.rate_trace.as_ref()?.summary()?))
    }

    fn about(&self, remark: &str) -> String {
        match self.direction() {
            Direction::Egress => format!("{}: {remark}", self.interface),
            Direction::Ingress => format!("{} {INGRESS}: {remark}", self.interface),
        }
    }

    /// This direction's table with every default filled in.
    pub fn effective(&self, mtu: u32) -> Result<toml::Table, Refusal> {
        let filled = Self {
            given: self.resolve(mtu)?.settings,
            ..self.clone()
        };
        let mut table = key::to_table(own_keys(), &filled);
        if self.direction() == Direction::Ingress {
            table.retain(|name, _| name != "interface");
        }
        Ok(table)
    }

    /// Refuses loopback, and what `ip link` would take for neither a name nor an alternative name.
    pub(super) fn check_name(&self) -> Result<(), Refusal> {
        let name = self.interface.as_str();
        let forbidden = |letter: char| "/\0".contains(letter) || letter.is_whitespace();
        let reason = if name.is_empty() {
            "it is missing; expected the name of the port's interface, such as eth0".to_owned()
        } else if name == "lo" {
            "the loopback device cannot be a port; expected an interface that leads out of this machine or namespace, such as eth0".to_owned()
        } else if name.len() > MAX_NAME || name.contains(forbidden) {
            format!(
                "expected an interface's name: at most {MAX_NAME} bytes, with no slash or space"
            )
        } else {
            return Ok(());
        };
        Err(Refusal::new("interface", name, reason))
    }

    /// Whether it has a rate or a rate trace.
    pub fn is_shaped(&self) -> bool {
        self.first_rate().is_some() || self.rate_trace.is_some()
    }

    /// Whether its rate is automatic.
    #[doc(hidden)]
    pub fn follows_line(&self) -> bool {
        self.given.follows_line
    }

    /// The fixed rate, or the one that an automatic port is laid out for.
    fn first_rate(&self) -> Option<Rate> {
        let presumed = PRESUMED_RATE.max(self.given.rate_min.unwrap_or_default());
        let automatic = self.given.rate_max.unwrap_or(presumed);
        (self.given.rate).or(self.follows_line().then_some(automatic))
    }

    pub(super) fn classes(&self) -> &[ClassConfig] {
        &self.classes
    }

    /// `is_used` says whether they act on what leaves, and on what arrives.
    pub(super) fn set_classes(&mut self, classes: &Arc<[ClassConfig]>, is_used: [bool; 2]) {
        self.classes = Arc::clone(classes);
        self.towards_mut(Direction::Ingress).has_classes = is_used[1];
        self.has_classes = is_used[0];
    }

    /// Whether there is nothing to do: it is unshaped, has no class, and each key that acts without a rate, such
    /// as `delay`, is at its default.
    pub fn is_idle(&self) -> bool {
        !self.has_classes && self.has_only_classes()
    }

    /// The same, but that it may have classes.
    pub(crate) fn has_only_classes(&self) -> bool {
        let mut keys = PortSettings::keys().iter();
        !self.is_shaped() && !keys.any(|key| key.acts_unshaped && key.is_changed(&self.given))
    }

    /// Whether any key of this direction is other than in `other`.
    pub(crate) fn differs_from(&self, other: &Self) -> bool {
        self.given != other.given || self.rate_trace != other.rate_trace
    }

    fn direction(&self) -> Direction {
        match self.side {
            Side::Egress { .. } => Direction::Egress,
            Side::Ingress => Direction::Ingress,
        }
    }

    /// One direction of a whole port.
    pub(super) fn towards(&self, direction: Direction) -> &Self {
        match (direction, &self.side) {
            (Direction::Ingress, Side::Egress { ingress }) => ingress,
            _ => self,
        }
    }

    fn towards_mut(&mut self, direction: Direction) -> &mut Self {
        match (direction, self) {
            (
                Direction::Ingress,
                Self {
                    side: Side::Egress { ingress },
                    ..
                },
            ) => ingress,
            (_, port) => port,
        }
    }

    /// The kind that is named, or else the one that a shaped port gets.
    fn kind(&self) -> Option<Kind> {
        self.given.aqm.kind.or_else(|| self.defaults()?.aqm.kind)
    }

    /// The settings of a port that has this one's rate and no other key.
    fn defaults(&self) -> Option<PortSettings> {
        let mut bare = Self::default();
        // No default that is wanted here depends on the rate, and a trace may not be read yet.
        let traced = self.rate_trace.as_ref().map(|_| Rate::from_mbit(10));
        bare.given.rate = traced.or(self.first_rate());
        Some(bare.resolve(ASSUMED_MTU).ok()?.settings)
    }
}
