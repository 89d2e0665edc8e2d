//! Makes a trace of a table's rows.

use weir_core::settings::TraceBuilder;
use weir_core::units::{Nanos, Rate, Share};

use super::cells::{Cells, Column, Reader};
use super::doubts;
use super::layout::{Layout, Timing};
use super::lines::{Fault, Options, Parsed, Row, Table, finish};
use super::times::Times;
use super::units;

const LONGEST_DELAY: Nanos = Nanos::from_secs(60);
const SECOND: Nanos = Nanos::from_secs(1);

/// The rows that share a time. They become one, with their mean rate.
struct Point {
    start: Nanos,
    rates: u128,
    rows: u128,
    /// The last of them.
    row: Row,
    rate: Rate,
}

pub fn read(table: &Table, options: &Options) -> Result<Parsed, Fault> {
    let layout = Layout::new(table, options.header.as_deref())?;
    let cells = Cells::new(table, layout.width, layout.columns())?;
    doubts::check(&layout, table)?;
    let mut warnings = Vec::from_iter(doubts::left_out(&layout, table));
    let mut optional = |column, read: fn(Reader, &Row) -> Result<(), Fault>| {
        optional(column, &cells, (&layout, table), read, &mut warnings)
    };
    let delays = optional(&layout.delay, |reader, row| delay(reader, row).map(drop))?;
    let losses = optional(&layout.loss, |reader, row| reader.share(row).map(drop))?;

    let (mut trace, mut starts) = (TraceBuilder::default(), [None; 2]);
    let mut add = |point: Point| {
        let pushed = trace.push(point.start, Rate((point.rates / point.rows) as u64));
        pushed.map_err(|error| Fault::at(point.row.line, error))?;
        trace.delay(delays.map_or(Ok(Nanos::ZERO), |it| delay(it, &point.row))?);
        trace.loss(losses.map_or(Ok(Share::NONE), |it| it.share(&point.row))?);
        starts = [starts[1], Some(point.start)];
        Ok::<_, Fault>(())
    };
    let mut schedule = Schedule::new(table, &cells, &layout.timing)?;
    let (rates, mut open) = (cells.reader(&layout.rate), None::<Point>);
    let is_amount = layout.rate.unit.as_deref().is_some_and(units::is_amount);
    for row in (table.rows)() {
        let (start, lasts) = schedule.next(&row)?;
        let rate = rates.rate(&row);
        let mut rate = rate.map_err(|fault| doubts::with_unit_remedy(fault, &layout, table))?;
        if let Some(lasts) = lasts.filter(|_| is_amount) {
            rate = Rate((rate.0 as f64 / lasts.as_secs_f64()).round() as u64);
        }
        let is_same = |it: &mut Point| it.start == start && (schedule.merges() || it.rate == rate);
        let (rates, rows) = open
            .take_if(is_same)
            .map_or((0, 0), |it| (it.rates, it.rows));
        let point = Point {
            start,
            rates: rates + u128::from(rate.0),
            rows: rows + 1,
            row,
            rate,
        };
        open.replace(point).map_or(Ok(()), &mut add)?;
    }
    let line = open.as_ref().map_or(1, |point| point.row.line);
    open.map_or(Ok(()), &mut add)?;

    let repeats = options.repeat == Some(true);
    let length = match (schedule, starts) {
        (Schedule::Times(times), _) if times.were_rounded() => {
            let cause = "rows share a time whose last digits are gone, as when a spreadsheet rounds \
                         it; save the file again with the times written out in full";
            return Err(Fault::at(table.first.line, cause));
        }
        (Schedule::Lengths(_, end), _) => end,
        // The last row lasts as long as the one before it.
        (_, [Some(before), Some(last)]) if repeats => last + (last - before),
        _ if repeats => SECOND,
        (_, [_, last]) => last.unwrap_or_default(),
    };
    let parsed = finish(trace, length, repeats, line)?;
    Ok(Parsed { warnings, ..parsed })
}

fn delay(reader: Reader, row: &Row) -> Result<Nanos, Fault> {
    let delay = Some(reader.time(row)?).filter(|&delay| delay <= LONGEST_DELAY);
    delay.ok_or_else(|| (reader.column).fault(row, "it is too long; expected at most 60s"))
}

/// The delays or the losses, if they can be read. A log may have such a column only as a remark, so
/// one that was not asked for and cannot be read gives a warning.
fn optional<'a>(
    column: &'a Option<Column>,
    cells: &Cells,
    (layout, table): (&Layout, &Table),
    read: fn(Reader, &Row) -> Result<(), Fault>,
    warnings: &mut Vec<Fault>,
) -> Result<Option<Reader<'a>>, Fault> {
    let Some(column) = column else {
        return Ok(None);
    };
    let reader = cells.reader(column);
    let Err(fault) = (table.rows)().try_for_each(|row| read(reader, &row)) else {
        return Ok(Some(reader));
    };
    let mut fault = doubts::with_unit_for(column, fault, layout);
    if layout.is_given {
        return Err(fault);
    }
    fault.cause = format!("the {} is not played: {}", column.role, fault.cause);
    warnings.push(fault);
    Ok(None)
}

/// When each row starts.
enum Schedule<'a> {
    Times(Times<'a>),
    /// With where the rows so far end. Without a column, each lasts a second.
    Lengths(Option<Reader<'a>>, Nanos),
}

impl<'a> Schedule<'a> {
    fn new(table: &Table, cells: &Cells, timing: &'a Timing) -> Result<Self, Fault> {
        Ok(match timing {
            Timing::Times(column) => Self::Times(Times::new(table, cells.reader(column))?),
            Timing::Durations(column) => Self::Lengths(Some(cells.reader(column)), Nanos::ZERO),
            Timing::EverySecond => Self::Lengths(None, Nanos::ZERO),
        })
    }

    /// A row's start, and its length if the file says.
    fn next(&mut self, row: &Row) -> Result<(Nanos, Option<Nanos>), Fault> {
        match self {
            Self::Times(times) => Ok((times.next(row)?, None)),
            Self::Lengths(reader, end) => {
                let lasts = reader.map_or(Ok(SECOND), |reader| reader.time(row))?;
                if let Some(reader) = reader.filter(|_| lasts == Nanos::ZERO) {
                    return Err(reader.column.fault(row, "expected a time above zero"));
                }
                Ok((std::mem::replace(end, *end + lasts), Some(lasts)))
            }
        }
    }

    /// Whether rows with different rates may share a time.
    fn merges(&self) -> bool {
        matches!(self, Self::Times(times) if times.are_stamped())
    }
}
