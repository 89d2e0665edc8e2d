//! The warnings that stand on one lane.

use std::collections::BTreeMap;
use std::fmt;

use weir_core::units::Nanos;

pub(crate) use crate::protocol::current::Warning;

/// How long a warning outlasts its cause, so that whoever looks now and then sees it.
const LINGER: Nanos = Nanos::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Warnings {
    /// When each ends, unless it is raised again.
    standing: BTreeMap<Warning, Nanos>,
    untold: Vec<News>,
}

/// A line for the log.
#[derive(Debug, PartialEq)]
pub(crate) enum News {
    Rose(Warning, String),
    Ended(Warning),
}

impl Warnings {
    /// Call it whenever the cause is seen. `detail` gives the cause and a remedy, and is asked only
    /// if the warning is new.
    pub fn raise(&mut self, warning: Warning, detail: impl FnOnce() -> String, now: Nanos) {
        if self.standing.insert(warning, now + LINGER).is_none() {
            self.untold.push(News::Rose(warning, detail()));
        }
    }

    /// Ends the warnings whose time is up, and tells what has changed since the last call.
    pub fn review(&mut self, now: Nanos) -> Vec<News> {
        let ended = self.standing.extract_if(.., |_, end| now >= *end);
        (self.untold).extend(ended.map(|(warning, _)| News::Ended(warning)));
        std::mem::take(&mut self.untold)
    }

    pub fn codes(&self) -> Vec<String> {
        self.standing.keys().map(Warning::to_string).collect()
    }
}

impl News {
    pub fn level(&self) -> log::Level {
        match self {
            Self::Rose(..) => log::Level::Warn,
            Self::Ended(_) => log::Level::Info,
        }
    }
}

impl fmt::Display for News {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Rose(warning, detail) => write!(out, "{warning}: {detail}"),
            Self::Ended(warning) => write!(out, "the warning {warning} has ended"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_warning_is_told_once_and_stays_a_minute_after_its_cause() {
        let mut warnings = Warnings::default();
        let (mut log, mut codes) = (Vec::new(), Vec::new());
        for second in 0..300 {
            let (now, detail) = (Nanos::from_secs(second), || format!("seen at {second}"));
            if matches!(second, 10..=20 | 70 | 200) {
                warnings.raise(Warning::QueueElsewhere, detail, now);
            }
            if second == 15 {
                warnings.raise(Warning::Bypassed, detail, now);
            }
            let news = warnings.review(now);
            log.extend(news.iter().map(|news| format!("{second} {news}")));
            codes.push(warnings.codes().join(" "));
        }
        let expected = [
            "10 queue_elsewhere: seen at 10",
            "15 bypassed: seen at 15",
            "75 the warning bypassed has ended",
            "130 the warning queue_elsewhere has ended",
            "200 queue_elsewhere: seen at 200",
            "260 the warning queue_elsewhere has ended",
        ];
        assert_eq!(log, expected);
        assert_eq!(
            [9, 74, 129, 130].map(|second| &codes[second]),
            ["", "bypassed queue_elsewhere", "queue_elsewhere", ""]
        );
    }
}
