//! Cuts a table into rows, as a spreadsheet or a script has saved it. A fault stays in its own row.

use anyhow::{Result, bail, ensure};
use csv::{ReaderBuilder, StringRecord};

const DELIMITERS: [u8; 4] = *b",;\t|";
const MOST_ROWS: usize = 500_000;
/// The header must come within so many lines.
const LATEST_HEADER: usize = 1000;

pub struct Row<'a> {
    pub line: usize,
    /// `None` if a quote is never closed.
    pub cells: Option<&'a StringRecord>,
    /// Whether it starts with an unquoted `#`.
    pub has_hash: bool,
    /// Whether the file ends before its line does.
    pub is_unended: bool,
}

pub struct Table<'a> {
    /// In lower case, with only their letters and digits.
    pub titles: Vec<String>,
    pub delimiter: u8,
    body: &'a str,
    first_line: usize,
}

pub fn plain(title: &str) -> String {
    let letters = title.chars().filter(char::is_ascii_alphanumeric);
    letters.map(|it| it.to_ascii_lowercase()).collect()
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true);
    builder.from_reader(text.as_bytes())
}

/// Whether each quoted cell of a record ends where a cell may. The csv crate lets that go.
fn is_well_quoted(record: &str, delimiter: u8) -> bool {
    let pieces = Vec::from_iter(record.split('"'));
    let may_follow = |after: &&str| {
        after
            .bytes()
            .next()
            .is_none_or(|it| it == delimiter || it == b'\n')
    };
    pieces.len() % 2 == 1 && pieces.iter().skip(2).step_by(2).all(may_follow)
}

impl<'a> Table<'a> {
    /// The header is the first line that has a column called `key`.
    pub fn find(text: &'a str, key: &str) -> Result<Self> {
        let lines = text.bytes().filter(|&it| it == b'\n').count();
        ensure!(
            lines <= MOST_ROWS + 1,
            "it has {lines} lines; expected at most {MOST_ROWS}"
        );
        let (mut body, wanted) = (text, plain(key));
        for (line, number) in text.split_inclusive('\n').zip(1..=LATEST_HEADER) {
            body = &body[line.len()..];
            for delimiter in DELIMITERS {
                let record = reader(line, delimiter).into_records().flatten().next();
                let titles = Vec::from_iter(record.iter().flatten().map(plain));
                let is_comment = line.trim_start_matches('"').starts_with("# ");
                if titles.len() > 1 && titles.contains(&wanted) && !is_comment {
                    let first_line = number + 1;
                    return Ok(Self {
                        titles,
                        delimiter,
                        body,
                        first_line,
                    });
                }
            }
        }
        match text.trim().is_empty() {
            true => bail!("it is empty; expected a header with a column `{key}`"),
            false => bail!("no line has a column `{key}`; expected a table in CSV, with a header"),
        }
    }

    /// Passes on each row that is not blank.
    pub fn rows(&self, mut take: impl FnMut(Row)) {
        let (mut rest, mut line, mut cells) = (self.body, self.first_line, StringRecord::new());
        // It starts again behind each line whose quote has run on into the next rows.
        'text: while !rest.is_empty() {
            let (mut reader, text) = (reader(rest, self.delimiter), rest);
            while reader.read_record(&mut cells).unwrap_or(false) {
                let start = text.len() - rest.len();
                let read = &text[start..reader.position().byte() as usize];
                let record = read.trim_start_matches('\n');
                line += read.len() - record.len();
                let (first, others) = record.split_once('\n').unwrap_or((record, ""));
                let runs_on = !others.is_empty() && !is_well_quoted(record, self.delimiter);
                if cells.iter().any(|it| !it.trim().is_empty()) {
                    take(Row {
                        line,
                        cells: (!runs_on).then_some(&cells),
                        has_hash: first.starts_with('#'),
                        is_unended: !record.ends_with('\n'),
                    });
                }
                if runs_on {
                    (rest, line) = (&rest[read.len() - others.len()..], line + 1);
                    continue 'text;
                }
                (rest, line) = (&rest[read.len()..], line + record.matches('\n').count());
            }
            break;
        }
    }
}
