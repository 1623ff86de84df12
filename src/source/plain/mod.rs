//! A manifest as a DataFusion table, for the skyline to take over and for plain SQL.

mod exec;
mod layout;
mod narrow;
mod own;
mod provider;
mod remarks;
mod rule;
mod stock;
mod text;

pub(crate) use exec::ManifestExec;
pub(crate) use own::own_scans;
pub(crate) use provider::{Insert, Log, ManifestTable, Statements};
pub(super) use remarks::remarks_of_scan;
pub(crate) use rule::StockScans;
#[cfg(feature = "cluster")]
pub(crate) use text::TextSource;
