//! Plans and runs the skyline node.
//!
//! Over Parquet, and over memory when sampling, one [`ScanExec`] does its own reading. Over any
//! other input, a pair of [`StreamExec`]s compute partial skylines and then the final one.

mod budget;
mod change_exec;
pub(crate) mod checks;
mod clock;
mod handover;
mod loans;
mod once_exec;
mod output;
mod planner;
mod reduction;
mod report;
mod scan_exec;
mod settings;
mod spec;
mod stream_exec;
mod text;

pub use planner::SkylinePlanner;
pub use report::Report;
pub(crate) use report::ReportLog;
pub(crate) use scan_exec::ScanExec;
pub use settings::{Sampling, SkylineOptions};
#[cfg(feature = "cluster")]
pub(crate) use spec::{REPORT_METRIC, Spec};
pub(crate) use stream_exec::StreamExec;
#[cfg(feature = "cluster")]
pub(crate) use {reduction::Stage, stream_exec::INPUT_ROWS};
