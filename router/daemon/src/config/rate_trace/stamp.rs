//! A date with a time, or a time of day, as a log writes it.

use time::{Date, Month};

const SECOND: i128 = 1_000_000_000;
pub const DAY: i128 = 86_400 * SECOND;

/// Whether a cell is a date with a time, or a time of day.
pub fn is_stamp(cell: &str) -> bool {
    Stamp::parse(cell).is_some()
}

pub struct Stamp {
    /// As written: the year is first or last.
    pub date: Option<[u16; 3]>,
    pub has_seconds: bool,
    /// Since midnight in UTC.
    time: i128,
}

impl Stamp {
    /// Takes any signs between the numbers, as in `2024-05-03T14:00:00.25Z` and
    /// `2024.05.03_14.00.00`. A time of day alone needs colons.
    pub fn parse(cell: &str) -> Option<Self> {
        let cell = cell.to_ascii_uppercase();
        let is_mark = |letter: char| !letter.is_ascii_digit();
        let (date, rest) = match cell[cell.find(is_mark)?..].starts_with(':') {
            true => (None, cell.as_str()),
            false => {
                let mut parts = cell.splitn(4, is_mark);
                let mut number = || parts.next()?.parse().ok();
                let date = [number()?, number()?, number()?];
                (Some(date), parts.next()?.trim_start())
            }
        };
        let (hour, rest) = rest.split_at(rest.find([':', '.', '-'])?);
        let (mark, rest) = rest.split_at(1);
        let (minute, rest) = rest.split_at(rest.find(is_mark).unwrap_or(rest.len()));
        let below = |most, text: &str| text.parse().ok().filter(|&number: &u8| number < most);
        let (mut hour, minute) = (below(24, hour)?, below(60, minute)?);
        // Without a date, `14:00` could be minutes and seconds.
        let has_seconds = rest.starts_with(mark);
        let rest = match has_seconds {
            true => rest[1..].to_owned(),
            false if date.is_some() && mark == ":" && !rest.starts_with(['.', ',']) => {
                format!("0{rest}")
            }
            false => return None,
        };
        let zone = rest.find(|letter| is_mark(letter) && !".,".contains(letter));
        let (second, zone) = rest.split_at(zone.unwrap_or(rest.len()));
        let second: f64 = second.replace(',', ".").parse().ok()?;
        let mut minutes_east = 0;
        match zone.trim() {
            "" | "Z" | "UTC" | "GMT" => {}
            "AM" => hour %= 12,
            "PM" => hour = hour % 12 + 12,
            offset if offset.starts_with(['+', '-']) => {
                let offset: i16 = format!("{:0<5}", offset.replace(':', "")).parse().ok()?;
                minutes_east = i128::from(offset / 100 * 60 + offset % 100);
            }
            _ => return None,
        }
        let minutes = i128::from(hour) * 60 + i128::from(minute) - minutes_east;
        (second < 61.0).then(|| Self {
            date,
            has_seconds,
            time: minutes * 60 * SECOND + (second * 1e9).round() as i128,
        })
    }

    /// Since some fixed day; `None` if there is no such date.
    pub fn nanos(&self, day_first: bool) -> Option<i128> {
        let [year, month, day] = match self.date {
            None => return Some(self.time),
            Some(date @ [(32..), _, _]) => date,
            Some([day, month, year]) if day_first => [year, month, day],
            Some([month, day, year]) => [year, month, day],
        };
        let month = Month::try_from(u8::try_from(month).ok()?).ok()?;
        let date = Date::from_calendar_date(year.into(), month, day.try_into().ok()?).ok()?;
        Some(i128::from(date.to_julian_day()) * DAY + self.time)
    }
}
