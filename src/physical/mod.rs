//! Plans and runs the logical skyline node.
//!
//! [`SkylinePlanner`] turns the node into one of two operators. Over Parquet, and over memory when
//! sampling or picking, one [`SkylineScanExec`] does its own reading. Over any other input, a pair
//! of [`SkylineExec`]s compute a partial skyline of each partition and then the final one.
//!
//! | Files | Their job |
//! |---|---|
//! | `planner`, `checks`, `spec` | Check the query, choose the operator, and record the decisions |
//! | `scan_exec`, `clock` | [`SkylineScanExec`], and its deadline under `WITHIN` |
//! | `stream_exec`, `reduction`, `handover` | [`SkylineExec`], and the work of its stages |
//! | `window_exec`, `window_call`, `window_ranking` | [`SkylineWindowExec`], which gives every row a value |
//! | `arguments`, `measure_call`, `quantities` | Check a function's arguments, and take a measure's as doubles |
//! | `band_exec` | The operator that keeps the rows near the front, for a filter on `skyline_gap` |
//! | `hypervolume`, `hypervolume_exec`, `scope` | The aggregate, and its way to a budget and a warning |
//! | `dominance_join` | `EXISTS` with inequalities, as a skyline and a look-up |
//! | `tolerance` | Evaluates and checks each `TOLERANCE` |
//! | `fallback` | The plan that takes over if the sides of joins do not fit in memory |
//! | `budget`, `transient` | Memory and cancellation, for both operators |
//! | `report`, `messages` | The [`Report`] of a run, and its way back from a cluster |
//! | `rows_report`, `copy_exec` | The report that travels with a statement's rows, also into Parquet |
//! | `remarks`, `numeric_text`, `sampled_input` | What the report says of the input |
//! | `findings`, `nan_traces`, `sql_text` | The warnings about NULL and NaN in the answer |
//! | `settings` | The `skyline.*` settings |

mod arguments;
mod band_exec;
mod budget;
pub(crate) mod checks;
mod clock;
mod copy_exec;
mod dominance_join;
mod fallback;
mod findings;
mod handover;
mod hypervolume;
mod hypervolume_exec;
mod measure_call;
mod messages;
mod nan_traces;
mod numeric_text;
mod planner;
mod quantities;
mod reduction;
mod remarks;
mod report;
mod rows_report;
mod sampled_input;
mod scan_exec;
mod scope;
mod settings;
mod spec;
mod sql_text;
mod stream_exec;
mod tolerance;
mod transient;
mod versions;
mod window_call;
mod window_exec;
mod window_ranking;

pub(crate) use arguments::Arguments;
pub(crate) use copy_exec::with_reports_in_files;
pub(crate) use dominance_join::with_dominance_joins;
#[cfg(feature = "cluster")]
pub(crate) use dominance_join::{DominanceJoinExec, Placement};
#[cfg(feature = "cli")]
pub(crate) use findings::missing_values;
pub(crate) use hypervolume::HypervolumeAccumulator;
pub(crate) use hypervolume_exec::HypervolumeExec;
pub(crate) use nan_traces::with_nan_traces;
pub use planner::SkylinePlanner;
pub use report::Report;
pub(crate) use report::ReportLog;
pub(crate) use rows_report::RowsReport;
pub(crate) use scan_exec::SkylineScanExec;
pub use settings::{Sampling, SkylineOptions};
pub(crate) use stream_exec::SkylineExec;
#[cfg(feature = "tables")]
pub(crate) use versions::AS_OF;
pub use versions::TableVersion;
pub(crate) use window_call::WindowCall;
pub(crate) use window_exec::{SkylineWindowExec, WindowRule};
#[cfg(feature = "cluster")]
pub(crate) use {
    band_exec::{BandSpec, SkylineBandExec},
    messages::gather_reports,
    reduction::Stage,
    spec::SkylineSpec,
};
