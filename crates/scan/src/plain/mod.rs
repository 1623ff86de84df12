//! Plain scans, which read all rows of a manifest, for ordinary SQL and for a skyline to take over.
//!
//! A table with a manifest plans its Parquet files as a [`ManifestExec`]. One of three things then
//! happens to that plan:
//!
//! - A skyline above it flattens it into a `ScanQuery`, and does the reading itself.
//! - The rule [`StockScanRule`] replaces it by the *stock* scan, which is DataFusion's own. That is
//!   the usual fate of a folder in a query without a skyline.
//! - It runs as it is: for Delta and Iceberg, on a cluster, and below a skyline that streams its
//!   input.
//!
//! [`replacement_of`] goes the other way, from a stock scan to a [`ManifestExec`]. `checked.rs`
//! keeps the stock scans that remain from losing rows.

mod checked;
mod exec;
mod layout;
mod replace;
mod rule;
mod stock;

pub use checked::{PruningRule, checked, checked_table_option, is_checked};
pub use exec::{ManifestExec, Snapshot};
pub use layout::FileScanLayout;
pub use replace::replacement_of;
pub use rule::{StockScanRule, needs_stock};
pub use stock::StockScan;
