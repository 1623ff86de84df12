//! The clause, and the window functions it stands for.

mod aliases;
mod clause;
mod functions;
mod last_report;
mod nested;
mod statements;

pub(crate) use functions::window_functions;
pub(crate) use last_report::report_function;
#[cfg(any(feature = "cli", feature = "flight"))]
pub(crate) use statements::parse;
pub(crate) use statements::parse_one;
#[cfg(feature = "flight")]
pub(crate) use statements::tokenize;
#[cfg(feature = "cli")]
pub(crate) use statements::{first_line, is_complete, split};
