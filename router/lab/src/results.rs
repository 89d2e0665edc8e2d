//! What the lab measured, as it is written to disk. `docs/lab.md` describes the files.

mod annex;
mod cell;
mod folder;
mod metric;
mod record;
mod table;

pub(crate) use annex::{Annex, FlowRow};
pub use cell::{Cell, Estimate};
pub use folder::Folder;
pub use metric::Metric;
pub use record::{
    FORMAT, GroupMetrics, Health, Machine, Manifest, Metrics, Results, Row, Run, Settling, Status,
    TrafficMetrics, describe_point, spell,
};
pub use table::markdown;
