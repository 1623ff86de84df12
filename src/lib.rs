//! Skyline (Pareto front) queries for Apache DataFusion: exact at scan speed, or from a sample
//! with a guarantee that holds however the files are ordered.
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
//! assert_eq!(context.sql_with_skyline(sql).await?.count().await?, 2);
//! assert!(context.take_skyline_reports()[0].exact);
//! # Ok(()) }
//! ```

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
pub use physical::{Report, Sampling, SkylineOptions, SkylinePlanner};
pub use session::{SkylineContextExt, WithSkyline};
pub use skyline_core::sampling::Method;
#[cfg(feature = "tables")]
pub use tables::{TablesOptions, WithTables};
