//! All integration tests, as one program, since each program links all of DataFusion.

mod api;
mod catalogs;
mod choices;
#[cfg(feature = "cli")]
mod cli;
#[cfg(all(feature = "cli", feature = "cluster"))]
mod cluster;
#[cfg(all(feature = "delta", feature = "iceberg"))]
mod damaged_logs;
#[cfg(feature = "delta")]
mod delta;
#[cfg(feature = "cli")]
mod docs;
mod exists;
#[cfg(feature = "flight")]
mod flight;
#[cfg(feature = "tables")]
mod folders;
mod groups;
#[cfg(feature = "iceberg")]
mod iceberg;
mod joins;
mod measures;
mod parquet;
#[cfg(feature = "cli")]
mod parquet_types;
#[cfg(feature = "cli")]
mod paths;
mod providers;
mod pruning;
mod reads;
#[cfg(feature = "tables")]
mod remote_pages;
mod resources;
#[cfg(feature = "cli")]
mod s3;
mod sampling;
mod slt;
mod statements;
mod support;
#[cfg(feature = "cli")]
mod text;
mod tolerance;
mod values;
mod warnings;
mod wide_rows;
mod windows;
