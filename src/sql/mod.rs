//! The SQL of the plugin: the skyline clause, the functions and `skyline_report()`.
//!
//! DataFusion lets a plugin add neither a clause to its parser nor a step to its planning of a
//! `SELECT`. So the clause is disguised as SQL that DataFusion knows, and is taken out again before
//! DataFusion would plan it:
//!
//! ```text
//! SELECT a FROM t SKYLINE OF b MAX
//!    │  statements.rs tokenizes. placement.rs finds the clause, and clause.rs rewrites it.
//!    ▼
//! SELECT a FROM t QUALIFY __skyline_clause(..., (b), 'MAX')          the marker: marker.rs
//!    │  wrap.rs moves the SELECT into FROM, where a plugin may plan a relation.
//!    ▼
//! SELECT * FROM (SELECT a FROM t QUALIFY __skyline_clause(...))
//!    │  planner.rs has DataFusion plan the inner SELECT without its marker.
//!    │  capitals.rs and criteria.rs resolve names. select.rs and hoist.rs add the node.
//!    ▼
//! Projection: a
//!   Skyline: exact of [b MAX]
//!     TableScan: t
//! ```
//!
//! [`parse`](statements::parse) takes the first step, and [`plan`] the other two. The window
//! functions in [`functions`] are ordinary SQL and take none of these steps:
//! [`SkylineRule`](crate::SkylineRule) makes the skyline node for them. The clauses of time travel
//! are parsed in [`as_of`], and planned in `time_travel`.

mod as_of;
mod attach;
mod capitals;
mod clause;
mod criteria;
mod documentation;
mod functions;
mod hoist;
mod last_report;
mod marker;
mod placement;
mod planner;
#[cfg(any(feature = "cli", feature = "flight"))]
mod secrets;
mod select;
mod session_statements;
mod statements;
#[cfg(feature = "tables")]
mod time_travel;
#[cfg(any(feature = "cli", feature = "flight"))]
mod unknown;
mod wrap;

pub(crate) use functions::{ConstantCheck, aggregate_functions, window_functions};
pub(crate) use last_report::report_function;
pub(crate) use planner::plan;
#[cfg(any(feature = "cli", feature = "flight"))]
pub(crate) use secrets::without_secrets;
#[cfg(any(feature = "cli", feature = "flight"))]
pub(crate) use statements::parse;
pub(crate) use statements::parse_one;
#[cfg(feature = "flight")]
pub(crate) use statements::tokenize;
#[cfg(feature = "cli")]
pub(crate) use statements::{first_line, is_complete, split};
#[cfg(any(feature = "cli", feature = "flight"))]
pub(crate) use unknown::unknown_column;
#[cfg(feature = "cli")]
pub(crate) use unknown::written;
