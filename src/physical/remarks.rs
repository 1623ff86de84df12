//! Collects the notes and warnings of the tables under a skyline, for the skyline's report.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;
use skyline_scan::{ManifestExec, Remark};

/// Returns the notes of the tables under a plan.
pub(super) fn notes(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    collect(plan, false)
}

/// Returns the warnings of the tables under a plan, such as doubtful guesses about text files.
pub(super) fn warnings(plan: &Arc<dyn ExecutionPlan>) -> Vec<String> {
    collect(plan, true)
}

/// Returns the text of the remarks of all scans in a plan: the doubtful ones, or else the others.
fn collect(plan: &Arc<dyn ExecutionPlan>, is_doubtful: bool) -> Vec<String> {
    if let Some(remarks) = of_scan(plan.as_ref()) {
        let wanted = remarks.into_iter().filter(|r| r.is_doubtful == is_doubtful);
        return wanted.map(|remark| remark.text).collect();
    }
    // A table may be joined more than once, and its remarks are given only once.
    let mut seen = HashSet::new();
    let below = plan.children().into_iter();
    below
        .flat_map(|child| collect(child, is_doubtful))
        .filter(|text| seen.insert(text.clone()))
        .collect()
}

/// Returns the remarks of the table that `plan` scans, or `None` unless it is the scan of a
/// manifest.
fn of_scan(plan: &dyn ExecutionPlan) -> Option<Vec<Remark>> {
    #[cfg(feature = "tables")]
    if let Some((_, source)) = skyline_tables::TextSource::of(plan) {
        return Some(source.remarks.clone());
    }
    let exec = plan.downcast_ref::<ManifestExec>()?;
    Some(exec.files.manifest.all_remarks())
}
