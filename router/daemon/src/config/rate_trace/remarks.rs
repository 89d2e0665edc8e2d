//! What the headings and comments above a trace's data say of its units.

use weir_core::units::Rate;

use super::units;

/// The words of a line that could be a column's unit. One that follows a number is that number's.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(|it: char| !it.is_alphanumeric() && it != '/');
    let mut follows_number = false;
    words.filter(move |word| {
        let is_number = word.ends_with(|it: char| it.is_ascii_digit());
        !word.is_empty() && !std::mem::replace(&mut follows_number, is_number)
    })
}

/// The last unit of time that is named. Such words as `min` and `us` count only beside `time`.
pub fn time_unit(remarks: &str) -> Option<&'static str> {
    let named = |line| {
        let is_time = |word: &str| {
            word.get(..4)
                .is_some_and(|it| it.eq_ignore_ascii_case("time"))
        };
        let is_about_time = words(line).any(is_time);
        let is_sure = |word: &str| word == "ms" || word.ends_with("seconds");
        (words(line).filter(|word| is_about_time && word.len() > 1 || is_sure(word)))
            .find_map(units::of_time)
    };
    remarks.lines().rev().find_map(named)
}

/// The last unit of a rate that is named.
pub fn rate_unit(remarks: &str) -> Option<String> {
    let unit = |word: &str| match units::of_bytes(word) {
        Some(unit) => Some(unit).filter(|unit| !units::is_amount(unit)),
        None => {
            let is_rate = (3..12).contains(&word.len())
                && word.starts_with(char::is_alphabetic)
                && format!("1{word}").parse::<Rate>().is_ok();
            is_rate.then(|| word.to_lowercase())
        }
    };
    remarks.lines().rev().flat_map(words).find_map(unit)
}

/// The unit that the remarks name. Or else the one that puts the highest of these rates between
/// 1 Mbit/s and 1 Gbit/s, or nearest to that.
pub fn likely_unit(remarks: &str, rates: impl IntoIterator<Item = f64>) -> String {
    rate_unit(remarks).unwrap_or_else(|| {
        String::from(match rates.into_iter().fold(0.0, f64::max) {
            ..1e3 => "mbit",
            ..1e6 => "kbit",
            _ => "bit",
        })
    })
}
