//! A site or a circuit, as either file gives it.

use std::net::IpAddr;
use std::sync::Arc;

use weir_core::classes::Timer;
use weir_core::units::Rate;

pub(super) const RATES: std::ops::RangeInclusive<f64> = 0.001..=1e6;

/// What the `sqm` column asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Sqm {
    #[default]
    OfThePort,
    Cake,
    FqCodel,
    None,
}

impl Sqm {
    /// The changes that make a port's queue into this one.
    pub fn keys(self) -> Vec<(String, String)> {
        let (kind, scheduler) = match self {
            Self::OfThePort => return Vec::new(),
            Self::Cake => ("default", "default"),
            Self::FqCodel => ("codel", "fq"),
            Self::None => ("droptail", "fifo"),
        };
        let keys = [
            ("aqm", "default"),
            ("aqm.kind", kind),
            ("scheduler", scheduler),
        ];
        keys.map(|(key, value)| (key.into(), value.into())).into()
    }
}

/// One direction of a site or a circuit.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Way {
    pub rate: Option<Rate>,
    pub floor: Option<Rate>,
    pub sqm: Sqm,
}

/// A site or a circuit.
#[derive(Debug, Default, PartialEq)]
pub struct Entry {
    pub name: Arc<str>,
    /// A circuit's name for people.
    pub label: Box<str>,
    /// Its site's place.
    pub parent: Option<u32>,
    pub prefixes: Arc<[(IpAddr, u8)]>,
    /// By the end of a packet that it is at.
    pub ways: [Way; 2],
    /// Only a circuit has one.
    pub timer: Option<Arc<Timer>>,
}

impl Entry {
    pub fn has(&self, address: IpAddr) -> bool {
        let holds = |&(first, length)| {
            ipnet::IpNet::new(first, length).is_ok_and(|it| it.contains(&address))
        };
        self.prefixes.iter().any(holds)
    }
}

pub(super) fn mbit(number: f64) -> Option<Rate> {
    (RATES.contains(&number)).then(|| Rate((number * 1e6).round() as u64))
}
