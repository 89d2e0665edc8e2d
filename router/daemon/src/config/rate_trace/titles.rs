//! What a column's title says: what the column holds, and in which unit.

use weir_core::units::{Nanos, Rate};

use super::units;

/// What a column holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum Role {
    Time,
    Duration,
    Rate,
    Delay,
    Loss,
}

/// The unit of a loss that runs from 0 to 1.
pub const FRACTION: &str = "fraction";

impl Role {
    /// What a title names. The order makes `loss_rate` a loss, and `delay_time` a delay.
    pub fn of(title: &str) -> Option<Self> {
        let roles = [
            Self::Loss,
            Self::Delay,
            Self::Rate,
            Self::Time,
            Self::Duration,
        ];
        let named = roles.into_iter().find(|role| role.is_named_by(title));
        named.or(hints_at_rate(title).then_some(Self::Rate))
    }

    /// For a column beside a time and a rate, whose name says nothing.
    pub fn by_unit(title: &str) -> Option<Self> {
        let loss = share_unit(title).filter(|&unit| unit == "%" || unit == FRACTION);
        (loss.map(|_| Self::Loss)).or(time_unit(title).map(|_| Self::Delay))
    }

    pub fn is_named_by(self, title: &str) -> bool {
        let words: &[&str] = match self {
            Self::Time => &["time"],
            Self::Duration => &["duration"],
            Self::Rate => &["rate", "bandwidth", "capacity"],
            Self::Delay => &["delay", "latency"],
            Self::Loss => &["loss"],
        };
        let title = title.to_lowercase();
        words.iter().any(|word| title.contains(word))
            || self == Self::Duration && words_of(&title).any(|word| word == "dur")
    }

    /// Whether a title is this role's own name, with at most a unit.
    pub fn is_all_of(self, title: &str) -> bool {
        pick(title, &self.to_string()).is_some()
    }

    pub fn unit_in(self, title: &str) -> Option<String> {
        let unit = match self {
            Self::Time | Self::Duration | Self::Delay => time_unit(title),
            Self::Rate => return rate_unit(title),
            Self::Loss => share_unit(title),
        };
        unit.map(String::from)
    }
}

/// A name for a rate that counts only where no column has a surer one.
pub fn hints_at_rate(title: &str) -> bool {
    let title = title.to_lowercase();
    ["throughput", "goodput", "bps", "bit/s", "byte"]
        .iter()
        .any(|word| title.contains(word))
}

/// Whether a title could stand over the rows' lengths as well as over their times.
pub fn hints_at_duration(title: &str) -> bool {
    let hints = "interval period step span len length delta dt hold for";
    words_of(title).any(|word| hints.split(' ').any(|hint| hint.eq_ignore_ascii_case(word)))
}

/// Whether a title is about a delay or a loss.
pub fn hints_at_conditions(title: &str) -> bool {
    let is_hint = |word: &str| ["rtt", "owd", "plr"].contains(&&*word.to_lowercase());
    matches!(Role::of(title), Some(Role::Delay | Role::Loss)) || words_of(title).any(is_hint)
}

fn words_of(title: &str) -> impl DoubleEndedIterator<Item = &str> {
    title.split(|letter: char| !letter.is_alphabetic())
}

/// Whether `entry` is this title, alone or with a unit as in `DL_bitrate (kbit)` or
/// `DL_bitrate_kbit`. Gives that unit.
pub fn pick<'a>(entry: &'a str, title: &str) -> Option<Option<&'a str>> {
    let (name, rest) = entry.split_at_checked(title.len())?;
    if title.is_empty() || !name.eq_ignore_ascii_case(title) {
        return None;
    }
    let trim = |text: &'a str| text.trim_matches([' ', '_', ':', '=', '(', ')', '[', ']']);
    // A row of units may repeat the title's own, which gives `delay_ms (ms)`.
    let (joined, unit) = match rest.split_once(['(', '[']) {
        Some((joined, bracketed)) => (trim(joined), trim(bracketed)),
        None => (rest, trim(rest)),
    };
    let word = trim(joined);
    let fits = joined.is_empty()
        || format!("1{word}").parse::<Rate>().is_ok()
        || units::of_time(word).is_some()
        || word.ends_with(units::BYTES_A_SECOND)
        || [FRACTION, "%", "pct", "percent"].contains(&&*word.to_lowercase());
    fits.then_some((!unit.is_empty()).then_some(unit))
}

/// The unit in a title such as `rate_mbit` or `Time (ms)`. Whatever stands in brackets is taken for
/// one, so that an unknown unit is refused and not passed over.
fn unit_in<Q: std::str::FromStr>(title: &str) -> Option<&str> {
    if let Some((_, bracketed)) = title.split_once(['(', '[']) {
        return bracketed.split([')', ']']).next();
    }
    title
        .split(['_', ' '])
        .find(|word| format!("1{word}").parse::<Q>().is_ok())
}

/// One with a capital B is given too, so that it is refused and not passed over.
fn rate_unit(title: &str) -> Option<String> {
    let is_unsure = |word: &&str| word.ends_with("Bps") || word.ends_with("B/s");
    let bracketed = title.split_once(['(', '[']).map(|(_, unit)| unit);
    units::of_bytes(bracketed.unwrap_or(title)).or_else(|| {
        let unit = unit_in::<Rate>(title).or_else(|| title.split(['_', ' ']).find(is_unsure));
        unit.map(String::from)
    })
}

/// Seconds are the default, so any other unit must be found however it is written, as in `timeMs`.
fn time_unit(title: &str) -> Option<&str> {
    const SPELT_OUT: [(&str, &str); 9] = [
        ("milli", "ms"),
        ("msec", "ms"),
        ("micro", "us"),
        ("usec", "us"),
        ("nano", "ns"),
        ("nsec", "ns"),
        ("minute", "min"),
        ("hour", units::HOURS),
        ("sec", "s"),
    ];
    let lower = title.to_lowercase();
    let spelt_out = SPELT_OUT.iter().find(|(word, _)| lower.contains(word));
    let mut endings = title.match_indices(|c: char| c.is_uppercase() || "-./".contains(c));
    let joined_on = endings.find_map(|(at, _)| {
        let ending = title[at..].trim_start_matches(['-', '.', '/']);
        format!("1{ending}")
            .parse::<Nanos>()
            .is_ok()
            .then_some(ending)
    });
    // The first word is a name, and "time of day" names no unit.
    let last = words_of(title).rfind(|word| !word.is_empty());
    let last = last.filter(|word| word.len() < title.len() && !lower.contains("of"));
    (last.and_then(units::of_time))
        .or(spelt_out.map(|(_, unit)| *unit))
        .or(unit_in::<Nanos>(title))
        .or(joined_on)
}

fn share_unit(title: &str) -> Option<&str> {
    let lower = title.to_lowercase();
    let spelt_out = [
        ("%", "%"),
        ("pct", "%"),
        ("percent", "%"),
        (FRACTION, FRACTION),
    ];
    let found = spelt_out.iter().find(|(word, _)| lower.contains(word));
    found.map(|(_, unit)| *unit)
}
