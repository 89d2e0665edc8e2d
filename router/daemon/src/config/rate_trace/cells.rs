//! Reads a column's cells as quantities.

use std::fmt::Display;
use std::str::FromStr;

use weir_core::units::{Nanos, Rate, Share};

use super::lines::{Fault, Row, Table};
use super::stamp::is_stamp;
use super::titles::{FRACTION, Role};
use super::units;

/// How the cause starts if a number has no unit.
pub const NO_UNIT: &str = "it has no unit";

#[derive(Clone, PartialEq)]
pub struct Column {
    pub at: usize,
    pub role: Role,
    /// For cells that have none of their own.
    pub unit: Option<String>,
}

impl Column {
    pub fn new(at: usize, role: Role, unit: Option<String>) -> Self {
        Self { at, role, unit }
    }

    pub fn cell<'a>(&self, row: &'a Row) -> &'a str {
        row.cells.get(self.at).map_or("", String::as_str)
    }

    pub fn fault(&self, row: &Row, cause: impl Display) -> Fault {
        Fault::at(row.line, format!("as a {}, {cause}", self.role)).quoting(self.cell(row))
    }

    /// `bare` gives the unit of a number that has none, if it may do without.
    fn quantity<Q: FromStr<Err: Display>>(
        &self,
        text: &str,
        bare: impl Fn(f64) -> Option<&'static str>,
    ) -> Result<Q, String> {
        let text = match text.parse::<f64>() {
            Ok(number) => units::plain(text, self.unit.as_deref().or(bare(number)).ok_or(NO_UNIT)?),
            Err(_) => match text.find(char::is_alphabetic).map(|at| text.split_at(at)) {
                Some((number, unit)) if unit.contains('/') => units::plain(number.trim(), unit),
                _ => text.into(),
            },
        };
        text.parse().map_err(|error: Q::Err| error.to_string())
    }
}

/// How a table's numbers are written.
pub struct Cells<'a, 't> {
    table: &'a Table<'t>,
    mark: DecimalMark,
}

impl<'a, 't> Cells<'a, 't> {
    /// Refuses a row with more cells than `width`.
    pub fn new<'c>(
        table: &'a Table<'t>,
        width: usize,
        columns: impl Iterator<Item = &'c Column>,
    ) -> Result<Self, Fault> {
        for row in (table.rows)() {
            if let Some(extra) = row.cells.iter().skip(width).find(|cell| !cell.is_empty()) {
                let cause = "this is one cell more than there are columns; if a comma is a decimal mark, write a point instead";
                return Err(Fault::at(row.line, cause).quoting(extra));
            }
        }
        let is_number = |column: &&Column| {
            let is_required = ![Role::Delay, Role::Loss].contains(&column.role);
            is_required && !is_stamp(column.cell(&table.first))
        };
        let proven = DecimalMark::proven(table, &Vec::from_iter(columns.filter(is_number)));
        let mark = proven.unwrap_or(match table.delimiter {
            // Spreadsheets separate by semicolons where the comma is the decimal mark.
            ';' => DecimalMark::Unknown,
            _ => DecimalMark::Point,
        });
        Ok(Self { table, mark })
    }

    pub fn reader<'c>(&self, column: &'c Column) -> Reader<'c> {
        // A delay or a loss may be the only column with fractions.
        let own = matches!(column.role, Role::Delay | Role::Loss)
            .then(|| DecimalMark::proven(self.table, &[column]));
        let mark = own.flatten().unwrap_or(self.mark);
        Reader { column, mark }
    }
}

/// Reads one column.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub column: &'a Column,
    mark: DecimalMark,
}

impl Reader<'_> {
    /// `read` gets the cell, with a point for its decimal mark.
    pub fn read_with<Q>(
        self,
        row: &Row,
        read: impl Fn(&str) -> Result<Q, String>,
    ) -> Result<Q, Fault> {
        let text = self.mark.to_point(self.column.cell(row));
        let value = text.map_err(String::from).and_then(|text| read(&text));
        value.map_err(|cause| self.column.fault(row, cause))
    }

    /// A bare duration is in seconds.
    pub fn time(self, row: &Row) -> Result<Nanos, Fault> {
        let is_duration = self.column.role == Role::Duration;
        let bare = |number| (is_duration || number <= 0.0).then_some("s");
        self.read_with(row, |text| self.column.quantity(text, bare))
    }

    pub fn rate(self, row: &Row) -> Result<Rate, Fault> {
        let bare = |number| (number <= 0.0).then_some("bit");
        self.read_with(row, |text| self.column.quantity(text, bare))
    }

    pub fn share(self, row: &Row) -> Result<Share, Fault> {
        let bare = |number| (number <= 0.0).then_some("");
        self.read_with(row, |text| match text.parse::<f64>() {
            Ok(fraction) if self.column.unit.as_deref() == Some(FRACTION) => {
                (self.column).quantity(&format!("{:.7}%", 100.0 * fraction), bare)
            }
            _ => self.column.quantity(text, bare),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum DecimalMark {
    Point,
    Comma,
    /// Nothing in the file says whether `1.500` and `1,500` are more than a thousand.
    Unknown,
}

impl DecimalMark {
    /// The mark, if some cell of these columns leaves no doubt about it. A point wins.
    fn proven(table: &Table, columns: &[&Column]) -> Option<Self> {
        let mut found = None;
        for row in (table.rows)() {
            let proves = |mark| {
                (columns.iter().map(|column| column.cell(&row)))
                    .filter(|cell| cell.matches(['.', ',']).count() == 1)
                    .any(|cell| cell.contains(mark) && !could_be_grouped(cell, mark))
            };
            if proves('.') {
                return Some(Self::Point);
            }
            found = found.or(proves(',').then_some(Self::Comma));
        }
        found
    }

    fn to_point(self, cell: &str) -> Result<String, &'static str> {
        let foreign: &[char] = match self {
            Self::Point => &[','],
            Self::Comma => &['.'],
            Self::Unknown => &[',', '.'],
        };
        if cell.contains(foreign) {
            return Err(
                "its comma or point could be a decimal mark or a thousands separator; \
                        use one decimal mark throughout and no separator, as in 1.5 or 1500",
            );
        }
        Ok(cell.replace(',', "."))
    }
}

/// Whether `mark` stands where a thousands separator could.
fn could_be_grouped(cell: &str, mark: char) -> bool {
    let (whole, rest) = cell.split_once(mark).unwrap_or_default();
    let decimals = rest.bytes().take_while(u8::is_ascii_digit).count();
    (1..=3).contains(&whole.len()) && !whole.starts_with('0') && decimals == 3
}
