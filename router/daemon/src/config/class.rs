//! One `[[class]]`: its keys, and the checks that need no other class.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::LazyLock;

use ipnet::IpNet;
use weir_core::classes::{End, Service};
use weir_core::settings::{self, PortSettings};
use weir_core::units::Rate;

use super::key::{self, Key};
use super::refusal::Refusal;
use super::value::{self, Value};

/// The class that takes what matches nothing.
pub const DEFAULT: &str = "default";
pub const LONGEST_NAME: usize = 200;
const WEIGHTS: std::ops::RangeInclusive<u32> = 1..=1000;
const SLOWEST: Rate = Rate(1000);
/// A port's keys that a class takes too, besides the impairments and those of `aqm`.
const OF_A_QUEUE: [&str; 6] = [
    "rate",
    "limit",
    "scheduler",
    "fairness",
    "diffserv",
    "ack_filter",
];
/// The protocols that have a name, and whether they have ports.
const PROTOCOLS: [(&str, &[u8], bool); 6] = [
    ("tcp", &[6], true),
    ("udp", &[17], true),
    ("sctp", &[132], true),
    ("icmp", &[1, 58], false),
    ("gre", &[47], false),
    ("esp", &[50], false),
];

/// A class's keys as they were given.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ClassConfig {
    pub name: String,
    pub parent: Option<String>,
    pub port: Option<String>,
    pub addresses: List<Prefix>,
    pub ports: List<Ports>,
    pub mark: Option<u32>,
    pub to: Way,
    pub from: Way,
}

/// One direction of a class.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Way {
    pub host_rate: Option<Rate>,
    pub floor: Option<Rate>,
    pub weight: Option<u32>,
    /// Those that a port has too.
    pub keys: PortSettings,
}

/// A port's keys that a class takes too.
pub fn shared_keys() -> impl Iterator<Item = &'static settings::Key<PortSettings>> {
    let is_shared = |key: &&settings::Key<_>| {
        key.acts_unshaped || OF_A_QUEUE.contains(&&*key.name) || key::is_within(&key.name, "aqm")
    };
    PortSettings::keys().iter().filter(is_shared)
}

pub fn word(end: End) -> &'static str {
    match end {
        End::From => "from",
        End::To => "to",
    }
}

/// Every key of a class, in the order in which they are printed.
pub static KEYS: LazyLock<Vec<Key<ClassConfig>>> = LazyLock::new(|| {
    macro_rules! keys {
        ($Table:ty: $($field:ident),*) => {
            [$(Key::<$Table>::of(stringify!($field), "", None, |it| &it.$field, |it| &mut it.$field)),*]
        };
    }
    let of_a_way = || {
        let shared = shared_keys()
            .map(|declared| Key::declared(declared, |way: &Way| &way.keys, |way| &mut way.keys));
        shared.chain(keys!(Way: host_rate, floor, weight))
    };
    let to = of_a_way().map(|key| key.within::<ClassConfig>("to", |it| &it.to, |it| &mut it.to));
    let from =
        of_a_way().map(|key| key.within::<ClassConfig>("from", |it| &it.from, |it| &mut it.from));
    keys!(ClassConfig: name, parent, port, addresses, ports, mark)
        .into_iter()
        .chain(to)
        .chain(from)
        .collect()
});

impl ClassConfig {
    /// This class after these changes.
    pub fn changed(&self, changes: &[(impl AsRef<str>, impl AsRef<str>)]) -> Result<Self, Refusal> {
        let mut class = self.clone();
        // A table is reset before its keys are set, since a JSON object need not keep its order.
        let mut ordered = Vec::from_iter(
            changes
                .iter()
                .map(|(key, text)| (key.as_ref(), text.as_ref())),
        );
        ordered.sort_by_key(|(name, _)| name.matches('.').count());
        for (name, text) in ordered {
            match name {
                // For any other key, the word resets it.
                "name" if text.trim() == DEFAULT => class.name = DEFAULT.into(),
                _ => key::set(&KEYS, &mut class, name, text)?,
            }
        }
        class.check()?;
        Ok(class)
    }

    pub fn way(&self, end: End) -> &Way {
        match end {
            End::From => &self.from,
            End::To => &self.to,
        }
    }

    pub fn is_default(&self) -> bool {
        self.name == DEFAULT
    }

    pub fn has_match(&self) -> bool {
        self.mark.is_some() || !self.addresses.0.is_empty() || !self.ports.0.is_empty()
    }

    /// Whether it names no end of a packet. The end is then this machine's side of the port.
    pub fn is_about_this_side(&self) -> bool {
        self.addresses.0.is_empty()
            && self.ports.0.is_empty()
            && (self.mark.is_some() || self.is_default())
    }

    fn check(&self) -> Result<(), Refusal> {
        if self.name.is_empty() || self.name.len() > LONGEST_NAME {
            let reason = format!("expected a name for the class, of at most {LONGEST_NAME} bytes");
            return Err(Refusal::new("name", &self.name, reason));
        }
        if self.mark == Some(0) {
            return Err(Refusal::new(
                "mark",
                0,
                "0 is the lack of a mark; expected 1 or more",
            ));
        }
        if self.is_default() && (self.has_match() || self.parent.is_some()) {
            let reason = "this class takes what matches nothing; expected no addresses, ports, mark or parent in it";
            return Err(Refusal::new("name", DEFAULT, reason));
        }
        [End::To, End::From].into_iter().try_for_each(|end| {
            let in_way = |refusal: Refusal| Refusal {
                key: format!("{}.{}", word(end), refusal.key),
                ..refusal
            };
            self.way(end).check().map_err(in_way)
        })
    }
}

impl Way {
    /// Those of a port's keys that are given: for its line if `of_line`, and else for its queue.
    pub fn given(&self, of_line: bool) -> Vec<(String, String)> {
        let keys = shared_keys()
            .filter(|key| key.acts_unshaped == of_line && key.text(&self.keys).is_some());
        let text = |key: &settings::Key<_>| value::write_field(key.field(&mut self.keys.clone()));
        keys.filter_map(|key| Some((key.name.clone(), super::document::value_text(&text(key)?))))
            .collect()
    }

    /// Whether it says anything of how packets are queued.
    pub fn shapes(&self) -> bool {
        self.host_rate.or(self.floor).is_some()
            || self.weight.is_some()
            || !self.given(false).is_empty()
    }

    fn check(&self) -> Result<(), Refusal> {
        let cap = self.keys.rate;
        for (key, rate) in [
            ("rate", cap),
            ("host_rate", self.host_rate),
            ("floor", self.floor),
        ] {
            if let Some(rate) = rate.filter(|&it| it < SLOWEST) {
                return Err(Refusal::new(
                    key,
                    rate,
                    format!("expected at least {SLOWEST}"),
                ));
            }
        }
        if let Some((floor, cap)) = self.floor.zip(cap).filter(|(floor, cap)| floor > cap) {
            return Err(Refusal::new(
                "floor",
                floor,
                format!("expected at most the class's rate, which is {cap}"),
            ));
        }
        match self.weight.filter(|it| !WEIGHTS.contains(it)) {
            Some(weight) => Err(Refusal::new("weight", weight, "expected 1 to 1000")),
            None => Ok(()),
        }
    }
}

/// A TOML list, or its items with commas between them.
#[derive(Clone, Debug, PartialEq)]
pub struct List<T>(pub Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: FromStr<Err = String> + fmt::Display> Value for List<T> {
    fn read(text: &str) -> Result<Self, String> {
        let items = value::list(text)?;
        items
            .split(',')
            .map(|item| item.trim().parse())
            .collect::<Result<_, _>>()
            .map(Self)
    }

    fn write(&self) -> Option<toml::Value> {
        (!self.0.is_empty()).then(|| Vec::from_iter(self.0.iter().map(T::to_string)).into())
    }
}

/// An address, or a prefix with no host bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Prefix(IpNet);

impl Prefix {
    pub fn parts(self) -> (IpAddr, u8) {
        (self.0.addr(), self.0.prefix_len())
    }
}

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.parse::<IpAddr>().map(|it| it.to_canonical().into());
        let prefix: IpNet = address.or_else(|_| text.parse()).map_err(
            |_| "expected addresses or prefixes, such as 10.0.0.7, 192.168.50.0/24 or fd00:50::/64",
        )?;
        match prefix.trunc() {
            whole if whole == prefix => Ok(Self(prefix)),
            whole => Err(format!(
                "{prefix} has host bits set; expected {whole} for the network, or {} for the one host",
                prefix.addr()
            )),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.prefix_len() == self.0.max_prefix_len() {
            true => self.0.addr().fmt(f),
            false => self.0.fmt(f),
        }
    }
}

/// A protocol, with one port or a range of them if it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Ports {
    name: &'static str,
    numbers: &'static [u8],
    range: Option<[u16; 2]>,
}

impl Ports {
    pub fn services(self) -> impl Iterator<Item = Service> {
        let [first, last] = self.range.unwrap_or([0, u16::MAX]);
        (self.numbers.iter()).map(move |&protocol| Service {
            protocol,
            ports: first..=last,
        })
    }
}

impl FromStr for Ports {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (protocol, range) = text
            .split_once('/')
            .map_or((text, None), |(it, range)| (it, Some(range)));
        let read = || {
            let mut known = PROTOCOLS.into_iter();
            let (name, numbers, has_ports) =
                known.find(|it| it.0.eq_ignore_ascii_case(protocol))?;
            let Some(range) = range else {
                return Some(Self {
                    name,
                    numbers,
                    range: None,
                });
            };
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let [first, last]: [u16; 2] = [first.trim().parse().ok()?, last.trim().parse().ok()?];
            (has_ports && 0 < first && first <= last).then_some(Self {
                name,
                numbers,
                range: Some([first, last]),
            })
        };
        read().ok_or_else(|| {
            "expected a protocol with a port or a range from 1 to 65535, such as tcp/5432 or udp/3478-3481; or one of tcp, udp, sctp, icmp, gre and esp alone".into()
        })
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.range {
            None => f.write_str(self.name),
            Some([first, last]) if first == last => write!(f, "{}/{first}", self.name),
            Some([first, last]) => write!(f, "{}/{first}-{last}", self.name),
        }
    }
}
