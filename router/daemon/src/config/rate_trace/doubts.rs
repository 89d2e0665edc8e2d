//! Refuses a table that could be read in two ways, and says how to tell weir which.

use super::cells::{Column, NO_UNIT};
use super::layout::{Layout, Timing, or_header};
use super::lines::{Fault, Remedy, Table};
use super::remarks::{self, likely_unit};
use super::times::{could_be_days, unix_unit};
use super::titles::{self, Role};
use super::units::{self, DAYS};

pub fn check(layout: &Layout, table: &Table) -> Result<(), Fault> {
    let refuse = |column: &Column, cause: &str, unit: &str| {
        let when = format!("if the {} is in {unit}", column.role);
        let fault = column.fault(&table.first, cause);
        Err(fault.with(layout.header_with(column, unit, when)))
    };
    let (Timing::Times(timing) | Timing::Durations(timing)) = &layout.timing else {
        return Ok(());
    };
    let cell = timing.cell(&table.first);
    let number = cell.replace(',', ".").parse::<f64>().ok();
    if timing.unit.is_none() && number.is_some() && unix_unit(cell).is_none() {
        // A header may name the unit of another column.
        let mut remarks = table.remarks.lines().rev();
        let is_header = |line: &str| table.titles.iter().flatten().any(|it| line.contains(it));
        let named = remarks.find_map(|it| remarks::time_unit(it).filter(|_| !is_header(it)));
        if let Some(unit) = named.filter(|&unit| unit != "s") {
            let cause = "a bare number is in seconds, and the text above names another unit";
            return refuse(timing, cause, unit);
        }
        if could_be_days(table.numbers(timing.at)) {
            let cause = "it could be in seconds, or be a spreadsheet's date, which counts days";
            return refuse(timing, cause, DAYS);
        }
    }
    if timing.role == Role::Duration {
        return Ok(());
    }
    if let Some(unit) = (layout.rate.unit.as_deref()).filter(|unit| units::is_amount(unit)) {
        let cause = "bytes need the time that they took, in a column of durations";
        return refuse(&layout.rate, cause, &format!("{unit}/s"));
    }
    let title = table.titles.as_ref().and_then(|all| all.get(timing.at));
    if !layout.is_given
        && title.is_some_and(|title| titles::hints_at_duration(title))
        && number != Some(0.0)
        && unix_unit(cell).is_none()
    {
        let entry = |column: &Column| match (column == timing, &column.unit) {
            (true, unit) => format!("duration ({})", unit.as_deref().unwrap_or("s")),
            (false, Some(unit)) => format!("{} ({unit})", column.role),
            (false, None) => column.role.to_string(),
        };
        let cause = "its title could mean when the row starts, or how long it lasts";
        let when = "with `time` in place of `duration` for the first, or as it is for the second";
        let remedy = Remedy::header(when.into(), &layout.in_order(entry), false);
        return Err(timing.fault(&table.first, cause).with(remedy));
    }
    Ok(())
}

/// A warning of the columns that tell of a delay or a loss, and are not played.
pub fn left_out(layout: &Layout, table: &Table) -> Option<Fault> {
    let titles = table.titles.as_ref().filter(|_| !layout.is_given)?;
    let is_used = |at| layout.columns().any(|column| column.at == at);
    let unused = (0..).zip(titles).filter(|(at, _)| !is_used(*at));
    let mut left_out = Vec::from_iter(unused.map(|(_, title)| title.clone()));
    left_out.retain(|title| titles::hints_at_conditions(title));
    let cause = "only columns named just `delay` and `loss` are played, so others were left out; \
                 trace_header picks the columns to play";
    let fault = || Fault::at(table.first.line, cause).quoting(&left_out.join(","));
    (!left_out.is_empty()).then(fault)
}

/// If the rates lack a unit, adds the `trace_header` that gives them the likeliest.
pub fn with_unit_remedy(fault: Fault, layout: &Layout, table: &Table) -> Fault {
    let unit = layout.rate.unit.as_deref().unwrap_or_default();
    if let Some(prefix) = unit.strip_suffix("Bps").or(unit.strip_suffix("B/s")) {
        let unit = prefix.to_lowercase() + units::BYTES_A_SECOND;
        let when = "if it means bytes".into();
        return fault.with(layout.header_with(&layout.rate, &unit, when));
    }
    if layout.titles.is_none() && fault.cause.contains(NO_UNIT) {
        return or_header(fault, table);
    }
    let unit = likely_unit(table.remarks, table.numbers(layout.rate.at));
    with_unit(&layout.rate, &unit, fault, layout)
}

/// The same for a delay or a loss.
pub fn with_unit_for(column: &Column, fault: Fault, layout: &Layout) -> Fault {
    let unit = if column.role == Role::Loss { "%" } else { "ms" };
    with_unit(column, unit, fault, layout)
}

fn with_unit(lacking: &Column, unit: &str, fault: Fault, layout: &Layout) -> Fault {
    let when = format!("if the {} is in {unit}", lacking.role);
    match fault.cause.contains(NO_UNIT) {
        true => fault.with(layout.header_with(lacking, unit, when)),
        false => fault,
    }
}
