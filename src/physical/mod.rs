//! Plans and runs the skyline node.
//!
//! Over Parquet, and over memory when sampling, one [`SkylineScanExec`] does its own reading. Over any
//! other input, a pair of [`SkylineExec`]s compute partial skylines and then the final one.

mod budget;
pub(crate) mod checks;
mod clock;
mod handover;
mod planner;
mod reduction;
mod remarks;
mod report;
mod scan_exec;
mod settings;
mod spec;
mod stream_exec;
mod text;
mod transient;

pub use planner::SkylinePlanner;
pub use report::Report;
pub(crate) use report::ReportLog;
pub(crate) use scan_exec::SkylineScanExec;
pub use settings::{Sampling, SkylineOptions};
#[cfg(feature = "cluster")]
pub(crate) use spec::{REPORT_METRIC, SkylineSpec};
pub(crate) use stream_exec::SkylineExec;
#[cfg(feature = "cluster")]
pub(crate) use {reduction::Stage, stream_exec::INPUT_ROWS};
