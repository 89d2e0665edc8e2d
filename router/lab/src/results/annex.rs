//! What is kept beside a run's time series. An older weir wrote none of it.

use std::io::Write;

use anyhow::{Context, Result};
use serde::Deserialize;
use weir_daemon::spreadsheet;

use super::record::{FORMAT, Run};

/// What follows the run's number in the files' names.
pub const FLOWS: &str = "flows.csv";
pub const OUTPUT: &str = "output.txt";

/// One flow, over the interval that ends at `time_s`.
#[derive(Clone, Debug, Deserialize)]
pub struct FlowRow {
    pub time_s: f64,
    pub group: String,
    /// From 1 in each group.
    pub flow: u32,
    pub throughput_mbit: f64,
    pub cwnd_packets: Option<u32>,
    pub rtt_ms: Option<f64>,
    pub retransmissions: Option<u32>,
}

#[derive(Debug, Default)]
pub struct Annex {
    pub flows: Vec<FlowRow>,
    /// What the user's programs printed.
    pub output: String,
}

pub fn write_flows(rows: &[FlowRow], out: impl Write) -> Result<()> {
    fn cell(value: Option<impl ToString>) -> String {
        value.map(|it| it.to_string()).unwrap_or_default()
    }
    let mut csv = spreadsheet::Writer::new(out);
    csv.row(
        "time_s,group,flow,throughput_mbit,cwnd_packets,rtt_ms,retransmissions,format".split(','),
    )?;
    for row in rows {
        csv.row([
            row.time_s.to_string(),
            row.group.clone(),
            row.flow.to_string(),
            row.throughput_mbit.to_string(),
            cell(row.cwnd_packets),
            cell(row.rtt_ms),
            cell(row.retransmissions),
            FORMAT.to_string(),
        ])?;
    }
    Ok(csv.flush()?)
}

impl Run {
    pub(crate) fn flows(&self) -> Result<Vec<FlowRow>> {
        let path = self.series_file.with_extension(FLOWS);
        if !path.exists() {
            return Ok(Vec::new());
        }
        let rows = csv::Reader::from_path(&path).and_then(|it| it.into_deserialize().collect());
        rows.with_context(|| format!("cannot read {}", path.display()))
    }
}
