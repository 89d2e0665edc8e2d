//! The units that a trace may have and a config may not: hours, days and bytes.

pub const HOURS: &str = "h";
pub const DAYS: &str = "days";
/// After any prefix: the bytes that a row has carried in all, and those of each second.
pub const BYTES: &str = "bytes";
pub const BYTES_A_SECOND: &str = "bytes/s";

/// The unit of time that a word stands for, in any spelling.
pub fn of_time(word: &str) -> Option<&'static str> {
    let word = word.to_lowercase();
    let spelt_out = [("milli", "ms"), ("micro", "us"), ("nano", "ns")];
    let is_spelt = |(prefix, _): &&(&str, _)| {
        (word.strip_prefix(prefix))
            .is_some_and(|rest| "seconds".starts_with(rest) || rest == "secs")
    };
    Some(match word.as_str() {
        "s" | "sec" | "secs" | "second" | "seconds" => "s",
        "ms" | "msec" | "msecs" => "ms",
        "us" | "µs" | "μs" | "usec" | "usecs" => "us",
        "ns" | "nsec" | "nsecs" => "ns",
        "min" | "mins" | "minute" | "minutes" => "min",
        "h" | "hr" | "hrs" | "hour" | "hours" => HOURS,
        "d" | "day" | "days" => DAYS,
        _ => spelt_out.iter().find(is_spelt)?.1,
    })
}

/// The unit of a text that speaks of bytes, such as `kBytes/sec` or `bytes_per_second`.
pub fn of_bytes(text: &str) -> Option<String> {
    let text = text.to_lowercase();
    let (before, after) = text.split_once("byte")?;
    let prefixes = [("kilo", "k"), ("mega", "m"), ("giga", "g")];
    let word = before.rsplit(|it: char| !it.is_alphabetic()).next()?;
    let prefix = (prefixes.iter().find(|(long, _)| word.ends_with(long))).map_or(word, |it| it.1);
    let is_prefix = ["k", "m", "g", "ki", "mi", "gi"].contains(&prefix);
    let each_second = ["/s", "sec", "_s", "ps"]
        .iter()
        .any(|it| after.contains(it));
    let unit = if each_second { BYTES_A_SECOND } else { BYTES };
    Some(format!("{}{unit}", if is_prefix { prefix } else { "" }))
}

/// Whether a rate's unit is not for each second, but for the whole row.
pub fn is_amount(unit: &str) -> bool {
    unit.ends_with(BYTES)
}

/// The same quantity, in a unit that the rest of weir reads.
pub fn plain(number: &str, unit: &str) -> String {
    let bytes = of_bytes(unit);
    let prefix = bytes.as_deref().and_then(|unit| unit.split(BYTES).next());
    match (number.parse::<f64>(), unit, prefix) {
        (Ok(number), HOURS, _) => format!("{}min", number * 60.0),
        (Ok(number), DAYS, _) => format!("{}min", number * 1440.0),
        (Ok(number), _, Some(prefix)) => format!("{}{prefix}bit", number * 8.0),
        _ => format!("{number}{unit}"),
    }
}
