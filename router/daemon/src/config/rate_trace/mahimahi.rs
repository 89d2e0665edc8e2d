//! Mahimahi's form: on each line, the millisecond at which the link may deliver one packet.

use weir_core::settings::RateTrace;
use weir_core::units::Nanos;

use super::lines::{DELIMITERS, Fault, Options, Parsed, filled_lines};
use super::remarks;

/// The lines that count. A spreadsheet may have put a heading over the single column.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let mut lines = filled_lines(text).peekable();
    lines.next_if(|(_, line)| line.ends_with("ms") && !line.contains(DELIMITERS));
    lines
}

pub fn read(text: &str, options: &Options) -> Result<Parsed, Fault> {
    let first = lines(text).next().map_or(1, |(number, _)| number);
    let above = text.split_inclusive('\n').take(first - 1);
    let remarks = &text[..above.map(str::len).sum()];
    let or_rates = |fault: Fault| {
        let numbers = || lines(text).map(|(_, line)| line.parse().unwrap_or(-1.0));
        match numbers().all(|rate| rate >= 0.0) {
            true => fault.or_one_rate_a_second(&remarks::likely_unit(remarks, numbers())),
            false => fault,
        }
    };
    let named = remarks::rate_unit(remarks);
    let named = named.as_deref().or(remarks::time_unit(remarks));
    if let Some(unit) = named.filter(|&unit| unit != "ms") {
        let cause = format!(
            "the text above speaks of {unit}, and a Mahimahi trace is in milliseconds; if it is one, remove that text"
        );
        return Err(or_rates(Fault::at(first, cause)));
    }
    let time = |(number, line): (usize, &str)| {
        let cause = "expected whole milliseconds from 0, as in a Mahimahi trace, or a time and a rate on every line";
        // numpy and spreadsheets write whole numbers as 3.0 or 3E+00.
        let is_whole = |millis: &f64| f64::from(*millis as u32) == *millis;
        let millis = line.parse().ok().filter(is_whole);
        let millis = millis.ok_or_else(|| Fault::at(number, cause).quoting(line))?;
        Ok(Nanos::from_millis(millis as u64))
    };
    let last = lines(text).try_fold(Nanos::ZERO, |_, line| time(line));
    let length = last.map_err(or_rates)?;
    let times = lines(text).map_while(|line| time(line).ok());
    let rates = RateTrace::from_each_opportunity(times).map_err(|error| {
        let line = lines(text).nth(error.index.unwrap_or(0));
        or_rates(Fault::at(line.map_or(1, |(number, _)| number), error))
    })?;
    Ok(Parsed {
        rates: match options.repeat {
            Some(false) => rates.once(),
            _ => rates,
        },
        length,
        warnings: Vec::new(),
    })
}
