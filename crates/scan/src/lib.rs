//! Reads a table block by block, so that a skyline query can choose what to read while it runs.
//!
//! An ordinary DataFusion scan reads its files from start to end. The algorithms of `skyline_core`
//! need more: to draw random pages, to skip pages whose bounds show that they cannot matter, and to
//! read most columns only for the rows of the answer. This crate gives them that for Parquet files
//! and for batches in memory, by implementing `skyline_core`'s [`Source`] trait. That trait's
//! module defines the words *segment*, *page*, *block*, *piece* and *run*.
//!
//! **This crate is a part of `datafusion-skyline`, and only the API of that root crate is
//! promised.** Anything here may change in any release.
//!
//! # Example
//!
//! A [`ScanQuery`] says what a skyline needs of its table, and a [`Scan`] is one execution of the
//! query. The scan reads the *early* columns, which criteria and filters need, for every row that
//! it visits. It reads the *late* columns only for the rows of the answer, which are named by their
//! *positions*: their row numbers, counted through the whole table.
//!
//! ```
//! use std::sync::Arc;
//!
//! use datafusion::arrow::array::{ArrayRef, AsArray, Int32Array, RecordBatch, StringArray};
//! use datafusion::datasource::memory::MemorySourceConfig;
//! use datafusion::execution::TaskContext;
//! use datafusion::physical_plan::{ExecutionPlan, metrics::Count};
//! use futures::TryStreamExt;
//! use skyline_core::dominance::{Criterion, Direction, Order, Unlimited};
//! use skyline_core::sampling::{Source, positions};
//! use skyline_scan::{Inputs, Scan, ScanQuery};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let name: ArrayRef = Arc::new(StringArray::from(vec!["Alp", "Bay", "Cove", "Dune"]));
//! let price: ArrayRef = Arc::new(Int32Array::from(vec![120, 95, 80, 130]));
//! let hotels = RecordBatch::try_from_iter([("name", name), ("price", price)])?;
//! let schema = hotels.schema();
//! let plan: Arc<dyn ExecutionPlan> =
//!     MemorySourceConfig::try_new_exec(&[vec![hotels]], schema, None)?;
//!
//! // The query is `SELECT name, price FROM hotels SKYLINE OF price MIN`.
//! let criteria = vec![Criterion { column: 1, direction: Direction::Min }];
//! let order = Order { criteria, distinct: false, layers: 1 };
//! let query = Arc::new(ScanQuery::try_new(&plan, &order, 2)??);
//! assert_eq!(query.describe(), "batches=1, read=[price], read_for_answer=[name]");
//!
//! let (context, counts) = (TaskContext::default(), (Count::new(), Count::new()));
//! let scan = Scan::open(query, Inputs::default(), &context, Box::new(Unlimited), counts);
//! let scan = Arc::new(scan.await?);
//!
//! // Read the prices in two runs of the first segment. Each row comes with its position.
//! let early: Vec<_> = scan.read(0, vec![0..1, 2..4]).await?.try_collect().await?;
//! assert_eq!(positions(&early[0]), [0, 2, 3]);
//!
//! // Read the name of the cheapest hotel alone.
//! let late = scan.read_late([2].into_iter()).ok_or("the query has no late columns")?;
//! let late: Vec<_> = late.try_collect().await?;
//! assert_eq!(late[0].column(0).as_string::<i32>().value(0), "Cove");
//! # Ok(()) }
//! ```
//!
//! # How a plan becomes rows
//!
//! ```text
//! physical plan of filters, projections, joins and unions
//!   | flatten/, flat.rs    rewrite the plan as steps and expressions on each table's columns
//!   | query.rs             splits the columns into early and late ones
//!   v
//! ScanQuery
//!   | inputs.rs            runs the other sides of joins whole, and holds their rows
//!   | scan.rs              opens the query, and answers the algorithms' requests
//!   | reader.rs            turns a request for runs of a segment into reads of the table
//!   | parquet/, memory.rs  fetch and decode the rows, behind the trait in table.rs
//!   | pipeline.rs, join/   filter and join the rows, and add positions
//!   v
//! batches for the skyline
//!   | late.rs              reads the other columns of the answer's rows
//!   v
//! batches for the answer
//! ```
//!
//! A new format whose rows can be read by range implements `Table` in `table.rs`. It also needs a
//! variant of `StoredTable` in `flat.rs`, which `flatten/mod.rs` makes from the plan and
//! `reader.rs` opens. A new kind of table that consists of Parquet files needs only to build a
//! [`Manifest`]. For a new kind of join, `join/mod.rs` has the steps.
//!
//! # Exports
//!
//! | Purpose | Items |
//! |---|---|
//! | Scanning for a skyline | [`ScanQuery`], [`OutputColumn`], [`Obstacle`], [`Inputs`], [`Scan`] |
//! | A table as a list of files | [`Manifest`], [`DataFile`], [`Location`], [`Remark`], [`FileLists`] |
//! | Deleted rows | [`Deletes`], [`Delete`] |
//! | How files store columns | [`FieldIdentity`], [`Int96`] |
//! | Statistics | [`ColumnStats`], [`FileLookup`], [`Bounds`], [`flags`], [`value_type`] |
//! | The columns and files that one scan needs | [`narrow`] |
//! | Serializing a list of files | [`files_to_columns`], [`files_from_columns`] |
//! | Serializing columns | [`batch_of`], [`to_ipc`], [`from_ipc`] |
//! | Parquet footers, and where pages lie | [`FooterReader`], [`PageCacheFolder`] |
//! | Parquet schemas | [`FileSchema`], [`Quirks`], [`Misread`], [`have_one_schema`] |
//! | Scanning all rows | [`ManifestExec`], [`ParquetFiles`], [`ReadSettings`], [`Snapshot`] |
//! | Handing a scan to DataFusion | [`StockScan`], [`StockScanRule`], [`FileScanLayout`] |
//! | Taking a scan from DataFusion | [`replacement_of`], [`needs_stock`] |
//! | Checking DataFusion's scan | [`checked`], [`is_checked`], [`PruningRule`] |
//! | Declaring a table whose scans are checked | [`checked_table_option`] |
//! | Object stores and tasks | [`key_path`], [`e_tag`], [`await_task`], [`REMOTE_CONCURRENCY`] |
//! | Showing progress | [`Progress`] |
//!
//! The feature `deletes` adds the reading of Delta's and Iceberg's deletes.
//!
//! [`Source`]: skyline_core::sampling::Source

mod bounds;
mod columns;
mod files;
mod flat;
mod flatten;
mod inputs;
mod join;
mod late;
mod manifest;
mod memory;
pub mod narrow;
mod numbered;
mod parquet;
mod pipeline;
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
pub use flat::Obstacle;
pub use flatten::estimated_rows;
pub use inputs::Inputs;
pub use manifest::{
    ColumnStats, DataFile, Delete, Deletes, FieldIdentity, FileLists, FileLookup, Int96, Location,
    Manifest, Remark, batch_of, e_tag, files_from_columns, files_to_columns, from_ipc, key_path,
    to_ipc,
};
pub use parquet::{FileSchema, FooterReader, Misread, PageCacheFolder, Quirks, have_one_schema};
pub use plain::{
    FileScanLayout, ManifestExec, PruningRule, Snapshot, StockScan, StockScanRule, checked,
    checked_table_option, is_checked, needs_stock, replacement_of,
};
pub use progress::Progress;
pub use query::{OutputColumn, ScanQuery};
pub use scan::Scan;
pub use tasks::{REMOTE_CONCURRENCY, await_task};
