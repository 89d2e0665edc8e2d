//! Reads a column of times: counted from anywhere, Unix times, dates, or times of day.

use weir_core::units::Nanos;

use super::cells::Reader;
use super::lines::{Fault, Row, Table};
use super::stamp::{DAY, Stamp};
use super::units::{self, DAYS};

const SECOND: i128 = 1_000_000_000;

/// Gives each row's time since the first row's. It takes the rows in order.
#[derive(Clone, Copy)]
pub struct Times<'a> {
    reader: Reader<'a>,
    form: Form<'a>,
    /// The first row's time and the latest row's, in nanoseconds.
    span: Option<(i128, i128)>,
    /// Whether no time so far has had the digits to tell rows apart, and whether two were the same.
    are_coarse: bool,
    have_met: bool,
}

#[derive(Clone, Copy)]
enum Form<'a> {
    Numbers { unit: &'a str, are_unix: bool },
    Stamps { have_dates: bool, day_first: bool },
}

/// The unit in which a number is a Unix time of this century, if there is one.
pub fn unix_unit(number: &str) -> Option<&'static str> {
    let number: f64 = number.replace(',', ".").parse().ok()?;
    let units = [("s", 1.0), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)];
    let fits = |(_, in_a_second): &(_, f64)| (9.4e8..4.2e9).contains(&(number / in_a_second));
    units.into_iter().find(fits).map(|(unit, _)| unit)
}

/// Whether bare numbers look like a spreadsheet's dates of this century, which count days.
pub fn could_be_days(mut numbers: impl Iterator<Item = f64>) -> bool {
    let first = numbers
        .next()
        .filter(|it| (36_526.0..73_051.0).contains(it));
    first.is_some_and(|first| {
        numbers
            .find(|&it| it != first)
            .is_some_and(|it| it < first + 0.05)
    })
}

impl<'a> Times<'a> {
    pub fn new(table: &Table, reader: Reader<'a>) -> Result<Self, Fault> {
        let first = reader.column.cell(&table.first);
        let in_form = |form| Self {
            reader,
            form,
            span: None,
            are_coarse: true,
            have_met: false,
        };
        let Some(stamp) = Stamp::parse(first) else {
            let unix = unix_unit(first);
            let unit = reader.column.unit.as_deref().or(unix).unwrap_or("s");
            let are_unix = unix == Some(unit);
            return Ok(in_form(Form::Numbers { unit, are_unix }));
        };
        let in_order = |day_first| {
            let fresh = in_form(Form::Stamps {
                have_dates: stamp.date.is_some(),
                day_first,
            });
            let mut times = fresh;
            let length = (table.rows)().try_fold(Nanos::ZERO, |_, row| times.next(&row))?;
            Ok::<_, Fault>((length, fresh))
        };
        // 01/02 and then 02/02 is a day in one order and a month in the other. No trace skips a month.
        match (in_order(true), in_order(false)) {
            (Ok(one), Ok(other)) if other.0 < one.0 => Ok(other.1),
            (Ok((_, times)), _) | (_, Ok((_, times))) => Ok(times),
            (Err(one), Err(other)) => Err(std::cmp::max_by_key(one, other, |fault| fault.line)),
        }
    }

    /// Whether a clock stamped them, which may give several rows the same time.
    pub fn are_stamped(&self) -> bool {
        !matches!(
            self.form,
            Form::Numbers {
                are_unix: false,
                ..
            }
        )
    }

    /// Whether the rows so far were told apart by digits that have been lost.
    pub fn were_rounded(&self) -> bool {
        self.are_stamped() && self.are_coarse && self.have_met
    }

    pub fn next(&mut self, row: &Row) -> Result<Nanos, Fault> {
        let time = match self.form {
            Form::Numbers { unit, .. } => {
                let time = self.reader.read_with(row, |text| number(text, unit))?;
                self.are_coarse &= time % (1000 * SECOND) == 0;
                time
            }
            Form::Stamps {
                have_dates,
                day_first,
            } => self.stamp(row, have_dates, day_first)?,
        };
        let (first, latest) = self.span.unwrap_or((time, i128::MIN));
        if time < latest {
            let cause = "the time is earlier than the one before; expected rising times";
            return Err(Fault::at(row.line, cause));
        }
        self.have_met |= time == latest;
        self.span = Some((first, time));
        Ok(Nanos(u64::try_from(time - first).unwrap_or(u64::MAX)))
    }

    fn stamp(&mut self, row: &Row, has_date: bool, day_first: bool) -> Result<i128, Fault> {
        let column = self.reader.column;
        let stamp = Stamp::parse(column.cell(row)).filter(|it| it.date.is_some() == has_date);
        self.are_coarse &= stamp.as_ref().is_some_and(|stamp| !stamp.has_seconds);
        let cause = "expected a real date and time, written as in the first row";
        let time = stamp.and_then(|stamp| stamp.nanos(day_first));
        let time = time.ok_or_else(|| column.fault(row, cause))?;
        Ok(match self.span.filter(|_| !has_date) {
            // A time of day that falls by more than twelve hours has passed midnight.
            Some((_, latest)) => time + (latest - time + DAY / 2).max(0) / DAY * DAY,
            None => time,
        })
    }
}

/// In nanoseconds.
fn number(text: &str, unit: &str) -> Result<i128, String> {
    let scale = units::plain("1", unit).parse().map(|Nanos(nanos)| nanos);
    match (text.parse::<f64>(), scale) {
        // A spreadsheet writes eight decimals, which are good to a millisecond.
        (Ok(days @ 0.0..1e6), _) if unit == DAYS => {
            Ok((days * 8_640_000.0).round() as i128 * (SECOND / 100))
        }
        // An ordinary time is too short for these, and a float too coarse.
        (Ok(number), Ok(scale)) if (1e15..4.2e18).contains(&(number * scale as f64)) => {
            let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
            let fraction = format!("0.{fraction}0").parse::<f64>();
            Ok(match (whole.parse::<i128>(), fraction) {
                (Ok(whole), Ok(fraction)) if !text.contains(['e', 'E']) => {
                    whole * i128::from(scale) + (fraction * scale as f64).round() as i128
                }
                _ => (number.fract() * scale as f64) as i128 + number as i128 * i128::from(scale),
            })
        }
        (number, _) => (units::plain(text, number.map_or("", |_| unit)).parse())
            .map(|Nanos(nanos)| nanos.into())
            .map_err(|error| {
                format!("{error}, a Unix time, or a date such as 2024-05-03 14:00:00")
            }),
    }
}
