//! Parquet and in-memory tables as sources of blocks.
//!
//! A [`Query`] is what a plan under the skyline boils down to. A [`Scan`] is one execution of it.
//! The scan reads the *early* columns, which criteria and filters need, for every row it visits,
//! and the *late* columns only for the rows of the answer.

mod bounds;
mod columns;
mod files;
mod flat;
#[cfg_attr(not(feature = "tables"), allow(dead_code))]
mod manifest;
mod memory;
mod parquet;
#[cfg(feature = "tables")]
mod plain;
mod progress;
mod pruning;
mod query;
mod reader;
#[cfg_attr(not(feature = "tables"), allow(dead_code))]
mod room;
mod runs;
mod scan;
mod shaping;
mod summarize;
mod table;

#[cfg(feature = "iceberg")]
pub(crate) use bounds::flags;
pub(crate) use bounds::value_type;
#[cfg(feature = "cluster")]
pub(crate) use files::{Files, Settings};
pub(crate) use flat::{is_known, notes, warnings};
pub(crate) use progress::Progress;
pub(crate) use query::{Output, Query};
pub(crate) use scan::{Scan, joined};
#[cfg(feature = "tables")]
pub(crate) use {
    bounds::Bounds,
    manifest::*,
    parquet::{Footers, file_bounds, file_schema, have_one_schema, with_durations},
    plain::*,
    scan::REMOTE_CONCURRENCY,
};
