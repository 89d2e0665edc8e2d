//! How each type of value is spelt.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use weir_core::settings::Field;
use weir_core::units::{Bytes, Rate};

use crate::text;

/// A type that a key can have.
pub trait Value: Sized {
    /// What it accepts, for the manual.
    fn values() -> String {
        "a value".into()
    }
    /// The error says what would be accepted.
    fn read(text: &str) -> Result<Self, String>;
    /// None to leave the key out.
    fn write(&self) -> Option<toml::Value>;
}

impl<V: Value> Value for Option<V> {
    fn values() -> String {
        V::values()
    }

    fn read(text: &str) -> Result<Self, String> {
        V::read(text).map(Some)
    }

    fn write(&self) -> Option<toml::Value> {
        self.as_ref()?.write()
    }
}

/// Makes a [`Value`] of enums that strum spells.
macro_rules! words {
    ($($choice:ty),*) => {$(
        impl $crate::config::value::Value for $choice {
            fn values() -> String {
                let words = <Self as strum::IntoEnumIterator>::iter().map(|word| format!("`{word}`"));
                words.collect::<Vec<_>>().join(", ")
            }

            fn read(text: &str) -> Result<Self, String> {
                let words = <Self as strum::IntoEnumIterator>::iter().map(|word| word.to_string());
                text.to_lowercase().parse().map_err(|_| $crate::text::expected_one_of(text, words))
            }

            fn write(&self) -> Option<toml::Value> {
                Some(self.to_string().into())
            }
        }
    )*};
}
pub(super) use words;

/// Reads a field of the core's settings.
pub fn read_field(field: Field, text: &str) -> Result<(), String> {
    match field {
        Field::Flag(field) => *field = Value::read(text)?,
        Field::Count(field) => *field = Value::read(text)?,
        Field::Seed(field) => *field = Value::read(text)?,
        Field::Number(field) => *field = Value::read(text)?,
        Field::Text(field) => *field = Some(list(text)?),
        Field::Points(field) => *field = Value::read(text)?,
        Field::Quantity(field) => field.parse(text)?,
        Field::Word(field, words) => {
            (field.parse(text)).map_err(|_| text::expected_one_of(text, words))?;
        }
        Field::RateTrace(_) => unreachable!("a port reads the file itself, to keep its path"),
    }
    Ok(())
}

/// Names with commas between them, which a file may also give as a list.
pub fn list(text: &str) -> Result<String, String> {
    match serde_json::from_str::<Vec<String>>(text) {
        Ok(names) => list(&names.join(",")),
        Err(_) if text.is_empty() => {
            Err("it is empty; expected names, such as time_s,rate_mbit".into())
        }
        Err(_) => Ok(text.into()),
    }
}

/// Prints a field of the core's settings, if it is set.
pub fn write_field(field: Field) -> Option<toml::Value> {
    match field {
        Field::Flag(field) => field.write(),
        Field::Count(field) => field.write(),
        Field::Seed(field) => field.write(),
        Field::Number(field) => field.write(),
        Field::Text(field) => field.write(),
        Field::Points(field) => field.write(),
        Field::Quantity(field) => field.print().map(quantity),
        Field::Word(field, _) => field.print().map(Into::into),
        Field::RateTrace(_) => None,
    }
}

/// A number of packets has no unit, and looks best without quotes.
fn quantity(text: String) -> toml::Value {
    let whole = text.parse().map(toml::Value::Integer);
    (whole.or_else(|_| text.parse().map(toml::Value::Float))).unwrap_or(text.into())
}

impl Value for Bytes {
    fn values() -> String {
        "a size".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }

    fn write(&self) -> Option<toml::Value> {
        Some(quantity(self.to_string()))
    }
}

impl Value for Rate {
    fn read(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }

    fn write(&self) -> Option<toml::Value> {
        Some(self.to_string().into())
    }
}

macro_rules! whole_numbers {
    ($($whole:ty),*) => {$(
        impl Value for $whole {
            fn read(text: &str) -> Result<Self, String> {
                let digits = text.strip_suffix(".0").unwrap_or(text);
                digits.parse().map_err(|_| format!("expected a whole number from {} to {}", Self::MIN, Self::MAX))
            }

            fn write(&self) -> Option<toml::Value> {
                // TOML's integers end at 2^63.
                let whole = i64::try_from(i128::from(*self));
                Some(whole.map_or_else(|_| self.to_string().into(), toml::Value::Integer))
            }
        }
    )*};
}
whole_numbers!(u32, u64);

impl Value for f64 {
    fn read(text: &str) -> Result<Self, String> {
        let number = text.parse().ok().filter(|number: &f64| number.is_finite());
        number.ok_or_else(|| {
            "expected a finite number, with a point and no comma, such as 0.1".into()
        })
    }

    fn write(&self) -> Option<toml::Value> {
        Some((*self).into())
    }
}

impl Value for bool {
    fn values() -> String {
        "`true`, `false`".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "true" | "on" | "yes" => Ok(true),
            "false" | "off" | "no" => Ok(false),
            _ => Err("expected true or false".into()),
        }
    }

    fn write(&self) -> Option<toml::Value> {
        Some((*self).into())
    }
}

impl Value for String {
    fn values() -> String {
        "a name".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        match text {
            "" => Err("it is empty; expected a name".into()),
            _ if text.starts_with(['[', '{']) => Err("expected one name, not a list".into()),
            _ => Ok(text.to_owned()),
        }
    }

    fn write(&self) -> Option<toml::Value> {
        Some(self.as_str().into())
    }
}

impl Value for PathBuf {
    fn values() -> String {
        "a path".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        String::read(text)
            .map(Self::from)
            .map_err(|_| "expected a path".into())
    }

    fn write(&self) -> Option<toml::Value> {
        Some(self.to_string_lossy().as_ref().into())
    }
}

/// A port alone means loopback, so that nothing is exposed unless an address says so.
impl Value for SocketAddr {
    fn values() -> String {
        "a port, or an address and a port".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        let port = text
            .strip_prefix("localhost:")
            .or(text.strip_prefix(':'))
            .unwrap_or(text);
        let address = port
            .parse()
            .map(|port: u16| (Ipv4Addr::LOCALHOST, port).into())
            .or(text.parse());
        address.ok().filter(|address: &Self| address.port() != 0).ok_or_else(|| {
            "expected a port from 1 to 65535, or an address and a port such as 0.0.0.0:9464 or [::1]:9464".into()
        })
    }

    fn write(&self) -> Option<toml::Value> {
        Some(self.to_string().into())
    }
}

/// The two that a bridge on one port joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vlans(pub [u16; 2]);

impl Value for Vlans {
    fn values() -> String {
        "two VLAN ids, such as `[10, 20]`".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        let ids = text
            .trim_matches(['[', ']'])
            .split(',')
            .map(|it| it.trim().parse().ok());
        match Vec::from_iter(ids)[..] {
            [Some(one @ 1..=4094), Some(other @ 1..=4094)] if one != other => {
                Ok(Self([one, other]))
            }
            _ => Err("expected two different VLAN ids from 1 to 4094, such as [10, 20]".into()),
        }
    }

    fn write(&self) -> Option<toml::Value> {
        Some(self.0.map(i64::from).to_vec().into())
    }
}

/// A list of CPUs.
impl Value for Vec<usize> {
    fn values() -> String {
        "a list of CPUs".into()
    }

    fn read(text: &str) -> Result<Self, String> {
        let cpus = serde_json::from_str(text).or_else(|_| text.parse().map(|cpu| vec![cpu]));
        let count = nix::sched::CpuSet::count();
        let valid = |cpus: &Self| {
            let is_new = |(at, cpu)| !cpus[..at].contains(cpu);
            !cpus.is_empty()
                && cpus.iter().all(|cpu| *cpu < count)
                && cpus.iter().enumerate().all(is_new)
        };
        cpus.ok().filter(valid).ok_or_else(|| {
            format!("expected a list of different CPUs below {count}, such as [2, 3]")
        })
    }

    fn write(&self) -> Option<toml::Value> {
        let cpus: Vec<_> = self.iter().map(|cpu| *cpu as i64).collect();
        (!cpus.is_empty()).then(|| cpus.into())
    }
}

/// The points of a curve.
impl Value for Vec<(f64, f64)> {
    fn read(text: &str) -> Result<Self, String> {
        serde_json::from_str(text).map_err(|_| {
            "expected a list of [position, probability] pairs, such as [[0, 0], [0.5, 0.02], [1, 1]]".into()
        })
    }

    fn write(&self) -> Option<toml::Value> {
        Some(
            self.iter()
                .map(|&(position, probability)| vec![position, probability])
                .collect::<Vec<_>>()
                .into(),
        )
    }
}
