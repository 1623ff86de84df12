//! Parquet and in-memory tables as sources of blocks.
//!
//! A [`ScanQuery`] is what a plan under the skyline boils down to. A [`Scan`] is one execution of it.
//! The scan reads the *early* columns, which criteria and filters need, for every row it visits,
//! and the *late* columns only for the rows of the answer.

mod bounds;
mod columns;
mod files;
mod filter_project;
mod flat;
mod manifest;
mod memory;
pub mod narrow;
mod parquet;
mod plain;
mod progress;
mod pruning;
mod query;
mod read_budget;
mod reader;
mod runs;
mod scan;
mod summarize;
mod table;
mod tasks;

pub use bounds::{Bounds, flags, value_type};
pub use files::{ParquetFiles, ReadSettings};
pub use flat::{Obstacle, is_of_file, obstacle_in};
pub use manifest::{
    ColumnStats, DataFile, Delete, Deletes, FileLookup, Identity, Int96, Location, Manifest,
    Remark, batch_of, e_tag, entries_from, entries_to, from_ipc, key_path, to_ipc,
};
pub use parquet::{Footers, file_bounds, file_schema, have_one_schema, with_durations};
pub use plain::{
    Layout, ManifestExec, Snapshot, StockScan, StockScans, needs_stock, replacement_of,
};
pub use progress::Progress;
pub use query::{Output, ScanQuery};
pub use scan::Scan;
pub use tasks::{REMOTE_CONCURRENCY, joined};
