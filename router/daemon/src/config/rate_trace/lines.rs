//! What the forms of rate trace share: which lines count, and a fault with its remedy.

use std::fmt::Display;

use weir_core::settings::{RateTrace, TraceBuilder};
use weir_core::units::Nanos;

use crate::text;

/// The likeliest first, where a row has several.
pub const DELIMITERS: [char; 5] = [';', '\t', '|', ',', ' '];

pub const MAX_ROWS: usize = 1_000_000;
/// In bytes.
pub const LONGEST_ROW: usize = 64 << 10;

/// The keys that say how to read a file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    pub header: Option<String>,
    pub repeat: Option<bool>,
}

/// What a file comes to.
#[derive(Debug)]
pub struct Parsed {
    pub rates: RateTrace,
    /// Of one round, or up to where the last rate holds for ever.
    pub length: Nanos,
    pub warnings: Vec<Fault>,
}

/// Ends a trace whose last row is on `line`.
pub fn finish(
    trace: TraceBuilder,
    length: Nanos,
    repeats: bool,
    line: usize,
) -> Result<Parsed, Fault> {
    let should_repeat = !repeats && trace.ends_in_an_outage();
    let rates = match repeats {
        true => trace.repeating(length),
        false => trace.holding(),
    };
    let remedy = || Remedy::new("to play it round and round", "trace_repeat = true");
    Ok(Parsed {
        rates: rates.map_err(|error| match should_repeat {
            true => Fault::at(line, error).with(remedy()),
            false => Fault::at(line, error),
        })?,
        length,
        warnings: Vec::new(),
    })
}

#[derive(Clone)]
pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

pub type Rows<'a> = Box<dyn Iterator<Item = Row> + 'a>;

pub struct Table<'a> {
    pub titles: Option<Vec<String>>,
    /// All that stands above the first row.
    pub remarks: &'a str,
    pub first: Row,
    /// Every row, from the first.
    pub rows: Box<dyn Fn() -> Rows<'a> + 'a>,
    pub delimiter: char,
}

impl Table<'_> {
    /// Those cells of a column that are bare numbers.
    pub fn numbers(&self, at: usize) -> impl Iterator<Item = f64> {
        (self.rows)().filter_map(move |row| row.cells.get(at)?.replace(',', ".").parse().ok())
    }
}

/// Reads every row once, so that later passes meet no fault.
pub fn check_rows(rows: impl Iterator<Item = Result<Row, Fault>>) -> Result<(), Fault> {
    for (count, row) in rows.enumerate() {
        let line = row?.line;
        if count == MAX_ROWS {
            let cause = format!("there are more rows than the limit of {MAX_ROWS}");
            return Err(Fault::at(line, cause));
        }
    }
    Ok(())
}

/// A key that would have the file read as it is.
#[derive(Debug)]
pub struct Remedy {
    when: String,
    /// A line of TOML.
    setting: String,
    quotes_the_file: bool,
}

impl Remedy {
    pub fn new(when: &str, setting: &str) -> Self {
        Self {
            when: when.into(),
            setting: setting.into(),
            quotes_the_file: false,
        }
    }

    pub fn header(when: String, entries: &[String], quotes_the_file: bool) -> Self {
        let header = toml::Value::from(text::printable(&entries.join(",")));
        Self {
            when,
            setting: format!("trace_header = {header}"),
            quotes_the_file,
        }
    }
}

/// What is wrong with a trace, and where.
#[derive(Debug)]
pub struct Fault {
    pub line: usize,
    pub cell: Option<String>,
    pub cause: String,
    pub remedy: Option<Box<Remedy>>,
}

impl Fault {
    pub fn at(line: usize, cause: impl Display) -> Self {
        Self {
            line,
            cell: None,
            cause: cause.to_string(),
            remedy: None,
        }
    }

    pub fn quoting(self, cell: &str) -> Self {
        Self {
            cell: Some(text::excerpt(cell)),
            ..self
        }
    }

    pub fn with(self, remedy: Remedy) -> Self {
        Self {
            remedy: Some(Box::new(remedy)),
            ..self
        }
    }

    /// For a single column of bare numbers.
    pub fn or_one_rate_a_second(self, unit: &str) -> Self {
        let when = format!("if each line is a second's rate in {unit}");
        self.with(Remedy::header(when, &[format!("rate_{unit}")], false))
    }

    /// As the user reads it. Only if `may_quote` does it show any of the file's text.
    pub fn tell(&self, may_quote: bool) -> String {
        let cell = self.cell.as_ref().filter(|_| may_quote);
        let cell = cell.map(|cell| format!(", `{cell}`")).unwrap_or_default();
        let remedy = match self.remedy.as_deref() {
            None => String::new(),
            Some(remedy) if remedy.quotes_the_file && !may_quote => {
                "; give trace_header the titles of the columns to use, each with its unit in brackets".into()
            }
            Some(Remedy { when, setting, .. }) => format!("; {when}, set {setting}"),
        };
        format!(
            "line {} of the trace{cell}: {}{remedy}",
            self.line, self.cause
        )
    }
}

/// A spreadsheet's error values, such as `#N/A` and `#DIV/0!`, start with the same sign.
pub fn is_comment(line: &str) -> bool {
    let first = line.split(DELIMITERS).next().unwrap_or_default();
    first.starts_with('#') && !first.ends_with(['!', '?']) && !first.starts_with("#N/")
}

/// Each line that has something in it, by number, less the quotes and empty cells of a spreadsheet.
pub fn filled_lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let padding = |letter: char| letter.is_whitespace() || "\",;".contains(letter);
    let lines = (1..).zip(text.lines().map(move |line| line.trim_matches(padding)));
    lines.filter(|(_, line)| !line.is_empty() && !is_comment(line))
}
