//! The messages as weir's own crates use them. Unlike the released ones, they may grow.

mod classes;
mod stats;
mod warning;

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

pub use super::{
    CapturedFrame, Change, DelayBucket, DelayStats, Flows, Percentiles, PortFlows, QueueStats,
    Usage,
};
pub use classes::{ClassOrder, ClassPage, ClassQuery, ClassStats, ClassWayStats, Placing};
pub use stats::{AqmStats, AutoStats, PoolStats, PortStats, Stats, WorkerStats};
pub use warning::Warning;

use crate::text;

/// What a client asks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Request {
    /// Answered by [`Response::Stats`].
    Stats,
    /// Answered by [`Response::Config`].
    Show,
    /// Changes one port, all or nothing. Answered by [`Response::Ok`].
    Set {
        /// The port's interface.
        port: String,
        /// Keys and values, as `weir set` takes them.
        #[serde(serialize_with = "write_changes", deserialize_with = "read_changes")]
        changes: Vec<(String, String)>,
    },
    /// Changes, adds or removes one class, all or nothing. Answered by [`Response::Ok`].
    #[serde(rename = "set_class")]
    SetClass {
        /// Its name.
        class: String,
        /// Keys and values, as `weir set --class` takes them.
        #[serde(
            default,
            serialize_with = "write_changes",
            deserialize_with = "read_changes"
        )]
        changes: Vec<(String, String)>,
        /// Whether to remove it instead.
        #[serde(default)]
        remove: bool,
    },
    /// Answered by [`Response::Which`].
    Which {
        /// As a trace spells a flow.
        packet: String,
        /// Its firewall mark.
        #[serde(default)]
        mark: u32,
    },
    /// Reads the config file again. Answered by [`Response::Ok`].
    Reload,
    /// The same, even if most circuits would vanish.
    #[serde(rename = "force_reload")]
    ForceReload,
    /// Answered by [`Response::Classes`].
    Classes(ClassQuery),
    /// As [`Request::Stats`], with the circuits that the metrics are to have.
    #[serde(skip)]
    Scrape,
    /// Flows, a trace or a capture of one class and those below it.
    Within {
        /// Its name.
        class: String,
        /// One of those three.
        request: Box<Request>,
    },
    /// Answered by [`Response::Curve`].
    Curve {
        /// The port's interface.
        port: String,
    },
    /// Answered by [`Response::Flows`].
    Flows,
    /// Answered by [`Response::Ok`], and then a [`TraceRecord`] on each line.
    Trace,
    /// The same, with each record's [`TraceRecord::frame`].
    Capture {
        /// The most bytes of a frame to send. Without it, frames are whole.
        #[serde(default)]
        snap_length: Option<NonZeroU32>,
    },
    /// Ends a trace or a capture. Answered by the records that are left, and [`Response::End`].
    End {
        /// How long to go on recording first.
        #[serde(default)]
        after_ns: u64,
    },
}

impl Request {
    /// Reads one line. The error is a message for the client.
    pub fn parse(line: &[u8]) -> Result<Self, String> {
        let refuse = |cause: &dyn std::fmt::Display| {
            let cause = text::excerpt(&cause.to_string());
            format!(
                r#"bad request: {cause}; send one object on each line, such as {{"command":"stats"}}"#
            )
        };
        let object: BTreeMap<String, Value> =
            serde_json::from_slice(line).map_err(|error| refuse(&error))?;
        let request: Self = serde_json::from_slice(line).map_err(|error| refuse(&error))?;
        // serde cannot refuse unknown fields beside the tag of a variant that has none.
        let fields: &[&str] = match request {
            Self::Set { .. } => &["command", "port", "changes"],
            Self::SetClass { .. } => &["command", "class", "changes", "remove"],
            Self::Which { .. } => &["command", "packet", "mark"],
            Self::Classes(_) => &[
                "command", "sort", "filter", "parent", "circuits", "offset", "limit",
            ],
            Self::Within { .. } => &["command", "class", "request"],
            Self::Curve { .. } => &["command", "port"],
            Self::Capture { .. } => &["command", "snap_length"],
            Self::End { .. } => &["command", "after_ns"],
            _ => &["command"],
        };
        match object
            .keys()
            .find(|field| !fields.contains(&field.as_str()))
        {
            Some(field) => Err(refuse(&format!("unknown field `{field}`"))),
            None => Ok(request),
        }
    }
}

pub(crate) fn write_changes<S: Serializer>(
    changes: &[(String, String)],
    out: S,
) -> Result<S::Ok, S::Error> {
    out.collect_map(changes.iter().map(|(key, value)| (key, value)))
}

/// Takes each value as the text that `weir set` would have been given.
pub(crate) fn read_changes<'de, D: Deserializer<'de>>(
    input: D,
) -> Result<Vec<(String, String)>, D::Error> {
    let as_text = |(key, value)| match value {
        Value::String(text) => (key, text),
        Value::Null => (key, "default".to_owned()),
        other => (key, other.to_string()),
    };
    let changes = serde_json::Map::deserialize(input)?;
    Ok(changes.into_iter().map(as_text).collect())
}

/// What the router answers: an object with a single field.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Response {
    /// The request was carried out.
    Ok {
        /// What is legal but probably not meant.
        warnings: Vec<String>,
    },
    /// The request was refused, for this reason, and nothing changed.
    Error(String),
    /// The counters and the state of every queue.
    Stats(Box<Stats>),
    /// The running config, as TOML.
    Config(String),
    /// The drop curve in use, as (average queue in packets, probability). Empty if there is none.
    Curve(Vec<(f64, f64)>),
    /// The heaviest hosts and flows.
    Flows(Flows),
    /// The classes that a packet would get, on each port that has any.
    Which(Vec<Placing>),
    /// Some of the classes.
    Classes(ClassPage),
    /// No record follows.
    End {
        /// Records that the reader missed after its last one.
        lost: u64,
    },
}

/// One packet, as it left a queue or was dropped.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TraceRecord {
    /// Since the router started.
    pub time_ns: u64,
    /// The egress port's interface.
    pub port: String,
    /// In host mode, `egress` or `ingress`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    /// Protocol, addresses and ports. Empty for a frame that is not IP.
    pub flow: String,
    /// In IP bytes.
    pub size: u32,
    /// Packets in the queue.
    pub backlog: u64,
    /// Time spent in the queue.
    pub delay_ns: u64,
    /// `sent`, `marked`, or the reason for the drop.
    pub verdict: String,
    /// The class that it was queued in, or if that is the default, the one that impaired it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    /// Records that this reader missed since the one before.
    pub lost: u64,
    /// In a capture, unless the packet's bytes were not at hand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frame: Option<CapturedFrame>,
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn values_may_be_any_json() {
        let line = br#"{"command":"set","port":"a","changes":{"r":"1M","n":5,"e":true,"d":null,"p":[[0,0.5]]}}"#;
        let expected = [
            ("r", "1M"),
            ("n", "5"),
            ("e", "true"),
            ("d", "default"),
            ("p", "[[0,0.5]]"),
        ];
        let changes = expected
            .map(|(key, value)| (key.into(), value.into()))
            .into();
        assert_eq!(
            Request::parse(line),
            Ok(Request::Set {
                port: "a".into(),
                changes
            })
        );
    }

    #[test]
    fn a_bad_request_names_its_fault() {
        let nested = format!(r#"{{"command":{}"#, "[".repeat(10_000));
        for (line, fault) in [
            (r#"{"command":"stat"}"#, "`stats`"),
            (r#"{"command":"reload","port":"a"}"#, "unknown field `port`"),
            (r#"{"command":"set","port":"a"}"#, "missing field `changes`"),
            (r#"["stats"]"#, "expected a map"),
            ("{}", "missing field `command`"),
            (&nested, "recursion limit"),
        ] {
            let refusal = Request::parse(line.as_bytes()).unwrap_err();
            assert!(refusal.contains(fault), "{refusal}");
        }
    }

    fn any_set() -> impl Strategy<Value = Request> {
        (".*", prop::collection::btree_map(".*", "(?s).*", 0..4)).prop_map(|(port, changes)| {
            Request::Set {
                port,
                changes: changes.into_iter().collect(),
            }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_text_crosses_the_socket_on_one_line(request in any_set()) {
            let line = serde_json::to_vec(&request).unwrap();
            prop_assert!(!line.contains(&b'\n'));
            prop_assert_eq!(Request::parse(&line), Ok(request));
        }

        #[test]
        fn a_request_cut_short_is_never_carried_out(request in any_set(), cut: prop::sample::Index) {
            let line = serde_json::to_vec(&request).unwrap();
            prop_assert!(Request::parse(&line[..cut.index(line.len())]).is_err());
        }

        #[test]
        fn rubbish_gets_a_short_printable_refusal(line: Vec<u8>) {
            let refusal = Request::parse(&line).unwrap_err();
            prop_assert!(refusal.len() < 1000 && !refusal.contains(char::is_control));
        }
    }
}
