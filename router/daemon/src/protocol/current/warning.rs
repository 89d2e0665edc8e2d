//! The ways in which a port may fail to shape its traffic.

/// Its code, in `stats` and the metrics, is its name in snake case.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    strum::Display,
    strum::EnumIter,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[strum(serialize_all = "snake_case")]
#[non_exhaustive]
pub enum Warning {
    Bypassed,
    NoSignal,
    QueueElsewhere,
    Stalled,
}

impl Warning {
    /// A code, and what it means if that is known.
    pub fn explain(code: &str) -> String {
        let meaning = match code.parse() {
            Ok(Self::Bypassed) => "traffic goes round the queue",
            Ok(Self::NoSignal) => "the automatic rate cannot measure the line",
            Ok(Self::QueueElsewhere) => "the backlog stands outside weir",
            Ok(Self::Stalled) => "no worker took packets for a while",
            Err(_) => return crate::text::printable(code),
        };
        format!("{code} ({meaning})")
    }
}
