//! The clause and the window functions.
//!
//! A statement goes through [`parse`](statements::parse), where each clause becomes a [`marker`],
//! and then [`plan`], where each marker becomes a skyline node.

mod capitals;
mod clause;
mod criteria;
mod functions;
mod hoist;
mod last_report;
mod marker;
mod placement;
mod planner;
mod select;
mod statements;
#[cfg(any(feature = "cli", feature = "flight"))]
mod unknown;
mod wrap;

pub(crate) use functions::{ConstantCheck, window_functions};
pub(crate) use last_report::report_function;
pub(crate) use planner::plan;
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
