//! A JSON list of periods. Each is a row, and its keys are the titles.

use serde_json::value::RawValue;
use serde_json::{Deserializer, Map, Value};

use super::lines::{Fault, LONGEST_ROW, Row, Rows, Table, check_rows};

const EXPECTED: &str =
    r#"expected a list of periods, such as [{"duration_ms": 1000, "bandwidth_kbps": 5000}]"#;

/// A table's title may start with a bracket too, as `[s]` does.
pub fn is_json(text: &str) -> bool {
    // JSON has no comments, but the refusal should say that it is JSON that is wrong.
    let lines = text
        .lines()
        .filter(|line| !line.trim_start().starts_with(['/', '#', '`']));
    let mut letters = lines
        .flat_map(str::chars)
        .filter(|letter| !letter.is_whitespace());
    matches!(
        (letters.next(), letters.next()),
        (Some('['), Some('{' | '[' | ']')) | (Some('{'), Some('"'))
    )
}

/// The file's value, checked and not yet read.
pub fn checked<'a>(text: &'a str, expected: &str) -> Result<&'a str, Fault> {
    let value = serde_json::from_str(text).map_err(|error| {
        let line = error.line().clamp(1, text.lines().count());
        // The parser's own words may quote the file.
        Fault::at(line, expected).quoting(&error.to_string())
    });
    value.map(RawValue::get)
}

/// The elements of a checked list, one by one. Any other value has none.
pub fn elements(list: &str) -> impl Iterator<Item = &str> {
    let mut rest = list.strip_prefix('[').unwrap_or_default();
    std::iter::from_fn(move || {
        let mut values = Deserializer::from_str(rest).into_iter::<&RawValue>();
        let element = values.next()?.ok()?;
        rest = rest[values.byte_offset()..].trim_start().get(1..)?;
        Some(element.get())
    })
}

/// Where a part of `text` starts in it.
pub fn offset(text: &str, part: &str) -> usize {
    part.as_ptr().addr() - text.as_ptr().addr()
}

type Period = (usize, Map<String, Value>);

/// Each with the line on which it starts.
fn periods<'a>(text: &'a str, list: &'a str) -> impl Iterator<Item = Result<Period, Fault>> {
    let (mut line, mut counted) = (1, 0);
    elements(list).map(move |period| {
        let start = offset(text, period);
        line += text[std::mem::replace(&mut counted, start)..start]
            .matches('\n')
            .count();
        let period = Some(period).filter(|period| period.len() <= LONGEST_ROW);
        let keys = period.and_then(|period| serde_json::from_str(period).ok());
        Ok((line, keys.ok_or_else(|| Fault::at(line, EXPECTED))?))
    })
}

fn row((line, period): Period, keys: &[String]) -> Row {
    let cell = |key| match period.get(key) {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) => text.trim().into(),
        Some(value) => value.to_string(),
    };
    let cells = keys.iter().map(cell).collect();
    Row { line, cells }
}

pub fn table<'a>(text: &'a str) -> Result<Table<'a>, Fault> {
    let list = checked(text, EXPECTED)?;
    let first = periods(text, list).next();
    let first = first.unwrap_or_else(|| Err(Fault::at(1, EXPECTED)))?;
    let mut keys: Vec<String> = first.1.keys().cloned().collect();
    check_rows(periods(text, list).map(|period| {
        let period = period?;
        for key in period.1.keys() {
            if keys.len() < 64 && !keys.contains(key) {
                keys.push(key.clone());
            }
        }
        Ok(row(period, &[]))
    }))?;
    // Sabre's name for the delay.
    let title = |key: &String| key.replacen("latency", "delay", 1);
    Ok(Table {
        titles: Some(keys.iter().map(title).collect()),
        remarks: "",
        first: row(first, &keys),
        rows: Box::new(move || -> Rows<'a> {
            let (periods, keys) = (periods(text, list).map_while(Result::ok), keys.clone());
            Box::new(periods.map(move |period| row(period, &keys)))
        }),
        delimiter: ',',
    })
}
