//! Parquet and in-memory tables as sources of blocks.
//!
//! A [`Query`] is what a plan under the skyline boils down to. A [`Scan`] is one execution of it.
//! The scan reads the *early* columns, which criteria and filters need, for every row it visits,
//! and the *late* columns only for the rows of the answer.

mod bounds;
mod memory;
mod parquet;
mod query;
mod runs;
mod scan;
mod summarize;
mod table;

pub(crate) use bounds::value_type;
pub(crate) use query::{Output, Query};
pub(crate) use scan::{Scan, joined};
