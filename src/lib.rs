//! Skyline (Pareto front) queries for Apache DataFusion: exact at scan speed, or from a sample with
//! a guarantee that holds however the files are ordered.
//!
//! The *skyline* of a table is the rows that no other row dominates. One row *dominates* another if
//! it is at least as good on every criterion, and better on one. This crate is a plugin that adds
//! skylines to a DataFusion session: as a SQL clause, as window functions, and as methods of a
//! `DataFrame`.
//!
//! # Example
//!
//! ```
//! use datafusion::prelude::SessionContext;
//! use datafusion_skyline::{SkylineContextExt, WithSkyline};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> datafusion::error::Result<()> {
//! let context = SessionContext::new().with_skyline();
//! let sql = "SELECT * FROM (VALUES (80, 2), (120, 4), (130, 3)) hotels(price, stars)
//!            SKYLINE OF price MIN, stars MAX";
//!
//! // The third hotel costs more than the second and has fewer stars, so it is left out.
//! assert_eq!(context.sql_with_skyline(sql).await?.count().await?, 2);
//! assert!(context.take_skyline_reports()[0].exact);
//! # Ok(()) }
//! ```
//!
//! `APPROX SKYLINE 0.01 0.05 OF ...` samples instead. With probability at least 95%, the rows of
//! its answer beat or equal all but 1% of the input.
//!
//! # The API
//!
//! These exports are the whole promised API. The crates below this one, and items that are hidden
//! from these pages, may change in any release.
//!
//! | Export | Purpose |
//! |---|---|
//! | [`WithSkyline`] | Installs the plugin in a session |
//! | [`SkylineContextExt`] | Runs SQL that has the clause, and gives the reports |
//! | [`SkylineDataFrameExt`], [`Criteria`] | Compute the skyline of a `DataFrame` |
//! | [`SkylineOptions`], [`Sampling`] | Hold the `skyline.*` settings, such as the seed |
//! | [`Report`], [`Method`], [`TableVersion`] | Say how a skyline was computed, and what it guarantees |
//! | [`SkylineRule`], [`SkylinePlanner`] | Go into your own optimizer rules or query planner |
//!
//! Cargo features add these:
//!
//! | Feature | Export | Purpose |
//! |---|---|---|
//! | `tables` | `WithTables`, `TablesOptions` | Let paths and URLs stand in `FROM` |
//! | `flight` | The module `flight` | Serves a session over Arrow Flight SQL |
//! | `cluster` | The module `cluster` | Runs queries on Ballista, and turns on `tables` |
//!
//! The features `delta`, `iceberg`, `s3`, `gcs`, `azure` and `http` add table formats and stores to
//! `tables`, and export nothing. The default features build the `skyline` program with all of
//! these, so a library should turn them off.

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod binding;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cluster")]
pub mod cluster;
mod compat;
#[cfg(feature = "flight")]
pub mod flight;
mod logical;
mod output;
mod physical;
mod session;
mod sql;
#[cfg(feature = "tables")]
mod tables;

pub use logical::{Criteria, SkylineDataFrameExt, SkylineRule};
pub use physical::{Report, Sampling, SkylineOptions, SkylinePlanner, TableVersion};
pub use session::{SkylineContextExt, WithSkyline};
pub use skyline_core::sampling::Method;
#[cfg(feature = "tables")]
pub use tables::{TablesOptions, WithTables};
