//! Splits a table, as people and spreadsheets write it, into titles and rows.

use std::io::{self, Read};
use std::str::SplitInclusive;

use csv::{ReaderBuilder, Trim};
use weir_core::units::{Nanos, Rate};

use super::layout::picks_all;
use super::lines::{DELIMITERS, Fault, LONGEST_ROW, Row, Rows, Table, check_rows, is_comment};
use super::stamp::is_stamp;
use super::titles::Role;
use super::units;

/// `header` is `trace_header`.
pub fn table<'a>(text: &'a str, header: Option<&str>) -> Result<Table<'a>, Fault> {
    let delimiter = delimiter(text);
    check_rows(rows(text, delimiter))?;
    let all = move || rows(text, delimiter).map_while(Result::ok);
    let mut above = Vec::new();
    let mut first = all()
        .inspect(|row| {
            above.drain(..above.len().saturating_sub(2));
            above.push(row.clone());
        })
        .find(is_data)
        .ok_or_else(|| {
            Fault::at(
                all().next().map_or(1, |row| row.line),
                "there is no row of a time and a rate, such as `0,50mbit`",
            )
        })?;
    above.pop();
    let lines = text.split_inclusive('\n').take(first.line - 1);
    let remarks = &text[..lines.map(str::len).sum()];
    join_row_of_units(&mut above);
    let nearest = (above.pop()).map(|row| titles(row.cells, delimiter.into(), &first));
    // A single cell above the data is a heading.
    let filled = |cells: &[String]| cells.iter().filter(|cell| !cell.is_empty()).count();
    let nearest = nearest.filter(|titles| filled(titles) > 1);
    let says_nothing = (nearest.iter().flatten()).all(|title| Role::of(title).is_none());
    // The header may be a comment, or have a line of prose below it.
    let further = (remarks.lines().rev().filter(|_| says_nothing))
        .find_map(|line| header_in(line.trim_start_matches(['#', ' ']), &first))
        .filter(|titles| header.is_none_or(|header| picks_all(header, titles)));
    let mut titles = further.or(nearest);

    let (start, unit) = (first.line, unit_column(&first, &mut titles));
    join_unit(&mut first, unit);
    let rows = move || -> Rows<'a> {
        let data = all().skip_while(move |row| row.line < start);
        Box::new(data.map(move |mut row| {
            join_unit(&mut row, unit);
            row
        }))
    };
    Ok(Table {
        titles,
        remarks,
        first,
        rows: Box::new(rows),
        delimiter: delimiter.into(),
    })
}

/// Half a row counts, so that a typing error in the first is refused and not taken for a header.
fn is_data(row: &Row) -> bool {
    let is_quantity = |cell: &String| {
        let cell = cell.trim_start_matches('-').replace(',', ".");
        cell.parse::<f64>().is_ok() || cell.parse::<Nanos>().is_ok() || cell.parse::<Rate>().is_ok()
    };
    row.cells.iter().any(is_quantity)
}

/// Adds a row of units, such as `(s),(Mbit/s)`, to the titles above it.
fn join_row_of_units(above: &mut Vec<Row>) {
    let [.., titles, units] = &mut above[..] else {
        return;
    };
    let bare = |cell: &str| cell.trim_matches(['(', ')', '[', ']', '-']).to_owned();
    let is_unit = |unit: &str| {
        ["", "%"].contains(&unit)
            || units::of_time(unit).is_some()
            || units::plain("1", unit).parse::<Rate>().is_ok()
    };
    let pairs = titles.cells.iter().zip(&units.cells);
    let named: Vec<_> = pairs
        .filter(|(title, _)| Role::of(title).is_some())
        .collect();
    if named.len() > 1 && named.iter().all(|(_, unit)| is_unit(&bare(unit))) {
        for (title, unit) in titles.cells.iter_mut().zip(&units.cells) {
            if !bare(unit).is_empty() {
                *title += &format!(" ({})", bare(unit));
            }
        }
        above.pop();
    }
}

/// A header that was pasted in may have another delimiter than the rows below it.
fn titles(cells: Vec<String>, delimiter: char, first: &Row) -> Vec<String> {
    let is_doubtful = cells.len() != first.cells.len() || delimiter == ' ';
    let other = is_doubtful.then(|| header_in(&cells.join(&delimiter.to_string()), first));
    other.flatten().unwrap_or(cells)
}

/// The line as titles, if it has one for each cell, and they name a time and a rate.
fn header_in(line: &str, first: &Row) -> Option<Vec<String>> {
    let split = |mark: char| {
        let mut titles: Vec<String> = Vec::new();
        let cells = line.split(mark).map(|it| it.trim().trim_matches('"'));
        for cell in cells.filter(|cell| mark != ' ' || !cell.is_empty()) {
            match titles.last_mut() {
                Some(title) if mark == ' ' && cell.starts_with(['(', '[']) => *title += cell,
                _ => titles.push(cell.to_owned()),
            }
        }
        titles
    };
    let suits = |titles: &Vec<String>| {
        let has = |role| titles.iter().any(|title| Role::of(title) == Some(role));
        titles.len() == first.cells.len()
            && (has(Role::Time) || has(Role::Duration))
            && has(Role::Rate)
    };
    let marks = DELIMITERS.into_iter().filter(|_| line.len() <= LONGEST_ROW);
    marks.map(split).find(suits)
}

/// Where a rate's unit has a cell of its own, as in `3.5,Mbits/sec`.
fn unit_column(first: &Row, titles: &mut Option<Vec<String>>) -> Option<usize> {
    let is_unit = |cell: &str| {
        let has_bits =
            cell.len() > 2 && cell.contains(['b', 'B']) && cell.starts_with(char::is_alphabetic);
        has_bits && (format!("1{cell}").parse::<Rate>().is_ok() || cell.contains("Bytes/s"))
    };
    let at = (1..first.cells.len()).find(|&at| is_unit(&first.cells[at]))?;
    match titles.as_mut().and_then(|titles| titles.get_mut(at)) {
        Some(title) if title.to_lowercase().starts_with("unit") => title.clear(),
        Some(title) if !title.is_empty() => return None,
        _ => {}
    }
    Some(at)
}

/// Moves that unit to the number before it.
fn join_unit(row: &mut Row, at: Option<usize>) {
    if let Some([number, unit]) = at.and_then(|at| row.cells.get_mut(at - 1..=at))
        && number.ends_with(|letter: char| letter.is_ascii_digit() || letter == '.')
    {
        *number += &std::mem::take(unit);
    }
}

fn looks_numeric(cell: &str) -> bool {
    cell.trim_start_matches(['-', '+', '.', ','])
        .starts_with(|c: char| c.is_ascii_digit())
}

/// Judges by the last row, since titles and headers come first and may hold anything.
fn delimiter(text: &str) -> u8 {
    let last = text
        .lines()
        .rfind(|line| looks_numeric(line.trim_start_matches(['"', ' ', '\t', ',', ';'])));
    // Rows may start with a word.
    let any = || text.lines().rfind(|line| !line.trim().is_empty());
    let last = last.or_else(|| any().filter(|line| !line.contains(',')));
    let last = last.unwrap_or_default().trim();
    let found = DELIMITERS.into_iter().find(|mark| last.contains(*mark));
    found.unwrap_or(',') as u8
}

/// Hands the reader one line at a time, so that it is known where a row ends.
struct Lines<'a> {
    lines: SplitInclusive<'a, char>,
    rest: &'a [u8],
    number: usize,
    /// The bytes of the row that is being read.
    taken: usize,
}

impl Read for Lines<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.rest.is_empty() {
            let mut lines = self.lines.by_ref().inspect(|_| self.number += 1);
            // A quote in a comment would swallow the rows below it.
            let line = lines.find(|&line| line != "\n" && !is_comment(line.trim()));
            self.rest = line.unwrap_or_default().as_bytes();
            self.taken += self.rest.len();
        }
        match self.taken > LONGEST_ROW {
            true => Err(io::Error::other(
                "the row is longer than the limit of 64KiB, or a quote is not closed",
            )),
            false => self.rest.read(buffer),
        }
    }
}

/// Every row that has something in it.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, Fault>> {
    let mut reader = ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .delimiter(delimiter)
        .from_reader(Lines {
            lines: text.split_inclusive('\n'),
            rest: &[],
            number: 0,
            taken: 0,
        });
    let mut record = csv::StringRecord::new();
    let next = move || {
        reader.get_mut().taken = 0;
        let read = reader.read_record(&mut record);
        let line = reader.get_ref().number;
        let read = read.map_err(|error| Fault::at(line, error));
        let cells = || cells(&record, delimiter);
        (read.map(|has_row| {
            has_row.then(|| Row {
                line,
                cells: cells(),
            })
        }))
        .transpose()
    };
    let is_empty = |row: &Row| row.cells.iter().all(String::is_empty);
    std::iter::from_fn(next).filter(move |row| !row.as_ref().is_ok_and(is_empty))
}

fn cells(record: &csv::StringRecord, delimiter: u8) -> Vec<String> {
    let cells = (record.iter()).filter(|cell| delimiter != b' ' || !cell.is_empty());
    let mut cells: Vec<String> = cells.map(String::from).collect();
    if delimiter == b' '
        && cells.len() > 2
        && (is_stamp(&cells[1]) || cells[1].contains(':'))
        && is_stamp(&cells[..2].join(" "))
    {
        let time = cells.remove(1);
        cells[0] += &format!(" {time}");
    }
    cells
}
