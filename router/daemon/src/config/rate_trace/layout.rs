//! Which of a table's columns hold what.

use weir_core::units::{Nanos, Rate, Share};

use super::cells::Column;
use super::lines::{Fault, Remedy, Table};
use super::remarks::{self, likely_unit};
use super::stamp::is_stamp;
use super::times;
use super::titles::{self, Role};
use super::units::BYTES;

/// In `trace_header`, a column that is not wanted.
const SKIP: &str = "-";

pub enum Timing {
    Times(Column),
    Durations(Column),
    /// There is only a rate.
    EverySecond,
}

pub struct Layout {
    pub timing: Timing,
    pub rate: Column,
    pub delay: Option<Column>,
    pub loss: Option<Column>,
    /// A cell beyond so many is a fault.
    pub width: usize,
    /// Whether `trace_header` chose the columns.
    pub is_given: bool,
    /// The file's own, or those that `trace_header` gives in their place.
    pub titles: Option<Vec<String>>,
    /// Whether a `trace_header` for this file picks columns by name, and does not list them all.
    picks: bool,
}

impl Layout {
    pub fn new(table: &Table, header: Option<&str>) -> Result<Self, Fault> {
        let found = match header {
            Some(header) => given(table, header)?,
            None => found(table)?,
        };
        let column = |role| found.iter().find(|column| column.role == role).cloned();
        let line = table.first.line;
        if let Some(twice) = (found.iter()).find(|one| column(one.role).as_ref() != Some(one)) {
            let cause = format!("trace_header names two columns for the {}", twice.role);
            return Err(or_header(Fault::at(line, cause), table));
        }
        let rate = column(Role::Rate).ok_or_else(|| {
            or_header(
                Fault::at(line, "trace_header names no column of rates"),
                table,
            )
        })?;
        let timing = match (column(Role::Time), column(Role::Duration)) {
            (Some(times), _) => Timing::Times(times),
            (None, Some(durations)) => Timing::Durations(durations),
            (None, None) => Timing::EverySecond,
        };
        let width = match (&table.titles, header) {
            (Some(titles), _) => filled(titles).last().map_or(0, |last| last + 1),
            // Only between commas can a cell too many be half of a number.
            (None, Some(_)) if table.delimiter != ',' => usize::MAX,
            (None, Some(header)) => entries(header).len(),
            (None, None) => found.iter().map(|column| column.at + 1).max().unwrap_or(0),
        };
        Ok(Self {
            timing,
            rate,
            delay: column(Role::Delay),
            loss: column(Role::Loss),
            width,
            is_given: header.is_some(),
            picks: table.titles.is_some(),
            titles: (table.titles.clone()).or(header.map(entries)),
        })
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> + Clone {
        let timing = match &self.timing {
            Timing::Times(column) | Timing::Durations(column) => Some(column),
            Timing::EverySecond => None,
        };
        let columns = [
            timing,
            Some(&self.rate),
            self.delay.as_ref(),
            self.loss.as_ref(),
        ];
        columns.into_iter().flatten()
    }

    /// A `trace_header` for the same columns, in which `changed` has another entry.
    pub fn header_with(&self, changed: &Column, unit: &str, when: String) -> Remedy {
        let entry = |column: &Column| {
            let title = self
                .titles
                .as_ref()
                .and_then(|titles| titles.get(column.at));
            let title = title.cloned().unwrap_or_else(|| column.role.to_string());
            match (column == changed, &column.unit) {
                (true, _) => format!("{title} ({unit})"),
                (false, Some(own)) if column.role.unit_in(&title).as_ref() != Some(own) => {
                    format!("{title} ({own})")
                }
                (false, _) => title,
            }
        };
        let entries: Vec<String> = match self.picks {
            true => self.columns().map(entry).collect(),
            false => self.in_order(entry),
        };
        Remedy::header(when, &entries, self.picks)
    }

    /// The entries of a `trace_header` that lists every column.
    pub fn in_order(&self, entry: impl Fn(&Column) -> String) -> Vec<String> {
        let used = self.columns().map(|column| column.at + 1).max();
        let width = (self.titles.as_ref().map(Vec::len)).or(used).unwrap_or(0);
        let listed = |at| self.columns().find(|column| column.at == at);
        Vec::from_iter((0..width).map(|at| listed(at).map_or(SKIP.into(), &entry)))
    }
}

/// The form of the Norwegian HSDPA and Ghent 4G logs: a Unix time, a clock in milliseconds, a
/// place, and then the bytes that came and the milliseconds since the row before.
fn is_log_of_bytes(table: &Table) -> bool {
    let steps = table.numbers(1).zip(table.numbers(1).skip(1));
    let mut steps = steps.zip(table.numbers(5).skip(1)).take(8).peekable();
    table.titles.is_none()
        && filled(&table.first.cells).len() == 6
        && times::unix_unit(&table.first.cells[0]).is_some()
        && steps.peek().is_some()
        && steps.all(|((before, now), took)| (now - before - took).abs() <= 1.0)
}

/// The columns that the file's own titles name, or else that its first row suggests.
fn found(table: &Table) -> Result<Vec<Column>, Fault> {
    if is_log_of_bytes(table) {
        let columns = [(4, Role::Rate, BYTES), (5, Role::Duration, "ms")];
        return Ok(
            (columns.map(|(at, role, unit)| Column::new(at, role, Some(unit.into())))).into(),
        );
    }
    let first = &table.first;
    let columns = filled(table.titles.as_ref().unwrap_or(&first.cells));
    let title = |at: usize| table.titles.as_ref().map_or("", |titles| &titles[at]);
    let cell = |at: usize| first.cells.get(at).map_or("", String::as_str);
    let only = |test: &dyn Fn(usize) -> bool| {
        let mut found = columns.iter().copied().filter(|&at| test(at));
        found.next().filter(|_| found.next().is_none())
    };
    let named = |role: Role| only(&|at| role.is_named_by(title(at)));
    // A column of durations that starts with zero can only be the time that has passed.
    let starts_at_zero = |at: &usize| cell(*at).parse() == Ok(0.0);
    let duration = named(Role::Duration).filter(|at| !starts_at_zero(at));
    let time = named(Role::Time).or_else(|| only(&|at| is_stamp(cell(at))));
    let timing = (time.map(|at| (at, Role::Time))).or(duration.map(|at| (at, Role::Duration)));
    let rate = named(Role::Rate).or_else(|| only(&|at| titles::hints_at_rate(title(at))));
    let by_unit = |at: usize| match cell(at) {
        cell if cell.parse::<f64>().is_ok() => None,
        cell if cell.parse::<Nanos>().is_ok() => Some((at, Role::Delay)),
        cell => cell.parse::<Share>().ok().map(|_| (at, Role::Loss)),
    };
    let mut roles = match (timing, rate, &columns[..]) {
        (Some(timing), Some(rate), _) if timing.0 != rate => vec![timing, (rate, Role::Rate)],
        (_, _, &[time, rate]) => vec![(time, Role::Time), (rate, Role::Rate)],
        (_, _, &[rate]) if cell(rate).replace(',', ".").parse::<Rate>().is_ok() => {
            vec![(rate, Role::Rate)]
        }
        (_, _, &[rates]) => {
            let cause = "expected two cells, a time and a rate; or, for a Mahimahi trace, \
                         only whole milliseconds on this line and on every line above it";
            let unit = Role::Rate.unit_in(table.remarks.lines().last().unwrap_or_default());
            let unit = unit.filter(|unit| super::units::plain("1", unit).parse::<Rate>().is_ok());
            let unit = unit.unwrap_or_else(|| likely_unit(table.remarks, table.numbers(rates)));
            return Err(Fault::at(first.line, cause).or_one_rate_a_second(&unit));
        }
        (_, _, &[time, rate, ref rest @ ..])
            if table.titles.is_none() && rest.iter().all(|&at| by_unit(at).is_some()) =>
        {
            let rest = rest.iter().filter_map(|&at| by_unit(at));
            [(time, Role::Time), (rate, Role::Rate)]
                .into_iter()
                .chain(rest)
                .collect()
        }
        _ => {
            let cause = "expected two cells, a time and a rate, or a header that names one column `time` \
                         and one `rate`; if a comma is a decimal mark, write a point instead";
            return Err(or_header(Fault::at(first.line, cause), table));
        }
    };
    for role in [Role::Delay, Role::Loss] {
        let at = only(&|at| role.is_all_of(title(at)) && roles.iter().all(|used| used.0 != at));
        roles.extend(at.map(|at| (at, role)));
    }
    let column = |(at, role): (usize, Role)| Column::new(at, role, role.unit_in(title(at)));
    Ok(roles.into_iter().map(column).collect())
}

/// Whether `trace_header` names none but these titles.
pub fn picks_all(header: &str, titles: &[String]) -> bool {
    let is_title = |entry: &str| titles.iter().any(|it| titles::pick(entry, it).is_some());
    (entries(header).iter()).all(|entry| ["", SKIP].contains(&entry.as_str()) || is_title(entry))
}

/// The columns that `trace_header` picks by their titles, or lists in their order.
fn given(table: &Table, header: &str) -> Result<Vec<Column>, Fault> {
    let (entries, first) = (entries(header), &table.first);
    let titles = table.titles.as_deref().unwrap_or_default();
    let wanted =
        || (entries.iter().enumerate()).filter(|(_, entry)| !["", SKIP].contains(&entry.as_str()));
    let pick = |entry: &str| {
        let picks = (0..)
            .zip(titles)
            .filter_map(|(at, title)| Some((at, titles::pick(entry, title)?)));
        picks
            .min_by_key(|(_, unit)| unit.map_or(0, str::len))
            .map(|(at, unit)| (at, unit.map(String::from)))
    };
    let picks_all = picks_all(header, titles);
    // Titles that are all replaced leave no doubt. Nor does a list that agrees with them.
    let is_in_order = entries.len() == titles.len()
        && wanted().all(|(place, entry)| pick(entry).is_none_or(|(at, _)| at == place));
    if table.titles.is_some() && !picks_all && !is_in_order {
        let unknown = wanted().find(|(_, entry)| pick(entry).is_none());
        let name = crate::text::excerpt(unknown.map_or("", |(_, entry)| entry));
        let cause = format!("trace_header names `{name}`, and the file has no such column");
        let fault = Fault::at(first.line, cause).quoting(&titles.join(","));
        return Err(or_header(fault, table));
    }
    if table.titles.is_none() && wanted().any(|(place, _)| place >= first.cells.len()) {
        let (named, has) = (entries.len(), first.cells.len());
        let cause = format!("trace_header names {named} columns, and this row has {has}");
        return Err(or_header(Fault::at(first.line, cause), table));
    }

    let width = filled(&first.cells).last().map_or(0, |last| last + 1);
    if table.titles.is_none()
        && table.delimiter == ','
        && width > entries.len()
        && entries
            .iter()
            .any(|entry| Role::of(entry) == Some(Role::Rate))
    {
        let cause = "this row has more cells than trace_header has names";
        let mut padded = entries.clone();
        padded.resize(width, SKIP.into());
        let remedy = Remedy::header("if no comma is a decimal mark".into(), &padded, false);
        return Err(Fault::at(first.line, cause).with(remedy));
    }

    let mut columns: Vec<(usize, Option<Role>, String)> = Vec::new();
    for (place, entry) in wanted() {
        let (at, unit) = pick(entry).unwrap_or((place, None));
        let spelt = unit.map_or(entry.clone(), |unit| format!("({unit})"));
        let role = Role::of(entry).or(Role::of(&spelt));
        columns.push((at, role, spelt));
    }
    // A name that says nothing is taken by its place among the others: a time, and then a rate.
    let has = |roles: &[Role]| {
        columns
            .iter()
            .any(|(_, role, _)| role.is_some_and(|role| roles.contains(&role)))
    };
    let lacks_time = columns.len() > 1 && !has(&[Role::Time, Role::Duration]);
    let lacking = [(lacks_time, Role::Time), (!has(&[Role::Rate]), Role::Rate)];
    let mut lacking = lacking
        .into_iter()
        .filter_map(|(lacks, role)| lacks.then_some(role));
    let column = |(at, role, spelt): &(usize, Option<Role>, String)| {
        let by_unit = || Role::by_unit(spelt).filter(|_| picks_all && table.titles.is_some());
        let role = role.or_else(|| lacking.next()).or_else(by_unit)?;
        Some(Column::new(*at, role, role.unit_in(spelt)))
    };
    Ok(columns.iter().filter_map(column).collect())
}

/// Adds the `trace_header` that is likeliest to suit the file.
pub fn or_header(fault: Fault, table: &Table) -> Fault {
    let first = &table.first.cells;
    let titles = table.titles.as_deref().unwrap_or_default();
    let is_value = |at: &usize| {
        let cell = first[*at].replace(',', ".");
        cell.parse::<f64>().is_ok() || cell.parse::<Nanos>().is_ok() || cell.parse::<Rate>().is_ok()
    };
    let title = |at: usize| titles.get(at).map_or("", String::as_str);
    let columns = || (0..first.len()).filter(|&at| titles.is_empty() || !title(at).is_empty());
    let named = |role| columns().find(|&at| Role::of(title(at)) == Some(role));
    let time = (named(Role::Time).or(named(Role::Duration)))
        .or_else(|| columns().find(|&at| is_stamp(&first[at])))
        .or_else(|| columns().find(is_value));
    let values = || columns().filter(|at| Some(*at) != time && is_value(at));
    let moving = || values().take(64).find(|&at| !is_steady(table, at));
    let rate = named(Role::Rate).or_else(moving).or(values().next());
    let (Some(time), Some(rate)) = (time, rate) else {
        return match filled(first).len() {
            1 => fault.with(Remedy::new(
                "for a Mahimahi trace, or rates that have their units",
                r#"trace_header = "default""#,
            )),
            _ => fault,
        };
    };
    let unit = likely_unit(table.remarks, table.numbers(rate));
    let time_unit = times::unix_unit(&first[time]).or(remarks::time_unit(table.remarks));
    let (entries, when) = if titles.is_empty() {
        let entry = |at: usize| match at {
            _ if at == rate => format!("rate_{unit}"),
            _ if at != time => SKIP.into(),
            _ if is_stamp(&first[at]) => "time".into(),
            _ => format!("time_{}", time_unit.unwrap_or("s")),
        };
        let entries: Vec<String> = (0..first.len()).map(entry).collect();
        (entries, "if these are its columns and their units".into())
    } else {
        let rate = match Role::Rate.unit_in(title(rate)) {
            Some(_) => title(rate).to_owned(),
            None => format!("{} ({unit})", title(rate)),
        };
        let when = "to pick a time and a rate with its unit".to_owned();
        (vec![title(time).into(), rate], when)
    };
    fault.with(Remedy::header(when, &entries, !titles.is_empty()))
}

/// The titles in a `trace_header`. It may be a line pasted from the file.
fn entries(header: &str) -> Vec<String> {
    let delimiter = [',', ';', '\t', '|']
        .into_iter()
        .find(|&mark| header.contains(mark));
    let entries = header.split(delimiter.unwrap_or(','));
    entries.map(|entry| entry.trim().to_owned()).collect()
}

fn filled(cells: &[String]) -> Vec<usize> {
    (0..cells.len())
        .filter(|&at| !cells[at].is_empty())
        .collect()
}

/// Whether a column is a clock or a place, and no rate: it only rises, or hardly moves.
fn is_steady(table: &Table, at: usize) -> bool {
    let numbers = Vec::from_iter(table.numbers(at).take(64));
    let hardly_moves = |it: &f64| (it - numbers[0]).abs() < numbers[0].abs() / 100.0;
    numbers.len() > 2 && numbers.iter().all(hardly_moves)
        || numbers.len() > 4 && numbers.is_sorted_by(|one, next| one < next)
}
